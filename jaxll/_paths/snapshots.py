"""The states of a few paths at times spread over a run, from which its steps are judged later."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxll._paths.arrangement import Arrangement
from jaxll._paths.grid.grid import Grid
from jaxll._paths.state import PathState


class Snapshots(NamedTuple):
    """With a row for the start, and for each of some equal windows of time."""

    t: Float[Array, "windows paths"]
    h: Float[Array, "windows paths"]
    """The length of the grid's step that ends at t. It is 0 for a path that is absorbed."""
    x: Float[Array, "windows paths d"]

    @staticmethod
    def of(table: Array) -> "Snapshots":
        """A window that a long step passed over takes the end of that step."""
        rows = jnp.arange(len(table), dtype=jnp.int32)
        is_filled = ~jnp.isnan(table[:, 0, 0])
        table = table[lax.cummin(jnp.where(is_filled, rows, rows[-1]), reverse=True)]
        return Snapshots(table[..., 0], jnp.nan_to_num(table[..., 1]), table[..., 2:])


class Sampler(NamedTuple):
    """It keeps the snapshots as one table, which a step updates in one operation."""

    arrangement: Arrangement
    grid: Grid
    windows: int
    paths: int

    def begin(self, states: PathState) -> Array:
        row = self._row(states, self.grid.t0 + (h := self.grid.width(jnp.int32(0))), h)
        unfilled = jnp.full((self.windows, *row.shape), jnp.nan, row.dtype)
        return jnp.concatenate([row[None], unfilled])

    def including(self, table: Array, states: PathState, t: Array, h: Array) -> Array:
        """After a step of the grid's length h that ended at t. Each path may have its own."""
        row, span = self._row(states, t, h), lax.stop_gradient(self.grid.span)
        passed = (row[:, 0].min() - lax.stop_gradient(self.grid.t0)) / jnp.where(span > 0, span, 1)
        window = jnp.clip(jnp.ceil(passed * self.windows - 1e-3), 1, self.windows)
        return lax.dynamic_update_index_in_dim(table, row, window.astype(jnp.int32), 0)

    def _row(self, states: PathState, t: Array, h: Array) -> Array:
        def few(array: Array, axis: int = 0) -> Array:
            if not array.ndim:
                return jnp.broadcast_to(array, (self.paths,))
            return lax.slice_in_dim(array, 0, self.paths, axis=axis % array.ndim)

        x = self.arrangement.join(tuple(few(part, self.arrangement.path_axis) for part in states.x))
        h = few(h) if states.is_absorbed is None else jnp.where(few(states.is_absorbed), 0, few(h))
        return lax.stop_gradient(jnp.column_stack([few(t), h, x]))
