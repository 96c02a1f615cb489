"""The jumps of each particle within one gap, drawn before its substeps so that a guide sees them.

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

from jaxll._base.faults import MOST_JUMPS_IN_A_GAP, Fault, Faults
from jaxll._compiler.analysis.dependence import uses_argument
from jaxll._compiler.cpu.together import together
from jaxll._compiler.loop import repeat
from jaxll._linalg.basics import Matrix, Scalar, Vector
from jaxll._model.system import System
from jaxll._paths.jumps.jump import effect_of
from jaxll._paths.jumps.marks import draw_member, draw_stratified_marks, tilted_weight
from jaxll._random.bits import ARRIVALS, MARKS, Streams, uniform
from jaxll._random.sobol import spread_words

Expected = Float[Array, "slots sources"]
"""The mean number of jumps."""

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# A likelihood needs one drift throughout, so its mean effects come from one large set.
COMPENSATING_MARKS = 256
_CHECKPOINTS = (8,)
# The weights of more, or of frequent jumps, would multiply to a wide spread.
_MOST_TILTED = 3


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


class JumpProposal:
    """For blocks of `size` particles, each with a stream. A block spreads its draws evenly.

    Rare jumps and extreme marks are drawn more often, since those are what explain outliers.
    """

    def __init__(self, system: System, proposed: Expected, streams: Streams, size: int) -> None:
        self._system, self._streams, self._size = system, streams, size
        total, dtype = proposed.sum(), proposed.dtype
        is_sound = (total > 0) & (jump_faults(proposed) == 0)
        self._mean = jnp.where(is_sound, jnp.maximum(total, 1), 0)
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
        self, number: Array, times: Array, state_in: Callable[[Array], Array], ratios: Array
    ) -> tuple[Array, Array, Array]:
        """Each particle's slot for this jump, or −1; its effect; and its factor in the weight."""
        system, sources = self._system, len(self._system.sde.jumps)
        members = jnp.asarray(np.arange(len(self._counts), dtype=np.uint32) % self._size)

        def streams(purpose: int) -> Streams:
            blocks = self._streams.child(number, MARKS).child(purpose, 0)
            return together(jax.tree.map(lambda words: jnp.repeat(words, self._size), blocks))

        cells = jnp.zeros_like(self._counts)
        if len(self._chances) > 1:
            levels = uniform(spread_words(streams(sources), 0, members), system.dtype)
            cells = sum((levels >= edge for edge in jnp.cumsum(self._chances)[:-1]), cells)
        slots, chosen = together(divmod(cells, sources))
        tilts, own = (number < _MOST_TILTED) & (self._mean <= 1), list(map(streams, range(sources)))

        def one(t: Scalar, x: Vector, chosen: Array, own: list[Streams], member: Array) -> Vector:
            return effect_of(
                system, t, x, chosen, lambda i: draw_member(system, i, own[i], member, tilts)
            )

        inputs = _picked(times, slots), state_in(slots), chosen, own, members
        effect, factor = jax.vmap(one, (0, 1, 0, 0, 0), 1)(*inputs), _picked(ratios, cells)
        for i, jump in enumerate(system.sde.jumps):
            if jump.mark is not None:
                factor *= jnp.where(tilts & (chosen == i), tilted_weight(own[i], members), 1)
        is_real = number < self._counts
        slots, factor = jnp.where(is_real, slots, -1), jnp.where(is_real, factor, 1)
        slots, rows, factor = together((slots, tuple(effect), factor))
        return slots, jnp.stack(rows), factor

    def along(self, expected: Expected, times: Array, states: Array) -> tuple[Array, Array]:
        """Each slot's effects if the particles were at its state, and their log weights."""
        proposed = self._mean * self._chances
        ratios = expected.ravel() / jnp.where(proposed > 0, proposed, 1)

        def add(number: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            slots, effect, factor = self._jump(number, times, lambda slots: states[slots].T, ratios)
            is_here = slots[None, None] == np.arange(len(times))[:, None, None]
            return totals[0] + jnp.where(is_here, effect[None], 0), totals[1] * factor

        count, dtype = len(self._counts), states.dtype
        start = jnp.zeros((*states.shape, count), dtype), jnp.ones(count, dtype)
        effects, factors = repeat(add, self._counts.max(), start, _CHECKPOINTS)
        logs = jnp.where(factors > 0, jnp.log(jnp.where(factors > 0, factors, 1)), -jnp.inf)
        return effects, logs + (self._mean - expected.sum())

    def taken(self, slot: Any, times: Array, x: Float[Array, "d particles"]) -> Array:
        """The states after this slot's jumps."""

        def take(number: Array, x: Array) -> Array:
            slots, effect, _ = self._jump(number, times, lambda _: x, self._chances)
            return jnp.where((slots == slot)[None], x + effect, x)

        return repeat(take, self._counts.max(), x, _CHECKPOINTS)


def _picked(table: Array, places: Array) -> Array:
    """`table[places]`, without the gather that would keep its loop from being vectorised."""
    return lax.select_n(places, *(jnp.broadcast_to(each, places.shape) for each in table))


def _poisson_quantiles(mean: Scalar, levels: Array) -> Array:
    def next_count(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, chance, below, found = carry
        chance *= mean / (count + 1)
        return count + 1, chance, below + chance, found + (levels >= below)

    def is_open(carry: tuple[Array, ...]) -> Array:
        # Far out, the sum of the chances stops growing short of 1.
        return (levels.max() >= carry[2]) & ((carry[0] < mean) | (carry[2] + carry[1] > carry[2]))

    start: Any = jnp.int32(0), jnp.exp(-mean), jnp.exp(-mean), jnp.zeros(len(levels), jnp.int32)
    return lax.while_loop(is_open, next_count, start)[3]
