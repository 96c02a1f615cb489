"""The one loop over time: a scan over the stops, and the steps of the leg before each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._paths.ensemble import Ensemble
from jaxll._paths.grid import Grid, Stop


class Step(NamedTuple):
    """A step of a leg: its ends as offsets, its length, and the cell of the grid that holds it."""

    begin: Array
    end: Array
    width: Array
    cell: Array


class Leg(NamedTuple):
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


Cross = Callable[[Leg, Ensemble], Ensemble]
Observe = Callable[[Ensemble], tuple[Ensemble, Any]]


def whole_leg(grid: Grid) -> Leg:
    """From the start to the last stop, as if there were none between."""
    end = jax.tree.map(lambda leaf: leaf[-1], grid.stops())
    return Leg(grid, jax.tree.map(jnp.zeros_like, end), end, grid.steps, grid.steps)


def over_legs(grid: Grid, visit: Callable[[Leg, Any], tuple[Any, Any]], carry: Any) -> Any:
    """Scan `visit(leg, carry)` over the legs. If only the end is saved, no axis is added."""
    if not grid.has_own_stops and not grid.saves_every_time:
        return visit(whole_leg(grid), carry)

    def to_stop(progress: tuple[Any, Stop], end: Stop) -> tuple[Any, Any]:
        current, start = progress
        steps = end.index - start.index + end.is_between.astype(jnp.int32)
        leg = Leg(grid, start, end, steps, grid.steps if grid.has_own_stops else 1)
        current, record = visit(leg, current)
        return (current, end), record

    (carry, _), records = lax.scan(to_stop, (carry, whole_leg(grid).start), grid.stops())
    return carry, records


def march(grid: Grid, cross: Cross, observe: Observe, ensemble: Ensemble) -> tuple[Ensemble, Any]:
    """Take the paths through every stop, and observe them at each."""
    return over_legs(grid, lambda leg, current: observe(cross(leg, current)), ensemble)
