"""Random marks, from users' own samplers.

A sampler is given a key of a generator defined here, for two reasons. Its bits come from the
fused Threefry, which is fast. And a set of its keys can be stratified: each alone is an
ordinary key, but together they spread every uniform draw evenly, as a Latin hypercube does.
"""

from functools import cache
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.random import define_prng_impl
from jaxtyping import Array

from jaxll._model.inputs import PyTree
from jaxll._model.system import System
from jaxll._random.bits import Streams, Words
from jaxll._random.sobol import spread_words

_SPLIT, _FOLD, _LAYOUT, _FIRST_MEMBER = range(4)


@cache
def _generator(is_stratified: bool) -> Any:
    """A key is two words of Threefry key, and its member's number in the set."""

    def derive(key: Words, counters: Words, purpose: int) -> Words:
        high, low = Streams(key[0], key[1]).child(counters, purpose)
        return jnp.stack([high, low, jnp.broadcast_to(key[2], high.shape)], axis=-1)

    def positions(shape: tuple[int, ...]) -> Words:
        return jnp.arange(prod(shape), dtype=jnp.uint32).reshape(shape)

    def random_bits(key: Words, width: int, shape: tuple[int, ...]) -> Array:
        stream = Streams(key[0], key[1])
        high, low = stream.child(positions(shape), _FIRST_MEMBER + key[2])
        if is_stratified:
            high = spread_words(stream.child(positions(shape), _LAYOUT), key[2])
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


def draw_stratified_marks(system: System, source: int, stream: Streams, count: int = 16) -> PyTree:
    """A set of marks along a new first axis. Any mean over them is unbiased."""
    members = jnp.arange(count, dtype=jnp.uint32)
    return jax.vmap(lambda member: _draw(system, source, stream, member, True))(members)
