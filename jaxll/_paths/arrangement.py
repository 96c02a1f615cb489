"""How a chunk of paths lies in memory, and how a function of one path is mapped over it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxll._compiler.cpu.batch_last import batch_last
from jaxll._compiler.cpu.together import together
from jaxll._compiler.cpu.unroll import unrolled
from jaxll._compiler.plain import is_on
from jaxll._paths.advance import StepDraws, Stepper
from jaxll._paths.state import PathState
from jaxll._random.noise import Draws
from jaxll._schemes.profiles import Profile

Parts = tuple[Array, ...]
"""A chunk's vectors: d arrays of shape (paths,) if unrolled, or else one array of them all."""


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
        if self.is_unrolled:
            return tuple(map(draws, range(width)))
        return self.split(draws(slice(None)).T)

    def arranged(self, paths: PathState) -> PathState:
        """From the plain form, which has the path axis first."""
        moved = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, self.path_axis), paths)
        return _with_vectors(moved, self.split, paths)

    def plain(self, paths: PathState) -> PathState:
        moved = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, self.path_axis, 0), paths)
        return _with_vectors(moved, self.join, paths)

    def mapped(
        self, fn: Callable[..., Any], paths: PathState, *inputs: Any, squarings: int | None = None
    ) -> tuple[PathState, Any]:
        """`fn(state, *inputs)`, which gives a state and something more, in one pass over the chunk.

        Each array among the inputs has an entry for each path, or is a scalar that they share.
        With `squarings`, no exponential takes more, and the second result is paired with whether
        each path needed more.
        """
        own, shared = eqx.partition(inputs, lambda leaf: jnp.ndim(leaf) > 0)

        def one_path(state: PathState, own: Any) -> Any:
            after, more = fn(_with_vectors(state, self.join, state), *eqx.combine(own, shared))
            after = _with_vectors(after, self.split, after)
            # What has not changed need not be written again.
            return jax.tree.map(lambda new, old: None if new is old else new, after, state), more

        if not self.is_unrolled:
            found = together((batch_last if self.path_axis else jax.vmap)(one_path)(paths, own))
        else:
            found = jax.vmap(unrolled(one_path, most_iterations=squarings))(paths, own)
        if squarings is not None:
            (changed, more), is_short = found
            found = changed, (more, is_short.astype(jnp.int8))
        changed, more = found
        return eqx.combine(changed, paths), more

    def advanced(
        self, stepper: Stepper, paths: PathState, t: Array, h: Array, draws: StepDraws
    ) -> PathState:
        """`advance` for every path."""

        def one_path(state: PathState, t: Array, h: Array, draws: StepDraws) -> Any:
            return stepper.advance(state, t, h, draws._replace(xi=self.join(draws.xi)))[0], None

        return self.mapped(one_path, paths, t, h, draws)[0]


def _with_vectors(state: PathState, fn: Callable[[Any], Any], source: PathState) -> PathState:
    return state._replace(x=fn(source.x), lost=None if source.lost is None else fn(source.lost))


def arrangement_for(profile: Profile, fuses_steps: bool = False) -> Arrangement:
    if is_on("unrolling") and (profile.prefers_scalars or (fuses_steps and profile.is_light)):
        return Arrangement(is_unrolled=True)
    return Arrangement(path_axis=-1 if is_on("batch last") and not profile.has_own_matrices else 0)
