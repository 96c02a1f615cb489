"""Many chains, seen at times that double, and then evenly over the second half of their span."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxll._base.faults import FAILING, Fault
from jaxll._base.tracers import PyTree
from jaxll._compiler.cache.compiled import compiled
from jaxll._execution.job import Job
from jaxll._execution.plan import Plan, SampleSize
from jaxll._execution.run import Reached, Run
from jaxll._model.system import System
from jaxll._montecarlo.failures import count_failures
from jaxll._montecarlo.long_run.form import Watched
from jaxll._paths.driver import Method
from jaxll._random.noise import Gaussian
from jaxll._schemes.base import Scheme

CHAINS, LATE = 1024, 8
SHARES = np.append(2.0 ** np.arange(-7, 0), np.linspace(0.5, 1, LATE + 1)[1:])
"""Of the span, at which the chains are seen."""
FEWEST_STEPS = round(1 / SHARES[0])
# One chain in so many starts with a jump, which may be too rare to come by itself.
_JUMPING = 8


class Visits(NamedTuple):
    """A chain is NaN once it has failed, or touched what the job tracks."""

    x: Float[np.ndarray, "times chains d"]
    values: Float[np.ndarray, "times chains components"]
    """Of the watched function."""
    starts: Float[np.ndarray, "chains d"]
    jump_rate: Any
    """A typical chain's."""
    failures: np.ndarray


def visits(
    args: PyTree,
    job: Job,
    scheme: Scheme,
    steps: int,
    watched: Watched,
    most_jumps: int,
    starts: np.ndarray | None,
    d: int,
) -> Visits:
    """From the job's own start, unless others are given."""
    grid, dtype = job.grid, job.grid.t0.dtype
    offsets: Any = (float(grid.span) * SHARES).astype(dtype)
    grid = replace(grid, save_at=np.asarray(grid.t0) + offsets, save_offsets=offsets)
    own = replace(job, grid=grid, noise=Gaussian(), mesh=None).with_steps(steps)
    sample, limit = SampleSize(0, 0, 1), np.int32(most_jumps)
    plan = Plan(CHAINS, 1, CHAINS, sample, dtype == np.float32, False, most_jumps=limit)
    given = np.zeros((CHAINS, d)) if starts is None else starts
    method, is_given = Method(scheme, speculates=False), np.asarray(starts is not None)
    found = _visits(args, own, method, plan, watched, given.astype(dtype), is_given)
    return Visits._make([*(np.asarray(each, float) for each in found[:-1]), np.asarray(found[-1])])


@compiled
def _visits(
    args: PyTree,
    job: Job,
    method: Method,
    plan: Plan,
    watched: Watched,
    given: Array,
    is_given: Array,
) -> tuple[Array, ...]:
    run, t = Run(args, job, method, plan), job.grid.t0
    system, chunk, starts = run.system, run.chunk(jnp.int32(0)), []

    def moved(x: Array) -> Array:
        keys, numbers = chunk.streams().keys(1, 0), jnp.arange(CHAINS)
        others = jax.vmap(partial(_after_any_jump, system, t))(given, numbers, keys)
        starts.append(jnp.where(is_given, others, x))
        return starts[0]

    def record(at: Reached) -> tuple[Any, Array]:
        x = jax.vmap(system.to_vector)(at.states)
        values = jax.vmap(partial(watched, system, t))(x)
        is_live = jnp.ones(CHAINS, bool) if job.track is None else ~(at.tracked.survival < 0.5)
        is_undefined = ~jnp.isfinite(values).all(axis=1) & (at.faults & FAILING == 0)
        faults = at.faults | Fault.VALUE.where(is_undefined)
        is_seen = (is_live & (faults & FAILING == 0))[:, None]
        seen = jnp.where(is_seen, x, jnp.nan), jnp.where(is_seen, values, jnp.nan)
        return (*seen, is_live), faults

    (x, values, is_live), faults, _ = run.records(chunk, record, moved)
    rate = jnp.zeros(())
    if job.sde.jumps:
        rates = jax.vmap(partial(system.rates, t))(x[-LATE:].reshape(-1, system.d))
        rate = jnp.nan_to_num(jnp.nanmean(rates.sum(axis=1)))
    return x, values, starts[0], rate, count_failures(jnp.where(is_live[-1], faults, 0))


def _after_any_jump(system: System, t: Array, x: Array, number: Array, key: Array) -> Array:
    sources = len(system.sde.jumps)
    for source in range(sources):
        is_chosen = number % (_JUMPING * sources) == _JUMPING * source
        effect = system.effect(source, t, x, system.mark(source, key))
        x += jnp.where(is_chosen & (system.rate(source, t, x) > 0), effect, 0)
    return x
