"""The times of a run."""
