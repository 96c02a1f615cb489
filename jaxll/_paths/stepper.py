"""A scheme's step over a chunk of paths, in the arrangement that runs it fastest."""

import copy
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxll._jax.plain import is_plain
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.inputs import PyTree
from jaxll._model.system import System
from jaxll._paths.functionals import Functional, Point, for_inputs_in, over_functionals
from jaxll._random.bits import Streams
from jaxll._random.noise import Draws
from jaxll._schemes.base import Scheme
from jaxll._schemes.corrected import CorrectedScheme, CorrectedStep, TaylorStep
from jaxll._speed.batch_last import batch_last
from jaxll._speed.unroll import unrolled

Parts = tuple[Array, ...]
"""A chunk's states: d arrays of shape (paths,) when unrolled, or else one array.

That has shape (paths, d) where each path has matrices of its own, and otherwise (d, paths).
"""

Result = TypeVar("Result")
DOUBT = jnp.int8


class Move(NamedTuple):
    changes: Parts
    faults: Array | None = None
    doubts: Array | None = None
    """1 where a watched step overshot. It is shaped like one of the parts."""
    is_short: Array | None = None
    """1 where a step with a fixed number of doublings needed more."""


# On a CPU a chunk should stay in cache.
_CPU_PATHS, _CPU_NUMBERS = 8192, 2**17
# A light step needs more paths before XLA shares its loops among threads.
_LIGHT_CPU_PATHS = 2**14
# Fewer paths than this would not pay for reading a matrix that they share.
_PATHS_FOR_A_PRODUCT = 256
# Enough for a step of four times the fastest relaxation time. On a CPU each would cost too much.
_DOUBLINGS_IN_A_BURST = 2


