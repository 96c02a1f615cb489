"""How the states of a chunk lie in memory, and how a function of one path is mapped over them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxll._jax.plain import is_on
from jaxll._random.noise import Draws
from jaxll._speed.batch_last import batch_last
from jaxll._speed.profiles import Profile
from jaxll._speed.unroll import unrolled

Parts = tuple[Array, ...]
"""A chunk's states: d arrays of shape (paths,) if unrolled, or else one array of them all."""


class Arrangement(NamedTuple):
    """By default, the plain one: an array of shape (paths, d) under `vmap`."""

    is_unrolled: bool = False
    path_axis: int = 0

    def split(self, x: Float[Array, "*paths d"]) -> Parts:
        if self.is_unrolled:
            return tuple(jnp.unstack(x, axis=-1))
        return (x.T if self.path_axis else x,)

    def join(self, parts: Parts) -> Float[Array, "*paths d"]:
        if self.is_unrolled:
            return jnp.stack(parts, axis=-1)
        return parts[0].T if self.path_axis else parts[0]

    def drawn(self, draws: Draws, width: int) -> Parts:
        """A step's noise, arranged as the states are."""
        return (
            tuple(map(draws, range(width)))
            if self.is_unrolled
            else self.split(draws(slice(None)).T)
        )

    def inward(self, tree: Any) -> Any:
        """Move the path axis from the front to its place."""
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, self.path_axis), tree)

    def outward(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, self.path_axis, 0), tree)

    def only(self, where: Array, tree: Any) -> Any:
        """Zero for the other paths."""
        select = jax.vmap(jnp.where, (0, self.path_axis, None), self.path_axis)
        return jax.tree.map(lambda leaf: select(where, leaf, 0), tree)

    def over_paths(
        self,
        fn: Callable[..., Any],
        times: tuple[Array, ...],
        *rest: Any,
        most_iterations: int | None = None,
    ) -> Any:
        """`fn(*times, *rest)` for each path. The times may be scalars that all paths share."""
        shared, own = ((), (*times, *rest)) if times[0].ndim else (times, rest)

        def one_path(*own: Any) -> Any:
            return fn(*shared, *own)

        if self.is_unrolled:
            return jax.vmap(unrolled(one_path, most_iterations=most_iterations))(*own)
        return (batch_last if self.path_axis else jax.vmap)(one_path)(*own)


def arrangement_for(profile: Profile, fuses_steps: bool = False) -> Arrangement:
    if is_on("unrolling") and (profile.prefers_scalars or (fuses_steps and profile.is_light)):
        return Arrangement(is_unrolled=True)
    return Arrangement(path_axis=-1 if is_on("batch last") and not profile.has_own_matrices else 0)
