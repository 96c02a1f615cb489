"""Systematic resampling.

Kitagawa (1996), "Monte Carlo filter and smoother for non-Gaussian nonlinear state space models".
"""

import jax.numpy as jnp
from jaxtyping import Array


def systematic(weights: Array, turn: Array | float, count: int) -> Array:
    """`count` parents, at even steps along the weights from a random start."""
    reached = jnp.cumsum(weights)
    children = jnp.ceil(count * (reached[:-1] / reached[-1]) - turn).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[children].add(1, mode="drop"), dtype=jnp.int32)
