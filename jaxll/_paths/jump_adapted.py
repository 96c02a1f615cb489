"""The jump-adapted grid: each path steps to its own next jump or grid time, whichever is first.

Platen and Bruti-Liberati (2010), "Numerical Solution of Stochastic Differential Equations with
Jumps in Finance", chapter 13.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxll._base.faults import Fault
from jaxll._compiler.gpu.kernel import in_one_kernel
from jaxll._compiler.loop import checkpoints_for, repeat
from jaxll._data.signals import Window
from jaxll._linalg.basics import Scalar
from jaxll._paths.advance import StepDraws
from jaxll._paths.driver import Driver, Ensemble
from jaxll._paths.fused_steps import STEPS_IN_A_BATCH
from jaxll._paths.grid.intervals import Interval
from jaxll._paths.jumps.arrivals import Arrivals, Candidate
from jaxll._paths.jumps.jump import jump
from jaxll._paths.state import PathState
from jaxll._random.bits import MARKS, Streams

# Reverse mode takes linear time for up to this many jumps between two saved times.
_PLANNED_JUMPS = 1024


class Jumping(NamedTuple):
    """Each path's next candidate for a jump, and the log density of its jumps so far."""

    candidate: Candidate
    log_density: Float[Array, " paths"]


class _Progress(NamedTuple):
    ensemble: Ensemble
    now: Array
    done: Array
    """How many of the interval's own steps each path has finished."""
    has_begun: Array | None
    """If the model has impulses, whether each path has begun the next, and so taken its own."""


@dataclass(frozen=True)
class JumpAdapted(Driver):
    arrivals: Arrivals
    fuses_steps: bool

    def _begun(self, ensemble: Ensemble) -> Ensemble:
        candidate = self.arrivals.first(self.streams)
        return ensemble._replace(
            paths=ensemble.paths.marked(self.arrivals.faults),
            taken=jnp.zeros_like(candidate.number),
            own=Jumping(candidate, jnp.zeros_like(candidate.clock)),
        )

    def _cross(self, interval: Interval, ensemble: Ensemble) -> Ensemble:
        first = ensemble.own.candidate
        last = self.arrivals.first_after(self.streams, first, interval.end.offset)
        now = jnp.broadcast_to(interval.start.offset, last.shape)
        step: Callable[[_Progress], _Progress] = partial(self._step, interval, last)
        length = 1
        if self.fuses_steps:
            # A path that has finished stands still, so the loop may test its end less often.
            step = in_one_kernel(step, len(now)) if self.arrangement.is_unrolled else step
            length = 1 if interval.grid.saves_every_time else STEPS_IN_A_BATCH

        def batch(_: Array, before: _Progress) -> _Progress:
            snapshots, start = before.ensemble.snapshots, before.ensemble._replace(snapshots=None)
            after = repeat(
                lambda _, each: step(each), length, before._replace(ensemble=start), (length,)
            )
            t, h = interval.grid.t0 + after.now, interval.step(before.done).width
            return after._replace(
                ensemble=self._sampled(after.ensemble._replace(snapshots=snapshots), t, h)
            )

        has_begun = None if self.stepper.system.kicks is None else jnp.zeros_like(last, bool)
        with jax.named_scope("batches"):
            ensemble = repeat(
                batch,
                -(-(interval.steps + (last - first.number).max()) // length),
                _Progress(ensemble, now, jnp.zeros_like(last), has_begun),
                checkpoints_for(-(-(interval.most_steps + _PLANNED_JUMPS) // length)),
            ).ensemble
        expected = self.arrivals.expected_count(interval.start.offset, interval.end.offset)
        candidate, log_density = ensemble.own
        return ensemble._replace(own=Jumping(candidate, log_density - expected))

    def _step(self, interval: Interval, last: Array, progress: _Progress) -> _Progress:
        (ensemble, now, done, has_begun), grid = progress, interval.grid
        start = interval.start.offset
        (candidate, log_density), length = ensemble.own, interval.end.offset - start
        step = interval.step(done)

        # A jump keeps its relative place in the interval when the saved times are differentiated.
        arrival = self.arrivals.offset(candidate)
        place = lax.stop_gradient(jnp.where(length > 0, (arrival - start) / length, 0))
        arrival = start + jnp.minimum(place, 1) * length
        is_due = (arrival <= step.end) | (done >= interval.steps - 1)
        is_candidate = (candidate.number < last) & is_due
        is_moving = is_candidate | (done < interval.steps)
        target = jnp.where(is_candidate, arrival, step.end)

        # A path that waits for the others is evaluated at a time where the model is defined.
        t = grid.t0 + jnp.where(is_moving, now, start)
        h = jnp.where(is_moving & (target > now), target - now, 0)
        # A step from a grid point takes that cell's draws, which Sobol and antithetic paths align.
        is_aligned = (now == grid.offset(step.cell)) & (step.cell < grid.steps)
        number = jnp.where(is_aligned, step.cell, grid.steps + ensemble.taken)

        def substep(
            j: Array, t: Array, h: Array, is_last: Any, window: Window | None, current: Ensemble
        ) -> Ensemble:
            count, width = self.method.substeps, self.stepper.width
            xi = self.arrangement.drawn(self.source.draws_at(number * count + j), width)
            draws = StepDraws(xi, self.streams, current.taken * count + j, window)
            return self._advanced(current, t, h, draws, is_last, is_moving=is_moving)[0]

        window = None if has_begun is None else interval.window(done).only_if(~has_begun)
        ensemble = self._in_substeps(substep, t, h, window, ensemble._replace(own=None))
        inputs = jnp.where(is_candidate, t + h, t), is_candidate, candidate.number, self.streams
        paths, rate = self.arrangement.mapped(self._thinned, ensemble.paths, *inputs)
        own = Jumping(
            self.arrivals.following(self.streams, candidate, is_candidate),
            log_density + jnp.log(jnp.where(rate > 0, rate * length, 1)),
        )
        ensemble = ensemble._replace(paths=paths, taken=ensemble.taken + is_moving, own=own)
        has_begun = None if has_begun is None else is_candidate
        return _Progress(ensemble, target, done + (is_moving & ~is_candidate), has_begun)

    def _thinned(
        self, state: PathState, t: Scalar, is_candidate: Array, number: Array, stream: Streams
    ) -> tuple[PathState, Scalar]:
        """One path after its candidate, if that has come; and the rate of any source that fired."""
        system, arrivals = self.stepper.system, self.arrivals
        rates, level = system.rates(t), arrivals.level(stream, number)
        state = state.marked(Fault.RATE.where(is_candidate & arrivals.is_out_of_bounds(rates)))
        level, for_marks = jnp.where(is_candidate, level, jnp.inf), stream.child(number, MARKS)
        return jump(system, self.stepper.tracker, state, t, tuple(rates), level, for_marks)
