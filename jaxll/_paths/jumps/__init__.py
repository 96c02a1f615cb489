"""When jumps happen, and their marks."""
