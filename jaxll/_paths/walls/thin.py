"""A wall that is thinner than a step, so that both of the step's ends can be inside.

If a distance's gradient has turned round between the ends, the distance is read at a point between
them. If it is negative there, the end's distance is taken from the tangent at the start. That is
exact for a slab, and any other shape gives a warning.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._compiler.analysis.dependence import polynomial_degree
from jaxll._linalg.basics import Scalar, Vector, diagonal
from jaxll._model.walls import inverse, lengths_and_directions

# A distance counts as straight if it leaves its tangent by less than this share of its fall.
_STRAIGHT = 0.05


class End(NamedTuple):
    """Of a step, for each wall."""

    distance: Array
    """Once the step is through a wall, this is from the side on which it began."""
    is_through: Array
    is_unresolved: Array
    """Whether it went through a wall whose place the tangent at the start does not give."""


def end_of_step(
    distances: Callable[[Scalar, Vector], Array], t: Scalar, x: Vector, h: Scalar, change: Vector
) -> End:
    """It looks at one point between the ends: where their tangents meet, or else half way."""

    def along(share: Scalar) -> Array:
        return distances(t + share * h, x + share * change)

    zero, one = jnp.zeros_like(h), jnp.ones_like(h)
    if polynomial_degree(lambda x, t: distances(t, x), x, t) <= 1:
        b = distances(t + h, x + change)
        return End(b, *[jnp.zeros(b.shape, bool)] * 2)

    (a, first), (b, last) = (jax.jvp(along, (share,), (one,)) for share in (zero, one))
    before, after = (
        lengths_and_directions(jax.jacrev(distances, 1)(*end))[1]
        for end in ((t, x), (t + h, x + change))
    )
    share = (a - b + last) * inverse(last - first)
    has_dip = (first < 0) & (last > 0) & (share > 0) & (share < 1)
    share = jnp.where(has_dip, share, 0.5)
    found, on_tangent = diagonal(jax.vmap(along)(share)), a + share * first
    is_straight = has_dip & (abs(found - on_tangent) <= _STRAIGHT * abs(first))
    rounding = 8 * jnp.finfo(x.dtype).eps * abs(first)
    is_through = jnp.where(is_straight, on_tangent, found) <= rounding
    # A step that only grazes a curved wall is left to the bridge.
    is_through &= ((before * after).sum(axis=1) <= 0) & (has_dip | (b > 0))
    distance = jnp.where(is_through, jnp.minimum(a + first, b), b)
    return End(distance, is_through, is_through & ~is_straight)
