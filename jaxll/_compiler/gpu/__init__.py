"""Rewrites that join operations into one kernel of a GPU."""
