"""When jumps happen: candidates at a constant bounding rate, thinned to the true rates.

Nothing is stored. Candidate number n of a path is a function of the path's stream and of n.
Lewis and Shedler (1979), "Simulation of nonhomogeneous Poisson processes by thinning".
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxll._jax.dependence import uses_argument
from jaxll._linalg.basics import Scalar
from jaxll._model.faults import EXPLANATIONS, MOST_JUMPS, Fault
from jaxll._model.jump import Jump
from jaxll._model.system import System
from jaxll._paths.grid import Grid
from jaxll._paths.marks import draw_mark
from jaxll._random.bits import ARRIVALS, MARKS, Streams, uniform

_HEADROOM = 1.25


def _composite_gauss(panels: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(4)
    points = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return points.ravel(), np.tile(weights, panels) / (2 * panels)


_SURVEY, _ = _composite_gauss(256)
_NODES, _WEIGHTS = _composite_gauss(32)


def check_jump_count(jumps: Sequence[Jump], span: float) -> None:
    """Refuse rates that are plain numbers at the door. `Arrivals` checks the rest."""
    total = sum(jump.rate for jump in jumps if isinstance(jump.rate, float))
    if total * span > MOST_JUMPS:
        raise ValueError(
            f"`rate` is {total:g} over a span of {span:g}: {EXPLANATIONS[Fault.JUMP_COUNT]}."
        )


class Candidate(NamedTuple):
    """Each path's next candidate."""

    number: Int[Array, " paths"]
    clock: Float[Array, " paths"]
    """Its time, on a clock on which candidates come at rate 1."""


class Fired(NamedTuple):
    """What thinning makes of each path's candidate."""

    sources: Bool[Array, "paths sources"]
    """The one that fires, if any does."""
    rate: Float[Array, " paths"]
    marks: list[Any]
    """For each source."""
    faults: Array


class Arrivals:
    """Positive rates below `least_rate` are raised to it."""

    def __init__(self, system: System, grid: Grid, least_rate: Scalar | None = None) -> None:
        self._system, self._grid, self._least_rate = system, grid, least_rate
        times = grid.t0 + grid.span * _SURVEY.astype(system.dtype)
        self.surveyed_rates: Float[Array, "times sources"] = self._rates(times)
        rates = lax.stop_gradient(self.surveyed_rates)

        bounds, limits = [], []
        for i, jump in enumerate(system.sde.jumps):
            moves = uses_argument(lambda t, i=i: system.rate(i, t), grid.t0)  # type: ignore[misc]
            limit = _HEADROOM * rates[:, i].max() if jump.max_rate is None else jump.max_rate
            limits.append(lax.stop_gradient(jnp.asarray(limit, system.dtype)))
            bounds.append(limits[-1] if moves else rates[0, i])
        self._limits = jnp.stack(limits)
        total = jnp.stack(bounds).sum()
        is_invalid = self._is_out_of_bounds(rates).any() | ~jnp.isfinite(total)
        is_endless = total * grid.span > MOST_JUMPS
        self.faults = Fault.RATE.where(is_invalid) | Fault.JUMP_COUNT.where(is_endless)
        self._bound = jnp.where(is_invalid | is_endless, 0, total)

    def _rates(self, times: Array) -> Float[Array, "times sources"]:
        rates = jax.vmap(self._system.rates)(times)
        if self._least_rate is None:
            return rates
        return jnp.where(rates > 0, jnp.maximum(rates, self._least_rate), rates)

    def _is_out_of_bounds(self, rates: Array) -> Bool[Array, "..."]:
        # A rate that only touches its bound may pass it by rounding.
        ceiling = self._limits[None] * (1 + 4 * jnp.finfo(rates.dtype).eps)
        return ~((rates >= 0) & (rates <= ceiling)).all(axis=1)

    def _gap(self, streams: Streams, number: Array) -> Array:
        return -jnp.log1p(-uniform(streams.child(number, ARRIVALS).high, self._system.dtype))

    def first(self, streams: Streams) -> Candidate:
        number = jnp.zeros(len(streams.low), jnp.int32)
        return Candidate(number, self._gap(streams, number))

    def following(self, streams: Streams, current: Candidate, where: Array) -> Candidate:
        number = current.number + where.astype(jnp.int32)
        return Candidate(number, current.clock + jnp.where(where, self._gap(streams, number), 0))

    def offset(self, candidate: Candidate) -> Array:
        return candidate.clock / jnp.where(self._bound > 0, self._bound, 1)

    def is_due(self, candidate: Candidate, offset: Scalar) -> Bool[Array, " paths"]:
        return candidate.clock <= lax.stop_gradient(offset) * self._bound

    def first_after(self, streams: Streams, current: Candidate, offset: Scalar) -> Array:
        """The number of each path's first candidate past this time."""
        return lax.while_loop(
            lambda each: self.is_due(each, offset).any(),
            lambda each: self.following(streams, each, self.is_due(each, offset)),
            jax.tree.map(lax.stop_gradient, current),
        ).number

    def thinned(self, streams: Streams, candidate: Candidate, t: Array, where: Array) -> Fired:
        """For the paths whose candidate has come, at their times t."""
        rates, number = self._rates(t), candidate.number
        level = self._bound * uniform(streams.child(number, ARRIVALS).low, t.dtype)
        edges, fires = jnp.zeros_like(level), []
        for rate in lax.stop_gradient(rates).T:
            fires.append(where & (edges <= level) & (level < edges + rate))
            edges = edges + rate
        for_marks = streams.child(number, MARKS)
        marks = [
            jax.vmap(partial(draw_mark, self._system, i))(for_marks) for i in range(len(fires))
        ]
        chosen, faults = (
            jnp.stack(fires, axis=1),
            Fault.RATE.where(where & self._is_out_of_bounds(rates)),
        )
        return Fired(chosen, jnp.where(chosen, rates, 0).sum(axis=1), marks, faults)

    def expected_count(self, begin: Scalar, end: Scalar) -> Scalar:
        """The integral of the total rate between two offsets. Only derivatives use it."""
        dtype = self._system.dtype
        times = self._grid.t0 + begin + (end - begin) * _NODES.astype(dtype)
        totals = self._rates(times).sum(axis=1)
        # A source with rate 0 has no jumps to reweight, so its derivative cannot be found.
        # The root makes that derivative NaN, where it would be 0 and wrong.
        undefined = 0 * jnp.sqrt(self.surveyed_rates.sum(axis=0)).sum()
        return (end - begin) * (_WEIGHTS.astype(dtype) @ totals) + undefined


@jax.custom_jvp
def likelihood_ratio(log_density: Array) -> Array:
    """1, with the derivatives of the density of a path's jumps relative to its value."""
    return jnp.ones_like(log_density)


@likelihood_ratio.defjvp
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ratio = likelihood_ratio(*primals)
    return ratio, ratio * tangents[0]
