"""The weighted ensemble: 32 independent groups of paths, each resampled after every segment."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.faults import FAILING, Fault, nan_if
from jaxll._base.tracers import PyTree
from jaxll._compiler.analysis.dependence import polynomial_degree
from jaxll._compiler.cache.compiled import compiled
from jaxll._execution.job import Job
from jaxll._execution.plan import Plan
from jaxll._execution.run import PathFaults, PathSample, Run, Segment
from jaxll._model.system import System
from jaxll._montecarlo.multilevel.levels import in_parts
from jaxll._montecarlo.sampling.groups import Groups
from jaxll._montecarlo.sampling.totals import Totals, over_chunks
from jaxll._montecarlo.splitting.event import Event, is_below_zero
from jaxll._montecarlo.splitting.resampling import remoteness, resampled
from jaxll._paths.driver import Method
from jaxll._paths.functionals.base import Point
from jaxll._paths.state import PathState
from jaxll._random.bits import Streams, uniform
from jaxll._random.chunk import Chunk
from jaxll._random.sobol import SCRAMBLINGS, group_streams

# Without a better `floor`, it is this share of a segment's usual touches.
_FLOOR = 0.1
# A wall within this many deviations of a segment may act on a path as it touches.
_REACH = 3.0
# With more, the remotest paths are seldom on the way to the event.
_FEW_COMPONENTS = 6


class Tally(NamedTuple):
    """Sums for each group, in which a path counts by its weight."""

    chance: Any
    """Of the event."""
    survival: Any
    time: Any
    """The integral of the survival."""
    early_chance: Any
    early_time: Any
    """Those of the span's second quarter."""
    late_chance: Any
    late_time: Any
    """Those of its second half."""
    beside_a_wall: Any
    """The part of `chance` that comes within reach of one of the model's own walls."""
    mixing: Any
    jumps: Any
    squared_jumps: Any
    """For each source, the expected jumps; and the same with the weights squared."""


class _Carry(NamedTuple):
    weights: Array
    tally: Tally
    faults: PathFaults


@compiled
def tallies(args: PyTree, job: Job, method: Method, plan: Plan, event: Event) -> Totals:
    run, segments = Run(args, job, method, plan), job.noise.segments  # type: ignore[attr-defined]
    dtype, size = run.system.dtype, plan.size // SCRAMBLINGS

    def of_chunk(chunk: Chunk, is_real: Array) -> tuple[PyTree, PathFaults, PathSample]:
        zeros, by_source = (
            jnp.zeros((SCRAMBLINGS, *n), dtype) for n in ((), (len(job.sde.jumps),))
        )
        start = _Carry(
            jnp.full((SCRAMBLINGS, size), 1 / size, dtype),
            Tally._make(by_source if "jumps" in name else zeros for name in Tally._fields),
            jnp.zeros(plan.size, jnp.int32),
        )
        between = partial(_after_a_segment, run, event, chunk, segments)
        (_, tally, faults), seen = run.in_segments(chunk, segments, between, start)
        has_failed = _by_group(faults & FAILING != 0).any(axis=1)
        rows = nan_if(has_failed[:, None], jnp.column_stack(tally))
        return Groups(job.noise).accumulate(rows, is_real[:SCRAMBLINGS], None), faults, seen

    return in_parts(over_chunks(run, of_chunk))


