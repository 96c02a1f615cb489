"""A step of dx = G(x) dW alone, of weak order 2, one column of G after another.

Each column is an equation with one Brownian motion, and takes three values of that column. The
columns go forwards or backwards at random, which stands for the Lévy areas. Ninomiya and Victoir
(2008), "Weak approximation of stochastic differential equations and application to derivative
pricing".

Diagonal noise needs the random order too, unless each entry depends only on its own component.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._compiler.loop import checkpoints_for, repeat
from jaxll._compiler.quotients import reciprocal
from jaxll._linalg.basics import Columns, Vector, positive_sqrt, safe_sqrt
from jaxll._model.bounds import Bounds, Closeness
from jaxll._random.bounded import bounded_draw, crowding, reach

Column = Callable[[Vector], Vector]

MOST_WRITTEN_OUT = 6
# A law on an interval cannot have more than all of the variance that its two ends allow.
_FULLEST = 0.9
# Half way to a bound, noise that vanishes there has fallen below this share.
_UNDIMINISHED = 0.97
# Closer than this, rounding decides whether a flow's source is empty.
_ON_THE_EDGE = 5e3


class Diffused(NamedTuple):
    change: Vector
    is_blocked: Array
    """Whether a bound stopped noise that does not vanish there."""


class Field(NamedTuple):
    """The noise of a step: its columns at x are `mixed` of those of `scale(x)`."""

    scale: Callable[[Vector], Vector | Columns]
    is_separable: bool = False
    """Whether it is diagonal, and each entry needs only its own component."""
    mixed: Column = lambda column: column


def diffused(
    field: Field, bounds: Bounds | None, x: Vector, xi: Array, is_backward: Array | bool = False
) -> Diffused:
    """With a standard normal draw in `xi` for each column."""
    if field.is_separable:
        return _along(field.scale, bounds, x, xi, separately=True)

    def stage(j: Array | int, so_far: Diffused) -> Diffused:
        def own(pick: Callable[[Array | int], Array]) -> Array:
            return jnp.where(is_backward, pick(len(xi) - 1 - j), pick(j))

        def column(y: Vector) -> Vector:
            scale = field.scale(y)
            return field.mixed(own(lambda k: _column(scale, k)))

        move = _along(column, bounds, x + so_far.change, own(xi.__getitem__), separately=False)
        change = so_far.change + move.change
        change = change if bounds is None else bounds.landed(x, change)
        return Diffused(change, so_far.is_blocked | move.is_blocked)

    result = Diffused(jnp.zeros_like(x), jnp.bool(False))
    if len(xi) > MOST_WRITTEN_OUT:
        return repeat(stage, len(xi), result, checkpoints_for(len(xi)))
    for j in range(len(xi)):
        result = stage(j, result)
    return result


def correlated(root: Columns, bounds: Bounds | None, mean: Vector, xi: Array) -> Vector:
    """`root` ξ; or within bounds, a draw with about its covariance.

    There a column's variance follows the room that the earlier ones have left its own component.
    """
    if bounds is None:
        return root @ xi

    def scale(x: Vector) -> Columns:
        return root * safe_sqrt(bounds.ratio(x, mean))[None]

    return diffused(Field(scale), bounds, mean, xi).change


def _column(scale: Vector | Columns, j: Array | int) -> Vector:
    entries = lax.dynamic_index_in_dim(scale, j, scale.ndim - 1, keepdims=False)
    return entries if scale.ndim == 2 else jnp.where(jnp.arange(len(scale)) == j, entries, 0)


class Probes(NamedTuple):
    """The points −back and +ahead, whose law of mean 0 has the variance back × ahead."""

    back: Array | float = 1.0
    ahead: Array | float = 1.0

    @staticmethod
    def within(low: Array, high: Array) -> "Probes":
        """At most half way to −1/low and 1/high, and with a variance of 1 if those allow it."""
        behind, before = (
            jnp.maximum(2 * near, jnp.reciprocal(jnp.maximum(2 * far, 1)))
            for near, far in ((low, high), (high, low))
        )
        return Probes(jnp.reciprocal(behind), jnp.reciprocal(before))

    @property
    def _inverse_span(self) -> Array:
        return jnp.reciprocal(self.back + self.ahead)

    @property
    def chances(self) -> tuple[Array, Array]:
        return self.ahead * self._inverse_span, self.back * self._inverse_span

    def slope(self, behind: Array, before: Array) -> Array:
        return (before - behind) * self._inverse_span

    def bend(self, behind: Array, here: Array | float, before: Array) -> Array:
        """Half of the second derivative."""
        first, second = self.chances
        rise = first * (behind - here) + second * (before - here)
        return rise * jnp.reciprocal(self.back * self.ahead)


def _along(
    column: Column, bounds: Bounds | None, x: Vector, xi: Array, separately: bool
) -> Diffused:
    """For one column g, the move (g + g″/4) ξ + g′ (ξ² − 1)/2, with derivatives along g itself.

    Kloeden and Platen (1992), "Numerical Solution of Stochastic Differential Equations", 15.1.
    """
    g = column(x)
    if bounds is not None:
        return _Bounded(bounds, x, separately).along(column, g, xi)
    one = jnp.ones((), x.dtype)
    linear, square = _coefficients(Probes(one, one), column(x - g), g, column(x + g))
    return Diffused((g + linear) * xi + square * (xi**2 - 1), jnp.bool(False))


def _coefficients(probes: Probes, behind: Vector, g: Vector, before: Vector) -> tuple[Vector, ...]:
    """g″/4 and g′/2."""
    return probes.bend(behind, g, before) / 2, probes.slope(behind, before) / 2


class _Bounded(NamedTuple):
    """The same move within bounds.

    Along the line x + s g, write the column as r(s) e(s), where the number r vanishes at the
    bounds as a square root does. Then ds = r dW stays inside, and its step ω takes the place of ξ.
    What is left, e, is smooth, and adds its own small terms as far as there is room for them.
    """

    bounds: Bounds
    x: Vector
    separately: bool

    def _largest(self, values: Vector) -> Array:
        return values if self.separately else values.max()

    def _total(self, values: Vector) -> Array:
        return values if self.separately else values.sum()

    def along(self, column: Column, g: Vector, xi: Array) -> Diffused:
        each, has_two_ends = self.bounds.closeness(self.x, g), self._has_two_ends
        low = self._largest(each.low)
        high = self._largest(each.high)
        share = self._least(each.share)
        probes, whole, g = Probes.within(low, high), g, share * g
        values = [column(self.x + s * g) for s in (-probes.back, probes.ahead)]

        # Near a bound, r is the noise of the nearest component, whose atom is then on the bound.
        weights = jnp.where(jnp.maximum(each.low, each.high) >= jnp.maximum(low, high), whole, 0)
        size = reciprocal(self._total(abs(weights)) + jnp.finfo(g.dtype).tiny)
        measured = [self._total(jnp.sign(weights) * value) * size for value in values]
        nearness = jnp.clip(2 * crowding(low, high) - 1, 0, 1)
        r = [
            (1 - nearness) * positive_sqrt((1 + low * s) * (1 - high * s))
            + nearness * jnp.maximum(found, 0.05)
            for s, found in zip((-probes.back, probes.ahead), measured, strict=True)
        ]
        variance = _mean_growth(probes.bend(r[0] ** 2, 1, r[1] ** 2))
        if has_two_ends:
            variance = jnp.minimum(variance, _FULLEST * jnp.reciprocal(low * high + 1e-6))
        spread = positive_sqrt(variance)
        omega = spread * bounded_draw(xi, spread * low, spread * high, has_two_ends)

        behind, before = (share * e * jnp.reciprocal(own) for e, own in zip(values, r, strict=True))
        linear, square = _coefficients(probes, behind, g, before)

        def rest(u: Array, v: Array) -> Vector:
            """For u = v = ω, the terms in e″ and in ∫ ω dω. It is linear in each of the two."""
            middle = (u + v) / 2
            return linear * middle + square * (u * v - variance * (1 + (low - high) / 2 * middle))

        allowed = self._room_for(rest, g, -reach(low, high), reach(high, low))
        is_undiminished = jnp.where(low > high, measured[0], measured[1]) > _UNDIMINISHED
        is_blocked = is_undiminished & (jnp.maximum(low, high) > 1)
        if has_two_ends and not self.separately:
            is_on_edge = (jnp.minimum(low, high) > 0) & (jnp.maximum(low, high) > _ON_THE_EDGE)
            is_blocked &= ~(is_on_edge | self._is_a_flow(column, whole, each, weights))
        return Diffused(g * omega + allowed * rest(omega, omega), is_blocked.any())

    def _is_a_flow(self, column: Column, g: Vector, each: Closeness, nearest: Vector) -> Array:
        """Whether the column draws on another component, and stops when that one is empty.

        Such a flow, run backwards, takes no more than the nearest component holds.
        """
        is_behind = each.low.max() > each.high.max()
        far = jnp.where(nearest == 0, jnp.where(is_behind, each.high, each.low), 0).max()
        length = reciprocal(jnp.where(far > 0, far, 1))
        # Just past the bound the column is read on it, however the sum is rounded.
        left = column(self.x + 1.01 * jnp.where(is_behind, length, -length) * g)
        return (far > 0) & (abs(jnp.sign(nearest) * left).sum() < abs(nearest).sum() / 2)

    @property
    def _has_two_ends(self) -> bool:
        return self.bounds.has_two_ends(self.separately)

    def _least(self, values: Vector) -> Array:
        return values if self.separately else values.min()

    def _room_for(
        self, rest: Callable[[Array, Array], Vector], g: Vector, first: Array, last: Array
    ) -> Array:
        """The share of `rest` that stays inside for every ω. So its mean stays 0.

        A parabola lies within the triangle of its three Bézier points.
        """
        info, share = jnp.finfo(g.dtype), jnp.ones_like(g)
        for u, v in ((first, first), (first, last), (last, last)):
            for side in self.bounds.sides:
                room = side.room(self.x)
                left = jnp.maximum(room + side.sign * g * (u + v) / 2, 16 * info.eps * room)
                left, needed = left + info.tiny, -side.sign * rest(u, v)
                own = left * reciprocal(jnp.maximum(needed, left))
                share = jnp.where(side.applies & (needed > left) & (own < share), own, share)
        return self._least(share)


def _mean_growth(z: Array) -> Array:
    """About (eᶻ − 1)/z: the variance of a step whose squared noise bends by z."""
    rise, fall = jnp.maximum(z, 0), jnp.maximum(-z, 0)
    return (1 + rise / 2 + rise**2 / 6) * (1 + fall / 2) * jnp.reciprocal(1 + fall + fall**2 / 2)
