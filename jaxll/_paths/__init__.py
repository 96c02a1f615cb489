"""Grids, jump times and path functionals, and how a chunk of paths is taken through time."""
