"""What the form of a model says of its long run."""

from collections.abc import Callable
from functools import partial
from math import pi
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxll._base.tracers import PyTree
from jaxll._compiler.analysis.dependence import uses_argument
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._execution.job import Job, example_state
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.lamperti import bind
from jaxll._model.system import System
from jaxll._model.walls import Reset

Watched = Callable[[System, Scalar, Vector], Vector]
"""The user's `fn` or `distance`, on flat vectors."""

# The periods that an angle may have, and the turns over which each is tried.
_PERIODS, _TURNS = np.array([1, 2 * pi, 360]), np.array([1, -1, 32, -32, 1024, -1024])


def _everything(system: System, watched: Watched, t: Scalar, x: Vector) -> Vector:
    """Each value that the model or the question computes from a time and a state."""
    parts = [watched(system, t, x), system.drift(t, x), system.scale(t, x)]
    parts += [system.event_levels(t, x)]
    for source in range(len(system.sde.jumps)):
        mark = system.mark(source, jax.random.key(0))
        parts += [system.rate(source, t, x), system.effect(source, t, x, mark)]
    if system.sde.has_resets:
        owners = system.walls.owners()
        walls = (i for i, wall in enumerate(system.sde.walls) if isinstance(wall, Reset))
        parts += [system.walls.effect(t, x, owners == i) for i in walls]
    return jnp.concatenate([part.ravel() for part in parts])


@compiled
def _is_autonomous(args: PyTree, job: Job, watched: Watched) -> bool:
    system = bind(job.sde, state := example_state(job.x0), args)
    everything = partial(_everything, system, watched)
    return system.kicks is None and not uses_argument(
        everything, job.grid.t0, system.to_vector(state)
    )


is_autonomous = _is_autonomous.static_result


@partial(compiled, effort=Effort.LEAST)
def rate_at_the_start(args: PyTree, job: Job) -> Scalar:
    """A first guess at the model's pace: its drift's in one direction, or else its jumps'."""
    system, t = bind(job.sde, state := example_state(job.x0), args), job.grid.t0
    x, direction = system.to_vector(state), np.sin(1.0 + np.arange(system.d) ** 2)
    drift = partial(system.drift, t)
    # In two products the units of a position and its velocity cancel.
    once = jax.jvp(drift, (x,), (direction.astype(x.dtype),))[1]
    size = abs(once).max()
    twice = jax.jvp(drift, (x,), (once / size,))[1]
    rate = jnp.nan_to_num(jnp.sqrt(size) * jnp.sqrt(abs(twice).max()), posinf=0)
    return jnp.where(rate > 0, rate, system.rates(t, x).sum()) if job.sde.jumps else rate


@partial(compiled, effort=Effort.LEAST)
def periodic_components(
    args: PyTree, job: Job, watched: Watched, states: Array
) -> Bool[Array, " d"]:
    """Those that may grow for ever: angles, and any that nothing reads, as seen at these states."""
    system = bind(job.sde, example_state(job.x0), args)
    everything = jax.vmap(partial(_everything, system, watched, job.grid.t0))
    found, eps = everything(states), jnp.finfo(states.dtype).eps

    def has_period(i: Array, period: Scalar) -> Array:
        column = states[:, i]
        beyond = jnp.ceil(4 * column.std() / period)

        def is_unchanged(shift: Scalar) -> Array:
            rounding = 64 * eps * (abs(column).max() + abs(shift)) / period
            changes = abs(everything(states.at[:, i].add(shift)) - found)
            # Rounding may carry a state across the edge of a bin.
            is_same = changes <= jnp.minimum(rounding, 0.05) * jnp.ptp(found, axis=0)[None]
            return is_same.all(axis=1).mean(dtype=states.dtype) > 0.9

        turns = jnp.append(_TURNS.astype(states.dtype), jnp.stack([beyond, -beyond]))
        return lax.map(is_unchanged, period * turns).all()

    def is_periodic(i: Array) -> Any:
        return lax.map(partial(has_period, i), _PERIODS.astype(states.dtype)).any()

    return lax.map(is_periodic, jnp.arange(system.d))


@partial(compiled, effort=Effort.LEAST)
def as_users_state(args: PyTree, job: Job, x: Vector) -> PyTree:
    return bind(job.sde, example_state(job.x0), args).to_state(x)
