"""Means and their errors, over chunks of paths."""
