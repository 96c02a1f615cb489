"""The box that `lower` and `upper` give a state."""

from collections.abc import Iterator
from functools import reduce
from math import inf
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.tracers import PyTree, is_traced, numpy_for
from jaxll._base.validation import lists_as_arrays
from jaxll._compiler.quotients import reciprocal
from jaxll._linalg.basics import Vector

# A bound nearer than this share of a move would be left once in 10⁸ draws, which is too rare.
_NEAREST = 1e-4
# These are in units of rounding.
_OF_THE_STATE, _OF_THE_DISTANCE = 2, 64
# An approximate exponential may pass a bound by this share of a change that decays to it.
_SLIGHT = 1e-3


class Limit(eqx.Module):
    """`lower` or `upper`. Which entries are finite is static, so the others cost nothing."""

    values: PyTree
    finite: tuple[bytes, ...] = eqx.field(static=True, repr=False)
    """A flag for each entry of each leaf."""


def as_limit(name: str, given: Any) -> Limit | None:
    if given is None:
        return None
    values, none = lists_as_arrays(given), -inf if name == "lower" else inf
    leaves = jax.tree.leaves(values, is_leaf=lambda node: node is None)
    if not leaves or not all(eqx.is_array_like(x) and not jnp.iscomplexobj(x) for x in leaves):
        raise TypeError(
            f"`{name}` must be a real number or be shaped like the state, got {given!r}. Use "
            f"{none} for a component with no such bound."
        )
    known = [np.zeros(np.shape(x)) if is_traced(x) else np.asarray(x, float) for x in leaves]
    if any((np.isnan(each) | (each == -none)).any() for each in known):
        raise ValueError(f"`{name}` holds NaN or {-none}. Use {none} where there is no bound.")
    finite = tuple(np.isfinite(each).tobytes() for each in known)
    values = jax.tree.map(lambda leaf: leaf if is_traced(leaf) else np.array(leaf, float), values)
    return Limit(values, finite) if any(map(any, finite)) else None


class Side(NamedTuple):
    sign: int
    """1 for lower bounds, and −1 for upper ones."""
    level: Vector
    applies: np.ndarray

    def distance(self, x: Vector) -> Vector:
        """The distance from x to this bound, which is negative beyond it."""
        return x - self.level if self.sign > 0 else self.level - x

    def room(self, x: Vector) -> Vector:
        distance = self.distance(x)
        return jnp.where(distance < 0, 0, distance)


class Closeness(NamedTuple):
    """How near each component is to its bounds: x + ω g is inside for −1/low ≤ ω ≤ 1/high."""

    low: Vector
    high: Vector
    share: Vector
    """The share of g for which that holds. It is under 1 only on the very edge."""


class Bounds(NamedTuple):
    sides: tuple[Side, ...]

    def nearest(self, x: Vector) -> Vector:
        for side in self.sides:
            x = jnp.where(side.applies & (side.distance(x) < 0), side.level, x)
        return x

    def just_inside(self, x: Vector, multiple: int = 1, scale: Any = inf) -> Vector:
        """Move x off any bound by `multiple` times a length that is tiny beside `scale`."""
        info = jnp.finfo(x.dtype)
        # Any nearer, the higher derivatives of a root would overflow.
        least = jnp.minimum(info.tiny**0.25, _NEAREST * jnp.where(scale > 0, scale, inf))
        for side in self.sides:
            near = side.level + side.sign * multiple * (info.eps * abs(side.level) + least)
            x = jnp.where(side.applies & (side.distance(x) <= 0), near, x)
        return x

    @property
    def covers_all(self) -> bool:
        """Whether every component has a bound."""
        return bool(np.any([side.applies for side in self.sides], axis=0).all())

    def is_outside(self, x: Vector, change: Vector | float = 0.0) -> Array:
        """Whether x + change is beyond a bound by more than rounding."""
        slack = _slack(x, change)
        beyond = (side.applies & (side.distance(x + change) < -slack) for side in self.sides)
        return reduce(jnp.logical_or, beyond).any()

    def landed(self, x: Vector, change: Vector) -> Vector:
        """The change, which ends on a bound if it would end within rounding of it, or beyond."""
        eps = jnp.finfo(x.dtype).eps
        for side in self.sides:
            distance = side.distance(x)
            slack = eps * (_OF_THE_DISTANCE * abs(distance) + _OF_THE_STATE * abs(x))
            is_there = (distance + side.sign * change < slack) & (side.sign * change <= 0)
            change = jnp.where(side.applies & is_there, side.level - x, change)
        return change

    def overshoots(
        self, x: Vector, change: Vector, drift: Vector, rounding: Vector
    ) -> tuple[Array, Array]:
        """Whether the change passes a bound; and if it does, whether x's own drift leaves it.

        A change is no more certain than the drift, which has this `rounding`.
        """
        slack, passes, leaves = _slack(x, change), False, False
        doubt = rounding * reciprocal(jnp.maximum(abs(drift), rounding) + jnp.finfo(x.dtype).tiny)
        slack += jnp.where(doubt > 0, doubt, 0) * abs(change)
        for side in self.sides:
            distance = side.room(x)
            is_past = side.applies & (distance + side.sign * change < -slack)
            passes |= is_past.any()
            leaves |= (is_past & (distance <= 0) & (side.sign * drift < 0)).any()
        return passes, leaves  # type: ignore[return-value]

    def closeness(self, x: Vector, g: Vector) -> Closeness:
        low = high = jnp.zeros_like(x)
        share, least = jnp.ones_like(x), _NEAREST * abs(g)
        for side in self.sides:
            room = side.room(x)
            unit = reciprocal(jnp.maximum(room, least) + jnp.finfo(x.dtype).tiny)
            steps = side.sign * g * unit
            low = jnp.where(side.applies & (steps > low), steps, low)
            high = jnp.where(side.applies & (-steps > high), -steps, high)
            share = jnp.where(side.applies & (room < least), room * unit, share)
        return Closeness(low, high, share)

    def has_two_ends(self, separately: bool) -> bool:
        """Whether a line can meet a bound in both directions, or a component can on its own."""
        counts = sum(side.applies.astype(int) for side in self.sides)
        return bool((np.max if separately else np.sum)(counts) > 1)

    def room(self, x: Vector) -> Vector:
        """The distance to the nearer bound, which is infinite where there is none."""
        return reduce(
            jnp.minimum, (jnp.where(side.applies, side.room(x), inf) for side in self.sides)
        )

    def ratio(self, x: Vector, reference: Vector) -> Vector:
        """x's distance from the bound that is nearer to `reference`, over that of `reference`."""
        ratio = jnp.ones_like(x)
        for side, counts, inverse in self._nearer_sides(reference):
            ratio = jnp.where(counts, side.room(x) * inverse, ratio)
        return ratio

    def carried(self, x: Vector, source: Vector, target: Vector) -> Vector:
        """x under the linear map that takes `source` to `target`, and keeps the nearer bound."""
        image = target + (x - source)
        for side, counts, inverse in self._nearer_sides(source):
            image = jnp.where(
                counts, side.level + (x - side.level) * inverse * side.room(target), image
            )
        return image

    def _nearer_sides(self, x: Vector) -> Iterator[tuple[Side, Array, Vector]]:
        """Yield each side, a mask of where it is the nearer one, and 1 over its distance."""
        for side in self.sides:
            room = side.room(x)
            counts = (
                side.applies & (room <= self.room(x)) & (room > jnp.finfo(x.dtype).tiny ** 0.75)
            )
            yield side, counts, reciprocal(jnp.where(counts, room, 1))


