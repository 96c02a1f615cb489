"""Checks of arguments, warnings, faults, memory and versions."""
