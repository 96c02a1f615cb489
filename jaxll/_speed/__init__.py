"""Rewrites and chunk sizes that make a program faster. Only the drivers import them."""
