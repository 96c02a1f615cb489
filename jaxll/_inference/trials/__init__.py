"""Independent trials, each of which ends when its path touches a wall."""
