"""Jumps whose rates depend on the state: a path jumps when ∫ rate dt reaches an exponential draw.

Half of a step's jumps come before it and half after, which keeps weak order 2. Within each half the
state moves by its jumps alone, and they are exact. Gillespie (1977), "Exact stochastic simulation
of coupled chemical reactions".
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxll._linalg.basics import Scalar
from jaxll._model.faults import FAILING, MOST_JUMPS, Fault, first_fault
from jaxll._paths.marks import draw_mark
from jaxll._paths.stepper import Move, Stepper
from jaxll._random.bits import ARRIVALS, MARKS, Streams, uniform
from jaxll._random.normal import exponential
from jaxll._speed.arrangement import Parts
from jaxll._speed.together import together

# After so many jumps, a rate that would pass `MOST_JUMPS` by the end is taken to explode.
_PATIENCE = 10**4


class Clock(NamedTuple):
    """For each path."""

    count: Int[Array, " paths"]
    """Its jumps so far."""
    due: Float[Array, " paths"]
    """What ∫ rate dt has yet to gain before the next."""


class _Progress(NamedTuple):
    move: Move
    """Of all the jumps so far."""
    clock: Clock
    left: Array
    """The time after the jump that is due."""
    rates: tuple[Array, ...]
    fires: Array


class Clocks(NamedTuple):
    stepper: Stepper
    streams: Streams
    end: Scalar
    """The last time of the run."""

    def first(self) -> Clock:
        count = jnp.zeros(len(self.streams.low), jnp.int32)
        words = self.streams.child(count, ARRIVALS)
        return Clock(count, exponential(words.high).astype(self.stepper.system.dtype))

    def jumps(
        self, clock: Clock, parts: Parts, is_active: Array, t: Scalar, span: Scalar
    ) -> tuple[Move, Clock]:
        """All those from t to t + span."""
        stepper, arrangement = self.stepper.during(t, span), self.stepper.arrangement

        def states(move: Move) -> Parts:
            return tuple(map(jnp.add, parts, move.changes))

        def waited(move: Move, clock: Clock, left: Array) -> _Progress:
            """Until each path's next jump, or the end."""
            rates = arrangement.over_paths(
                lambda t, each: tuple(stepper.system.rates(t, arrangement.join(each))),
                (t + span / 2,),
                states(move),
            )
            total, is_real = sum(rates[1:], rates[0]), jnp.stack(rates).min(axis=0) >= 0
            is_finite = jax.vmap(
                lambda *each: jnp.isfinite(jnp.stack(each)).all(), arrangement.path_axis
            )(*states(move))
            coming = jnp.where(clock.count > _PATIENCE, total * (self.end - t), 0)
            is_endless = (clock.count + coming > MOST_JUMPS) | jnp.isinf(total)
            found = Fault.RATE.where(~is_real) | Fault.JUMP_COUNT.where(is_endless)
            faults = first_fault(move.faults, jnp.where((left > 0) & is_finite, found, 0))
            is_going = (faults & FAILING == 0) & is_finite
            left = jnp.where(
                is_going if move.stopped is None else is_going & (move.stopped == 0), left, 0
            )
            fires = total * left > clock.due
            due, left = clock.due - total * left, left - clock.due / jnp.where(fires, total, 1)
            due = jnp.where(fires | ~is_going, 0, due)
            found = _Progress(
                move._replace(faults=faults),
                Clock(clock.count, due),
                jnp.where(fires, left, 0),
                rates,
                fires.astype(jnp.int8),
            )
            return together(found)

        def jump(progress: _Progress) -> _Progress:
            move, (count, due), left, rates, fires = progress
            fires, words = fires > 0, together(self.streams.child(count + 1, ARRIVALS))
            level, edge = uniform(words.low, due.dtype) * sum(rates), jnp.zeros_like(due)
            before, for_marks = states(move), self.streams.child(count, MARKS)
            for source, rate in enumerate(rates):
                is_chosen, edge = fires & (edge <= level) & (level < edge + rate), edge + rate
                marks = jax.vmap(partial(draw_mark, stepper.system, source))(for_marks)
                effects = stepper.effects(source, t + span - left, before, marks)
                move = move.then(arrangement.only(is_chosen, effects))
            due = jnp.where(fires, exponential(words.high).astype(due.dtype), due)
            return waited(move, Clock(count + fires, due), left)

        none = stepper.no_move(parts)
        start = waited(none, clock, jnp.where(is_active, span, 0))
        done = lax.while_loop(lambda progress: progress.fires.max() > 0, jump, start)
        return done.move, done.clock
