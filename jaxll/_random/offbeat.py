"""The same Brownian paths, on a grid of one step more."""

from functools import partial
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

        def head_and_tail(cell: Array, whole: Array) -> tuple[Array, Array]:
            share = jnp.maximum(steps - 1 - cell, 0).astype(dtype).reshape(1, -1) / count
            head = share * whole + jnp.sqrt(share * (1 - share)) * bridges.draws_at(cell)(
                everything
            )
            return head, whole - head

        def joined(k: Array, earlier: Array, whole: Array) -> tuple[Array, Array]:
            """Step k's draws, from the earlier cell's tail; and this cell's tail."""
            head, tail = head_and_tail(k, whole)
            scale = jnp.where(k < steps, jnp.sqrt(count / (count - 1)), 1).reshape(1, -1)
            return scale * (earlier + head), tail

        def next_draws(k: Array, block: Block) -> tuple[Draws, Block]:
            whole, inner = cells.next_draws(k, block[1:])
            draws, tail = lax.cond(
                is_odd, partial(joined, k), lambda a, b: (b, a), block[0], whole(everything)
            )
            return draws.__getitem__, (tail, *inner)

        def draws_at(k: Array) -> Draws:
            whole, before = cells.draws_at(k)(everything), jnp.maximum(k - 1, 0)

            def shifted() -> Array:
                tail = head_and_tail(before, cells.draws_at(before)(everything))[1]
                return joined(k, jnp.where(k.reshape(1, -1) > 0, tail, 0), whole)[0]

            return lax.cond(is_odd, shifted, lambda: whole).__getitem__

        return Source((jnp.zeros((width, chunk.size), dtype), *cells.block), next_draws, draws_at)
