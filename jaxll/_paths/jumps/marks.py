"""Random marks, from users' own samplers.

A sampler is given a key of a generator defined here, for two reasons. Its bits come from the
fused Threefry, which is fast. And a set of its keys can be stratified: each alone is an
ordinary key, but together they spread every uniform draw evenly, as a Latin hypercube does.
"""

from functools import cache, partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._compiler.internals import define_prng_impl
from jaxll._model.system import System
from jaxll._random.bits import COMPENSATION, Streams, Words, uniform
from jaxll._random.sobol import spread_words

_SPLIT, _FOLD, _FIRST_MEMBER = range(3)
# In a key's third word, this bit sends its first draw towards the tails.
_TILTED = np.uint32(2**31)
_IN_A_SET = 16


@cache
def _generator(is_stratified: bool) -> Any:
    """A key is two words of Threefry key, and its member's number in the set."""

    def derive(key: Words, counters: Words, purpose: int) -> Words:
        high, low = Streams(key[0], key[1]).child(counters, purpose)
        return jnp.stack([high, low, jnp.broadcast_to(key[2] & ~_TILTED, high.shape)], axis=-1)

    def positions(shape: tuple[int, ...]) -> Words:
        return jnp.arange(prod(shape), dtype=jnp.uint32).reshape(shape)

    def random_bits(key: Words, width: int, shape: tuple[int, ...]) -> Array:
        stream = Streams(key[0], key[1])
        high, low = stream.child(positions(shape), _FIRST_MEMBER + key[2])
        if is_stratified:
            high = spread_words(stream, positions(shape), key[2] & ~_TILTED)
            is_tilted = (key[2] >= _TILTED) & (positions(shape) == 0)
            high = jnp.where(is_tilted, _towards_tails(high)[0], high)
        if width == 64:
            return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)
        return (high >> (32 - width)).astype(f"uint{width}")

    return define_prng_impl(
        key_shape=(3,),
        seed=lambda seed: jnp.zeros(3, jnp.uint32).at[1].set(seed.astype(jnp.uint32)),
        split=lambda key, shape: derive(key, positions(shape), _SPLIT),
        random_bits=random_bits,
        fold_in=lambda key, data: derive(key, jnp.asarray(data, jnp.uint32), _FOLD),
        name=f"jaxll{is_stratified:d}",
        tag=f"jaxll{is_stratified:d}",
    )


def _towards_tails(words: Words) -> tuple[Words, Array]:
    """The words after u → 10u³ − 15u⁴ + 6u⁵, and its slope, which is the weight that undoes it."""
    is_upper = words >= _TILTED
    u = uniform(jnp.where(is_upper, ~words, words), jnp.float32)
    moved = (u**3 * (10 + u * (6 * u - 15)) * 2.0**32).astype(jnp.uint32)
    return jnp.where(is_upper, ~moved, moved), 30 * (u * (1 - u)) ** 2


def _draw(
    system: System, source: int, stream: Streams, member: Array, is_stratified: bool
) -> PyTree:
    key = jax.random.wrap_key_data(jnp.stack([*stream, member]), impl=_generator(is_stratified))

    # A few of JAX's samplers, such as `poisson`, take only its own keys.
    def as_its_own(leaf: Any) -> Any:
        if getattr(leaf, "dtype", None) != key.dtype:
            return leaf
        words = jax.vmap(lambda each: jax.random.bits(each, (2,), jnp.uint32))(leaf.ravel())
        return jax.random.wrap_key_data(words.reshape(*leaf.shape, 2), impl="threefry2x32")

    try:
        return jax.tree.map(as_its_own, system.mark(source, key))
    except NotImplementedError:
        return system.mark(source, stream.keys(member, 0))


def draw_mark(system: System, source: int, stream: Streams) -> PyTree:
    """One mark, from one path's stream."""
    return _draw(system, source, stream, jnp.uint32(0), False)


def draw_stratified_marks(
    system: System, source: int, stream: Streams, count: int = _IN_A_SET
) -> PyTree:
    """A set of marks along a new first axis. Any mean over them is unbiased."""
    members = jnp.arange(count, dtype=jnp.uint32)
    return jax.vmap(lambda member: _draw(system, source, stream, member, True))(members)


def compensated(system: System, stream: Streams, count: int = _IN_A_SET) -> System:
    """With one drift throughout, whose mean effects are over one set of `count` marks."""
    draw = partial(draw_stratified_marks, system, count=count)
    return system.compensated_by(
        {i: draw(i, stream.child(i, COMPENSATION)) for i in system.sampled_sources}
    )


def draw_member(
    system: System, source: int, stream: Streams, member: Array, tilts: Array
) -> PyTree:
    """One of a stratified set. One that `tilts` has more extreme marks, and needs weights."""
    return _draw(system, source, stream, jnp.where(tilts, member | _TILTED, member), True)


def tilted_weight(stream: Streams, member: Array) -> Array:
    return _towards_tails(spread_words(stream, 0, member))[1]
