"""The functionals in `track`, over a chunk of paths."""

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.inputs import PyTree
from jaxll._model.system import System
from jaxll._paths.crossings import is_too_long_for
from jaxll._paths.functionals import Functional, Point, for_inputs_in, over_functionals
from jaxll._random.bits import BRIDGES, Streams
from jaxll._speed.arrangement import Arrangement, Parts


class Tracker:
    """Its `carries` hold what each functional keeps for each path, with the path axis first."""

    def __init__(
        self, system: System, track: PyTree, arrangement: Arrangement, streams: Streams
    ) -> None:
        self._system, self._track = system, for_inputs_in(system.args, track)
        self._arrangement, self._streams = arrangement, streams

    def _each(
        self,
        fn: Callable[..., Any],
        t: Scalar,
        x: Vector,
        stream: Streams,
        *carries: PyTree,
        is_absorbed: Array | None = None,
    ) -> PyTree:
        """`fn(functional, point, *carry)`, where each functional has a stream of its own."""
        numbers = count()

        def one(functional: Functional, *carry: PyTree) -> Any:
            return fn(
                functional,
                Point(self._system, t, x, stream.child(next(numbers), 0), is_absorbed),
                *carry,
            )

        return over_functionals(one, self._track, *carries)

    def begin(self, t: Scalar, parts: Parts) -> PyTree:
        one_path = partial(self._each, lambda each, point: each.begin(point), t)
        return jax.vmap(one_path)(self._arrangement.join(parts), self._streams)

    def advance(
        self,
        carries: PyTree,
        number: Array,
        t: Array,
        h: Array,
        parts: Parts,
        stopped: Array | None,
    ) -> PyTree:
        """After step `number`, of length h, which ended at t."""
        arrangement = self._arrangement

        def one_path(
            t: Scalar,
            h: Scalar,
            carries: PyTree,
            parts: Parts,
            stream: Streams,
            stopped: Array | None,
        ) -> PyTree:
            x, is_absorbed = arrangement.join(parts), None if stopped is None else stopped > 0
            return self._each(
                lambda each, at, carry: each.advance(carry, at, h),
                t,
                x,
                stream,
                carries,
                is_absorbed=is_absorbed,
            )

        if self._track is None:
            return None
        inputs = arrangement.inward(carries), parts, self._streams.child(number, BRIDGES), stopped
        return arrangement.outward(arrangement.over_paths(one_path, (t, h), *inputs))

    def after(self, carries: PyTree, t: Scalar, h: Scalar, x: Vector, stream: Streams) -> PyTree:
        """One path's tracked values, if a step of length h ended at x."""
        return self._each(
            lambda each, at, carry: each.read(each.advance(carry, at, h)), t, x, stream, carries
        )

    def is_unresolved(self, carries: PyTree, t: Scalar, h: Scalar, parts: Parts) -> Array:
        """For each path, whether its last step, of about h, was too long for any bridge."""

        def one_path(x: Vector, stream: Streams, carries: PyTree) -> Array:
            flags = self._each(
                lambda each, at, carry: each.is_unresolved(carry, at), t, x, stream, carries
            )
            point, walls = Point(self._system, t, x, stream), self._system.sde.walls
            at_walls = [is_too_long_for(point, wall.distance, h) for wall in walls]
            return jnp.array([*jax.tree.leaves(flags), *at_walls], bool).any()

        return jax.vmap(one_path)(self._arrangement.join(parts), self._streams, carries)

    def read(self, carries: PyTree) -> PyTree:
        return over_functionals(
            lambda each, carry: jax.vmap(each.read)(carry), self._track, carries
        )
