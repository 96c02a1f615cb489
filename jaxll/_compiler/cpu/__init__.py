"""Rewrites that make a program faster on a CPU."""
