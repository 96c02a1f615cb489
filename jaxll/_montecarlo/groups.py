"""Paths in groups that are independent of each other, from which a standard error follows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._linalg.basics import safe_sqrt
from jaxll._montecarlo.accumulator import Accumulator, accumulate, square
from jaxll._random.noise import Noise


class Accumulators(NamedTuple):
    paths: Accumulator
    """Over all paths, or with a last axis that has an entry for each replicate."""
    pairs: Accumulator | None = None


class Groups:
    """Single paths, antithetic pairs, or the replicates of a quasi-random set."""

    def __init__(self, noise: Noise, paths: int) -> None:
        self._paths, self._pairing, self._replicates = paths, noise.pairing, noise.replicates

    @property
    def count(self) -> int:
        if self._replicates > 1:
            return int(np.count_nonzero(self._replicate_sizes()))
        return self._paths // self._pairing

    def _replicate_sizes(self) -> np.ndarray:
        rounds, rest = divmod(self._paths, self._pairing * self._replicates)
        extra = np.clip(rest - self._pairing * np.arange(self._replicates), 0, self._pairing)
        return float(rounds * self._pairing) + extra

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
        if self._replicates == 1:
            return accumulators.paths.mean
        means = accumulators.paths.mean
        return means[..., 0] + self._over_replicates(means - means[..., :1], power=1)

    def _over_replicates(self, terms: Array, power: int) -> Array:
        shares = (self._replicate_sizes() / self._paths) ** power
        return terms @ shares.astype(jnp.real(terms).dtype)

    def stderr(self, accumulators: Accumulators) -> Array:
        """NaN where there is only one group."""
        paths = float(self._paths)
        if self._replicates > 1:
            deviations = accumulators.paths.mean - self.mean(accumulators)[..., None]
            variance = self._over_replicates(square(deviations), power=2)
            variance *= self.count / max(self.count - 1, 1)
        elif accumulators.pairs is None:
            variance = accumulators.paths.unbiased_variance / paths
        else:
            variance = accumulators.pairs.unbiased_variance * (4 * self.count / paths**2)
            if self._paths % 2:
                variance += accumulators.paths.unbiased_variance * paths**-2
        return safe_sqrt(variance) if self.count > 1 else jnp.full_like(variance, jnp.nan)
