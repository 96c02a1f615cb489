"""Scrambled Sobol points, laid along a path by a Brownian bridge.

Joe and Kuo (2008), "Constructing Sobol sequences with better two-dimensional projections"; Burley
(2020), "Practical hash-based Owen scrambling".
"""

from collections.abc import Callable
from functools import cache, partial, reduce
from importlib.resources import files
from operator import xor
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float32

from jaxll._compiler.cpu.together import stored
from jaxll._random.bits import SCRAMBLING, Streams, Words
from jaxll._random.chunk import Chunk
from jaxll._random.noise import Block, Draws, Noise, Source, all_at_once
from jaxll._random.normal import Normals, normal, normals

_REPLICATE_BITS = 5
SCRAMBLINGS = 2**_REPLICATE_BITS
MOST_DYADIC_STEPS = 2**22
_MOST_SEGMENTS = 64
_DIMENSIONS = 256


class Sobol(Noise):
    """Quasi-random Gaussian draws, which cut the variance of a smooth expectation manyfold.

    The first Sobol coordinates give each component's total noise, and later ones bisect the
    path into at most 64 segments, in at most 256 coordinates. Ordinary draws bisect the rest.
    Path i belongs to scrambling i mod 32, and the standard error comes from the spread of
    those 32 independent means. Use a power of two for `paths`.
    """

    @property
    def replicates(self) -> int:
        return SCRAMBLINGS

    def source(self, chunk: Chunk, width: int, dtype: np.dtype, steps: Any) -> Source:
        draws_at = _Segments(chunk, width, dtype, steps).draws_at
        return Source((), lambda k, block: (draws_at(k), block), draws_at, all_at_once(draws_at))


