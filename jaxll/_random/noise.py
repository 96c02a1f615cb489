"""What drives a step: independent draws with mean 0 and variance 1."""

import abc
from collections.abc import Callable
from functools import cache, partial
from math import gcd, sqrt
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.validation import check_instance
from jaxll._compiler.cpu.together import together
from jaxll._random.bits import SIGNS, Streams
from jaxll._random.chunk import Chunk
from jaxll._random.normal import normal_pair

Draws = Callable[[Any], Array]
"""One step's noise. Given rows, as an index or a slice, it returns them with the path axis last.

Decoding after the choice of row keeps XLA's CPU loops vectorised.
"""


Block = tuple[Array, ...]
"""Draws that are made ahead, for several steps at once."""


class Source(NamedTuple):
    """Noise for a chunk of paths."""

    block: Block
    next_draws: Callable[[Array, Block], tuple[Draws, Block]]
    """`next_draws(k, block)` is step k's noise and the next block, for k = 0, 1, ... in turn."""
    draws_at: Callable[[Array], Draws]
    """The same noise without a block, where each path has its own k."""
    ahead: Callable[[Array, int, int], list[Draws]]
    """`ahead(k, count, factor)` is that of `count` steps from k, a multiple of `factor`, with no
    block and no branch for each."""

    def map(self, change: Callable[[Draws, Array], Draws]) -> "Source":
        """The source whose step k gives `change(draws, k)`."""

        def next_draws(k: Array, block: Block) -> tuple[Draws, Block]:
            draws, block = self.next_draws(k, block)
            return change(draws, k), block

        def ahead(k: Array, count: int, factor: int) -> list[Draws]:
            return [change(each, k + i) for i, each in enumerate(self.ahead(k, count, factor))]

        return Source(self.block, next_draws, lambda k: change(self.draws_at(k), k), ahead)


def all_at_once(draws_at: Callable[[Array], Draws]) -> Callable[[Array, int, int], list[Draws]]:
    """A source's `ahead`, from one pass over all the steps."""

    def ahead(k: Array, count: int, _: int) -> list[Draws]:
        table = jax.vmap(lambda i: draws_at(k + i)(slice(None)))(jnp.arange(count, dtype=jnp.int32))
        return [draws.__getitem__ for draws in table]

    return ahead


class Noise(eqx.Module):
    """A law for the draws."""

    pairing: ClassVar[int] = 1
    """The number of neighbouring paths that mirror each other."""

    @property
    def replicates(self) -> int:
        """The number of independent sets into which dependent paths are dealt; else 1."""
        return 1

    @property
    def is_gaussian(self) -> bool:
        return not isinstance(self, TwoPoint | ThreePoint)

    @abc.abstractmethod
    def source(self, chunk: Chunk, width: int, dtype: np.dtype, steps: Any) -> Source:
        """`width` draws a step. Draws below `steps` belong to the grid's steps, in order."""


