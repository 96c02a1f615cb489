"""Compiled programs, and the traces of the user's functions from which they are built."""
