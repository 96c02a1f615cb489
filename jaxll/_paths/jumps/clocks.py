"""Jumps whose rates depend on the state: a path jumps when ∫ rate dt reaches an exponential draw.

Within a span the state moves by its jumps alone, and they are exact. Gillespie (1977), "Exact
stochastic simulation of coupled chemical reactions".
"""

from dataclasses import dataclass
from functools import reduce
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._base.faults import MOST_JUMPS, Fault
from jaxll._compiler.cpu.together import together
from jaxll._linalg.basics import Scalar
from jaxll._model.system import System
from jaxll._paths.functionals.tracking import Moment, Tracker
from jaxll._paths.jumps.jump import jump
from jaxll._paths.state import Clock, PathState
from jaxll._random.bits import ARRIVALS, BRIDGES, MARKS, Streams, uniform
from jaxll._random.normal import exponential

_PATIENCE = 10**4


class JumpLimit(NamedTuple):
    """A rate may fall again, so only the count shows that a path has too many jumps."""

    most: Any = MOST_JUMPS
    end: Any = inf
    """The last time of the run."""
    has_been_passed: Any = False
    """By another path. The rest then fail early, if their present rates would take them as far."""

    def is_passed(self, jumps: Array, rate: Scalar, t: Scalar) -> Array:
        coming = jnp.where(self.has_been_passed & (jumps > _PATIENCE), rate * (self.end - t), 0)
        return (jumps + coming > self.most) | jnp.isinf(rate)


def first_clock(stream: Streams, dtype: Any) -> Clock:
    due = exponential(stream.child(0, ARRIVALS).high).astype(dtype)
    return Clock(jnp.int32(0), due, jnp.zeros_like(due))


class _Waiting(NamedTuple):
    state: PathState
    left: Scalar
    """The part of the span that is left after the next jump."""
    rates: tuple[Scalar, ...]
    is_due: Array


@dataclass(frozen=True)
class ClockedJumps:
    """Those of a `span` that begins at the moment `first` of a step from time t."""

    system: System
    tracker: Tracker
    limit: JumpLimit
    stream: Streams
    t: Scalar
    span: Scalar
    first: Moment

    def of(self, state: PathState) -> PathState:
        start = self._waited(state, self.span)
        return lax.while_loop(lambda each: each.is_due, self._jumped, start).state

    def _waited(self, state: PathState, left: Scalar) -> _Waiting:
        """Until the next jump, or the end of the span."""
        assert state.clock is not None
        (jumps, due, log_density), middle = state.clock, self.t + self.first.time + self.span / 2
        rates = tuple(map(_unless_rising_from_zero, self.system.rates(middle, state.x)))
        total, is_real = sum(rates[1:], rates[0]), reduce(jnp.minimum, rates) >= 0
        found = Fault.RATE.where(~is_real)
        found |= Fault.JUMP_COUNT.where(self.limit.is_passed(jumps, total, middle))
        # A state that is not finite has its own fault.
        is_open = state.goes_on & jnp.isfinite(state.x).all() & (left > 0)
        gain = jnp.where(is_open & (found == 0), total * left, 0)
        later = lax.stop_gradient(jnp.where(gain > due, 1 - due / gain, 0))
        clock = Clock(jumps, lax.stop_gradient(due - gain), log_density - gain * (1 - later))
        state = state._replace(clock=clock).marked(jnp.where(is_open, found, 0))
        return _Waiting(state, left * later, rates, gain > due)

    def _jumped(self, waiting: _Waiting) -> _Waiting:
        (state, left, rates, _), stream = waiting, self.stream
        assert state.clock is not None
        jumps, due, log_density = state.clock
        words, for_marks = together((stream.child(jumps + 1, ARRIVALS), stream.child(jumps, MARKS)))
        moment = self.first._replace(time=self.first.time + self.span - left)
        state = self.tracker.at_event(state, state.x, self.t, moment, for_marks.child(0, BRIDGES))
        level = uniform(words.low, due.dtype) * sum(rates[1:], rates[0])
        state, rate = jump(
            self.system, self.tracker, state, self.t + moment.time, rates, level, for_marks
        )
        log_density += jnp.log(jnp.where(rate > 0, rate * self.span, 1))
        clock = Clock(jumps + 1, exponential(words.high).astype(due.dtype), log_density)
        return self._waited(state._replace(clock=clock), left)


@jax.custom_jvp
def _unless_rising_from_zero(rate: Array) -> Array:
    """A source with rate 0 has no jumps to reweight, so a change in that rate cannot be weighed."""
    return rate


@_unless_rising_from_zero.defjvp
def _rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (rate,), (change,) = primals, tangents
    return rate, jnp.where((rate == 0) & (change != 0), jnp.nan, change)
