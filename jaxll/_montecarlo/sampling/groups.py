"""Paths in groups that are independent of each other, from which a standard error follows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._linalg.basics import safe_sqrt
from jaxll._montecarlo.sampling.accumulator import Accumulator, accumulate, square
from jaxll._random.noise import Noise


class Accumulators(NamedTuple):
    paths: Accumulator
    """Over all paths, or with a last axis that has an entry for each replicate."""
    pairs: Accumulator | None = None


class Groups:
    """Single paths, antithetic pairs, or the replicates of a quasi-random set."""

    def __init__(self, noise: Noise) -> None:
        self._pairing, self._replicates = noise.pairing, noise.replicates

    def count(self, paths: int) -> int:
        if self._replicates > 1:
            return min(-(-paths // self._pairing), self._replicates)
        return paths // self._pairing

    def accumulate(self, values: Array, is_real: Array, weights: Array | None) -> Accumulators:
        if self._replicates > 1:

            def by_replicate(rows: Array) -> Array:
                rows = rows.reshape(-1, self._replicates, self._pairing, *rows.shape[1:])
                return jnp.swapaxes(rows, 1, 2).reshape(-1, self._replicates, *rows.shape[3:])

            columns = jax.tree.map(by_replicate, (values, is_real, weights))
            return Accumulators(jax.vmap(accumulate, 1, -1)(*columns))
        pairs = None
        if self._pairing == 2:
            joint = None if weights is None else weights[::2] * weights[1::2]
            pairs = accumulate((values[::2] + values[1::2]) / 2, is_real[1::2], joint)
        return Accumulators(accumulate(values, is_real, weights), pairs)

    def mean(self, accumulators: Accumulators) -> Array:
        means, sizes = accumulators.paths.mean, accumulators.paths.size
        if self._replicates == 1:
            return means
        return means[..., 0] + (_shares(sizes) * (means - means[..., :1])).sum(axis=-1)

    def spread(self, accumulators: Accumulators) -> Array:
        """The standard deviation over the paths."""
        variance = accumulators.paths.variance
        return safe_sqrt(variance if self._replicates == 1 else variance.mean(axis=-1))

    def stderr(self, accumulators: Accumulators) -> Array:
        """NaN where there is only one group."""
        paths, pairs = accumulators
        if self._replicates > 1:
            count = (paths.size > 0).sum(axis=-1, dtype=paths.size.dtype)
            deviations = paths.mean - self.mean(accumulators)[..., None]
            variance = square(_shares(paths.size) * deviations).sum(axis=-1)
            variance *= jnp.where(count > 1, count / (count - 1), jnp.nan)
        elif pairs is None:
            variance = paths.unbiased_variance / paths.size
        else:
            alone = jnp.clip(paths.size - 2 * pairs.size, 0, 1) * paths.unbiased_variance
            variance = (4 * pairs.size * pairs.unbiased_variance + alone) / paths.size / paths.size
        return safe_sqrt(variance)


def _shares(sizes: Array) -> Array:
    return sizes / sizes.sum(axis=-1, keepdims=True)