class Independent(Noise):
    """Pseudo-random draws. A block is two random words for each component of each path."""

    steps_per_word: ClassVar[int]

    def prepare(self, words: Streams) -> Block:
        """The work that is done once for a block."""
        return tuple(words)

    def selector(self, place: Array) -> Array:
        """What `decode` needs to find draw number `place` of a word."""
        return place

    @abc.abstractmethod
    def decode(self, prepared: Array, selector: Array, dtype: np.dtype) -> Array:
        """One draw from each word."""

    def source(self, chunk: Chunk, width: int, dtype: np.dtype, steps: Any) -> Source:
        return self.from_streams(chunk.streams(), width, dtype)

    def from_streams(self, streams: Streams, width: int, dtype: np.dtype) -> Source:
        def words(k: Array) -> Streams:
            return streams.rows(k // (2 * self.steps_per_word), width)

        def fresh_block(k: Array) -> Block:
            return together(self.prepare(together(words(k))))

        def is_first_word(k: Array) -> Array:
            return k // self.steps_per_word % 2 == 0

        def selector(k: Array) -> Array:
            return self.selector(k.astype(jnp.uint32) % self.steps_per_word)

        def decoded(prepared: Array, k: Array) -> Array:
            chosen = selector(k)
            return self.decode(
                prepared, lax.broadcast_to_rank(chosen, prepared.ndim) if k.ndim else chosen, dtype
            )

        def next_draws(k: Array, block: Block) -> tuple[Draws, Block]:
            is_due = k % (2 * self.steps_per_word) == 0
            first, second = lax.cond(is_due, partial(fresh_block, k), lambda: block)
            return (
                lambda rows: decoded(jnp.where(is_first_word(k), first[rows], second[rows]), k)
            ), (first, second)

        def draws_at(k: Array) -> Draws:
            prepared = jnp.where(is_first_word(k).reshape(1, -1), *self.prepare(together(words(k))))
            return lambda rows: decoded(prepared[rows], k)

        def ahead(k: Array, count: int, factor: int) -> list[Draws]:
            period = 2 * self.steps_per_word
            latest_place, later = period - gcd(factor, period), np.arange(count + 1, dtype=np.int32)
            shared = (
                k // period + later,
                (k % period + later) // period == later // period,
                is_first_word(k + later),
                selector(k + later),
            )
            # As scalars, each would be a kernel of its own.
            counters, is_earlier, is_first, selectors = lax.optimization_barrier(
                jnp.stack([each.astype(jnp.uint32) for each in shared])
            )

            @cache
            def block(later: int, row: int | None) -> Block:
                return prepared_words(counters[later], row)

            def draws(i: int, rows: Any) -> Array:
                # Only where k may lie inside a block can step i be in either of two.
                row, earlier = rows if isinstance(rows, int) else None, i // period
                blocks = block(earlier, row), block((i + latest_place) // period, row)
                one, other = (
                    jnp.where(is_earlier[i] > 0, a, b) for a, b in zip(*blocks, strict=True)
                )
                prepared = jnp.where(is_first[i] > 0, one, other)
                return self.decode(prepared[rows] if row is None else prepared, selectors[i], dtype)

            return [partial(draws, i) for i in range(count)]

        @jax.jit
        def prepared_words(counter: Array, row: Array | None) -> Block:
            if row is None:
                return self.prepare(streams.rows(counter, width))
            return self.prepare(streams.child(counter, row))

        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(fresh_block, jnp.int32(0)))
        return Source(empty, next_draws, draws_at, ahead)


class Gaussian(Independent):
    """Standard normal draws, two from each 64 random bits. They are the same in every dtype.

    They come from Box and Muller's method. Each is right to 2e-6, and at most 6.6 in size.
    """

    steps_per_word: ClassVar[int] = 1

    def prepare(self, words: Streams) -> Block:
        return normal_pair(*words)

    def decode(self, prepared: Array, selector: Array, dtype: np.dtype) -> Array:
        return prepared.astype(dtype)


class TwoPoint(Independent):
    """±1 with equal probability. It limits any scheme to weak order 1."""

    steps_per_word: ClassVar[int] = 32

    def decode(self, prepared: Array, selector: Array, dtype: np.dtype) -> Array:
        return jnp.where((prepared >> selector) & 1 == 1, 1.0, -1.0).astype(dtype)


class ThreePoint(Independent):
    """±√3 with probability 1/6 each, and otherwise 0. It keeps weak order 2.

    Its first five moments are Gaussian, so it suits smooth functions of the state. Six draws
    share a 32-bit word, which leaves each probability within 1e-8 of its value, and the
    joint law of the six within 3e-6 in total variation.
    """

    steps_per_word: ClassVar[int] = 6

    def selector(self, place: Array) -> Array:
        # A product with 6ᵏ, modulo 2³², brings the k-th digit in base 6 to the front.
        return jnp.asarray(6 ** np.arange(self.steps_per_word), jnp.uint32)[place]

    def decode(self, prepared: Array, selector: Array, dtype: np.dtype) -> Array:
        digits = prepared * selector
        sixth = np.uint32(round(2**32 / 6))
        return sqrt(3) * ((digits > ~sixth).astype(dtype) - (digits < sixth).astype(dtype))


class Antithetic(Noise):
    """Pairs of paths with opposite draws: 0 and 1, 2 and 3, and so on.

    The standard error is computed over the pairs. It falls for a function that is monotone in
    the noise, and rises by up to √2 for an even one. Jumps and initial states stay independent.

    Args:
        noise: The draws of the first path of each pair.
    """

    pairing: ClassVar[int] = 2
    noise: Noise

    def __init__(self, noise: Noise = Gaussian()) -> None:
        check_instance("noise", noise, Noise, "jaxll.Gaussian()")
        if isinstance(noise, Antithetic):
            raise ValueError("`noise` is antithetic already. Use it as it is.")
        self.noise = noise

    @property
    def replicates(self) -> int:
        return self.noise.replicates

    @property
    def is_gaussian(self) -> bool:
        return self.noise.is_gaussian

    def source(self, chunk: Chunk, width: int, dtype: np.dtype, steps: Any) -> Source:
        signs = jnp.where(chunk.places() % 2 == 0, 1, -1).astype(dtype)

        def mirrored(draws: Draws, k: Array) -> Draws:
            return lambda rows: (xi := draws(rows)) * lax.broadcast_to_rank(signs, xi.ndim)

        return self.noise.source(chunk._replace(shared_bits=1), width, dtype, steps).map(mirrored)


def with_signs(source: Source, width: int, chunk: Chunk, count: int, dtype: np.dtype) -> Source:
    """The source, with `count` rows of random signs after its own `width`."""
    if not count:
        return source
    signs = TwoPoint().from_streams(chunk.streams().child(0, SIGNS), count, dtype)

    def extended(draws: Draws, k: Array) -> Draws:
        own = signs.draws_at(k)

        def rows(which: int | slice) -> Array:
            if isinstance(which, int):
                return draws(which) if which < width else own(which - width)
            return jnp.concatenate([draws(slice(None)), own(slice(None))])[which]

        return rows

    return source.map(extended)
