"""What every loop that takes a chunk of paths through time shares."""

import abc
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from jaxll._compiler.branches import either
from jaxll._compiler.loop import repeat
from jaxll._data.signals import Window
from jaxll._linalg.basics import Vector
from jaxll._paths.advance import StepDraws, Stepper
from jaxll._paths.arrangement import Arrangement
from jaxll._paths.grid.grid import Grid, Stop
from jaxll._paths.grid.intervals import Interval, over_intervals
from jaxll._paths.snapshots import Sampler
from jaxll._paths.state import PathState
from jaxll._random.bits import Streams
from jaxll._random.noise import Source
from jaxll._schemes.base import Increment, Scheme
from jaxll._schemes.corrected import CorrectedStep

# Reverse mode takes linear time up to the product, which few runs pass.
_SUBSTEP_CHECKPOINTS = (8, 8)


class Method(eqx.Module):
    """A scheme, and how it is applied."""

    scheme: Scheme
    substeps: Any = 1
    """How many of its steps make one of the grid's."""
    limits: Vector | None = None
    """If given, a path is in doubt once a step overshoots by more than these."""
    expands: Any = False
    """Whether the scheme takes its `TaylorStep`. If that is traced, one program takes either."""
    speculates: bool = eqx.field(static=True, default=True)
    """Whether to try each step first without its loop of squarings."""


class Departure(NamedTuple):
    """Where each path's latest step of any length began."""

    number: Array
    t: Array
    h: Array
    paths: PathState
    window: Window | None = None
    """That of the impulses which those paths have yet to take."""


class Ensemble(NamedTuple):
    """A chunk's states, with what its loop notes on the way."""

    paths: PathState
    taken: Int[Array, "..."]
    """The number of steps so far: shared, or for each path if each has its own times."""
    overshoots: Array | None = None
    snapshots: Array | None = None
    departure: Departure | None = None
    own: Any = None
    """What else the kind of loop carries."""


Observe = Callable[[Ensemble], tuple[Ensemble, Any]]
"""Gives what to keep at a saved time."""
Between = Callable[[Array, Interval, Ensemble, Any], tuple[Ensemble, Any]]
"""Given a segment's number and times, it may change the paths and what it carries."""


