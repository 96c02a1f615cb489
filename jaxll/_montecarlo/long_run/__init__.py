"""When a model has forgotten its start, for `stationary` and `escape_time`."""
