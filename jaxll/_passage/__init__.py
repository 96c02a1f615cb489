"""The law of the time at which a scalar state first touches a wall."""
