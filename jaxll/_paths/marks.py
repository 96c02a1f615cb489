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

_STRATUM_BITS = 4
_SPLIT, _FOLD, _LAYOUT, _FIRST_MEMBER = range(4)


@cache
def _generator(stratum_bits: int) -> Any:
    """A key is two words of Threefry key, and its member's number in the set."""

    def derive(key: Words, counters: Words, purpose: int) -> Words:
        high, low = Streams(key[0], key[1]).child(counters, purpose)
        return jnp.stack([high, low, jnp.broadcast_to(key[2], high.shape)], axis=-1)

    def positions(shape: tuple[int, ...]) -> Words:
        return jnp.arange(prod(shape), dtype=jnp.uint32).reshape(shape)

    def random_bits(key: Words, width: int, shape: tuple[int, ...]) -> Array:
        stream = Streams(key[0], key[1])
        high, low = stream.child(positions(shape), _FIRST_MEMBER + key[2])
        if stratum_bits:
            layout = stream.child(positions(shape), _LAYOUT).high
            stratum = key[2] * (layout | 1) + (layout >> 16)
            high = (stratum << (32 - stratum_bits)) | (high >> stratum_bits)
        if width == 64:
            return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)
        return (high >> (32 - width)).astype(f"uint{width}")

    return define_prng_impl(
        key_shape=(3,),
        seed=lambda seed: jnp.zeros(3, jnp.uint32).at[1].set(seed.astype(jnp.uint32)),
        split=lambda key, shape: derive(key, positions(shape), _SPLIT),
        random_bits=random_bits,
        fold_in=lambda key, data: derive(key, jnp.asarray(data, jnp.uint32), _FOLD),
        name=f"jaxll{stratum_bits}",
        tag=f"jaxll{stratum_bits}",
    )


def _draw(system: System, source: int, stream: Streams, member: Array, stratum_bits: int) -> PyTree:
    key = jax.random.wrap_key_data(jnp.stack([*stream, member]), impl=_generator(stratum_bits))
    try:
        return system.mark(source, key)
    except NotImplementedError:
        # A few of JAX's samplers, such as `poisson`, take only its own keys.
        return system.mark(source, stream.keys(member, 0))


def draw_mark(system: System, source: int, stream: Streams) -> PyTree:
    """One mark, from one path's stream."""
    return _draw(system, source, stream, jnp.uint32(0), 0)


def draw_stratified_marks(system: System, source: int, stream: Streams) -> PyTree:
    """A set of marks along a new first axis. Any mean over them is unbiased."""
    members = jnp.arange(2**_STRATUM_BITS, dtype=jnp.uint32)
    return jax.vmap(lambda member: _draw(system, source, stream, member, _STRATUM_BITS))(members)
