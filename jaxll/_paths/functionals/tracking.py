"""The functionals in `track`, along one path."""

from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.system import System
from jaxll._paths.functionals.base import Functional, Point, for_inputs_in, over_functionals
from jaxll._paths.functionals.crossings import is_too_long_for
from jaxll._paths.state import PathState
from jaxll._random.bits import Streams


class Moment(NamedTuple):
    """A place within a step: how much of its time has passed, and how much of its noise.

    They differ at a jump whose rate takes the state, which comes before all the noise or after it.
    """

    time: Scalar
    noise: Scalar


class Tracked(NamedTuple):
    carries: PyTree
    """What each functional keeps."""
    seen: Moment | None = None
    """Within a step that may hold events, that of the latest."""


class Tracker:
    def __init__(self, system: System, track: PyTree = None) -> None:
        self._system, self._track = system, for_inputs_in(system, track)
        self.has_functionals = track is not None

    def _each(self, fn: Callable[..., Any], point: Point, *carries: PyTree) -> PyTree:
        """`fn(functional, point, *carry)`, where each functional has a stream of its own."""
        numbers = count()

        def one(functional: Functional, *carry: PyTree) -> Any:
            own = point._replace(stream=point.stream.child(next(numbers), 0))
            return fn(functional, own, *carry)

        return over_functionals(one, self._track, *carries)

    def begin(self, t: Scalar, x: Vector, stream: Streams) -> Tracked:
        return Tracked(
            self._each(lambda each, at: each.begin(at), Point(self._system, t, x, stream))
        )

    def _advanced(
        self, state: PathState, x: Vector, t: Scalar, span: Moment, stream: Streams, ends_step: Any
    ) -> PathState:
        """With the functionals taken across the span to x, at time t."""
        point = Point(self._system, t, x, stream, state.is_absorbed, span.noise, ends_step)
        carries = self._each(
            lambda each, at, carry: each.advance(carry, at, span.time), point, state.tracked.carries
        )
        return state._replace(tracked=state.tracked._replace(carries=carries))

    def opened(self, state: PathState) -> PathState:
        """At the start of a step."""
        if self._track is None or (state.clock is None and not self._system.sde.has_resets):
            return state
        zero = jnp.zeros((), self._system.dtype)
        return state._replace(tracked=state.tracked._replace(seen=Moment(zero, zero)))

    def at_event(
        self, state: PathState, x: Vector, start: Scalar, moment: Moment, stream: Streams
    ) -> PathState:
        """At x, just before an event at this moment of the step from time `start`."""
        if (seen := state.tracked.seen) is None:
            return state
        moment = jax.tree.map(jnp.maximum, moment, seen)
        state = state._replace(tracked=state.tracked._replace(seen=moment))
        span = jax.tree.map(jnp.subtract, moment, seen)
        return self._advanced(state, x, start + moment.time, span, stream, True)

    def after_jump(self, state: PathState, x: Vector, t: Scalar) -> PathState:
        """At x, after a change that takes no time, and so uses no draws."""
        none, unused = jnp.zeros_like(t), Streams(jnp.uint32(0), jnp.uint32(0))
        return self._advanced(state, x, t, Moment(none, none), unused, True)

    def closed(
        self, state: PathState, t: Scalar, h: Scalar, stream: Streams, ends_step: Any = True
    ) -> PathState:
        """At the end of a step of length h, at time t."""
        span, seen = Moment(h, h), state.tracked.seen
        span = span if seen is None else jax.tree.map(lambda each: jnp.maximum(h - each, 0), seen)
        state = state._replace(tracked=Tracked(state.tracked.carries))
        return self._advanced(state, state.x, t, span, stream, ends_step)

    def is_unresolved(self, state: PathState, t: Scalar, h: Scalar, stream: Streams) -> Array:
        """Whether the last step, of about h, was too long for any bridge."""
        point, carries = Point(self._system, t, state.x, stream), state.tracked.carries
        flags = self._each(lambda each, at, carry: each.is_unresolved(carry, at), point, carries)
        at_walls = [is_too_long_for(point, wall.distance, h) for wall in self._system.sde.walls]
        return jnp.array([*jax.tree.leaves(flags), *at_walls], bool).any()

    def read(self, state: PathState) -> PyTree:
        carries = state.tracked.carries
        return over_functionals(lambda each, carry: each.read(carry), self._track, carries)
