"""Random effects: each series has its own values of some parameters, which are integrated out."""
