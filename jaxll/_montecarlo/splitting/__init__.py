"""The weighted ensemble behind `rare_event` and `escape_time`."""
