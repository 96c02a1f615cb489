"""Draws from the posterior, by the No-U-Turn sampler."""
