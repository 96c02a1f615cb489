"""The outer loop over time: a scan over the intervals between the saved times."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._data.signals import Window
from jaxll._paths.grid.grid import Grid, Stop


class Step(NamedTuple):
    """Its ends as offsets, its length, and the cell of the grid that holds it."""

    begin: Array
    end: Array
    width: Array
    cell: Array


class Interval(NamedTuple):
    """The way from one stop to the next, in `steps` steps, which are at most `most_steps`."""

    grid: Grid
    start: Stop
    end: Stop
    steps: int | Array
    most_steps: int | Array

    def step(self, done: Array) -> Step:
        """The step after `done` others. A stop inside a cell splits that cell."""
        grid, cell = self.grid, self.start.index + done
        if not grid.has_own_stops:
            return Step(grid.offset(cell), grid.offset(cell + 1), grid.width(cell), cell)
        begin = jnp.where(done == 0, self.start.offset, grid.offset(cell))
        end = jnp.where(done >= self.steps - 1, self.end.offset, grid.offset(cell + 1))
        is_cut = ((done == 0) & self.start.is_between) | (
            (done >= self.steps - 1) & self.end.is_between
        )
        # A whole cell has the grid's own width, and the derivatives of its two ends.
        width = end - begin
        whole = lax.stop_gradient(grid.width(cell)) + (width - lax.stop_gradient(width))
        return Step(begin, end, jnp.where(is_cut, width, whole), cell)

    def window(self, done: Array) -> Window:
        """That of the step after `done` others. The rest of a cell that is split has none."""
        window = self.grid.window(self.start.index + done)
        return window.only_if(((done > 0) | ~self.start.is_between) & (done < self.steps))


def whole_interval(grid: Grid) -> Interval:
    """From the start to the last stop, as if there were none between."""
    end = jax.tree.map(lambda leaf: leaf[-1], grid.stops())
    return Interval(grid, jax.tree.map(jnp.zeros_like, end), end, grid.steps, grid.steps)


def over_intervals(
    grid: Grid, visit: Callable[[Interval, Any], tuple[Any, Any]], carry: Any
) -> Any:
    """Scan `visit(interval, carry)` over them. If only the end is saved, no axis is added."""
    if not grid.has_own_stops and not grid.saves_every_time:
        return visit(whole_interval(grid), carry)

    def to_stop(progress: tuple[Any, Stop], end: Stop) -> tuple[Any, Any]:
        current, start = progress
        steps = end.index - start.index + end.is_between.astype(jnp.int32)
        interval = Interval(grid, start, end, steps, grid.steps if grid.has_own_stops else 1)
        current, record = visit(interval, current)
        return (current, end), record

    (carry, _), records = lax.scan(to_stop, (carry, whole_interval(grid).start), grid.stops())
    return carry, records
