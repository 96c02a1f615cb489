"""A Brownian bridge from a to b, which has the given variance over its whole length."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxll._linalg.basics import safe_sqrt


def depth_of_a_touch(a: Array, b: Array, variance: Array) -> Array:
    """It touches 0 with probability exp(−this), if both ends are above 0. With no noise, never."""
    has_noise = variance > 0
    depth = 2 * jnp.maximum(a * b, 0) / jnp.where(has_noise, variance, 1)
    return jnp.where(has_noise, depth, jnp.inf)


def highest(a: Array, b: Array, variance: Array, exponential: Array) -> Array:
    """Its maximum, from a standard exponential draw."""
    return (a + b + safe_sqrt((b - a) ** 2 + 2 * variance * exponential)) / 2


def first_touch(a: Array, b: Array, variance: Array, normal: Array, uniform: Array) -> Array:
    """The share θ of its length at which it first touches 0, given that it does.

    θ/(1 − θ) has the inverse Gaussian law. Michael, Schucany and Haas (1976), "Generating random
    variates using transformations with multiple roots".
    """
    product, half, tiny = a * abs(b), variance * normal**2 / 2, jnp.finfo(a.dtype).tiny
    root = product + half + jnp.sqrt(half * (half + 2 * product))
    is_early = uniform * (root + product) <= root
    before, after = jnp.where(is_early, a**2, root), jnp.where(is_early, root, b**2)
    return before / (before + after + tiny)
