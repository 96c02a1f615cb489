"""Tuned programs against plain ones, and both against NumPy and SciPy."""
