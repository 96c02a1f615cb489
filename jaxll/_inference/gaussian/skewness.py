"""Whether it matters that the filter keeps only two moments after a censored value.

The true law is skewed, and the more so after a run of such values. Here particles draw each of them
from beyond its limit, and carry an exact Kalman filter given those draws, on the filter's own
linear model. If a row's log density then differs from the filter's by δ, the filter loses about
δ²/2: the Kullback–Leibler divergence, to second order.

Andrieu and Doucet (2002), "Particle filtering for partially observed Gaussian state space models".
"""

from functools import partial
from math import log
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, Float

from jaxll._base.tracers import PyTree
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._data.table import Table
from jaxll._inference.gaussian.kalman import GaussianState, Innovations, condition
from jaxll._inference.model import Model
from jaxll._inference.statespace import Excerpt, StateSpace
from jaxll._linalg.basics import Matrix, Vector, diagonal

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
    turns = np.random.default_rng(0).random((len(rows), _REPLICAS, 1, table.ys.shape[1] + 1))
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
    (cloud, C), (here, turns), table = carry, inputs, space.table
    assert space.sides is not None
    series, t, y, present, sides = (
        each[here.rows] for each in (table.series, table.ts, space.ys, space.present, space.sides)
    )
    system, (mean, P), E = space.system_of(series), here.predicted, here.propagator
    cloud = jnp.where(here.is_start, 0, cloud @ E.T)
    C = jnp.where(here.is_start, P, E @ C @ E.T + here.added)
    measure = partial(space.sensor.measure, system, t)
    noise = space.sensor.noise(system, t, mean)
    H, innovation = jax.jacfwd(measure)(mean), y - measure(mean)

    def update(x: Vector, levels: Vector) -> tuple[GaussianState, Innovations]:
        return condition(GaussianState(x, C), H, noise, innovation - H @ x, present, sides, levels)

    levels = (turns[:, :, 1:] + _GOLDEN * np.arange(_PARTICLES)[None, :, None]) % 1
    (updated, covariances), found = jax.vmap(jax.vmap(update))(cloud, levels)
    weights = found.log_density.sum(axis=2)
    total = logsumexp(weights, axis=1)

    # Sorted particles and evenly spread draws leave far less scatter.
    def resampled(cloud: Array, shares: Vector, turn: Vector) -> Array:
        ranks = jnp.argsort(cloud @ H[jnp.argmax(abs(sides))])
        levels = (np.arange(_PARTICLES) + turn) / _PARTICLES
        return cloud[ranks[jnp.searchsorted(jnp.cumsum(shares[ranks])[:-1], levels)]]

    updated = jax.vmap(resampled)(updated, jnp.exp(weights - total[:, None]), turns[:, :, 0])
    # This is the filter's update before any bound acts, so the particles follow a bound's move.
    own = condition(GaussianState(0 * mean, P), H, noise, innovation, present, sides)[0]
    cloud, limits = updated - own.mean[None, None], jnp.finfo(P.dtype)
    variances = diagonal(own.covariance) + limits.eps * (diagonal(P) + mean**2) + limits.tiny
    shifts = cloud.mean(axis=1) * lax.rsqrt(variances)[None]
    return (cloud, covariances[0, 0]), (total - log(_PARTICLES), shifts)
