"""What a level's own paths show about its steps, and about rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._accuracy.local_error import unresolved_gain
from jaxll._accuracy.noise_error import noise_error
from jaxll._accuracy.time_error import survey_grid
from jaxll._jax.dependence import may_switch
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.inputs import PyTree, call_traced, compiled
from jaxll._model.system import System
from jaxll._model.walls import Absorb
from jaxll._paths.functionals import weak_order_of
from jaxll._paths.job import Job, Method
from jaxll._paths.plan import Plan
from jaxll._paths.step_sample import PathSample
from jaxll._schemes.heun import Heun

# For an explicit step, this is one relaxation time; and a quarter of one, for a functional that
# sees only the steps.
_LARGEST_GAIN, _LARGEST_GAIN_IF_BLIND = 0.5, 0.125
# What a line misses falls to a quarter as the step halves, or to a half where the drift switches.
_FALLING = 0.8
_LARGEST_MISSED_SHARE = 0.2
# A smaller share may be the rounding of the times, and is left to the second scheme.
_FAINT = 1e-3
_MOST_NUMBERS = 2**18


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


def _is_held(system: System, t: Scalar, x: Vector) -> Array:
    """For each component, whether a bound or an absorbing wall has put it exactly where it is."""
    is_held = jnp.zeros(system.d, bool)
    if system.bounds is not None:
        is_held |= system.bounds.room(x) == 0
    if system.sde.walls:
        is_held |= (system.walls.flags(Absorb) & (system.walls.distances(t, x) <= 0)).any()
    return is_held


@compiled
def examine(
    args: PyTree, job: Job, method: Method, plan: Plan, fn: Callable[..., PyTree], seen: PathSample
) -> Evidence:
    (system, scheme, start), grid = job.bound(args, method.scheme), job.grid
    found, resolves_time = jnp.zeros(()), jnp.bool(True)
    if seen.transitions is not None:
        # A functional that sees only the steps needs even a linear drift to be resolved.
        is_blind = weak_order_of(job.track) < 1
        examined, largest = (
            (Heun(), _LARGEST_GAIN_IF_BLIND) if is_blind else (scheme, _LARGEST_GAIN)
        )
        found = unresolved_gain(examined, system, seen.transitions, largest)
    if not system.has_additive_noise:
        error = noise_error(scheme, system, grid.t1, seen.ends, grid.span / grid.steps)
        found = jnp.maximum(found, error.unresolved(_LARGEST_GAIN))
    if not system.is_autonomous:
        count, lengths = min(plan.sample.times, _MOST_NUMBERS // system.d + 64), np.array([1, 2, 4])
        missed, doubt, variation, _ = survey_grid(
            system, grid, seen.ends, count, lengths.astype(system.dtype)
        )
        allowed = jnp.minimum(
            _FALLING * missed[1:].min(axis=0) + 2 * doubt, _LARGEST_MISSED_SHARE * variation
        )
        resolves_time = (missed[0] <= jnp.maximum(allowed, _FAINT * variation)).all()

    eps, G = jnp.finfo(system.dtype).eps, system.scale(grid.t1, start)
    has_noise = G != 0 if G.ndim == 1 else (G != 0).any(axis=1)

    def values(x: Vector, tracked: PyTree) -> Vector:
        inputs = (system.to_state(x),) if job.track is None else (system.to_state(x), tracked)
        leaves = jax.tree.leaves(call_traced("fn", fn, *inputs, system.args))
        return jnp.concatenate([jnp.asarray(leaf, system.dtype).ravel() for leaf in leaves])

    def change(x: Vector, tracked: PyTree, signs: Vector) -> Vector:
        # A component that only jumps, such as a count, is exact.
        moves = (has_noise | (system.drift(grid.t1, x) != 0)) & ~_is_held(system, grid.t1, x)
        moved, still = jax.vmap(values, (0, None))(
            jnp.stack([x + moves * signs * eps * x, x]), tracked
        )
        return abs(moved - still) / 2

    signs = np.random.default_rng(0).choice([-1, 1], seen.ends.shape).astype(system.dtype)
    changes = jax.vmap(change)(seen.ends, seen.tracked, jnp.asarray(signs))
    spacing, spread = eps * abs(seen.ends).mean(axis=0), (seen.ends - seen.ends[:1]).std(axis=0)
    one = jax.tree.map(lambda leaf: leaf[0], (seen.ends, seen.tracked))
    is_piecewise = may_switch(jax.make_jaxpr(values)(*one).jaxpr, 1) or weak_order_of(job.track) < 2
    return Evidence(
        found,
        resolves_time,
        jnp.nanmean(changes, axis=0),
        jnp.where(has_noise & (spacing > 0), spacing / jnp.maximum(spread, spacing), 0).max(),
        (seen.ends != seen.ends[:1]).any() | bool(job.sde.jumps),
        jnp.bool(is_piecewise or bool(job.sde.jumps)),
    )
