"""Walls and maxima in continuous time, from the Brownian bridge between two steps."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._base.validation import check_signature
from jaxll._linalg.basics import Scalar, Vector, first_of_the_least, safe_sqrt
from jaxll._model.walls import inverse
from jaxll._paths.functionals.base import Functional, Point
from jaxll._paths.walls.bridge import depth_of_a_touch, highest
from jaxll._paths.walls.thin import end_of_step

# Within a step the bridge ignores the drift's pull, which is fair up to one relaxation time.
_LONGEST_STEP = 1.0
# A path this many deviations of a step from a level has no say in crossing it.
_REACH = 3.0


class Passage(NamedTuple):
    """What a `Barrier` gives. Both are conditional on the steps, so average them as they are."""

    survival: Array
    """The probability that the path has touched no wall."""
    time: Array
    """The mean time from the start until it does, or until now."""


class _Bridge(NamedTuple):
    """A value at the end of the last step, the strength of its noise, and that step's length."""

    value: Array
    noise: Array
    length: Scalar

    def to(self, point: Point, value: Array, noise: Array, h: Scalar) -> tuple["_Bridge", Array]:
        """The next one, and the standard deviation that the step gives the value."""
        h = h if point.noisy_time is None else point.noisy_time
        deviation = safe_sqrt(h * self.noise) * safe_sqrt(noise)
        return _Bridge(value, noise, jnp.where(h > 0, h, self.length)), deviation

    def is_too_long(self, gap: Array, rate: Array) -> Array:
        is_near = abs(gap) < _REACH * safe_sqrt(self.length) * self.noise
        return (is_near & (self.length * rate > _LONGEST_STEP)).any()


class _Watch(NamedTuple):
    """What a `Barrier` keeps."""

    bridge: _Bridge
    passage: Passage
    x: Vector
    is_unresolved: Array
    """Whether a step has gone through a wall that was too thin for it."""


class Barrier(Functional):
    """Whether and when a path touches a wall, between the steps as well as at them.

    Between distances a and b, a step touches a wall with probability exp(−2ab/v), where v is the
    variance that it gives the distance. That has weak order 1, and is smooth in the parameters.
    Steps must be shorter than the relaxation time across the wall, or a warning says so.
    Gobet (2000), "Weak approximation of killed diffusion using Euler schemes".

    The tracked value has `.survival`, the probability that the path has touched no wall, and
    `.time`, the mean time from the start until it does or until now.

    Args:
        distance: `distance(t, x, args)`, positive inside, with an entry for each wall.

    Walls may move. Where no noise reaches a wall's distance, a crossing is seen only at the steps,
    and has no gradient.
    """

    weak_order: ClassVar[float] = 1
    distance: Callable[..., Any]

    def __init__(self, distance: Callable[..., Any]) -> None:
        check_signature("distance", distance, "t", "x", "args")
        self.distance = distance

    def begin(self, point: Point) -> PyTree:
        distance, noise = point.with_noise("distance", self.distance)
        survival = 1 - _touches(distance, distance, 0 * noise).max()
        bridge, passage = _Bridge(distance, noise, 0 * point.t), Passage(survival, 0 * survival)
        return _Watch(bridge, passage, point.x, jnp.bool(False))

    def advance(self, carry: PyTree, point: Point, h: Scalar) -> PyTree:
        def distances(t: Scalar, x: Vector) -> Array:
            found = point._replace(t=t, x=x).call("distance", self.distance)
            return jnp.asarray(found, x.dtype).ravel()

        last, (survival, time), x, is_unresolved = carry
        bridge, deviation = last.to(point, *point.with_noise("distance", self.distance), h)
        a, b = last.value.ravel(), bridge.value.ravel()
        end = end_of_step(distances, point.t - h, x, h, point.x - x)
        touches = jnp.where(end.is_through & (h > 0), 1, _touches(a, b, deviation.ravel()))
        if len(touches) > 1:
            touches *= _not_shared(touches, point.noise_directions("distance", self.distance))
        # A touch comes about where the line from a to −|b| does, which errs only at order h.
        early = abs(b) * inverse(abs(a) + abs(b))
        stays, lasts = (jnp.prod(1 - each) for each in (touches, touches * early))
        passage = Passage(survival * stays, time + h * survival * lasts)
        return _Watch(bridge, passage, point.x, is_unresolved | end.is_unresolved.any() & (h > 0))

    def read(self, carry: PyTree) -> Passage:
        return carry.passage

    def is_unresolved(self, carry: PyTree, point: Point) -> Array:
        rate, bridge = point.relaxation("distance", self.distance), carry.bridge
        is_too_long = bridge.is_too_long(bridge.value, rate) & (carry.passage.survival > 0)
        return is_too_long | carry.is_unresolved


def _not_shared(touches: Array, directions: Array) -> Array:
    """The share of each wall's touches that are not also those of the likeliest wall.

    It is 0 for a wall that is parallel to that one, and 1 for one whose noise is independent.
    """
    is_likeliest = first_of_the_least(-touches)
    correlations = directions @ jnp.where(is_likeliest[:, None], directions, 0).sum(axis=0)
    return jnp.where(is_likeliest | (correlations < 0), 1, jnp.maximum(1 - correlations, 0))


def is_too_long_for(point: Point, distance: Callable[..., Any], h: Scalar) -> Array:
    """Whether the point is near a wall, where a step of length h is too long for the bridge."""
    gap, noise = point.with_noise("distance", distance)
    return _Bridge(gap, noise, h).is_too_long(gap, point.relaxation("distance", distance))


def _touches(a: Array, b: Array, deviation: Array) -> Array:
    between = jnp.exp(-depth_of_a_touch(a, b, deviation))
    # The comparisons would hide a NaN.
    return jnp.where(jnp.isnan(b), jnp.nan, jnp.where((a > 0) & (b > 0), between, 1))


class Maximum(Functional):
    """The maximum of `value(t, x, args)` over continuous time, of weak order 1.

    Each step draws the maximum of the Brownian bridge between its ends. The entries of an array
    each take their own draw. Steps must be shorter than the value's relaxation time, or a warning
    says so.

    Args:
        value: `value(t, x, args)`, which gives an array.
    """

    weak_order: ClassVar[float] = 1
    value: Callable[..., Any]

    def __init__(self, value: Callable[..., Any]) -> None:
        check_signature("value", value, "t", "x", "args")
        self.value = value

    def begin(self, point: Point) -> PyTree:
        value, noise = point.with_noise("value", self.value)
        return _Bridge(value, noise, 0 * point.t), value

    def advance(self, carry: PyTree, point: Point, h: Scalar) -> PyTree:
        last, peak = carry
        bridge, deviation = last.to(point, *point.with_noise("value", self.value), h)
        a, b = last.value, bridge.value
        return bridge, jnp.maximum(peak, highest(a, b, deviation, point.exponentials(a.shape)))

    def read(self, carry: PyTree) -> Array:
        return carry[1]

    def is_unresolved(self, carry: PyTree, point: Point) -> Array:
        bridge, peak = carry
        return bridge.is_too_long(peak - bridge.value, point.relaxation("value", self.value))
