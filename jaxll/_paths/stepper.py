"""A scheme's step over a chunk of paths, as scalars for a small state and arrays otherwise."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxll._linalg.basics import Scalar
from jaxll._model.inputs import PyTree
from jaxll._model.memory import capacity
from jaxll._model.system import System
from jaxll._paths.functionals import over_functionals
from jaxll._random.noise import Draws
from jaxll._schemes.base import Scheme
from jaxll._staging.unroll import unrolled

Parts = tuple[Array, ...]
"""A chunk's states: d arrays of shape (paths,) when unrolled, or one of shape (paths, d)."""

# On a CPU a chunk should stay in cache. An accelerator wants all that its memory will hold.
_CPU_PATHS, _CPU_NUMBERS = 8192, 2**17
_ACCELERATOR_PATHS, _ACCELERATOR_BYTES_A_NUMBER = 2**20, 2**13


class Stepper:
    def __init__(self, scheme: Scheme, system: System, track: PyTree) -> None:
        self.scheme, self.system, self._track = scheme, system, track
        self.is_unrolled = scheme.is_unrolled(system)
        self.width, self.signs = scheme.draws(system), scheme.signs(system)

    def largest_chunk(self, device: Any) -> int:
        """Enough paths to hide the cost of launching a loop."""
        footprint = self.scheme.footprint(self.system)
        if device.platform != "cpu":
            numbers = min(capacity(device), 2**37) // _ACCELERATOR_BYTES_A_NUMBER
            return int(max(1, min(_ACCELERATOR_PATHS, numbers // footprint)))
        if self.is_unrolled:
            return _CPU_PATHS
        return max(1, min(_CPU_PATHS, _CPU_NUMBERS // footprint))

    def split(self, x: Float[Array, "*paths d"]) -> Parts:
        return tuple(jnp.unstack(x, axis=-1)) if self.is_unrolled else (x,)

    def join(self, parts: Parts) -> Float[Array, "*paths d"]:
        return jnp.stack(parts, axis=-1) if self.is_unrolled else parts[0]

    def increments(
        self, t: Array, parts: Parts, h: Array, draws: Draws, marks: dict[int, Any]
    ) -> tuple[Parts, Array | None]:
        """The changes, and the faults if the scheme has any.

        `t` and `h` are shared scalars, or one for each path. `marks` holds, for each
        compensated source, the marks over which each path averages the effect.
        """

        def one_path(t: Scalar, h: Scalar, parts: Parts, xi: Parts, marks: Any) -> Any:
            system, x = self.system.compensated_by(marks), self.join(parts)
            change, faults = self.scheme.increment(system, t, x, h, self.join(xi))
            change = system.folded(x, change)
            return self.split(change), None if isinstance(faults, int) else faults

        xi = tuple(map(draws, range(self.width))) if self.is_unrolled else (draws(slice(None)).T,)
        return self._over_paths(one_path, (t, h), parts, xi, marks)

    def effects(self, source: int, t: Array, parts: Parts, marks: Any) -> Parts:
        """The change that a jump from this source would make to each path."""

        def one_path(t: Scalar, parts: Parts, mark: Any) -> Parts:
            return self.split(self.system.effect(source, t, self.join(parts), mark))

        return self._over_paths(one_path, (t,), parts, marks)

    def begin_tracked(self, t: Scalar, parts: Parts) -> PyTree:
        def one_path(parts: Parts) -> PyTree:
            x, args = self.system.to_state(self.join(parts)), self.system.args
            return over_functionals(lambda each: each.begin(t, x, args), self._track)

        return None if self._track is None else jax.vmap(one_path)(parts)

    def advance_tracked(self, carries: PyTree, t: Array, h: Array, parts: Parts) -> PyTree:
        """The path functionals, after steps of length `h` that ended at `t`."""

        def one_path(t: Scalar, h: Scalar, carries: PyTree, parts: Parts) -> PyTree:
            x, args = self.system.to_state(self.join(parts)), self.system.args
            return over_functionals(
                lambda each, carry: each.advance(carry, t, h, x, args), self._track, carries
            )

        return None if self._track is None else self._over_paths(one_path, (t, h), carries, parts)

    def read_tracked(self, carries: PyTree) -> PyTree:
        return over_functionals(
            lambda each, carry: jax.vmap(each.read)(carry), self._track, carries
        )

    def _over_paths(self, fn: Callable[..., Any], times: tuple[Array, ...], *rest: Any) -> Any:
        """`fn(*times, *rest)` for each path. The times may be shared scalars."""
        fn, rest = (fn, (*times, *rest)) if times[0].ndim else (partial(fn, *times), rest)
        return jax.vmap(unrolled(fn) if self.is_unrolled else fn)(*rest)
