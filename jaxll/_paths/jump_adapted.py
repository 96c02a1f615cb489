"""The jump-adapted grid: each path steps to its own next jump or grid time, whichever is first."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._jax.loop import checkpoints_for, repeat
from jaxll._paths.arrivals import Arrivals
from jaxll._paths.bursts import STEPS_IN_A_BURST
from jaxll._paths.ensemble import Ensemble, Jumping, in_substeps
from jaxll._paths.grid import Grid
from jaxll._paths.march import Leg, Observe, march
from jaxll._paths.marks import draw_mark, draw_stratified_marks
from jaxll._paths.stepper import Move, Stepper
from jaxll._paths.witness import Witness
from jaxll._random.bits import BRIDGES, COMPENSATION, MARKS, Streams
from jaxll._random.noise import Source
from jaxll._speed.kernel import in_one_kernel

# Reverse mode takes linear time for up to this many jumps between two saved times.
_PLANNED_JUMPS = 1024


class _Progress(NamedTuple):
    ensemble: Ensemble
    jumping: Jumping
    now: Array
    done: Array
    """How many of the leg's own steps each path has finished."""


class JumpAdapted:
    """Takes a chunk of paths along a leg, whose steps each path's jumps cut short."""

    def __init__(
        self,
        stepper: Stepper,
        arrivals: Arrivals,
        streams: Streams,
        source: Source,
        substeps: int | Array,
        witness: Witness | None,
    ) -> None:
        self._stepper, self._arrivals, self._witness = stepper, arrivals, witness
        self._streams, self._source, self._substeps = streams, source, substeps

    def march(self, grid: Grid, observe: Observe, ensemble: Ensemble) -> tuple[Ensemble, Any]:
        candidate = self._arrivals.first(self._streams)
        ensemble = ensemble._replace(
            faults=ensemble.faults | self._arrivals.faults,
            taken=jnp.zeros_like(candidate.number),
            jumping=Jumping(candidate, jnp.zeros_like(candidate.clock)),
        )
        return march(grid, self._cross, observe, ensemble)

    def _cross(self, leg: Leg, ensemble: Ensemble) -> Ensemble:
        jumping = ensemble.jumping
        assert jumping is not None
        last = self._arrivals.first_after(self._streams, jumping.candidate, leg.end.offset)
        now = jnp.broadcast_to(leg.start.offset, last.shape)
        advance: Callable[[_Progress], _Progress] = partial(self._advance, leg, last)
        length = 1
        if self._stepper.in_bursts:
            # A path that has finished stands still, so the loop may test its end less often.
            advance = in_one_kernel(advance, len(now)) if self._stepper.is_unrolled else advance
            length = 1 if leg.grid.saves_every_time else STEPS_IN_A_BURST

        def burst(_: Array, progress: _Progress) -> _Progress:
            return repeat(lambda _, each: advance(each), length, progress, (length,))

        with jax.named_scope("bursts"):
            ensemble, jumping, _, _ = repeat(
                burst,
                -(-(leg.steps + (last - jumping.candidate.number).max()) // length),
                _Progress(ensemble._replace(jumping=None), jumping, now, jnp.zeros_like(last)),
                checkpoints_for(-(-(leg.most_steps + _PLANNED_JUMPS) // length)),
            )
        expected = self._arrivals.expected_count(leg.start.offset, leg.end.offset)
        return ensemble._replace(jumping=Jumping(jumping.candidate, jumping.log_density - expected))

    def _advance(self, leg: Leg, last: Array, progress: _Progress) -> _Progress:
        ensemble, jumping, now, done = progress
        grid, start, length = leg.grid, leg.start.offset, leg.end.offset - leg.start.offset
        step = leg.step(done)

        # A jump keeps its relative place in the leg when the saved times are differentiated.
        arrival = self._arrivals.offset(jumping.candidate)
        place = lax.stop_gradient(jnp.where(length > 0, (arrival - start) / length, 0))
        arrival = start + jnp.minimum(place, 1) * length
        is_due = (arrival <= step.end) | (done >= leg.steps - 1)
        is_candidate = (jumping.candidate.number < last) & is_due
        is_moving = is_candidate | (done < leg.steps)
        target = jnp.where(is_candidate, arrival, step.end)

        # A path that waits for the others is evaluated at a time where the model is defined.
        t = grid.t0 + jnp.where(is_moving, now, start)
        h = jnp.where(is_moving & (target > now), target - now, 0)
        # A step from a grid point takes that cell's draws, which Sobol and antithetic paths align.
        is_aligned = (now == grid.offset(step.cell)) & (step.cell < grid.steps)
        number = jnp.where(is_aligned, step.cell, grid.steps + ensemble.taken)
        marks = self._compensating_marks(ensemble.taken)

        def substep(j: Array, t: Array, h: Array, current: Ensemble) -> Ensemble:
            xi = self._stepper.drawn(self._source.draws_at(number * self._substeps + j))

            def apply(move: Move) -> Ensemble:
                return current.moved(self._stepper.only(is_moving, move))

            return self._stepper.step(apply, t, current.parts, h, xi, marks)

        stepped = in_substeps(substep, self._substeps, t, h, ensemble.about_to_step(self._witness))
        ensemble = stepped.noted(self._witness, step.cell, t, h)
        ensemble = ensemble._replace(taken=ensemble.taken + is_moving.astype(jnp.int32))
        ensemble = self._tracked(ensemble, t + h, h, is_moving)
        ensemble, jumping = self._jump(
            ensemble, jumping, jnp.where(is_candidate, t + h, t), is_candidate, length
        )
        done += (is_moving & ~is_candidate).astype(jnp.int32)
        return _Progress(ensemble, jumping, target, done)

    def _jump(
        self, ensemble: Ensemble, jumping: Jumping, t: Array, is_candidate: Array, length: Array
    ) -> tuple[Ensemble, Jumping]:
        system, candidate = self._stepper.system, jumping.candidate
        fires, rate, faults = self._arrivals.thin(self._streams, candidate, t)
        fires &= is_candidate[:, None]
        mark_streams = self._streams.child(candidate.number, MARKS)
        changes = tuple(map(jnp.zeros_like, ensemble.parts))
        for source in range(fires.shape[1]):
            marks = jax.vmap(partial(draw_mark, system, source))(mark_streams)
            effects = self._stepper.effects(source, t, ensemble.parts, marks)
            changes = jax.tree.map(jnp.add, changes, self._stepper.only(fires[:, source], effects))
        density = jnp.where(fires.any(axis=1), rate * length, 1)
        ensemble = ensemble.moved(Move(changes, jnp.where(is_candidate, faults, 0)))
        return self._tracked(ensemble, t, jnp.zeros_like(t), fires.any(axis=1)), Jumping(
            self._arrivals.following(self._streams, candidate, is_candidate),
            jumping.log_density + jnp.log(density),
        )

    def _tracked(self, ensemble: Ensemble, t: Array, h: Array, where: Array) -> Ensemble:
        bridges = self._streams.child(ensemble.taken, BRIDGES)
        advanced = self._stepper.advance_tracked(ensemble.tracked, t, h, ensemble.parts, bridges)
        chosen = jax.tree.map(partial(jax.vmap(jnp.where), where), advanced, ensemble.tracked)
        return ensemble._replace(tracked=chosen)

    def _compensating_marks(self, taken: Array) -> dict[int, Any]:
        system, streams = self._stepper.system, self._streams.child(taken, COMPENSATION)
        return {
            i: jax.vmap(partial(draw_stratified_marks, system, i))(streams.child(i, 0))
            for i in system.sampled_sources
        }
