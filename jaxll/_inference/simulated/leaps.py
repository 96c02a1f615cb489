"""The jumps of each particle within one gap, drawn before its substeps so that those can aim.

Each jump is moved to the nearest time between two substeps, which keeps weak order 2. Their number
is drawn at a proposed rate, and the weight carries the true one, so it has a derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxll._linalg.basics import Matrix, Scalar, Vector
from jaxll._model.faults import MOST_JUMPS_IN_A_GAP, Fault, Faults
from jaxll._model.system import System
from jaxll._paths.marks import draw_stratified_marks
from jaxll._random.bits import ARRIVALS, COMPENSATION, MARKS, Streams, uniform
from jaxll._random.sobol import spread_words
from jaxll._staging.dependence import uses_argument
from jaxll._staging.loop import repeat

Expected = Float[Array, "slots sources"]
"""The mean number of jumps."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_COMPENSATING_MARKS, _CHECKPOINTS = 256, (4,)


def compensated(system: System, stream: Streams) -> System:
    """A likelihood needs one drift throughout, so its mean effects come from one large set."""
    draw = partial(draw_stratified_marks, system, count=_COMPENSATING_MARKS)
    return system.compensated_by(
        {i: draw(i, stream.child(i, COMPENSATION)) for i in system.sampled_sources}
    )


def expected_jumps(system: System, start: Scalar, gap: Scalar, substeps: int) -> Expected:
    edges = np.concatenate([[0], np.arange(1.5, substeps - 1), [substeps]]) / substeps
    widths = np.diff(edges)[:, None]
    places = (edges[:-1, None] + widths * (_NODES + 1) / 2).astype(gap.dtype)
    rates = jax.vmap(jax.vmap(system.during(start, gap).rates))(start + gap * places)
    return gap * jnp.einsum("kn,kns->ks", (widths * _WEIGHTS / 2).astype(gap.dtype), rates)


def jump_faults(expected: Expected) -> Faults:
    is_many = expected.sum() > MOST_JUMPS_IN_A_GAP
    return Fault.RATE.where(~(expected >= 0).all()) | Fault.MANY_JUMPS.where(is_many)


def jump_spread(system: System, t: Scalar, x: Vector, stream: Streams) -> Matrix:
    """The second moment of one jump from each source."""
    total = jnp.zeros((system.d, system.d), x.dtype)
    for i in range(len(system.sde.jumps)):
        marks = draw_stratified_marks(system, i, stream)
        effects = jax.vmap(partial(system.effect, i, t, x), axis_size=16)(marks)
        total += effects.T @ effects / len(effects)
    return total


class Leaps:
    """For blocks of `size` particles, each with a stream. A block spreads its draws evenly.

    At least `fewest` jumps are proposed on average, since rare ones are what explain outliers.
    """

    def __init__(
        self, system: System, proposed: Expected, streams: Streams, size: int, fewest: float
    ) -> None:
        self._system, self._streams, self._size = system, streams, size
        total, dtype = proposed.sum(), proposed.dtype
        is_sound = (total > 0) & (jump_faults(proposed) == 0)
        self._mean = jnp.where(is_sound, jnp.maximum(total, fewest), 0)
        self._chances = jnp.where(is_sound, proposed / total, 1).ravel()
        # Those with as many jumps are neighbours, and so their marks are spread evenly too.
        turns = uniform(streams.child(0, ARRIVALS).high, dtype)[:, None]
        levels = (turns + (np.arange(size) / size).astype(dtype)[None]) % 1
        self._counts = _poisson_quantiles(self._mean, levels.ravel())

    @property
    def depend_on_state(self) -> bool:
        system, stream = self._system, jax.tree.map(lambda leaf: leaf[0], self._streams)

        def effects(x: Vector, t: Scalar) -> list[Array]:
            return [
                jax.vmap(partial(system.effect, i, t, x), axis_size=1)(
                    draw_stratified_marks(system, i, stream, 1)
                )
                for i in range(len(system.sde.jumps))
            ]

        return uses_argument(effects, jnp.zeros(system.d, system.dtype), self._mean)

    def _jump(
        self, number: Array, times: Array, x: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        """Each particle's cell and slot for this jump, and its effect from `x(slots)`."""
        system, sources = self._system, len(self._system.sde.jumps)
        streams, members = (
            self._streams.child(number, MARKS),
            np.arange(self._size, dtype=np.uint32),
        )
        words = jax.vmap(spread_words, (0, None))(streams.child(sources, 0), members).ravel()
        edges = jnp.cumsum(self._chances)[:-1, None]
        cells = (uniform(words, system.dtype)[None] >= edges).sum(axis=0, dtype=jnp.int32)
        slots, effect = cells // sources, 0.0
        for i in range(sources):
            draw = partial(draw_stratified_marks, system, i, count=self._size)
            marks = jax.tree.map(
                lambda leaf: lax.collapse(leaf, 0, 2), jax.vmap(draw)(streams.child(i, 0))
            )
            own = jax.vmap(partial(system.effect, i), (0, 1, 0), 1)(times[slots], x(slots), marks)
            effect = jnp.where((cells % sources == i)[None], own, effect)
        return cells, jnp.where(number < self._counts, slots, -1), effect

    def along(self, expected: Expected, times: Array, states: Array) -> tuple[Array, Array]:
        """Each slot's effects if the particles were at its state, and their log weights."""
        ratios = expected.ravel() / jnp.where(
            self._mean * self._chances > 0, self._mean * self._chances, 1
        )

        def add(number: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            cells, slots, effect = self._jump(number, times, lambda slots: states[slots].T)
            is_here = slots[None, None] == np.arange(len(times))[:, None, None]
            ratio = jnp.where(slots >= 0, ratios[cells], 1)
            return totals[0] + jnp.where(is_here, effect[None], 0), totals[1] + jnp.log(ratio)

        count, dtype = len(self._counts), states.dtype
        start = (
            jnp.zeros((*states.shape, count), dtype),
            jnp.full(count, self._mean - expected.sum()),
        )
        return repeat(add, self._counts.max(), start, _CHECKPOINTS)

    def taken(self, slot: Any, times: Array, x: Float[Array, "d particles"]) -> Array:
        """The states after this slot's jumps."""

        def take(number: Array, x: Array) -> Array:
            _, slots, effect = self._jump(number, times, lambda _: x)
            return jnp.where((slots == slot)[None], x + effect, x)

        return repeat(take, self._counts.max(), x, _CHECKPOINTS)


def _poisson_quantiles(mean: Scalar, levels: Array) -> Array:
    def next_count(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, chance, below, found = carry
        chance *= mean / (count + 1)
        return count + 1, chance, below + chance, found + (levels >= below)

    def is_open(carry: tuple[Array, ...]) -> Array:
        # Far out, the sum of the chances stops growing short of 1.
        return (levels.max() >= carry[2]) & ((carry[0] < mean) | (carry[2] + carry[1] > carry[2]))

    start = jnp.int32(0), jnp.exp(-mean), jnp.exp(-mean), jnp.zeros(len(levels), jnp.int32)
    return lax.while_loop(is_open, next_count, start)[3]