def _by_group(values: Array) -> Array:
    return values.reshape(SCRAMBLINGS, len(values) // SCRAMBLINGS, *values.shape[1:])


def _after_a_segment(
    run: Run,
    event: Event,
    chunk: Chunk,
    segments: Array,
    segment: Segment,
    paths: PathState,
    carry: _Carry,
) -> tuple[PathState, _Carry]:
    streams, tracker = chunk.streams(), run.stepper.tracker
    seen = jax.vmap(partial(_seen, run, event, segment))(paths, streams)
    seen = jax.tree.map(_by_group, seen)
    # What becomes of a path after its touch is of no account.
    counts = (carry.weights > 0) & (seen.survival != 0)
    weights = jnp.where(counts, carry.weights * seen.survival, 0)
    faults = paths.faults | run.doubts(paths, segment.end, streams)
    is_undefined = (jnp.isnan(seen.scores).any(axis=2) | jnp.isnan(seen.touch)).ravel()
    faults |= Fault.VALUE.where(is_undefined & (faults & FAILING == 0))
    faults = carry.faults | jnp.where(counts.ravel(), faults, 0)

    tally = _tallied(carry, seen, weights, segment, segments)
    if event.at_end:
        tally = tally._replace(chance=(weights * seen.touch).sum(axis=1))
    usual = tally.chance / (1 if event.at_end else segment.number + 1)
    floors = jnp.maximum(_FLOOR * usual, event.floor).astype(weights.dtype)
    floors += jnp.finfo(weights.dtype).tiny ** 0.85
    turns = uniform(group_streams(chunk).child(segment.number, 0).high, weights.dtype)
    weights = jnp.where(_by_group(faults & FAILING == 0), weights, 0)
    scores = seen.scores
    if _explores(run.system, event):
        scores = jnp.dstack([scores, jax.vmap(remoteness)(weights, _by_group(paths.x))])
    parents, weights, mixing = jax.vmap(resampled)(weights, scores, floors, turns)

    def of_parents(values: Array) -> Array:
        return jax.vmap(lambda own, chosen: own[chosen])(_by_group(values), parents).reshape(
            values.shape
        )

    # A child keeps its own clock and draws, which have no memory of the path that it replaces.
    x, lost, is_absorbed = jax.tree.map(of_parents, (paths.x, paths.lost, paths.is_absorbed))
    tracked = jax.vmap(partial(tracker.begin, segment.end))(x, streams)
    children = PathState(x, 0 * paths.faults, lost, is_absorbed, tracked, paths.clock)
    tally = tally._replace(mixing=tally.mixing + mixing / segments.astype(mixing.dtype))
    return children, _Carry(weights, tally, faults)


def _explores(system: System, event: Event) -> bool:
    """Whether to favour remote paths too, since the scores may not show where the way begins.

    It may begin with a velocity; and a distance that is not flat may hide a second edge.
    """
    shapes = (jax.ShapeDtypeStruct(each, system.dtype) for each in ((system.d,), ()))
    is_flat = polynomial_degree(lambda x, t: event(system, t, x), *shapes) <= 1
    return system.d <= _FEW_COMPONENTS and (not is_flat or (event.score is None and system.d > 1))


class _Seen(NamedTuple):
    """Of one path, in one segment."""

    survival: Array
    time: Array
    touch: Array
    scores: Array
    is_beside_a_wall: Array
    rates: Array


def _seen(run: Run, event: Event, segment: Segment, path: PathState, stream: Streams) -> _Seen:
    system, t = run.system, segment.end
    point = Point(system, t, path.x, stream)
    if event.at_end:
        survival, time = jnp.ones_like(t), segment.length
        touch = is_below_zero(event(system, t, path.x).min())
    else:
        survival, time = run.stepper.tracker.read(path)
        touch = 1 - survival
    is_beside = jnp.bool(False)
    for wall in system.sde.walls:
        gap, noise = point.with_noise("distance", wall.distance)
        is_beside |= (gap <= _REACH * noise * jnp.sqrt(segment.length)).any()
    rates = system.rates(t, path.x) if system.sde.jumps else jnp.zeros(0, t.dtype)
    return _Seen(survival, time, touch, event.scores(point), is_beside, rates)


def _tallied(carry: _Carry, seen: _Seen, after: Array, segment: Segment, segments: Array) -> Tally:
    def total(values: Array, weights: Array = carry.weights) -> Array:
        weights = weights.reshape(weights.shape + (1,) * (values.ndim - 2))
        return jnp.where(weights > 0, weights * values, 0).sum(axis=1)

    old, chance, time = carry.tally, total(seen.touch), total(seen.time)
    quarter = 4 * segment.number // segments
    return Tally(
        old.chance + chance,
        after.sum(axis=1),
        old.time + time,
        old.early_chance + jnp.where(quarter == 1, chance, 0),
        old.early_time + jnp.where(quarter == 1, time, 0),
        old.late_chance + jnp.where(quarter > 1, chance, 0),
        old.late_time + jnp.where(quarter > 1, time, 0),
        old.beside_a_wall + total(jnp.where(seen.is_beside_a_wall, seen.touch, 0)),
        old.mixing,
        old.jumps + segment.length * total(seen.rates, after),
        old.squared_jumps + segment.length * total(seen.rates, after**2),
    )
