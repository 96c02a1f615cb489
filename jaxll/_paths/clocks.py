"""Jumps whose rates depend on the state: a path jumps when ∫ rate dt reaches an exponential draw.

Half of a step's jumps come before it and half after, which keeps weak order 2. Within each half the
state moves by its jumps alone, and they are exact. Gillespie (1977), "Exact stochastic simulation
of coupled chemical reactions".
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxll._linalg.basics import Scalar
from jaxll._model.faults import MOST_JUMPS, Fault
from jaxll._paths.marks import draw_mark
from jaxll._paths.stepper import FLAG, Move, Stepper
from jaxll._random.bits import ARRIVALS, MARKS, Streams, uniform
from jaxll._random.normal import exponential
from jaxll._speed.arrangement import Parts
from jaxll._speed.together import together

# After so many jumps, a rate that would pass `MOST_JUMPS` by the end is taken to explode.
_PATIENCE = 10**4


class Clock(NamedTuple):
    """For each path."""

    jumps: Int[Array, " paths"]
    """How many it has had."""
    due: Float[Array, " paths"]
    """What ∫ rate dt has yet to gain before the next."""
    log_density: Float[Array, " paths"]
    """Of its jumps so far. Their times are held still, so this alone has their derivatives."""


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
        due = exponential(words.high).astype(self.stepper.system.dtype)
        return Clock(count, due, 0 * due)

    def jumps(
        self, clock: Clock, parts: Parts, is_active: Array, t: Scalar, span: Scalar
    ) -> tuple[Move, Clock]:
        """All those from t to t + span."""
        stepper, arrangement = self.stepper.during(t, span), self.stepper.arrangement

        def states(move: Move) -> Parts:
            return tuple(map(jnp.add, parts, move.changes))

        def rates_of(t: Scalar, parts: Parts) -> tuple[tuple[Array, ...], Array]:
            """With whether the state is finite, since a state that is not has its own fault."""
            x = arrangement.join(parts)
            return tuple(stepper.system.rates(t, x)), jnp.isfinite(x).all()

        def waited(move: Move, clock: Clock, left: Array) -> _Progress:
            """Until each path's next jump, or the end."""
            rates, is_finite = arrangement.over_paths(rates_of, (t + span / 2,), states(move))
            rates = tuple(map(_unless_rising_from_zero, rates))
            total, is_real = sum(rates[1:], rates[0]), reduce(jnp.minimum, rates) >= 0
            coming = jnp.where(clock.jumps > _PATIENCE, total * (self.end - t), 0)
            is_endless = (clock.jumps + coming > MOST_JUMPS) | jnp.isinf(total)
            found = Fault.RATE.where(~is_real) | Fault.JUMP_COUNT.where(is_endless)
            move = move.marked(jnp.where((left > 0) & is_finite, found, 0))
            gain = jnp.where(move.goes_on & is_finite & (left > 0), total * left, 0)
            fires = gain > clock.due
            later = lax.stop_gradient(jnp.where(fires, 1 - clock.due / gain, 0))
            due, log_density = (
                lax.stop_gradient(clock.due - gain),
                clock.log_density - gain * (1 - later),
            )
            clock, left = Clock(clock.jumps, due, log_density), left * later
            return together(_Progress(move, clock, left, rates, fires.astype(FLAG)))

        def jump(progress: _Progress) -> _Progress:
            move, (count, due, log_density), left, rates, fires = progress
            fires, words = fires > 0, together(self.streams.child(count + 1, ARRIVALS))
            level, edge = uniform(words.low, due.dtype) * sum(rates), jnp.zeros_like(due)
            before, for_marks = states(move), self.streams.child(count, MARKS)
            for source, rate in enumerate(rates):
                is_chosen, edge = fires & (edge <= level) & (level < edge + rate), edge + rate
                log_density += jnp.log(jnp.where(is_chosen, rate * span, 1))
                marks = jax.vmap(partial(draw_mark, stepper.system, source))(for_marks)
                effects = stepper.effects(source, t + span - left, before, marks)
                move = move.then(arrangement.only(is_chosen, effects))
            due = jnp.where(fires, exponential(words.high).astype(due.dtype), due)
            return waited(move, Clock(count + fires, due, log_density), left)

        none = stepper.no_move(parts)
        start = waited(none, clock, jnp.where(is_active, span, 0))
        done = lax.while_loop(lambda progress: progress.fires.max() > 0, jump, start)
        return done.move, done.clock


@jax.custom_jvp
def _unless_rising_from_zero(rate: Array) -> Array:
    """A source with rate 0 has no jumps to reweight, so a change in that rate cannot be weighed."""
    return rate


@_unless_rising_from_zero.defjvp
def _rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (rate,), (change,) = primals, tangents
    return rate, jnp.where((rate == 0) & (change != 0), jnp.nan, change)