class Stepper:
    """With `limits`, steps are watched, as in `CorrectedStep.watched_increment`.

    `expands` and `in_bursts` are those of `Job`.
    """

    def __init__(
        self,
        scheme: Scheme,
        system: System,
        track: PyTree,
        limits: Vector | None = None,
        expands: Array | bool | None = None,
        in_bursts: bool = False,
    ) -> None:
        self.scheme, self.system, self._limits = scheme, system, limits
        self._track = for_inputs_in(system.args, track)
        self._expands = expands if isinstance(scheme, CorrectedScheme) else None
        self.is_light = scheme.is_small(system) and not scheme.has_loops(system)
        """Whether several steps can be one kernel."""
        self.suits_scalars = scheme.is_unrolled(system) or (in_bursts and self.is_light)
        self.is_unrolled = self.suits_scalars and not is_plain()
        self.in_bursts = in_bursts
        self._doublings: int | None = None
        is_first = self.is_unrolled or scheme.has_own_matrices(system) or is_plain()
        self.path_axis = 0 if is_first else -1
        self.width, self.signs = scheme.draws(system), scheme.signs(system)

    @property
    def is_hopeful(self) -> bool:
        return self._doublings is not None

    def hopeful(self) -> "Stepper":
        """With a fixed few doublings. Its steps flag the paths that needed more."""
        stepper = copy.copy(self)
        stepper._doublings = _DOUBLINGS_IN_A_BURST if self.in_bursts else 0
        return stepper

    def largest_chunk(self) -> int:
        """Enough paths to hide the cost of launching a loop on a CPU."""
        footprint = self.scheme.footprint(self.system)
        is_light = isinstance(self.scheme, CorrectedScheme) and not self.system.sde.jumps
        most = _LIGHT_CPU_PATHS if is_light else _CPU_PATHS
        if self.suits_scalars:
            return min(most, max(_CPU_PATHS, _CPU_NUMBERS // self.system.d))
        fewest = min(_PATHS_FOR_A_PRODUCT, self.scheme.shared_numbers(self.system) // footprint)
        return max(1, fewest, min(most, _CPU_NUMBERS // footprint))

    def split(self, x: Float[Array, "*paths d"]) -> Parts:
        return tuple(jnp.unstack(x, axis=-1)) if self.is_unrolled else (self._arranged(x),)

    def join(self, parts: Parts) -> Float[Array, "*paths d"]:
        return jnp.stack(parts, axis=-1) if self.is_unrolled else self._arranged(parts[0])

    def _arranged(self, x: Array) -> Array:
        return x.T if self.path_axis else x

    def only(self, where: Array, tree: PyTree) -> PyTree:
        """Zero for the other paths."""
        select = jax.vmap(jnp.where, (0, self.path_axis, None), self.path_axis)
        return jax.tree.map(lambda leaf: select(where, leaf, 0), tree)

    def no_doubts(self, parts: Parts) -> Array | None:
        return None if self._limits is None else jnp.zeros_like(parts[0], DOUBT)

    def drawn(self, draws: Draws) -> Parts:
        """A step's noise, in the arrangement of the states."""
        if self.is_unrolled:
            return tuple(map(draws, range(self.width)))
        return (self._arranged(draws(slice(None)).T),)

    def step(
        self,
        apply: Callable[[Move], Result],
        t: Array,
        parts: Parts,
        h: Array,
        xi: Parts,
        marks: dict[int, PyTree],
        shared: CorrectedStep | None = None,
    ) -> Result:
        """One step of every path, handed to `apply` so that both are one pass.

        `t` and `h` are shared scalars, or one for each path. `marks` holds, for each
        compensated source, the marks over which each path averages the effect.
        """

        def one_path(
            expands: bool, t: Scalar, h: Scalar, parts: Parts, xi: Parts, marks: PyTree
        ) -> Move:
            system, x = self.system.compensated_by(marks).during(t, h), self.join(parts)
            step: Any = self.scheme if shared is None else shared
            if shared is None and isinstance(self.scheme, CorrectedScheme):
                step = self.scheme.step_of(system, t, h)
            step, doubts = TaylorStep(*step) if expands else step, None
            if self._limits is None:
                change, faults = step.increment(system, t, x, h, self.join(xi))
            else:
                change, faults, flags = step.watched_increment(
                    system, t, x, h, self.join(xi), self._limits
                )
                # A reduction over a whole array would repeat the step in a loop of its own.
                doubts = (flags.any() if self.is_unrolled else flags).astype(DOUBT)
            faults |= system.faults_of_step(t + h, x, change)
            change = system.folded(x, change)
            return Move(self.split(change), None if isinstance(faults, int) else faults, doubts)

        def every_path(expands: bool) -> Result:
            inputs = partial(one_path, expands), (t, h), parts, xi, self._inward(marks)
            if self._doublings is None:
                return apply(self._over_paths(*inputs))
            move, is_short = self._over_paths(*inputs, most_iterations=self._doublings)
            return apply(move._replace(is_short=is_short.astype(DOUBT)))

        if self._expands is None or isinstance(self._expands, bool):
            return every_path(bool(self._expands))
        return lax.cond(self._expands, partial(every_path, True), partial(every_path, False))

    def effects(self, source: int, t: Array, parts: Parts, marks: PyTree) -> Parts:
        """The change that a jump from this source would make to each path."""

        def one_path(t: Scalar, parts: Parts, mark: PyTree) -> Parts:
            return self.split(self.system.effect(source, t, self.join(parts), mark))

        return self._over_paths(one_path, (t,), parts, self._inward(marks))

    def _each_functional(
        self, fn: Callable[..., Any], t: Scalar, x: Vector, stream: Streams, *carries: PyTree
    ) -> PyTree:
        """`fn(functional, point, *carry)`, where each functional has a stream of its own."""
        numbers = count()

        def one(functional: Functional, *carry: PyTree) -> Any:
            return fn(functional, Point(self.system, t, x, stream.child(next(numbers), 0)), *carry)

        return over_functionals(one, self._track, *carries)

    def begin_tracked(self, t: Scalar, parts: Parts, streams: Streams) -> PyTree:
        one_path = partial(self._each_functional, lambda each, point: each.begin(point), t)
        return None if self._track is None else jax.vmap(one_path)(self.join(parts), streams)

    def advance_tracked(
        self, carries: PyTree, t: Array, h: Array, parts: Parts, streams: Streams
    ) -> PyTree:
        """The path functionals, after steps of length `h` that ended at `t`."""

        def one_path(
            t: Scalar, h: Scalar, carries: PyTree, parts: Parts, stream: Streams
        ) -> PyTree:
            return self._each_functional(
                lambda each, point, carry: each.advance(carry, point, h),
                t,
                self.join(parts),
                stream,
                carries,
            )

        if self._track is None:
            return None
        advanced = self._over_paths(one_path, (t, h), self._inward(carries), parts, streams)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, self.path_axis, 0), advanced)

    def is_unresolved(self, carries: PyTree, t: Scalar, parts: Parts, streams: Streams) -> Array:
        """For each path, whether its last step was too long for any functional."""

        def one_path(x: Vector, stream: Streams, carries: PyTree) -> Array:
            flags = self._each_functional(
                lambda each, point, carry: each.is_unresolved(carry, point), t, x, stream, carries
            )
            return jnp.array(jax.tree.leaves(flags), bool).any()

        return jax.vmap(one_path)(self.join(parts), streams, carries)

    def read_tracked(self, carries: PyTree) -> PyTree:
        return over_functionals(
            lambda each, carry: jax.vmap(each.read)(carry), self._track, carries
        )

    def _inward(self, tree: PyTree) -> PyTree:
        """From paths first, to the arrangement of the states."""
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, self.path_axis), tree)

    def _over_paths(
        self,
        fn: Callable[..., Any],
        times: tuple[Array, ...],
        *rest: Any,
        most_iterations: int | None = None,
    ) -> Any:
        """`fn(*times, *rest)` for each path. The times may be shared scalars."""
        fn, rest = (fn, (*times, *rest)) if times[0].ndim else (partial(fn, *times), rest)
        if self.path_axis:
            return batch_last(fn)(*rest)
        return jax.vmap(unrolled(fn, most_iterations=most_iterations) if self.is_unrolled else fn)(
            *rest
        )