class DyadicSobol(Sobol):
    """The same draws for a power of two of steps, at the cost of one ordinary draw a step.

    It keeps the total of each interval that it has bisected, where `Sobol` starts afresh. That is
    too much for reverse mode to store, so only `estimate` uses it.
    """

    def source(self, chunk: Chunk, width: int, dtype: np.dtype, steps: Any) -> Source:
        segments = _Segments(chunk, width, dtype, steps)

        def next_draws(k: Array, block: Block) -> tuple[Draws, Block]:
            """Row j of the block is the total of the 2ʲ steps that include the latest."""
            (totals,), (segment, place) = block, segments.place_of(k)
            leaf = segments.length + place
            top = 31 - lax.clz(leaf & -leaf)
            sibling = totals[top + 1] - totals[top]
            totals = totals.at[top].set(jnp.where(place == 0, segments.total(segment), sibling))

            def halve(i: Array, totals: Array) -> Array:
                spread = jnp.sqrt((1 << top - i).astype(jnp.float32)) / 2
                draws = segments.node_draws(segment, leaf >> top - i)
                return totals.at[top - i - 1].set(totals[top - i] / 2 + spread * draws)

            totals = lax.fori_loop(jnp.int32(0), top, halve, totals)
            return (lambda rows: totals[0][rows].astype(dtype)), (totals,)

        rows = (MOST_DYADIC_STEPS // segments.most).bit_length() + 1
        totals = jnp.zeros((rows, width, chunk.size), jnp.float32)
        return Source((totals,), next_draws, segments.draws_at, all_at_once(segments.draws_at))


class Stratified(Noise):
    """For 32 groups of paths that are sorted before each of some equal segments.

    Neighbours in that order take well spread totals of noise over the segment. Each path alone is
    still Brownian. L'Ecuyer, Lécot and Tuffin (2008), "A randomized quasi-Monte Carlo simulation
    method for Markov chains".
    """

    segments: Any

    @property
    def replicates(self) -> int:
        return SCRAMBLINGS

    def source(self, chunk: Chunk, width: int, dtype: np.dtype, steps: Any) -> Source:
        draws_at = _SpreadSegments(chunk, width, dtype, steps, self.segments).draws_at
        return Source((), lambda k, block: (draws_at(k), block), draws_at, all_at_once(draws_at))


def group_streams(chunk: Chunk) -> Streams:
    """One for each of the chunk's 32 groups, which are runs of consecutive paths."""
    return chunk.root.child(SCRAMBLING, 1).child(chunk.number, np.arange(SCRAMBLINGS))


def ranks_in_a_group(size: int) -> np.ndarray:
    """Of the paths in a group of a power of two. The first few are spread over all the ranks."""
    return _reversed(np.arange(size, dtype=np.uint32)) >> min(33 - size.bit_length(), 31)


class _Segments:
    """A chunk's paths at the ends of their segments, each of `length` steps."""

    def __init__(self, chunk: Chunk, width: int, dtype: np.dtype, steps: Any) -> None:
        self._width, self._dtype, self._steps = width, dtype, steps
        self.most = min(_MOST_SEGMENTS, 2 ** max(0, (_DIMENSIONS // width).bit_length() - 1))
        self._room = min(self.most, steps) if isinstance(steps, int) else self.most
        self.length = -(-steps // self.most)
        self._motion = _bridge(chunk, width, -(-steps // self.length), self._room)
        self._streams = chunk.streams()

    def place_of(self, k: Array) -> tuple[Array, Array]:
        """Step k's segment, and its place in that."""
        return jnp.minimum(k // self.length, self._room - 1), k % self.length

    def _row(self, segment: Array) -> Normals:
        if not segment.ndim:
            return lax.dynamic_index_in_dim(self._motion, segment, keepdims=False)
        return jnp.take_along_axis(self._motion, segment[None, None], axis=0, mode="clip")[0]

    def total(self, segment: Array) -> Normals:
        """The sum of the segment's draws."""
        return (self._row(segment + 1) - self._row(segment)) * jnp.sqrt(jnp.float32(self.length))

    def node_draws(self, segment: Array, node: Array) -> Normals:
        """What bisects an interval. The segment is node 1, and n has halves 2n and 2n + 1."""
        return normals(self._streams, node * self.most + segment, self._width)

    def draws_at(self, k: Array) -> Draws:
        segment, place = self.place_of(k)
        draws = _bisected(
            self.total(segment), partial(self.node_draws, segment), place, self.length
        )

        def with_extra() -> Normals:
            extra = normals(self._streams.child(1, SCRAMBLING), k, self._width)
            return jnp.where(jnp.reshape(k < self._steps, (1, -1)), draws, extra)

        # Only jumps take draws beyond the grid's, and then each path has its own k.
        found = lax.cond((k >= self._steps).any(), with_extra, lambda: draws) if k.ndim else draws
        return lambda rows: found[rows].astype(self._dtype)


class _SpreadSegments(_Segments):
    def __init__(self, chunk: Chunk, width: int, dtype: np.dtype, steps: Any, count: Any) -> None:
        self._width, self._dtype, self._steps = width, dtype, steps
        self.most, self._room, self.length = count, count, steps // count
        self._streams, size = chunk.streams(), chunk.size // SCRAMBLINGS
        groups = Streams(*(jnp.repeat(word, size)[None] for word in group_streams(chunk)))
        self._groups = stored(lambda: groups, count > 0)
        self._ranks = jnp.tile(ranks_in_a_group(size), (1, SCRAMBLINGS))

    def total(self, segment: Array) -> Normals:
        draws = segment.reshape(1, -1) * self._width + np.arange(self._width)[:, None]
        words = spread_words(self._groups, draws, self._ranks)
        return normal(words) * jnp.sqrt(jnp.float32(self.length))


def _bisected(
    total: Normals, node_draws: Callable[[Array], Normals], place: Array, length: Any
) -> Normals:
    """Draw number `place` of `length` that sum to `total`, by bisecting with ordinary draws.

    Twice the length bisects the same path once more, so step counts that double stay coupled.
    """

    def halve(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        total, size, place, node = carry
        left = size // 2
        is_right = place >= left
        share = left.astype(jnp.float32) / size.astype(jnp.float32)
        spread = jnp.sqrt(share * (size - left).astype(jnp.float32))
        kept, spread = jnp.where(is_right, 1 - share, share), jnp.where(is_right, -spread, spread)
        return (
            kept.reshape(1, -1) * total + spread.reshape(1, -1) * node_draws(node),
            jnp.where(is_right, size - left, left),
            jnp.where(is_right, place - left, place),
            2 * node + is_right.astype(jnp.int32),
        )

    depth = (length - 1).bit_length() if isinstance(length, int) else 32 - lax.clz(length - 1)
    start = (total, jnp.full_like(place, length), place, jnp.ones_like(place))
    return lax.fori_loop(jnp.int32(0), jnp.int32(depth), halve, start)[0]


def _bridge(
    chunk: Chunk, width: int, segments: Any, room: int
) -> Float32[Array, "room+1 width paths"]:
    """Brownian motion at the times 0, 1, ..., `segments`: its end first, then each midpoint."""
    is_known = isinstance(segments, int)
    nodes = 1 << ((segments - 1).bit_length() if is_known else 32 - lax.clz(segments - 1))
    segments = jnp.asarray(segments, jnp.int32)

    def placed(node: Array, motion: Array, draws: Array) -> Array:
        depth = jnp.maximum(31 - lax.clz(node), 0)
        left = jnp.maximum(2 * (node - (1 << depth)), 0)
        a, middle, b = (((left + i) * segments) >> (depth + 1) for i in range(3))
        share = (middle - a).astype(jnp.float32) / jnp.maximum(b - a, 1).astype(jnp.float32)
        variance = jnp.where(node > 0, share * (b - middle), segments).astype(jnp.float32)
        value = (1 - share) * motion[a] + share * motion[b] + jnp.sqrt(variance) * draws
        return lax.dynamic_update_index_in_dim(
            motion, value, jnp.where(node > 0, middle, segments), 0
        )

    def add_node(node: Array, motion: Array) -> Array:
        def stage(fn: Callable[[], Any]) -> Any:
            return stored(fn, node < 2 * segments)

        inputs = stage(lambda: _inputs(chunk, node, width))
        words = stage(lambda: _words(chunk, *inputs))
        return placed(node, motion, stage(lambda: _normals(chunk, words)))

    motion = jnp.zeros((room + 1, width, chunk.size), jnp.float32)
    return lax.fori_loop(np.int32(0), jnp.int32(nodes), add_node, motion)


@cache
def _reversed_directions() -> np.ndarray:
    """With their bits reversed, by Sobol's recurrence."""
    lines = files(__package__).joinpath("direction_numbers.txt").read_text().splitlines()
    table = [list(map(int, line.split())) for line in lines if not line.startswith("#")]
    rows = [[1] * 32]
    for polynomial, *row in table:
        degree = polynomial.bit_length() - 1
        lags = [k for k in range(1, degree + 1) if polynomial >> degree - k & 1]
        while len(row) < 32:
            row.append(reduce(xor, (row[-k] << k for k in lags), row[-degree]))
        rows.append(row)
    return _reversed((np.array(rows) << np.arange(31, -1, -1)).astype(np.uint32))


def _reversed(words: Any) -> Any:
    for shift in (1, 2, 4, 8, 16):
        mask = np.uint32((2**32 - 1) // (2**shift + 1))
        words = ((words >> shift) & mask) | ((words & mask) << shift)
    return words


def reversed_points(indices: Words, dimensions: Words) -> Words:
    """Unscrambled coordinates, shape (dimensions, indices), with the leading digit last."""
    directions = jnp.asarray(_reversed_directions())[jnp.minimum(dimensions, _DIMENSIONS - 1)]
    digits = (indices[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None]) & 1
    return lax.reduce(directions[:, None] * digits[None], np.uint32(0), lax.bitwise_xor, (2,))


def _scrambled(words: Words, offset: Words, multiplier: Words) -> Words:
    """Owen's scrambling by Laine and Karras's kind of hash: a bit depends only on lower ones."""
    words = (words ^ (words * np.uint32(0x3D20ADEA))) + offset
    words = words * (multiplier | 1)
    for even in (0x05526C56, 0x53A22864):
        words = words ^ (words * np.uint32(even))
    return words


def spread_words(stream: Streams, draw: ArrayLike, members: Words) -> Words:
    """A uniform word for each member, of which each aligned run of 2ᵏ covers the range evenly.

    The members are shuffled first, so that the words of different draws are paired at random.
    """
    high, low = (_mixed(_mixed(word) + jnp.asarray(draw, jnp.uint32)) for word in stream)
    shuffled = _reversed(_scrambled(_reversed(members), high, _mixed(high ^ stream.low)))
    return _reversed(_scrambled(shuffled, low, _mixed(low ^ stream.high)))


def _mixed(words: Words) -> Words:
    """MurmurHash3's last stage, a bijection that is far cheaper than Threefry."""
    for shift, odd in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        words = (words ^ (words >> shift)) * np.uint32(odd)
    return words ^ (words >> 16)


def _inputs(chunk: Chunk, node: Array, width: int) -> tuple[Words, Streams]:
    """A node's coordinates, one for each component: the plain points, and the scramblings."""
    dimensions = node.astype(jnp.uint32) * width + jnp.arange(width, dtype=jnp.uint32)
    stride = SCRAMBLINGS << chunk.shared_bits
    places = jnp.arange(chunk.size, dtype=jnp.uint32)
    points = reversed_points(chunk.numbers(places[::stride], _REPLICATE_BITS)[1], dimensions)
    replicates = places[None, :stride] >> chunk.shared_bits
    return points, chunk.root.child(SCRAMBLING, 0).child(dimensions[:, None], replicates)


def _words(chunk: Chunk, points: Words, seeds: Streams) -> Words:
    return _reversed(_scrambled(points[:, :, None], seeds.high[:, None], seeds.low[:, None]))


def _normals(chunk: Chunk, words: Words) -> Float32[Array, "width paths"]:
    first, width = words[:, :1, 0], len(words)
    words = jnp.where(chunk.is_real()[None], words.reshape(width, chunk.size), first)
    if width > _DIMENSIONS:
        random = chunk.streams().child(0, SCRAMBLING).rows(0, width).high
        words = jnp.where(np.arange(width)[:, None] < _DIMENSIONS, words, random)
    return normal(words)
