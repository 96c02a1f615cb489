"""Whether it matters that the filter keeps only two moments after a censored value.

The true law is skewed, and the more so after a run of such values. Here particles draw each of them
from beyond its limit, and carry an exact Kalman filter given those draws, on the filter's own
linear model. If a row's log density then differs from the filter's by δ, the filter loses about
δ²/2: the Kullback–Leibler divergence, to second order.

Andrieu and Doucet (2002), "Particle filtering for partially observed Gaussian state space models".
"""

from functools import partial
from math import log, pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxll._base.tracers import PyTree
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._data.table import Table
from jaxll._inference.gaussian.kalman import GaussianState, condition
from jaxll._inference.gaussian.truncation import quantile_beyond, tail_beyond
from jaxll._inference.model import Model
from jaxll._inference.statespace import Excerpt, StateSpace
from jaxll._linalg.basics import Matrix, Vector, diagonal
from jaxll._model.layout import as_columns

_REPLICAS, _PARTICLES = 4, 128
# The loss that can move an estimate by one standard error; an error in the log-likelihood that can
# change a comparison of models; and one in a mean, in standard deviations.
_NOTABLE_LOSS, _NOTABLE_ERROR, _NOTABLE_SHIFT = 0.5, 1.0, 0.5
_GOLDEN = (5**0.5 - 1) / 2

Cloud = Float[Array, "replicas particles d"]
"""Each particle's mean, less the filter's."""


class Skewness(NamedTuple):
    effect: str

    def note(self) -> str:
        return (
            "The Gaussian approximation matters here: censored values leave the hidden state's law "
            f"skewed, and {self.effect}. Give `particles` and `key` to `fit` or `filter_states`, "
            "or use `simulated_log_likelihood`."
        )


def skewness_of(
    args: PyTree,
    model: Model,
    table: Table,
    excerpt: Excerpt,
    densities: Array,
    of_states: bool,
) -> Skewness | None:
    """With `of_states`, the state's mean counts even if the likelihood is right."""
    rows = np.asarray(excerpt.rows)
    turns = np.random.default_rng(0).random((len(rows), table.ys.shape[1] + 1, _REPLICAS, 1))
    found, shifts = jax.device_get(_by_particles(args, model, table, excerpt, turns))
    errors = np.asarray(densities)[rows, None] - found
    # Products of independent replicas have no bias from their own scatter.
    pairs = (errors.sum(axis=1) ** 2 - (errors**2).sum(axis=1)).sum() / (_REPLICAS**2 - _REPLICAS)
    loss, totals = pairs / 2 * len(table.ts) / len(rows), errors.sum(axis=0)
    if loss > _NOTABLE_LOSS or abs(totals.mean()) > _NOTABLE_ERROR + totals.std(ddof=1):
        size = max(abs(totals.mean()), (2 * max(loss, 0)) ** 0.5)
        return Skewness(f"the log-likelihood may be off by about {size:.1f}")
    shift = (abs(shifts.mean(axis=1)) - shifts.std(axis=1, ddof=1)).max()
    if of_states and shift > _NOTABLE_SHIFT:
        return Skewness(f"its mean is off by up to {shift:.1f} standard deviations")
    return None


@partial(compiled, effort=Effort.LESS)
def _by_particles(
    args: PyTree, model: Model, table: Table, excerpt: Excerpt, turns: Array
) -> tuple[Array, Array]:
    """For each row and replica: the log density, and the filtered mean's standardised error."""
    space = StateSpace(model, table, args)
    start = jnp.zeros((_REPLICAS, _PARTICLES, space.system.d)), excerpt.added[0]
    return lax.scan(partial(_row, space), start, (excerpt, turns))[1]


def _row(
    space: StateSpace, carry: tuple[Cloud, Matrix], inputs: tuple[Excerpt, Array]
) -> tuple[tuple[Cloud, Matrix], tuple[Array, Array]]:
    (cloud, C), (here, turns), table, d = carry, inputs, space.table, space.system.d
    assert space.sides is not None
    series, t, y, present, sides = (
        each[here.rows] for each in (table.series, table.ts, space.ys, space.present, space.sides)
    )
    system, (mean, P), E = space.system_of(series), here.predicted, here.propagator
    cloud = jnp.where(here.is_start, 0, cloud @ E.T)
    C = jnp.where(here.is_start, P, E @ C @ E.T + here.added)
    measure = partial(space.sensor.measure, system, t)
    L = as_columns(space.sensor.noise(system, t, mean))
    H, innovation = jnp.hstack([jax.jacfwd(measure)(mean), L]), y - measure(mean)

    # The errors join the state, and the values that are not censored come first.
    order = jnp.argsort(abs(sides))
    wide = jnp.pad(cloud, ((0, 0), (0, 0), (0, L.shape[1]))), block_diag(C, jnp.eye(L.shape[1]))
    columns = H[order], innovation[order], present[order], sides[order], turns[1:]
    (updated, C), weights = lax.scan(_component, wide, columns)
    weights = weights.sum(axis=0)
    total = logsumexp(weights, axis=1)

    # Sorted particles and evenly spread draws leave far less scatter.
    def resampled(cloud: Array, shares: Vector, turn: Vector) -> Array:
        ranks = jnp.argsort(cloud @ H[order[-1], :d])
        levels = (np.arange(_PARTICLES) + turn) / _PARTICLES
        return cloud[ranks[jnp.searchsorted(jnp.cumsum(shares[ranks])[:-1], levels)]]

    updated = jax.vmap(resampled)(updated[..., :d], jnp.exp(weights - total[:, None]), turns[0])
    # This is the filter's update before any bound acts, so the particles follow a bound's move.
    own = condition(GaussianState(0 * mean, P), H[:, :d], L, innovation, present, sides)[0]
    cloud, limits = updated - own.mean[None, None], jnp.finfo(P.dtype)
    variances = diagonal(own.covariance) + limits.eps * (diagonal(P) + mean**2) + limits.tiny
    shifts = cloud.mean(axis=1) * lax.rsqrt(variances)[None]
    return (cloud, C[:d, :d]), (total - log(_PARTICLES), shifts)


def _component(
    carry: tuple[Cloud, Matrix], column: tuple[Array, ...]
) -> tuple[tuple[Cloud, Matrix], Array]:
    """Condition on one value, which is drawn if it is censored. Return the log weights too."""
    (cloud, C), (h, wanted, is_present, side, turn) = carry, column
    one = jnp.ones(1)
    (gain, C), found = condition(GaussianState(0 * h, C), h[None], 0 * one, one, is_present[None])
    spread, is_used = jnp.sqrt(found.variance[0]), is_present & ~found.is_singular[0]
    score = (wanted - cloud @ h) / spread
    tail = tail_beyond(side * score)
    levels = (turn + _GOLDEN * np.arange(_PARTICLES)[None]) % 1
    drawn = jnp.where(side == 0, score, side * quantile_beyond(side * score, tail, levels))
    density = -(score**2 + log(2 * pi)) / 2 - jnp.log(spread)
    weights = jnp.where(is_used, jnp.where(side == 0, density, tail.log_probability), 0)
    return (cloud + (spread * drawn)[..., None] * gain[None, None], C), weights
