"""A Brownian bridge from a to b, whose noise has the given standard deviation over its length.

Each formula works in ratios of those three, so that no units can overflow its squares.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._linalg.basics import safe_sqrt
from jaxll._model.walls import inverse


def depth_of_a_touch(a: Array, b: Array, deviation: Array) -> Array:
    """It touches 0 with probability exp(−this), if both ends are above 0. With no noise, never."""
    unit = inverse(deviation)
    return jnp.where(unit > 0, 2 * jnp.maximum((a * unit) * (b * unit), 0), jnp.inf)


def highest(a: Array, b: Array, deviation: Array, exponential: Array) -> Array:
    """Its maximum, from a standard exponential draw."""
    size = lax.stop_gradient(abs(b - a) + deviation)
    rise, noise = ((each * inverse(size)) ** 2 for each in (b - a, deviation))
    return (a + b + size * safe_sqrt(rise + 2 * noise * exponential)) / 2


def first_touch(a: Array, b: Array, deviation: Array, normal: Array, uniform: Array) -> Array:
    """The share θ of its length at which it first touches 0, given that it does.

    θ/(1 − θ) has the inverse Gaussian law. Michael, Schucany and Haas (1976), "Generating random
    variates using transformations with multiple roots".
    """
    unit = inverse(a + abs(b) + deviation)
    a, b, noise = a * unit, abs(b) * unit, deviation * unit * normal
    product, half, tiny = a * b, noise**2 / 2, jnp.finfo(a.dtype).tiny
    root = product + half + jnp.sqrt(half * (half + 2 * product))
    is_early = uniform * (root + product) <= root
    before, after = jnp.where(is_early, a**2, root), jnp.where(is_early, root, b**2)
    return before / (before + after + tiny)


def before_any_touch(
    a: Array, b: Array, deviation: Array, share: Array, normal: Array, exponentials: Array
) -> Array:
    """Its value after this share of its length, given that it stays above 0 until its end.

    That is the length of a bridge in three dimensions. Its ends are at an angle that the first of
    the two exponential draws gives, which must be under `depth_of_a_touch`. Pitman and Yor (1981),
    "Bessel processes and infinitely divisible laws".
    """
    line, variance = (a + share * (b - a)) * inverse(deviation), share * (1 - share)
    mean = safe_sqrt(jnp.maximum(line**2 - 2 * variance * exponentials[0], 0))
    along = mean + safe_sqrt(variance) * normal
    return deviation * safe_sqrt(along**2 + 2 * variance * exponentials[1])
