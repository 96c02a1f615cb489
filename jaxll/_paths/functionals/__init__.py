"""Values that a path builds up as it goes."""
