"""Walls that act on a path."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._base.validation import check_signature
from jaxll._compiler.analysis.dependence import polynomial_degree
from jaxll._compiler.analysis.roots import with_safe_roots
from jaxll._compiler.quotients import reciprocal
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.layout import Layout


class Wall(eqx.Module):
    distance: Callable[..., Any]

    def __init__(self, distance: Callable[..., Any]) -> None:
        check_signature("distance", distance, "t", "x", "args")
        self.distance = distance


class Reflect(Wall):
    """A wall that pushes a path back along its normal, just enough to keep it inside.

    It moves the state and reverses nothing. For a mass that bounces, use `Reset`.

    Args:
        distance: `distance(t, x, args)`, positive inside, with an entry for each wall.

    These rules hold for `Absorb` and `Reset` too.

    - A wall may be curved or thin, and may move. Where two coincide, the one that absorbs or resets
      acts.
    - Halving the step at least halves a wall's error, or nearly so in an acute corner. Steps must
      be shorter than the time in which the drift pulls a path back from the wall, or a warning says
      so.
    - The drift and the noise must be defined a step beyond a wall. Beyond one that absorbs or
      resets, the drift may blow up.
    - A start beyond a wall is refused. A jump that lands beyond one is reflected, absorbed or reset
      at once.
    - If a `Barrier` or a `Maximum` watches a level that lies on a wall, its error falls only as the
      root of the step.
    - First derivatives pass through `Reflect`. The other two need `derivatives` with
      `method="differences"`.
    """


class Absorb(Wall):
    """A wall at which a path stops. It stays where it touched, and takes no more jumps.

    Args:
        distance: `distance(t, x, args)`, positive inside, with an entry for each wall.

    At a fixed wall, `distance <= 0` tells that a path has stopped. `Reflect` gives the rules that
    all walls share.
    """


class Reset(Wall):
    """A wall at whose touch x ← x + effect(t, x, args). The path then goes on from there.

    Args:
        distance: `distance(t, x, args)`, positive inside, with an entry for each wall.
        effect: `effect(t, x, args)`, shaped like `x`. It is given the time and state of the touch.
            It must move the path inside; or where no noise reaches the wall, turn it round.

    A path may be reset many times within one step. Where no noise reaches a wall's distance, the
    touch is located on a parabola through the step. A path fails if a reset lands on a noisy wall
    or beyond its wall, or after 1,000 resets in a step. `Reflect` gives the rules that all walls
    share.
    """

    effect: Callable[..., PyTree]

    def __init__(self, distance: Callable[..., Any], effect: Callable[..., PyTree]) -> None:
        super().__init__(distance)
        check_signature("effect", effect, "t", "x", "args")
        self.effect = effect


class Walls(NamedTuple):
    """A model's walls on flat vectors, with an entry for each that their distances have."""

    given: tuple[Wall, ...]
    call: Callable[..., Any]
    """`call(name, fn, t, x)` gives the user's `fn(t, x, args)`."""
    layout: Layout

    def _each(self, t: Scalar, x: Vector) -> list[Array]:
        # The distance from a centre is a root, whose slope at the centre itself must not be NaN.
        found = (
            with_safe_roots(partial(self.call, "distance", wall.distance))(t, x)
            for wall in self.given
        )
        return [as_distances(each, x.dtype) for each in found]

    def distances(self, t: Scalar, x: Vector) -> Array:
        return jnp.concatenate(self._each(t, x))

    def with_normals(self, t: Scalar, x: Vector) -> tuple[Array, Array]:
        """The distances, and a row for the gradient of each."""
        normals, distances = jax.jacrev(lambda y: (self.distances(t, y),) * 2, has_aux=True)(x)
        return distances, normals

    @property
    def _shapes(self) -> list[jax.ShapeDtypeStruct]:
        """Of a time and a state."""
        return [jax.ShapeDtypeStruct(each, self.layout.dtype) for each in ((), (self.layout.size,))]

    @property
    def are_flat(self) -> bool:
        return polynomial_degree(lambda x, t: self.distances(t, x), *self._shapes[::-1]) <= 1

    def owners(self) -> np.ndarray:
        """For each entry, its wall's place in `given`."""
        sizes = [each.size for each in jax.eval_shape(self._each, *self._shapes)]
        return np.repeat(np.arange(len(sizes)), sizes)

    def flags(self, kind: type[Wall]) -> np.ndarray:
        return np.array([isinstance(wall, kind) for wall in self.given])[self.owners()]

    def effect(self, t: Scalar, x: Vector, touched: Array) -> Vector:
        """The effect of the `Reset` that was touched, or 0 if none was."""
        total, owners = jnp.zeros_like(x), self.owners()
        for i, wall in enumerate(self.given):
            if isinstance(wall, Reset):
                effect = self.layout.flatten("effect", self.call("effect", wall.effect, t, x))
                total = jnp.where((touched & (owners == i)).any(), effect, total)
        return total


def as_distances(value: Any, dtype: Any) -> Array:
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(value)]
    if not leaves or any(leaf.dtype == bool or jnp.iscomplexobj(leaf) for leaf in leaves):
        raise TypeError(
            "`distance` must give real numbers that are positive inside, such as 1 - x, "
            "and not a condition such as x < 1."
        )
    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves])


def rounding_of(normals: Array, x: Vector) -> Array:
    """How far the rounding of x can move each distance."""
    return 4 * jnp.finfo(x.dtype).eps * (abs(normals) @ abs(x))


def inverse(x: Array) -> Array:
    """1/x, or 0 unless x is positive and far from both ends of its type's range."""
    least = jnp.finfo(x.dtype).tiny ** 0.9
    is_real = (x > least) & (x < 1 / least)
    return jnp.where(is_real, reciprocal(jnp.where(is_real, x, 1)), 0)


def lengths_and_directions(rows: Array) -> tuple[Array, Array]:
    """Split each row into its length and unit vector, without overflow. Zeros give zeros."""
    largest = lax.stop_gradient(abs(rows).max(axis=-1, keepdims=True))
    scaled = rows * inverse(largest)
    squares = (scaled**2).sum(axis=-1, keepdims=True)
    unit = lax.rsqrt(jnp.where(squares > 0, squares, 1))
    return (largest * (squares * unit))[..., 0], scaled * unit


def per_distance(normals: Array) -> Array:
    """The shortest move that adds 1 to each distance."""
    lengths, directions = lengths_and_directions(normals)
    return directions * inverse(lengths)[..., None]
