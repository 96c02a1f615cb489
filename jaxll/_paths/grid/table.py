"""What a scheme's steps share across paths, found once for each distinct step of a run."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._compiler.loop import checkpoints_for, repeat
from jaxll._linalg.basics import Scalar
from jaxll._paths.grid.grid import Grid
from jaxll._paths.grid.intervals import Interval, over_intervals

Entry = TypeVar("Entry")

# A step that finds no room is worked out where it is taken.
_MOST_BYTES = 2**28
_MOST_ROWS = 2048
# Lengths that differ only by the rounding of the times are one length, up to this share.
_LARGEST_ROUNDING = 1e-6


class _Rows(NamedTuple):
    times: Array
    widths: Array
    filled: Array
    taken: Array


class StepTable(Generic[Entry]):
    """`make(t, h)` for each substep of the grid. Unless `moves`, it must not depend on t."""

    def __init__(
        self,
        make: Callable[[Scalar, Scalar], Entry],
        grid: Grid,
        substeps: int | Array,
        moves: bool,
    ) -> None:
        self._make, self._grid, self._substeps, self._moves = make, grid, substeps, moves
        self._only: Entry | None = None
        if grid.offsets is None and not grid.has_own_stops and not moves:
            self._only = make(grid.t0, grid.span / grid.steps / substeps)
            return
        # Traced times may be differentiated, and then two equal lengths are not the same step.
        self._by_length = grid.is_known and not moves
        shapes = jax.eval_shape(make, grid.t0, grid.span)
        row_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
        needed = self._most_needed()
        self._room = max(1, min(needed, _MOST_ROWS, _MOST_BYTES // row_bytes))
        self._may_overflow = needed > self._room
        self._rows = self._survey()

        @jax.checkpoint
        def entry(row: Array) -> Entry:
            return lax.cond(
                row < self._rows.filled,
                lambda: make(self._rows.times[row], self._rows.widths[row]),
                lambda: jax.tree.map(jnp.zeros_like, shapes),
            )

        self._entries = lax.map(entry, jnp.arange(self._room))

    def _most_needed(self) -> int:
        grid, per_step = self._grid, self._substeps if self._moves else 1
        splits = 0 if grid.save_at is None else len(grid.save_at)
        if self._by_length and grid.offsets is None:
            return 1 + 2 * splits
        if self._by_length and grid.blocks > 1:
            return grid.blocks
        if isinstance(grid.steps, int) and isinstance(per_step, int):
            return (grid.steps + splits) * per_step
        return _MOST_ROWS + 1

    def _find(self, rows: _Rows, taken: Array, h: Scalar) -> Array:
        """The row of substep number `taken`. One that is not filled means that it has none."""
        if not self._by_length:
            return taken if self._moves else taken // self._substeps
        rounding = jnp.minimum(4 * jnp.finfo(h.dtype).eps * self._grid.span, _LARGEST_ROUNDING * h)
        is_same = abs(rows.widths - h) <= rounding
        return jnp.where(is_same.any(), jnp.argmax(is_same).astype(jnp.int32), rows.filled)

    def _survey(self) -> _Rows:
        """Go through the grid with no paths, and note each step that needs a row."""
        stride = 1 if self._moves else self._substeps
        per_step = self._substeps if self._moves else 1

        def visit(interval: Interval, rows: _Rows) -> tuple[_Rows, None]:
            def note(i: Array, rows: _Rows) -> _Rows:
                step = interval.step(i // per_step)
                h = step.width / self._substeps
                t = self._grid.t0 + step.begin + (i % per_step) * h
                is_new = (self._find(rows, rows.taken, h) >= rows.filled) & (
                    rows.filled < self._room
                )
                row = jnp.where(is_new, rows.filled, self._room)
                return _Rows(
                    rows.times.at[row].set(t, mode="drop"),
                    rows.widths.at[row].set(h, mode="drop"),
                    rows.filled + is_new.astype(jnp.int32),
                    rows.taken + stride,
                )

            return repeat(note, interval.steps * per_step, rows, checkpoints_for(_MOST_ROWS)), None

        unused = jnp.full(self._room, -1, self._grid.span.dtype)
        return over_intervals(self._grid, visit, _Rows(unused, unused, jnp.int32(0), jnp.int32(0)))[
            0
        ]

    def at(self, taken: Array, t: Scalar, h: Scalar) -> Entry:
        """The entry of substep number `taken`, which goes from t to t + h."""
        if self._only is not None:
            return self._only
        row = self._find(self._rows, taken, h)

        def stored() -> Any:
            return jax.tree.map(lambda column: column[row], self._entries)

        if not self._may_overflow:
            return stored()
        return lax.cond(row < self._rows.filled, stored, lambda: self._make(t, h))
