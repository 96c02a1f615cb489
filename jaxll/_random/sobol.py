"""Scrambled Sobol points, laid along a path by a Brownian bridge."""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float32

from jaxll._random.bits import SCRAMBLING, Streams, Words
from jaxll._random.chunk import Chunk
from jaxll._random.noise import Block, Draws, Gaussian, Noise, Source
from jaxll._random.normal import normal

_REPLICATE_BITS = 5
SCRAMBLINGS = 2**_REPLICATE_BITS
_MOST_SEGMENTS = 64
_DIMENSIONS = 256


class Sobol(Noise):
    """Quasi-random Gaussian draws, which cut the variance of a smooth expectation manyfold.

    The first Sobol coordinates give each component's total noise, and later ones bisect the
    path into at most 64 segments, in at most 256 coordinates. Ordinary draws fill in the rest.
    Path i belongs to scrambling i mod 32, and the standard error comes from the spread of
    those 32 independent means. Use a power of two for `paths`.
    """

    @property
    def replicates(self) -> int:
        return SCRAMBLINGS

    def source(self, chunk: Chunk, width: int, dtype: np.dtype, steps: Any) -> Source:
        most = min(_MOST_SEGMENTS, 2 ** max(0, (_DIMENSIONS // width).bit_length() - 1))
        room = min(most, steps) if isinstance(steps, int) else most
        length = -(-steps // most)
        segments = -(-steps // length)
        ordinary = Gaussian().source(chunk, width, np.dtype(np.float32), steps)

        def padding(k: Array) -> Float32[Array, "width paths"]:
            return ordinary.draws_at(k.astype(jnp.int32))(slice(None))

        root = jnp.sqrt(jnp.asarray(length, jnp.float32))

        def less_padding(segment: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            table, total = carry
            total = lax.fori_loop(0, length, lambda i, s: s + padding(segment * length + i), total)
            row = (table[segment + 1] - total / root) / root
            return lax.dynamic_update_index_in_dim(table, row, segment + 1, 0), total

        # A draw is its segment's share of the bridge, plus padding that sums to 0 over the segment.
        table = _bridge(chunk, width, segments, room)
        if not isinstance(length, int) or length > 1:
            table, _ = lax.fori_loop(0, segments * (length > 1), less_padding, (table, table[0]))

        def combined(bridged: Array, padded: Array, k: Array) -> Array:
            is_bridged = jnp.reshape(k < steps, (1, -1))
            return jnp.where(is_bridged, bridged + jnp.where(length > 1, padded, 0), padded)

        def next_draws(k: Array, block: Block) -> tuple[Draws, Block]:
            segment = jnp.minimum(k // length, room - 1)
            row = partial(lax.dynamic_index_in_dim, table, keepdims=False)
            bridged = row(segment + 1) - row(segment)
            is_padded = (length > 1) | (k >= steps)
            draws = lax.cond(is_padded, lambda: combined(bridged, padding(k), k), lambda: bridged)
            return (lambda rows: draws[rows].astype(dtype)), block

        def draws_at(k: Array) -> Draws:
            segment = jnp.broadcast_to(jnp.minimum(k // length, room - 1), (1, 1, chunk.size))
            row = partial(jnp.take_along_axis, table, axis=0, mode="clip")
            draws = combined(row(segment + 1)[0] - row(segment)[0], padding(k), k)
            return lambda rows: draws[rows].astype(dtype)

        return Source((), next_draws, draws_at)


def _bridge(
    chunk: Chunk, width: int, segments: Any, room: int
) -> Float32[Array, "room+1 width paths"]:
    """Brownian motion at the times 0, 1, ..., `segments`: its end first, then each midpoint."""
    segments = jnp.asarray(segments, jnp.int32)

    def placed(node: Array, motion: Array, draws: Array) -> Array:
        depth = jnp.maximum(31 - lax.clz(node), 0)
        left = jnp.maximum(2 * (node - (1 << depth)), 0)
        a, middle, b = (((left + i) * segments) >> (depth + 1) for i in range(3))
        share = (middle - a).astype(jnp.float32) / jnp.maximum(b - a, 1).astype(jnp.float32)
        variance = jnp.where(node > 0, share * (b - middle), segments).astype(jnp.float32)
        value = (1 - share) * motion[a] + share * motion[b] + jnp.sqrt(variance) * draws
        value = jnp.where(node < 0, 0, value)
        return lax.dynamic_update_index_in_dim(
            motion, value, jnp.where(node > 0, middle, segments), 0
        )

    # Each stage reads the last turn's output. Fused, XLA would not vectorise them.
    def turn(node: Array, stages: tuple[Any, ...]) -> tuple[Any, ...]:
        inputs, draws, motion = stages
        return (
            _inputs(chunk, node, width),
            _normals(chunk, *inputs),
            placed(node - 2, motion, draws),
        )

    inputs = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: _inputs(chunk, segments, width)))
    motion = jnp.zeros((room + 1, width, chunk.size), jnp.float32)
    nodes = 1 << (32 - lax.clz(segments - 1))
    return lax.fori_loop(jnp.int32(0), nodes + 2, turn, (inputs, motion[0], motion))[2]


@cache
def _reversed_directions() -> np.ndarray:
    """SciPy's direction numbers, those of Joe and Kuo, with their bits reversed."""
    from scipy.stats import qmc

    # SciPy has no public view of them. A test checks the points that they give against its own.
    return _reversed(np.asarray(qmc.Sobol(_DIMENSIONS, scramble=False, bits=32)._sv, np.uint32))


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


def _inputs(chunk: Chunk, node: Array, width: int) -> tuple[Words, Streams]:
    """A node's coordinates, one for each component: the plain points, and the scramblings."""
    dimensions = node.astype(jnp.uint32) * width + jnp.arange(width, dtype=jnp.uint32)
    stride = SCRAMBLINGS << chunk.shared_bits
    places = jnp.arange(chunk.size, dtype=jnp.uint32)
    points = reversed_points(chunk.numbers(places[::stride], _REPLICATE_BITS)[1], dimensions)
    replicates = places[None, :stride] >> chunk.shared_bits
    return points, chunk.root.child(SCRAMBLING, 0).child(dimensions[:, None], replicates)


def _normals(chunk: Chunk, points: Words, seeds: Streams) -> Float32[Array, "width paths"]:
    words = _reversed(_scrambled(points[:, :, None], seeds.high[:, None], seeds.low[:, None]))
    first, width = words[:, :1, 0], len(words)
    words = jnp.where(chunk.is_real()[None], words.reshape(width, chunk.size), first)
    if width > _DIMENSIONS:
        random = chunk.streams().child(0, SCRAMBLING).rows(0, width).high
        words = jnp.where(np.arange(width)[:, None] < _DIMENSIONS, words, random)
    return normal(words)
