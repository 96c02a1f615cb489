"""When jumps happen: candidates at a constant bounding rate, thinned to the true rates.

Nothing is stored. Candidate number n of a path is a function of the path's stream and of n.
Lewis and Shedler (1979), "Simulation of nonhomogeneous Poisson processes by thinning".
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxll._base.faults import EXPLANATIONS, MOST_JUMPS, Fault
from jaxll._compiler.analysis.dependence import uses_argument
from jaxll._linalg.basics import Scalar
from jaxll._model.jump import Jump
from jaxll._model.system import System
from jaxll._paths.grid.grid import Grid
from jaxll._random.bits import ARRIVALS, Streams, uniform

_HEADROOM = 1.25


def _composite_gauss(edges: Any) -> tuple[Any, Any]:
    """Nodes and weights, with four nodes between each two edges."""
    nodes, weights = (each.astype(edges.dtype)[None] for each in np.polynomial.legendre.leggauss(4))
    halves = (edges[1:] - edges[:-1])[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


_SURVEY, _ = _composite_gauss(np.linspace(0, 1, 257))
_EDGES = np.linspace(0, 1, 33)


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


class Arrivals:
    """If the rates mean over `most` jumps on a path, every path fails."""

    def __init__(self, system: System, grid: Grid, most: int | Array = MOST_JUMPS) -> None:
        self._system, self._grid, self._rates = system, grid, jax.vmap(system.rates)
        times = grid.t0 + grid.span * _SURVEY.astype(system.dtype)
        # A pulse of an `Input` may be too narrow for the survey, but peaks at one of its times.
        peaks = (jnp.clip(each.ts.astype(system.dtype), grid.t0, grid.t1) for each in system.inputs)
        times = jnp.concatenate([times, *peaks])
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
        is_invalid = jax.vmap(self.is_out_of_bounds)(rates).any() | ~jnp.isfinite(total)
        is_endless = total * grid.span > most
        self.faults = Fault.RATE.where(is_invalid) | Fault.JUMP_COUNT.where(is_endless)
        self._bound = jnp.where(is_invalid | is_endless, 0, total)

    def is_out_of_bounds(self, rates: Float[Array, " sources"]) -> Array:
        # A rate that only touches its bound may pass it by rounding.
        ceiling = self._limits * (1 + 4 * jnp.finfo(rates.dtype).eps)
        return ~((rates >= 0) & (rates <= ceiling)).all()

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

    def level(self, streams: Streams, number: Array) -> Array:
        """A candidate is a jump if this is under the total rate at its time."""
        return self._bound * uniform(streams.child(number, ARRIVALS).low, self._system.dtype)

    def expected_count(self, begin: Scalar, end: Scalar) -> Scalar:
        """The integral of the total rate between two offsets. Only derivatives use it."""
        dtype, t0 = self._system.dtype, self._grid.t0
        edges = begin + (end - begin) * _EDGES.astype(dtype)
        for each in self._system.inputs:
            stops = each.ts.astype(dtype) - t0
            stops = jnp.where((stops > begin) & (stops < end), stops, begin)
            edges = jnp.sort(jnp.append(edges, stops))
        offsets, weights = _composite_gauss(edges)
        totals = self._rates(t0 + offsets).sum(axis=1)
        # A source with rate 0 has no jumps to reweight, so its derivative cannot be found.
        # The root makes that derivative NaN, where it would be 0 and wrong.
        undefined = 0 * jnp.sqrt(self.surveyed_rates.sum(axis=0)).sum()
        return weights @ totals + undefined


@jax.custom_jvp
def likelihood_ratio(log_density: Array) -> Array:
    """1, with the derivatives of the density of a path's jumps relative to its value."""
    return jnp.ones_like(log_density)


@likelihood_ratio.defjvp
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    ratio = likelihood_ratio(*primals)
    return ratio, ratio * tangents[0]
