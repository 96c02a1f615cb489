"""The same Brownian paths, on a grid of one step more."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._random.bits import SCRAMBLING
from jaxll._random.chunk import Chunk
from jaxll._random.noise import Block, Draws, Gaussian, Noise, Source, all_at_once


class Staggered(Noise):
    """A Gaussian `noise` itself for an even number n of steps, and its paths again for n + 1.

    The two grids share no inner time, yet their runs stay coupled. Each of the n cells holds one
    of the new times, where the Brownian bridge splits its increment into a head and a tail.
    """

    noise: Noise
    blocks: int = eqx.field(static=True)
    """The steps are shared equally among these, and n counts those of one."""

    @property
    def replicates(self) -> int:
        return self.noise.replicates

    def source(self, chunk: Chunk, width: int, dtype: np.dtype, steps: Any) -> Source:
        each = steps // self.blocks
        is_odd, odd = each % 2 == 1, each % 2
        cells = self.noise.source(chunk, width, dtype, steps - odd * self.blocks)
        bridges = Gaussian().from_streams(chunk.streams().child(2, SCRAMBLING), width, dtype)
        everything, count = slice(None), jnp.asarray(each, dtype)

        def cell_of(k: Array) -> Array:
            return k - odd * jnp.minimum(k // each, self.blocks)

        def if_shifted(k: Array, value: Array, otherwise: float) -> Array:
            """Draws beyond the grid's steps belong to jumps, and stay as they are."""
            return jnp.where((is_odd & (k < steps)).reshape(1, -1), value, otherwise)

        def share_of(k: Array) -> Array:
            """Of step k's cell, before its new time."""
            return if_shifted(k, (each - 1 - k % each).astype(dtype).reshape(1, -1) / count, 1)

        def carried(k: Array, tail: Array) -> Array:
            return if_shifted(k, jnp.where(k.reshape(1, -1) % each > 0, tail, 0), 0)

        def bridge_and_tail(k: Array, whole: Array) -> tuple[Array, Array]:
            share = share_of(k)
            bridge = jnp.sqrt(share * (1 - share)) * bridges.draws_at(k)(everything)
            return bridge, (1 - share) * whole - bridge

        def joined(k: Array, whole: Draws, rest: Array) -> Draws:
            """`rest` is the earlier cell's tail, plus this cell's bridge."""
            scale = if_shifted(k, jnp.sqrt(count / (count - 1)), 1)
            return (scale * (share_of(k) * whole(everything) + rest)).__getitem__

        def next_draws(k: Array, block: Block) -> tuple[Draws, Block]:
            whole, inner = cells.next_draws(cell_of(k), block[2:])

            def shifted() -> Block:
                bridge, tail = bridge_and_tail(k, whole(everything))
                return carried(k, block[1]) + bridge, tail

            rest, tail = lax.cond(is_odd, shifted, lambda: block[:2])
            return joined(k, whole, rest), (rest, tail, *inner)

        def draws_at(k: Array) -> Draws:
            whole, before = cells.draws_at(cell_of(k)), jnp.maximum(k - 1, 0)

            def shifted() -> Array:
                tail = bridge_and_tail(before, cells.draws_at(cell_of(before))(everything))[1]
                return carried(k, tail) + bridge_and_tail(k, zeros)[0]

            return joined(k, whole, lax.cond(is_odd, shifted, lambda: zeros))

        zeros = jnp.zeros((width, chunk.size), dtype)
        return Source((zeros, zeros, *cells.block), next_draws, draws_at, all_at_once(draws_at))