@dataclass(frozen=True)
class Driver(abc.ABC):
    stepper: Stepper
    method: Method
    arrangement: Arrangement
    source: Source
    streams: Streams
    sampler: Sampler | None

    def integrate(self, grid: Grid, observe: Observe, ensemble: Ensemble) -> tuple[Ensemble, Any]:
        """Take the paths through every saved time, and observe them at each."""
        return over_intervals(
            grid, lambda each, now: observe(self._cross(each, now)), self._begun(ensemble)
        )

    def in_segments(
        self, grid: Grid, count: Array, between: Between, ensemble: Ensemble, carry: Any
    ) -> tuple[Ensemble, Any]:
        """Take the paths through `count` segments of equal steps, with `between` after each."""
        steps = grid.steps // count

        def stop(segment: Array) -> Stop:
            return Stop(grid.offset(segment * steps), segment * steps, jnp.bool(False))

        def cross(segment: Array, both: tuple[Ensemble, Any]) -> tuple[Ensemble, Any]:
            interval = Interval(grid, stop(segment), stop(segment + 1), steps, steps)
            return between(segment, interval, self._cross(interval, both[0]), both[1])

        return repeat(cross, count, (self._begun(ensemble), carry))

    @abc.abstractmethod
    def _begun(self, ensemble: Ensemble) -> Ensemble:
        """With what this kind of loop carries."""

    @abc.abstractmethod
    def _cross(self, interval: Interval, ensemble: Ensemble) -> Ensemble: ...

    def _window(self, interval: Interval, done: Array) -> Window | None:
        return None if self.stepper.system.kicks is None else interval.window(done)

    def _advanced(
        self,
        ensemble: Ensemble,
        t: Array,
        h: Array,
        draws: StepDraws,
        ends_step: Any,
        *,
        is_moving: Array | None = None,
        shared: CorrectedStep | None = None,
        squarings: int | None = None,
    ) -> tuple[Ensemble, Array | None]:
        """`advance` for every path; and with `squarings`, whether each needed more than those."""
        stepper, paths = replace(self.stepper, shared=shared), ensemble.paths
        if paths.clock is not None:
            limit = stepper.jump_limit
            limit = limit._replace(has_been_passed=paths.clock.jumps.max() > limit.most)
            stepper = replace(stepper, jump_limit=limit)

        def one_path(expands: bool, state: PathState, *inputs: Any) -> tuple[PathState, Any]:
            t, h, draws, ends_step, is_moving, overshoots = inputs
            draws = draws._replace(xi=self.arrangement.join(draws.xi))
            after, step = replace(stepper, expands=expands).advance(state, t, h, draws, ends_step)
            if overshoots is not None:
                overshoots |= self._overshoots(step, state)
            return after if is_moving is None else either(is_moving, after, state), overshoots

        def every_path(expands: bool) -> tuple[PathState, Any]:
            inputs = t, h, draws, ends_step, is_moving, ensemble.overshoots
            fn = partial(one_path, expands)
            return self.arrangement.mapped(fn, paths, *inputs, squarings=squarings)

        if isinstance(expands := self.method.expands, bool):
            paths, more = every_path(expands)
        else:
            paths, more = lax.cond(expands, partial(every_path, True), partial(every_path, False))
        overshoots, is_short = (more, None) if squarings is None else more
        return ensemble._replace(paths=paths, overshoots=overshoots), is_short

    def _overshoots(self, step: Increment, start: PathState) -> Array:
        """Where the embedded error passes its limit, and more than undoes the step of lower order.

        That takes h times a rate that the step misses to be over 2, where it is unstable.
        """
        (change, _, error), limits = step, self.method.limits
        assert error is not None and limits is not None
        flags = (change * (change - error) < 0) & (abs(error) > limits)
        flags = flags if start.is_absorbed is None else flags & ~start.is_absorbed
        # A reduction over a whole array would repeat the step in a loop of its own.
        return (flags.any() if self.arrangement.is_unrolled else flags).astype(jnp.int8)

    def _in_substeps(
        self,
        substep: Callable[[Array, Array, Array, Any, Window | None, Ensemble], Ensemble],
        t: Array,
        h: Array,
        window: Window | None,
        ensemble: Ensemble,
    ) -> Ensemble:
        """Go from t to t + h in equal parts, each by `substep(j, t, h, is_last, window, now)`."""
        count, departure = self.method.substeps, ensemble.departure
        if departure is not None:
            spread = partial(jnp.full, departure.h.shape)
            *times, due = jax.tree.map(spread, (ensemble.taken, t, h, window))
            latest = Departure._make((*times, self.arrangement.plain(ensemble.paths), due))
            departure = jax.vmap(either)(latest.h > 0, latest, departure)

        def part(j: Array, current: Ensemble) -> Ensemble:
            is_last = (isinstance(count, int) and count == 1) or j == count - 1
            start, own = t + j.astype(t.dtype) * (h / count), window and window.only_if(j == 0)
            return substep(j, start, h / count, is_last, own, current)

        # What a substep does not need stays outside its loop.
        start = ensemble._replace(snapshots=None, departure=None)
        end = repeat(part, count, start, _SUBSTEP_CHECKPOINTS)
        return end._replace(snapshots=ensemble.snapshots, departure=departure)

    def _sampled(self, ensemble: Ensemble, t: Array, h: Array) -> Ensemble:
        if self.sampler is None or (table := ensemble.snapshots) is None:
            return ensemble
        return ensemble._replace(snapshots=self.sampler.including(table, ensemble.paths, t, h))
