"""The chance that one jump brings the event. Splitting makes no jump likelier, and may miss it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxll._base.tracers import PyTree
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._execution.job import Job, example_state
from jaxll._linalg.basics import Vector
from jaxll._model.lamperti import bind
from jaxll._montecarlo.splitting.event import Event
from jaxll._random.bits import MARKS, Streams

_MARKS_AT_ONCE, _NUMBERS, _FEWEST_BATCHES = 2**12, 2**21, 16
# The tail is extrapolated from the marks of these ranks, each this many times the last.
_RANK, _GROWTH = 128, 8
# One standard error of the ratio of their gaps.
_MARGIN = 1.05


def chances_of_a_jump(args: PyTree, job: Job, event: Event, typical: Vector) -> np.ndarray:
    """For each source: that a jump from the start, or from a typical state, goes the whole way."""
    found = np.asarray(_shares_of_the_way(args, job, event, typical), float)
    return np.array([max(map(_chance_of_one, starts)) for starts in found])


@partial(compiled, effort=Effort.LESS)
def _shares_of_the_way(
    args: PyTree, job: Job, event: Event, typical: Vector
) -> Float[Array, "sources 2 marks"]:
    system, t = bind(job.sde, state := example_state(job.x0), args), job.grid.t0
    starts = jnp.stack([system.to_vector(state), typical])
    distances = partial(event, system, t)

    def shares(source: int, key: Array) -> Array:
        def of_start(x: Vector) -> Array:
            after = distances(x + system.effect(source, t, x, mark))
            return jnp.where(distances(x) > 0, 1 - after / distances(x), 0).max()

        mark = system.mark(source, key)
        return jax.vmap(of_start)(starts)

    def batch(number: Array) -> Array:
        keys = Streams(*job.seed).child(MARKS, number).keys(np.arange(_MARKS_AT_ONCE), 0)
        return jnp.stack([jax.vmap(partial(shares, i))(keys) for i in range(len(job.sde.jumps))])

    batches = max(_NUMBERS // _MARKS_AT_ONCE // system.d, _FEWEST_BATCHES)
    found = lax.map(batch, jnp.arange(batches))
    return found.transpose(1, 3, 0, 2).reshape(len(job.sde.jumps), 2, -1)


def _chance_of_one(shares: np.ndarray) -> float:
    """That a share is 1 or more. Beyond the sample, the gaps between quantiles keep their ratio.

    Pickands (1975), "Statistical inference using extreme order statistics".
    """
    shares, ranks = np.nan_to_num(shares), _RANK * _GROWTH ** np.arange(3)
    seen, (high, middle, low) = float((shares >= 1).mean()), -np.partition(-shares, ranks)[ranks]
    if high >= 1 or not high > middle > low:
        return seen
    ratio = _MARGIN * (high - middle) / (middle - low)
    reach = high + (high - middle) * np.cumsum(ratio ** np.arange(1.0, 64))
    if reach[-1] < 1:
        return seen
    factors = np.interp(1, np.append(high, reach), np.arange(64))
    return max(seen, _RANK / len(shares) * float(_GROWTH) ** -float(factors))
