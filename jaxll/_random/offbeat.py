"""The same Brownian paths, on a grid of one step more."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._random.bits import SCRAMBLING
from jaxll._random.chunk import Chunk
from jaxll._random.noise import Block, Draws, Gaussian, Noise, Source


class Offbeat(Noise):
    """A Gaussian `noise` itself for an even number n of steps, and its paths again for n + 1.

    The two grids share no inner time, yet their runs stay coupled. Each of the n cells holds one
    of the new times, where the Brownian bridge splits its increment into a head and a tail.
    """

    noise: Noise

    @property
    def replicates(self) -> int:
        return self.noise.replicates

    def source(self, chunk: Chunk, width: int, dtype: np.dtype, steps: Any) -> Source:
        is_odd = steps % 2 == 1
        cells = self.noise.source(chunk, width, dtype, steps - steps % 2)
        bridges = Gaussian().from_streams(chunk.streams().child(2, SCRAMBLING), width, dtype)
        everything, count = slice(None), jnp.asarray(steps, dtype)

        def share_of(k: Array) -> Array:
            """Of cell k, before its new time."""
            share = jnp.maximum(steps - 1 - k, 0).astype(dtype) / count
            return jnp.where(is_odd, share, 1).reshape(1, -1)

        def bridge_and_tail(k: Array, whole: Array) -> tuple[Array, Array]:
            share = share_of(k)
            bridge = jnp.sqrt(share * (1 - share)) * bridges.draws_at(k)(everything)
            return bridge, (1 - share) * whole - bridge

        def joined(k: Array, whole: Draws, rest: Array) -> Draws:
            """`rest` is the earlier cell's tail, plus this cell's bridge."""
            scale = jnp.where(is_odd & (k < steps), jnp.sqrt(count / (count - 1)), 1).reshape(1, -1)
            return (scale * (share_of(k) * whole(everything) + rest)).__getitem__

        def next_draws(k: Array, block: Block) -> tuple[Draws, Block]:
            whole, inner = cells.next_draws(k, block[2:])

            def shifted() -> Block:
                bridge, tail = bridge_and_tail(k, whole(everything))
                return block[1] + bridge, tail

            rest, tail = lax.cond(is_odd, shifted, lambda: block[:2])
            return joined(k, whole, rest), (rest, tail, *inner)

        def draws_at(k: Array) -> Draws:
            whole, before = cells.draws_at(k), jnp.maximum(k - 1, 0)

            def shifted() -> Array:
                tail = bridge_and_tail(before, cells.draws_at(before)(everything))[1]
                return jnp.where(k.reshape(1, -1) > 0, tail, 0) + bridge_and_tail(k, zeros)[0]

            return joined(k, whole, lax.cond(is_odd, shifted, lambda: zeros))

        zeros = jnp.zeros((width, chunk.size), dtype)
        return Source((zeros, zeros, *cells.block), next_draws, draws_at)
