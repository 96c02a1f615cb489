"""A search for neighbouring paths that end far apart, as on the two sides of a saddle.

Between such paths lies one with a huge derivative. Those few can carry the whole slope of a mean,
and a sample that holds none of them shows a slope near 0 with a small error.

The start and the parameters move along a segment, on common draws. It is bisected towards the paths
with large second differences, which fall fourfold at each halving if the paths are smooth.
"""

from functools import partial
from math import log2
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxll._base.tracers import PyTree
from jaxll._execution.job import Job, example_state
from jaxll._execution.plan import Plan
from jaxll._linalg.basics import Vector
from jaxll._model.system import System
from jaxll._montecarlo.sensitivity.neighbours import KEPT_PATHS, Ends, ends_of, parameters_read
from jaxll._montecarlo.sensitivity.route import parameters_of
from jaxll._paths.driver import Method
from jaxll._schemes.noise.local import row_norms

_FEWEST_PATHS, _SHARE_OF_PATHS = 1024, 1 / 8
_CHANGE_OF_A_PARAMETER = 0.1
# If more paths part than this, the segment may reach a bifurcation that the run is far from.
_CROWDED = 1 / 4
# A slope is seen if about this many paths of the run lie where their neighbours part.
_ENOUGH_PATHS = 30
_FEWEST_HALVINGS, _MOST_TURNS = 5, 40
# A gap counts if it passes the paths' spread, or so many times the noise of a step.
_NOISES_OF_A_STEP, _LEAST_SHARE_OF_SPREAD = 8, 0.02


class Parting(NamedTuple):
    is_found: Bool[Array, " times"]
    """From the first saved time at which paths had parted, if too few lie between them."""
    gap: Float[Array, " d+tracked"]
    """Between two such paths, in the components that parted."""


class _Point(NamedTuple):
    place: Array
    """On the segment, which runs from −1 to 1. The run itself is at 0."""
    values: Float[Array, "times paths d+tracked"]


class _Search(NamedTuple):
    turn: Array
    low: _Point
    high: _Point
    limits: Float[Array, "times d+tracked"]
    """The least gaps that count."""
    halvings_left: Array
    """Infinite until few enough paths part."""
    is_open: Array
    found: Parting


def as_rows(ends: Ends) -> Float[Array, "times paths d+tracked"]:
    """The states beside the real tracked values."""
    leaves = [
        each for each in jax.tree.leaves((ends.x, ends.tracked)) if eqx.is_inexact_array(each)
    ]
    rows = [jnp.real(each).reshape(*ends.x.shape[:2], -1) for each in leaves]
    return jnp.concatenate(rows, axis=2, dtype=ends.x.dtype)


def parting_of(
    system: System, job: Job, method: Method, plan: Plan, paths: int
) -> tuple[Parting | None, Ends]:
    """With a few of the run's own paths, which share the search's program.

    With rates that take the state, neighbours part at a jump, and its weight allows for that. The
    search could not tell that from a saddle, and is left out.
    """
    is_linear = system.has_gaussian_transitions and not job.sde.jumps
    if is_linear or job.sde.has_state_rates:
        return None, ends_of(system.args, job, method, plan, min(plan.size, KEPT_PATHS))[0]
    wanted = max(_FEWEST_PATHS, 2 ** int(log2(max(paths * _SHARE_OF_PATHS, 1))))
    size, (numbers, rest) = min(plan.size, wanted), parameters_of(system.args)
    nudge, changes = start_nudge(system, job), _changes_of(system, numbers)

    @jax.jit
    def at(place: Array) -> tuple[_Point, Ends]:
        moved = jax.tree.map(lambda old, new: old + place.astype(old.dtype) * new, numbers, changes)
        ends, failed = ends_of(eqx.combine(moved, rest), job, method, plan, size, place * nudge)
        return _Point(place, jnp.where(failed[None, :, None], jnp.nan, as_rows(ends))), ends.kept()

    def turn(carry: tuple[_Search, Ends]) -> tuple[_Search, Ends]:
        """The first two turns find the ends, so that the paths' program is compiled once."""
        (search, own), number = carry, carry[0].turn
        middle = (search.low.place + search.high.place) / 2
        new, ends = at(jnp.where(number < 2, (2 * number - 1).astype(middle.dtype), middle))
        fresh = _limits(system, job, new.values), ends
        limits, own = jax.tree.map(partial(jnp.where, number == 2), fresh, (search.limits, own))
        halved = _halved(search._replace(limits=limits), new, paths)
        begun = search._replace(low=search.high, high=new)
        after = jax.tree.map(partial(jnp.where, number < 2), begun, halved)
        return after._replace(turn=number + 1), own

    def goes_on(carry: tuple[_Search, Ends]) -> Array:
        return carry[0].is_open & (carry[0].halvings_left > 0) & (carry[0].turn < _MOST_TURNS)

    zero = jnp.zeros((), system.dtype)
    empty, own = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, zero))
    limits = empty.values[:, 0]
    none = Parting(jnp.zeros(len(limits), bool), limits[0])
    search = _Search(jnp.int32(0), empty, empty, limits, zero + jnp.inf, jnp.bool(True), none)
    search, own = lax.while_loop(goes_on, turn, (search, own))
    return search.found._replace(is_found=search.found.is_found & search.is_open), own


