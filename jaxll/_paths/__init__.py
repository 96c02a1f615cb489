"""Grids, jump times, path functionals, and the march of a chunk of paths through time."""
