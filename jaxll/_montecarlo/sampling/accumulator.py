"""Means and variances that merge without losing precision.

Chan, Golub and LeVeque (1983), "Algorithms for computing the sample variance".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxll._linalg.basics import add_compensated, safe_sqrt


class Accumulator(NamedTuple):
    """A sample's size, its mean as `centre + offset` for twice the precision, and its variance."""

    size: Array
    centre: Array
    offset: Array
    variance: Array
    scores: tuple[Array, ...] = ()
    """With jumps, the means of u, uv and u|v|², for values v and weights 1 + u. They are all 0,
    and carry the derivatives of the paths' probabilities."""

    @property
    def mean(self) -> Array:
        mean = self.centre + self.offset
        if not self.scores:
            return mean
        # The mean of the other values is independent of a value's weight, so subtracting it
        # removes much of the variance of the derivative and adds no bias.
        centred = (
            (self.scores[1] - self.scores[0] * mean) * self.size / jnp.maximum(self.size - 1, 1)
        )
        return mean + jnp.where(self.size > 1, centred, self.scores[1])

    @property
    def unbiased_variance(self) -> Array:
        """NaN for a single value."""
        variance = self.variance
        if self.scores:
            (u, uv, uvv), mean = self.scores, self.centre + self.offset
            variance += uvv - 2 * jnp.real(uv * jnp.conj(mean)) + u * (square(mean) - variance)
        correction = self.size / jnp.maximum(self.size - 1, 1)
        return jnp.where(self.size > 1, variance * correction, jnp.nan)


def square(x: Array) -> Array:
    return jnp.real(x * jnp.conj(x))


def accumulate(
    values: Array, is_counted: Bool[Array, " n"], weights: Array | None = None
) -> Accumulator:
    """The accumulator of the counted rows. Equal values give a variance of exactly 0."""
    by_row, dtype = (-1, *[1] * (values.ndim - 1)), jnp.real(values).dtype
    size = is_counted.sum(dtype=dtype)

    def average(terms: Array) -> Array:
        terms = jnp.broadcast_to(terms, values.shape)
        return jnp.where(is_counted.reshape(by_row), terms, 0).sum(axis=0) / jnp.maximum(size, 1)

    deviations = values - values[:1]
    offset = average(deviations)
    scores: tuple[Array, ...] = ()
    if weights is not None:
        u = (weights - 1).astype(dtype).reshape(by_row)
        scores = (average(u), average(u * values), average(u * square(values)))
    variance = average(square(deviations - offset[None]))
    return Accumulator(jnp.broadcast_to(size, variance.shape), values[0], offset, variance, scores)


def merged(old: Accumulator, new: Accumulator) -> Accumulator:
    """The accumulator of both samples, by Chan's update."""
    size = old.size + new.size
    share = new.size / jnp.maximum(size, 1)
    gap = (new.centre - old.centre) + (new.offset - old.offset)
    spread = new.variance - old.variance + square(safe_sqrt(1 - share) * gap)
    return Accumulator(
        size,
        *add_compensated(old.centre, old.offset, share * gap),
        old.variance + share * spread,
        jax.tree.map(lambda a, b: a + share * (b - a), old.scores, new.scores),
    )
