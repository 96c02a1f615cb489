"""Random bits addressed by path and counter, so that no path depends on its batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, UInt32

Words = UInt32[Array, "..."]

_ROTATIONS = np.array([(13, 15, 26, 6), (17, 29, 16, 24)], np.uint32)
_PARITY = np.uint32(0x1BD11BDA)

# The second counter numbers the words of a step's noise from 0 up, and other uses from the top.
LAST_STEP, RESETS = range(2**32 - 9, 2**32 - 7)
BRIDGES, SCRAMBLING, INITIAL_STATE, SIGNS, ARRIVALS, MARKS, COMPENSATION = range(2**32 - 7, 2**32)
# The words for walls count up from the middle.
WALLS = np.uint32(2**31)


class Streams(NamedTuple):
    """Threefry keys, one for each path."""

    high: Words
    low: Words

    def child(self, first: ArrayLike, second: ArrayLike) -> "Streams":
        """The keys that these two counters give."""
        counters = (jnp.asarray(each, jnp.uint32) for each in (first, second))
        return Streams(*_threefry(*self, *counters))

    def rows(self, first: ArrayLike, count: int) -> "Streams":
        """Children with the path axis last, and a row for each second counter up to `count`."""
        seconds = jnp.arange(count, dtype=jnp.uint32)[:, None]
        return Streams(self.high[None], self.low[None]).child(jnp.reshape(first, (1, -1)), seconds)

    def keys(self, first: ArrayLike, second: ArrayLike) -> Array:
        """JAX keys, for users' own samplers."""
        data = jnp.stack(self.child(first, second), axis=-1)
        return jax.random.wrap_key_data(data, impl="threefry2x32")


@jax.jit
def _threefry(high: Words, low: Words, first: Words, second: Words) -> tuple[Words, Words]:
    """Threefry-2x32 (Salmon and others, 2011, "Parallel random numbers: as easy as 1, 2, 3").

    The numbers are those of JAX's default generator, which a CPU runs as a loop of small kernels.
    """
    schedule = (high, low, high ^ low ^ _PARITY)
    a, b = jnp.broadcast_arrays(first + high, second + low)
    for group in range(1, 6):
        # Operators would take several times as long to trace.
        for shift in _ROTATIONS[(group - 1) % 2]:
            a = lax.add(a, b)
            b = lax.bitwise_or(lax.shift_left(b, shift), lax.shift_right_logical(b, 32 - shift))
            b = lax.bitwise_xor(a, b)
        a = a + schedule[group % 3]
        b = b + (schedule[(group + 1) % 3] + group)
    return a, b


def uniform(words: Words, dtype: Any) -> Array:
    """Strictly between 0 and 1."""
    return jnp.minimum((words.astype(dtype) + 0.5) * 2.0**-32, 1 - jnp.finfo(dtype).epsneg)


def as_key(key: Any) -> Array:
    """A typed key, from either kind of JAX key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape in ((1,), (2,), (4,)):
        # Only its words are used, so any generator with room for them serves.
        words = _in_pairs(key)
        return jax.random.wrap_key_data(words, impl="rbg" if shape == (4,) else "threefry2x32")
    if dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"`key` must be a JAX key, got {key!r}. Use jax.random.key(seed).")
    if shape != ():
        raise ValueError(f"`key` must be one key, got shape {shape}. Use jax.vmap for several.")
    return key


def _in_pairs(words: Words) -> Words:
    return jnp.pad(words, (1, 0)) if len(words) % 2 else words


@jax.jit
def seed_of(key: Array) -> Words:
    """The two words from which every path's stream derives, for a key of any generator."""
    first, *others = _in_pairs(jax.random.key_data(key).ravel()).reshape(-1, 2)
    stream = Streams(*first)
    for pair in others:
        stream = stream.child(*pair)
    return jnp.bitwise_xor(*stream.child(0, np.arange(2)))


def root_stream(key: Array) -> Streams:
    return Streams(*seed_of(key))
