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
from jaxtyping import Array

from jaxll._jax.loop import checkpoints_for, repeat
from jaxll._paths.arrivals import Arrivals
from jaxll._paths.ensemble import Ensemble, Jumping
from jaxll._paths.fused_steps import STEPS_IN_A_BATCH
from jaxll._paths.grid import Grid
from jaxll._paths.integrator import Integrator, Observe
from jaxll._paths.intervals import Interval
from jaxll._random.bits import Streams
from jaxll._speed.kernel import in_one_kernel

# Reverse mode takes linear time for up to this many jumps between two saved times.
_PLANNED_JUMPS = 1024


class _Progress(NamedTuple):
    ensemble: Ensemble
    jumping: Jumping
    now: Array
    done: Array
    """How many of the interval's own steps each path has finished."""


@dataclass(frozen=True)
class JumpAdapted(Integrator):
    arrivals: Arrivals
    fuses_steps: bool

    @property
    def streams(self) -> Streams:
        return self.events.streams

    def integrate(self, grid: Grid, observe: Observe, ensemble: Ensemble) -> tuple[Ensemble, Any]:
        candidate = self.arrivals.first(self.streams)
        ensemble = ensemble.reporting(
            faults=ensemble.report.faults | self.arrivals.faults
        )._replace(
            taken=jnp.zeros_like(candidate.number),
            jumping=Jumping(candidate, jnp.zeros_like(candidate.clock)),
        )
        return super().integrate(grid, observe, ensemble)

    def _cross(self, interval: Interval, ensemble: Ensemble) -> Ensemble:
        jumping = ensemble.jumping
        assert jumping is not None
        last = self.arrivals.first_after(self.streams, jumping.candidate, interval.end.offset)
        now = jnp.broadcast_to(interval.start.offset, last.shape)
        advance: Callable[[_Progress], _Progress] = partial(self._advance, interval, last)
        length = 1
        if self.fuses_steps:
            # A path that has finished stands still, so the loop may test its end less often.
            advance = (
                in_one_kernel(advance, len(now))
                if self.stepper.arrangement.is_unrolled
                else advance
            )
            length = 1 if interval.grid.saves_every_time else STEPS_IN_A_BATCH

        def batch(_: Array, progress: _Progress) -> _Progress:
            return repeat(lambda _, each: advance(each), length, progress, (length,))

        with jax.named_scope("batches"):
            ensemble, jumping, _, _ = repeat(
                batch,
                -(-(interval.steps + (last - jumping.candidate.number).max()) // length),
                _Progress(ensemble._replace(jumping=None), jumping, now, jnp.zeros_like(last)),
                checkpoints_for(-(-(interval.most_steps + _PLANNED_JUMPS) // length)),
            )
        expected = self.arrivals.expected_count(interval.start.offset, interval.end.offset)
        return ensemble._replace(jumping=Jumping(jumping.candidate, jumping.log_density - expected))

    def _advance(self, interval: Interval, last: Array, progress: _Progress) -> _Progress:
        ensemble, jumping, now, done = progress
        grid, start, length = (
            interval.grid,
            interval.start.offset,
            interval.end.offset - interval.start.offset,
        )
        step = interval.step(done)

        # A jump keeps its relative place in the interval when the saved times are differentiated.
        arrival = self.arrivals.offset(jumping.candidate)
        place = lax.stop_gradient(jnp.where(length > 0, (arrival - start) / length, 0))
        arrival = start + jnp.minimum(place, 1) * length
        is_due = (arrival <= step.end) | (done >= interval.steps - 1)
        is_candidate = (jumping.candidate.number < last) & is_due
        is_moving = is_candidate | (done < interval.steps)
        target = jnp.where(is_candidate, arrival, step.end)

        # A path that waits for the others is evaluated at a time where the model is defined.
        t = grid.t0 + jnp.where(is_moving, now, start)
        h = jnp.where(is_moving & (target > now), target - now, 0)
        # A step from a grid point takes that cell's draws, which Sobol and antithetic paths align.
        is_aligned = (now == grid.offset(step.cell)) & (step.cell < grid.steps)
        number = jnp.where(is_aligned, step.cell, grid.steps + ensemble.taken)

        def substep(j: Array, t: Array, h: Array, current: Ensemble) -> Ensemble:
            xi = self.stepper.drawn(self.source.draws_at(number * self._substeps + j))
            own = current.taken * self._substeps + j
            return self.events.stepped(self.stepper, current, own, t, h, xi, is_moving=is_moving)

        ensemble = self._in_substeps(substep, t, h, self._noting_start(ensemble))
        ensemble = self._noting_end(ensemble, step.cell, t, h)
        ensemble = ensemble._replace(taken=ensemble.taken + is_moving.astype(jnp.int32))
        ensemble = self._tracked_where(is_moving, ensemble, t + h, h)
        ensemble, jumping = self._jump(
            ensemble, jumping, jnp.where(is_candidate, t + h, t), is_candidate, length
        )
        done += (is_moving & ~is_candidate).astype(jnp.int32)
        return _Progress(ensemble, jumping, target, done)

    def _jump(
        self, ensemble: Ensemble, jumping: Jumping, t: Array, is_candidate: Array, length: Array
    ) -> tuple[Ensemble, Jumping]:
        stepper, candidate = self.stepper, jumping.candidate
        fired = self.arrivals.thinned(self.streams, candidate, t, is_candidate)
        move = stepper.no_move(ensemble.parts)._replace(faults=fired.faults)
        for source, marks in enumerate(fired.marks):
            effects = stepper.effects(source, t, ensemble.parts, marks)
            where = ensemble.unless_absorbed(fired.sources[:, source])
            move = move.then(stepper.arrangement.only(where, effects))
        has_jumped, ensemble = fired.sources.any(axis=1), ensemble.moved(move)
        return self._tracked_where(has_jumped, ensemble, t, jnp.zeros_like(t)), Jumping(
            self.arrivals.following(self.streams, candidate, is_candidate),
            jumping.log_density + jnp.log(jnp.where(has_jumped, fired.rate * length, 1)),
        )

    def _tracked_where(self, where: Array, ensemble: Ensemble, t: Array, h: Array) -> Ensemble:
        choose = partial(jax.vmap(jnp.where), where)
        tracked = jax.tree.map(choose, self._tracked(ensemble, t, h), ensemble.tracked)
        return ensemble._replace(tracked=tracked)
