"""The statistics of `estimate`."""
