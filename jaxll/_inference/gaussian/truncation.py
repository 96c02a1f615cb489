"""A standard normal variable that is known to lie beyond a limit."""

from math import log, pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array

_TERMS = 12
# From here on, that many terms are more accurate than the plain formulas, whose parts cancel.
_FAR_IN_FLOAT32, _FAR_IN_FLOAT64 = 2.0, 8.0
CERTAIN = 40.0
"""So many standard deviations out, the density has underflowed."""


class Tail(NamedTuple):
    log_probability: Array
    mean: Array
    variance: Array


def tail_beyond(a: Array) -> Tail:
    """The law of u given u > a, with values and derivatives that hold however large a is.

    Far out, Laplace's continued fraction gives the mean as a + t₁, where tₖ = k/(a + tₖ₊₁). The
    variance, 1 − (a + t₁) t₁, is then t₁ (t₂ − t₁), in which nothing cancels.
    """
    is_far, far, near = _apart(a, _FAR_IN_FLOAT64 if a.dtype == jnp.float64 else _FAR_IN_FLOAT32)
    chance = lax.erfc(near * 0.5**0.5) / 2
    log_chance = jnp.log(chance)
    mean = jnp.exp(-(near**2 + log(2 * pi)) / 2 - log_chance)

    # The rest of the fraction is near the root of t (a + t) = k.
    second = 2 * (_TERMS + 1) / (far + jnp.sqrt(far**2 + 4 * (_TERMS + 1.5)))
    for k in range(_TERMS, 1, -1):
        second = k / (far + second)
    first = 1 / (far + second)
    return Tail(
        jnp.where(is_far, -(far**2 + log(2 * pi)) / 2 - jnp.log(far + first), log_chance),
        jnp.where(is_far, far + first, mean),
        jnp.where(is_far, first * (second - first), 1 - mean * (mean - near)),
    )


def drawn_beyond(a: Array, level: Array) -> Tail:
    """A draw of u > a from a uniform level, as a law with no variance, whose weight is unbiased.

    Far out, where the quantile would underflow, u² − a² is drawn as an exponential variable.
    """
    is_far, far, near = _apart(a, _FAR_IN_FLOAT64)
    chance, u = lax.erfc(near * 0.5**0.5) / 2, jnp.sqrt(far**2 - 2 * jnp.log(level))
    return Tail(
        jnp.where(is_far, -(far**2 + log(2 * pi)) / 2 - jnp.log(u), jnp.log(chance)),
        jnp.where(is_far, u, -_quantile(level * chance)),
        jnp.zeros_like(a),
    )


@jax.custom_jvp
def _quantile(level: Array) -> Array:
    """Its slope in closed form is far shorter than that of its polynomials."""
    return ndtri(level)


_quantile.defjvps(lambda change, z, _: change * jnp.exp((z**2 + log(2 * pi)) / 2))


def _apart(a: Array, threshold: float) -> tuple[Array, Array, Array]:
    """Whether a is far; and a for each branch, with a stand-in that keeps the other finite."""
    is_far = a > threshold
    return is_far, jnp.where(is_far, a, threshold), jnp.where(is_far, 0, jnp.maximum(a, -CERTAIN))
