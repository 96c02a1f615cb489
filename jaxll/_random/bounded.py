"""A draw with mean 0 and variance 1 that stays in an interval, as a function of a normal draw.

With one end, this is the quadratic-exponential law of Andersen (2008), "Simple and efficient
simulation of the Heston stochastic volatility model". A second end bends its parabola into a sine,
and its exponential tail into a beta law.
"""

from math import factorial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.arithmetic import polynomial
from jaxll._linalg.basics import positive_sqrt

# Both forms exist over this range of `crowding`. Blending them keeps a path continuous in its
# parameters. It keeps the mean, and all but 0.3% of the variance.
_BLEND = (1.0, 1.3)
_SINC = np.array([(-1) ** k / factorial(2 * k + 1) for k in range(11)])
_COSINE = np.array([(-1) ** k / factorial(2 * k) for k in range(12)])
_ARTANH_OVER_ARGUMENT = 1 / np.arange(1, 24, 2)


def crowding(low: Array, high: Array) -> Array:
    """It passes 1 where the law has an atom on the nearer end."""
    near, far = jnp.maximum(low, high), jnp.minimum(low, high)
    return near * (near + 2 * far)


def reach(near: Array, far: Array) -> Array:
    """How far a draw can go towards the end at 1/near, for a normal draw of up to 7."""
    return jnp.reciprocal(jnp.maximum(near, jnp.reciprocal(7 + 16 * far)))


def bounded_draw(xi: Array, low: Array, high: Array, has_two_ends: bool) -> Array:
    """Between −1/low and 1/high, where low × high < 1. Without two ends, one of those is 0.

    Far from both it is ξ, with a skewness of 1.5 (low − high).
    """
    sign = jnp.where(low >= high, 1, -1).astype(xi.dtype)
    share = jnp.clip((crowding(low, high) - _BLEND[0]) * (1 / (_BLEND[1] - _BLEND[0])), 0, 1)
    near, far = jnp.maximum(low, high), jnp.minimum(low, high)

    def ends(is_used: Array, otherwise: float) -> tuple[Array, Array | None]:
        second = jnp.where(is_used, far, 0) if has_two_ends else None
        return jnp.where(is_used, near, otherwise), second

    smooth = _quadratic(sign * xi, *ends(share < 1, 0))
    with_atom = _exponential(sign * xi, *ends(share > 0, 1))
    return sign * ((1 - share) * smooth + share * with_atom)


def _quadratic(xi: Array, near: Array, far: Array | None) -> Array:
    """The interval's middle plus its half width times cos(φ + τξ), in a form that allows τ = 0."""
    total = near if far is None else near + far
    w = 2 * jnp.reciprocal(1 + positive_sqrt(1 - total**2 / 2))
    slope = positive_sqrt(w * (1 - w * total**2 / 4))
    if far is None:
        return slope * xi + near * w / 4 * (xi**2 - 1)

    # This is 1 − exp(−τ²). The series gives τ² over it.
    e = near * far * w
    inverse = jnp.reciprocal(2 - e)
    stretch = 2 * inverse * polynomial(_ARTANH_OVER_ARGUMENT, (e * inverse) ** 2)
    half_angle_squared, growth = e * stretch * xi**2 / 4, lax.rsqrt(1 - e)
    chord = positive_sqrt(stretch) * xi * polynomial(_SINC, half_angle_squared)
    even = (near - far) * w / 2 * (chord**2 / 2 - jnp.reciprocal(1 + (1 - e) * growth))
    return growth * (slope * chord * polynomial(_COSINE, half_angle_squared) + even)


def _exponential(xi: Array, near: Array, far: Array | None) -> Array:
    """An atom on the near end, and beyond it a tail that falls to the far one."""
    mean = jnp.reciprocal(near)
    scale = (near + mean) / 2
    inverse_width = 0 if far is None else near * far * jnp.reciprocal(near + far)
    chance = mean * (jnp.reciprocal(scale) - inverse_width)
    # A normal draw has only float32's accuracy.
    beyond = (lax.erfc(xi.astype(jnp.float32) * 0.5**0.5) / 2).astype(xi.dtype)
    tail = scale * jnp.log(jnp.maximum(chance * jnp.reciprocal(beyond + 1e-30), 1))
    if far is None:
        return tail - mean
    tail *= jnp.reciprocal(1 - 2 * scale * inverse_width)
    return tail * _saturation(tail * inverse_width) - mean


def _saturation(y: Array) -> Array:
    """(1 − exp(−y))/y."""
    is_small = y < 0.1
    large = jnp.where(is_small, 1, y)
    series = polynomial([(-1) ** k / factorial(k + 1) for k in range(8)], y)
    return jnp.where(is_small, series, (1 - jnp.exp(-large)) * jnp.reciprocal(large))
