"""A sample of the steps that a run really took, kept for `strain` to examine."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxll._model.inputs import PyTree
from jaxll._paths.grid import Grid
from jaxll._paths.stepper import Parts, Stepper

_MOST_WINDOWS = 64
_MOST_NUMBERS = 2**17


class Transitions(NamedTuple):
    """For each window of time, the last step in it of a few paths. An unused place has h = 0."""

    t: Float[Array, "windows paths"]
    h: Float[Array, "windows paths"]
    before: Float[Array, "windows paths d"]
    after: Float[Array, "windows paths d"]


Notes = Float[Array, "windows paths 2+2d"]
"""`Transitions` as one array, which a step updates in one operation."""


class Sightings(NamedTuple):
    """What a chunk of paths shows of itself: some of its steps, and where some paths ended."""

    transitions: Transitions | None
    ends: Float[Array, "paths d"]
    tracked: PyTree


class Witness:
    """Notes about `count` steps of a chunk of `size` paths, spread over the time and the paths."""

    def __init__(self, stepper: Stepper, grid: Grid, size: int, count: int) -> None:
        self._stepper, self._steps, self._size = stepper, grid.steps, size
        count = min(count, _MOST_NUMBERS // stepper.system.d)
        most = min(grid.steps, _MOST_WINDOWS) if isinstance(grid.steps, int) else _MOST_WINDOWS
        self._windows = min(most, max(count, 4))
        self._paths = min(size, max(count // self._windows, 1))

    def begin(self) -> Notes:
        system = self._stepper.system
        return jnp.zeros((self._windows, self._paths, 2 + 2 * system.d), system.dtype)

    def including(
        self, notes: Notes, cell: Array, t: Array, h: Array, before: Parts, after: Parts
    ) -> Notes:
        """With jumps, each path has its own `cell`, `t` and `h`."""
        place = cell.astype(jnp.float32) * (self._windows / jnp.asarray(self._steps, jnp.float32))
        window = jnp.minimum((place + 1e-3).astype(jnp.int32), self._windows - 1)
        first = jnp.int32(0) if cell.ndim else window * self._paths % (self._size - self._paths + 1)

        def few(array: Array, axis: int = 0) -> Array:
            if not array.ndim:
                return jnp.broadcast_to(array, (self._paths,))
            return lax.dynamic_slice_in_dim(array, first, self._paths, axis % array.ndim)

        def states(parts: Parts) -> Array:
            return self._stepper.join(tuple(few(part, self._stepper.path_axis) for part in parts))

        rows = lax.stop_gradient(jnp.column_stack([few(t), few(h), states(before), states(after)]))
        if not cell.ndim:
            return lax.dynamic_update_index_in_dim(notes, rows, window, 0)
        window = jnp.where(few(h) > 0, few(window), self._windows)
        return notes.at[window, jnp.arange(self._paths)].set(rows, mode="drop")


def sightings(notes: Notes | None, ends: Array, tracked: PyTree, count: int) -> Sightings:
    """With the ends of the first `count` paths."""
    transitions = None
    if notes is not None:
        transitions = Transitions(notes[..., 0], notes[..., 1], *jnp.split(notes[..., 2:], 2, -1))
    few = jax.tree.map(lambda leaf: lax.stop_gradient(leaf[:count]), (ends, tracked))
    return Sightings(transitions, *few)
