"""What a level's own paths show about its steps, and about rounding."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._accuracy.indicator import Indicator
from jaxll._accuracy.time_error import survey_grid
from jaxll._base.tracers import PyTree
from jaxll._compiler.analysis.smoothness import MAY_JUMP, Roughness, roughness
from jaxll._compiler.cache.calls import call_traced
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._execution.job import Job
from jaxll._execution.run import PathSample
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.system import System
from jaxll._model.walls import Absorb
from jaxll._paths.functionals.base import weak_order_of
from jaxll._schemes.base import Scheme
from jaxll._schemes.heun import Heun

# For an explicit step, this is one relaxation time; and a quarter of one, for a functional that
# sees only the steps.
_LARGEST_GAIN, _LARGEST_GAIN_IF_BLIND = 0.5, 0.125
_SURVEYED_TIMES = 2**14
# The share of neighbouring paths with equal values, if an event is rare.
_LEVEL = 0.9


class Evidence(NamedTuple):
    unresolved_gain: Array
    resolves_time: Array
    rounding: Array
    """For each component of `fn`, its mean change when the last state moves by half a rounding."""
    coarseness: Array
    """The largest ratio of a state's rounding to its spread."""
    is_random: Array
    """Whether paths can differ at all."""
    has_events: Array
    """Whether `fn` can be level over most paths and yet differ on a few."""
    is_level: Array
    """For each component of `fn`, whether it is seen to be."""


def _is_held(system: System, t: Scalar, x: Vector) -> Array:
    """For each component, whether a bound or an absorbing wall has put it exactly where it is."""
    is_held = jnp.zeros(system.d, bool)
    if system.bounds is not None:
        is_held |= system.bounds.room(x) == 0
    if system.sde.walls:
        is_held |= (system.walls.flags(Absorb) & (system.walls.distances(t, x) <= 0)).any()
    return is_held


@partial(compiled, effort=Effort.LESS)
def evidence_of(
    args: PyTree, job: Job, scheme: Scheme, fn: Callable[..., PyTree], seen: PathSample
) -> Evidence:
    (system, scheme, start), grid = job.bound(args, scheme), job.grid
    # A functional that sees only the steps needs even a linear drift to be resolved.
    is_blind = weak_order_of(job.track) < 1
    judged, largest = (Heun(), _LARGEST_GAIN_IF_BLIND) if is_blind else (scheme, _LARGEST_GAIN)
    assert seen.snapshots is not None
    # The start is one instant, and would count as a whole window.
    later = jax.tree.map(lambda leaf: leaf[1:], seen.snapshots)
    found = Indicator(judged, system, grid, later).unresolved(largest, _LARGEST_GAIN)
    lengths = jnp.array([1, 2, 4], system.dtype)
    resolves_time = survey_grid(system, grid, seen.ends, lengths, _SURVEYED_TIMES).is_converging

    eps, G = jnp.finfo(system.dtype).eps, system.scale(grid.t1, start)
    has_noise = G != 0 if G.ndim == 1 else (G != 0).any(axis=1)

    def values(x: Vector, tracked: PyTree) -> Vector:
        inputs = (system.to_state(x),) if job.track is None else (system.to_state(x), tracked)
        leaves = jax.tree.leaves(call_traced("fn", fn, *inputs, system.args))
        return jnp.concatenate([jnp.asarray(leaf, system.dtype).ravel() for leaf in leaves])

    def change(x: Vector, tracked: PyTree, signs: Vector) -> tuple[Vector, Vector]:
        # A component that only jumps, such as a count, is exact.
        moves = (has_noise | (system.drift(grid.t1, x) != 0)) & ~_is_held(system, grid.t1, x)
        moved, still = jax.vmap(values, (0, None))(
            jnp.stack([x + moves * signs * eps * x, x]), tracked
        )
        return abs(moved - still) / 2, still

    signs = np.random.default_rng(0).choice([-1, 1], seen.ends.shape).astype(system.dtype)
    changes, found_values = jax.vmap(change)(seen.ends, seen.tracked, jnp.asarray(signs))
    spacing, spread = eps * abs(seen.ends).mean(axis=0), (seen.ends - seen.ends[:1]).std(axis=0)
    one = jax.tree.map(lambda leaf: leaf[0], (seen.ends, seen.tracked))
    jaxpr = jax.make_jaxpr(values)(*one).jaxpr
    is_piecewise = (
        bool(roughness(jaxpr, [True] * len(jaxpr.invars)) & (MAY_JUMP | Roughness.KINK))
        or weak_order_of(job.track) < 2
    )
    return Evidence(
        found,
        resolves_time,
        jnp.nanmean(changes, axis=0),
        jnp.where(has_noise & (spacing > 0), spacing / jnp.maximum(spread, spacing), 0).max(),
        (seen.ends != seen.ends[:1]).any() | bool(job.sde.jumps),
        jnp.bool(is_piecewise or bool(job.sde.jumps)),
        ((found_values[1:] == found_values[:-1]).mean(axis=0) > _LEVEL),
    )
