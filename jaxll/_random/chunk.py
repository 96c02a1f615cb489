"""Which paths a chunk holds."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxll._random.bits import Streams, Words


class Chunk(NamedTuple):
    """Chunk `number`, of `size` consecutive paths, of which the first `real` are real.

    The rest repeat the first, so that they cannot overflow alone and spoil a gradient.
    """

    root: Streams
    number: Array
    size: int
    real: Array
    shared_bits: int = 0
    """Paths whose numbers differ only in this many last bits are given the same number."""

    def is_real(self) -> Bool[Array, " size"]:
        return jnp.arange(self.size, dtype=jnp.int32) < self.real

    def places(self) -> Words:
        return jnp.where(self.is_real(), jnp.arange(self.size, dtype=jnp.uint32), 0)

    def numbers(self, places: Words, dropped_bits: int = 0) -> tuple[Words, Words]:
        """The high and low words of the paths' 64-bit numbers."""
        chunk, size = self.number.astype(jnp.uint32), jnp.uint32(self.size)
        low = chunk * size + places
        high = _high_word(chunk, self.size) + (low < chunk * size).astype(jnp.uint32)
        bits = self.shared_bits + dropped_bits
        return (high >> bits, (low >> bits) | (high << (32 - bits))) if bits else (high, low)

    def streams(self) -> Streams:
        return self.root.child(*self.numbers(self.places()))


def _high_word(a: Words, b: int) -> Words:
    """Of the 64-bit product. `lax.mulhi` does not compile under `shard_map`."""
    (a_high, a_low), (b_high, b_low) = (a >> 16, a & 0xFFFF), map(jnp.uint32, divmod(b, 2**16))
    first = a_high * b_low + (a_low * b_low >> 16)
    second = a_low * b_high + (first & 0xFFFF)
    return a_high * b_high + (first >> 16) + (second >> 16)
