"""A sample of the steps that a run took, from which their local error is judged afterwards."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxll._model.inputs import PyTree
from jaxll._paths.grid import Grid
from jaxll._speed.arrangement import Arrangement, Parts
from jaxll._speed.profiles import Profile

_MOST_NUMBERS = 2**17
# Examining a step costs as much as taking about ten.
_PATH_STEPS_FOR_ONE_EXAMINED = 256


class SampleSize(NamedTuple):
    steps: int
    windows: int
    """The equal spans of time among which those are shared."""
    ends: int
    """The paths whose last state is kept."""
    times: int
    """At how many to examine how the model varies in time."""


def affordable_sample(path_steps: int, profile: Profile) -> SampleSize:
    """One that adds little to a run of this size."""
    count = path_steps // _PATH_STEPS_FOR_ONE_EXAMINED
    fewest = 64 if profile.prefers_scalars or not profile.has_own_matrices else 1
    return SampleSize(min(max(count, fewest), 256), 16, 16, min(max(count, 64), 4096))


class Transitions(NamedTuple):
    """For each window of time, the last step in it of a few paths. An unused place has h = 0."""

    t: Float[Array, "windows paths"]
    h: Float[Array, "windows paths"]
    before: Float[Array, "windows paths d"]
    after: Float[Array, "windows paths d"]


class Notes(NamedTuple):
    table: Float[Array, "windows paths 2+2d"]
    """`Transitions` as one array, which a step updates in one operation."""
    before: Float[Array, "paths d"]
    """The next step's start. Reading it once that step is under way would copy every state."""


class PathSample(NamedTuple):
    """Some of a chunk's steps; and the last states and tracked values of some of its paths."""

    transitions: Transitions | None
    ends: Float[Array, "paths d"]
    tracked: PyTree


class StepSampler:
    """Notes steps of a chunk of `size` paths, spread over the time and over the paths."""

    def __init__(
        self, arrangement: Arrangement, grid: Grid, size: int, d: int, wanted: SampleSize
    ) -> None:
        self._arrangement, self._steps, self._size = arrangement, grid.steps, size
        count = min(wanted.steps, _MOST_NUMBERS // d)
        most = min(grid.steps, wanted.windows) if isinstance(grid.steps, int) else wanted.windows
        self._windows = min(most, max(count, 4))
        self._paths = min(size, max(count // self._windows, 1))
        self.groups = size // self._paths
        """Each step notes the next of this many groups of paths."""

    def _few(self, number: Array, array: Array, axis: int = 0) -> Array:
        """The entries of the paths that step `number` notes: with jumps, always the first."""
        if not array.ndim:
            return jnp.broadcast_to(array, (self._paths,))
        first = jnp.int32(0) if number.ndim else number % self.groups * self._paths
        return lax.stop_gradient(
            lax.dynamic_slice_in_dim(array, first, self._paths, axis % array.ndim)
        )

    def _states(self, number: Array, parts: Parts) -> Array:
        axis = self._arrangement.path_axis
        return self._arrangement.join(tuple(self._few(number, part, axis) for part in parts))

    def begin(self, parts: Parts) -> Notes:
        before = self._states(jnp.int32(0), parts)
        shape = (self._windows, self._paths, 2 + 2 * before.shape[1])
        return Notes(jnp.zeros(shape, before.dtype), before)

    def starting(self, notes: Notes, number: Array, parts: Parts) -> Notes:
        """Before step `number`."""
        return notes._replace(before=self._states(number, parts))

    def including(
        self, notes: Notes, number: Array, cell: Array, t: Array, h: Array, parts: Parts
    ) -> Notes:
        """After step `number`. With jumps, each path has its own number, cell and times."""
        window = self._window(cell)
        t, h = (lax.stop_gradient(self._few(number, each)) for each in (t, h))
        rows = jnp.column_stack([t, h, notes.before, self._states(number, parts)])
        if not cell.ndim:
            return notes._replace(
                table=lax.dynamic_update_index_in_dim(notes.table, rows, window, 0)
            )
        places = jnp.where(h > 0, self._few(number, window), self._windows), jnp.arange(self._paths)
        return notes._replace(table=notes.table.at[places].set(rows, mode="drop"))

    def own_steps(self, first: Array, states: list[Parts]) -> list[Parts]:
        """Of the steps between these states, the two ends of the one that notes each path."""
        group = jnp.arange(self._size, dtype=jnp.int32) // self._paths
        ends, own_step = states[:2], (group - first) % self.groups
        for i in range(1, len(states) - 1):
            ends = jax.tree.map(partial(jnp.where, own_step == i), states[i : i + 2], ends)
        return lax.stop_gradient(ends)

    def including_several(
        self, notes: Notes, first: Array, cells: Array, t: Array, h: Array, ends: list[Parts]
    ) -> Notes:
        """After several steps from number `first`, given their `own_steps`."""
        numbers = first + jnp.arange(len(cells), dtype=jnp.int32)

        def rows_of(number: Array, t: Array, h: Array) -> Array:
            times = (self._few(number, lax.stop_gradient(each)) for each in (t, h))
            return jnp.column_stack([*times, *(self._states(number, each) for each in ends)])

        windows = jnp.where(h > 0, self._window(cells), self._windows)
        is_last = windows != jnp.append(windows[1:], -1)
        places, rows = jnp.where(is_last, windows, self._windows), jax.vmap(rows_of)(numbers, t, h)
        return notes._replace(table=notes.table.at[places].set(rows, mode="drop"))

    def _window(self, cell: Array) -> Array:
        place = cell.astype(jnp.float32) * (self._windows / jnp.asarray(self._steps, jnp.float32))
        return jnp.minimum((place + 1e-3).astype(jnp.int32), self._windows - 1)


def path_sample(notes: Notes | None, ends: Array, tracked: PyTree, count: int) -> PathSample:
    """With the ends of the first `count` paths."""
    transitions = None
    if notes is not None:
        table = notes.table
        transitions = Transitions(table[..., 0], table[..., 1], *jnp.split(table[..., 2:], 2, -1))
    few = jax.tree.map(lambda leaf: lax.stop_gradient(leaf[:count]), (ends, tracked))
    return PathSample(transitions, *few)