def _slack(x: Vector, change: Vector | float) -> Vector:
    """The rounding to allow in each component, which does not depend on the others' sizes."""
    return _SLIGHT * jnp.abs(change) + 4 * jnp.finfo(x.dtype).eps * abs(x)


def bounds_for(state: PyTree, lower: Limit | None, upper: Limit | None) -> Bounds | None:
    """Flatten the bounds like the state. Outside a trace they stay in NumPy."""
    named = (("lower", 1, lower), ("upper", -1, upper))
    sides = [_side(name, sign, limit, state) for name, sign, limit in named if limit is not None]
    return Bounds(tuple(sides)) if sides else None


def _side(name: str, sign: int, limit: Limit, state: PyTree) -> Side:
    (values, given), (parts, structure) = jax.tree.flatten(limit.values), jax.tree.flatten(state)
    flags = [
        np.frombuffer(each, bool).reshape(np.shape(value))
        for each, value in zip(limit.finite, values, strict=True)
    ]
    xp, dtype, shapes = numpy_for(values), parts[0].dtype, [part.shape for part in parts]
    if jax.tree_util.treedef_is_leaf(given):
        values, flags, given = values * len(parts), flags * len(parts), structure
    elif isinstance(limit.values, tuple) and len(parts) == 1 and not any(map(np.ndim, values)):
        values, flags, given = [xp.stack(values)], [np.stack(flags)], structure
    pairs = zip(flags, shapes, strict=True)
    if str(given) != str(structure) or any(each.shape not in ((), shape) for each, shape in pairs):
        raise ValueError(
            f"`{name}` has shape {jax.tree.map(np.shape, limit.values)}, but the state has shape "
            f"{jax.tree.map(np.shape, state)}. Give one number, or a value for each component."
        )

    def flat(xp: Any, leaves: list[Any]) -> Any:
        return xp.concatenate([each.ravel() for each in map(xp.broadcast_to, leaves, shapes)])

    # A traced bound may be infinite after all, and arithmetic on it must stay finite.
    farthest = float(np.finfo(dtype).max) ** 0.5
    level = xp.clip(flat(xp, values).astype(dtype), -farthest, farthest)
    return Side(sign, level, flat(np, flags))


def check_start(name: str, state: PyTree, lower: Limit | None, upper: Limit | None) -> None:
    """Refuse a state outside the bounds, unless it or they are traced."""
    bounds = None if is_traced((state, lower, upper)) else bounds_for(state, lower, upper)
    for side in bounds.sides if bounds else ():
        x = np.concatenate([np.ravel(np.asarray(leaf)) for leaf in jax.tree.leaves(state)])
        for i in np.flatnonzero(side.applies & (side.distance(x) < 0)):  # type: ignore[arg-type]
            place = "below `lower`" if side.sign > 0 else "above `upper`"
            raise ValueError(
                f"Component {i} of `{name}` is {x[i]:g}, which is {place} = {side.level[i]:g}. "
                "Start within the bounds, or widen them."
            )