def _halved(search: _Search, middle: _Point, paths: int) -> _Search:
    low, high, limits = search.low, search.high, search.limits[:, None]
    before, after = middle.values - low.values, high.values - middle.values
    bends = jnp.nan_to_num(abs(after - before) / limits)
    has_parted = (bends > 1).any(axis=2)
    failed = [jnp.isnan(each.values).any(axis=(0, 2)).mean() for each in (low, middle, high)]
    share, is_invalid = has_parted.any(axis=0).mean(), jnp.maximum(failed[0], failed[2]) > _CROWDED
    is_crowded = ((share > _CROWDED) | is_invalid) & jnp.isinf(search.halvings_left)

    votes = jnp.where(bends > 1, jnp.where(abs(after) > abs(before), bends, -bends), 0)
    goes_up = jnp.where(is_invalid, failed[0] > failed[2], votes.sum() > 0)
    time, path, _ = jnp.unravel_index(jnp.where(goes_up, votes, -votes).argmax(), votes.shape)
    goes_up = jnp.where(is_crowded & (middle.place != 0), middle.place < 0, goes_up)
    low, high = jax.tree.map(partial(jnp.where, goes_up), (middle, high), (low, middle))

    needed = jnp.maximum(jnp.log2(paths * share / _ENOUGH_PATHS), _FEWEST_HALVINGS)
    is_first = jnp.isinf(search.halvings_left)
    left = jnp.where(is_first & ~is_crowded, needed, search.halvings_left - 1)
    times = jnp.where(is_first, jnp.cumsum(has_parted.any(axis=1)) > 0, search.found.is_found)
    gap = high.values[time, path] - low.values[time, path]
    found = Parting(times, jnp.where(abs(gap) > search.limits[time] / 8, gap, 0))
    has_run_failed = (middle.place == 0) & (failed[1] > 0)
    is_open = ((share > 0) | is_crowded) & ~has_run_failed
    return _Search(search.turn, low, high, search.limits, left.astype(limits.dtype), is_open, found)


def _limits(system: System, job: Job, values: Array) -> Array:
    """A scheme's own switches make gaps too, of about the noise of a step."""
    grid, x = job.grid, values[-1, :KEPT_PATHS, : system.d]
    x = jnp.vstack([system.to_vector(example_state(job.x0)), x])
    noise = jax.vmap(lambda each: row_norms(system.scale(grid.t1, each)))(x).max(axis=0)
    noise = jnp.pad(noise * jnp.sqrt(grid.span / grid.steps), (0, values.shape[2] - system.d))
    spread = (values - values[:, :1]).std(axis=1)
    cap = jnp.where(noise > 0, _NOISES_OF_A_STEP * noise, jnp.inf)[None]
    limits = jnp.clip(cap, _LEAST_SHARE_OF_SPREAD * spread, spread)
    rounding = jnp.finfo(values.dtype).eps ** 0.5 * abs(values).mean(axis=1)
    return jnp.where(spread > 0, jnp.maximum(limits, rounding), jnp.inf)


def start_nudge(system: System, job: Job) -> Vector:
    """About as far as the noise moves a path before the drift takes over."""
    grid, x = job.grid, system.to_vector(example_state(job.x0))
    if callable(job.x0):
        return jnp.zeros_like(x)
    noise = row_norms(system.scale(grid.t0, x))
    noise *= np.random.default_rng(0).uniform(0.5, 1, system.d).astype(system.dtype)
    reach = noise * jnp.sqrt(grid.span)
    forces = jax.vmap(partial(system.drift, grid.t0))(jnp.stack([x, x - reach, x + reach]))
    rates = jnp.nan_to_num(abs(forces - forces[:1]).max(axis=0) / reach, posinf=0)
    nudge = noise / jnp.sqrt(jnp.maximum(rates, 1 / grid.span))
    for side in system.bounds.sides if system.bounds else ():
        nudge = jnp.where(side.applies, jnp.minimum(nudge, side.room(x) / 2), nudge)
    return nudge


def _changes_of(system: System, numbers: PyTree) -> PyTree:
    """Those in rates and marks stay, since they would change which jumps a path takes."""
    sources, rng = range(len(system.sde.jumps)), np.random.default_rng(0)

    def of_jumps(own: System) -> PyTree:
        time = jnp.zeros((), system.dtype)
        return [(own.rate(i, time), own.mark(i, jax.random.key(0))) for i in sources]

    def change(leaf: Array, stays: bool) -> Array:
        shares = _CHANGE_OF_A_PARAMETER * rng.uniform(0.5, 1, leaf.shape) * (not stays)
        return jnp.where(leaf == 0, 1, leaf) * jnp.asarray(shares, leaf.dtype)

    return jax.tree.map(change, numbers, parameters_read(system, of_jumps))
