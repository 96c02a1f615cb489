"""Standard normal draws from random words, in float32 and with no library call.

Box and Muller (1958), "A note on the generation of random normal deviates".
"""

from collections.abc import Callable
from functools import cache
from math import log, pi, sqrt

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float32
from scipy.special import erfinv, exprel

from jaxll._base.arithmetic import exponent_and_mantissa, polynomial
from jaxll._compiler.cpu.together import together
from jaxll._random.bits import Streams, Words

Normals = Float32[Array, "..."]

_QUANTILE_DEGREE = 14
_SHIFT = 2.0
_LARGEST_DEPTH = 21.5


def _interpolant(fn: Callable[..., np.ndarray], degree: int, *domain: float) -> np.ndarray:
    series = np.polynomial.Chebyshev.interpolate(fn, degree, domain)
    return series.convert(kind=np.polynomial.Polynomial).coef


_LOG_OVER_EXCESS = _interpolant(lambda m: 1 / exprel(np.log1p(m)), 8, sqrt(0.5) - 1, sqrt(2) - 1)
_SINE_OVER_TURN = _interpolant(lambda square: pi / 2 * np.sinc(np.sqrt(square) / 2), 4, 0, 1)
_COSINE = _interpolant(lambda square: np.cos(pi / 2 * np.sqrt(square)), 4, 0, 1)


def _log(x: Normals) -> Normals:
    """For a positive, normal number: its exponent, and a polynomial between √½ and √2."""
    exponent, mantissa = exponent_and_mantissa(x)
    excess = mantissa - 1
    return exponent * log(2) + excess * polynomial(_LOG_OVER_EXCESS, excess)


def exponential(words: Words) -> Float32[Array, "..."]:
    """−log U, from all but the last bit of each word."""
    return -_log(((words >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31)


def normal_pair(first: Words, second: Words) -> tuple[Normals, Normals]:
    """Two independent draws by Box and Muller's method, each within 2e-6, out to 6.6.

    The first word gives the radius and a half plane, and the second the angle within it.
    """
    radius = jnp.sqrt(2 * exponential(first))
    # Without the sum, XLA may take the factor out of each power of one number, which overflows.
    turn = second.astype(jnp.int32).astype(jnp.float32) * 2.0**-31 + 2.0**-32
    square = turn * turn
    return (
        radius * (turn * polynomial(_SINE_OVER_TURN, square)),
        jnp.where(first & 1 == 1, -radius, radius) * polynomial(_COSINE, square),
    )


def normals(streams: Streams, counter: ArrayLike, width: int) -> Float32[Array, "width paths"]:
    pair = normal_pair(*together(streams.rows(counter, -(-width // 2))))
    return jnp.concatenate(together(pair))[:width] if width > 1 else pair[0]


@cache
def _quantile_polynomial() -> tuple[np.ndarray, float, float]:
    """Interpolate z / erf(z/√2), a smooth function of √(depth + shift)."""

    def ratio(root: np.ndarray) -> np.ndarray:
        centre = np.sqrt(-np.expm1(_SHIFT - root**2))
        return np.sqrt(2) * erfinv(centre) / centre

    domain = np.sqrt([_SHIFT, _SHIFT + _LARGEST_DEPTH])
    series = np.polynomial.Chebyshev.interpolate(ratio, _QUANTILE_DEGREE, domain)
    offset, scale = series.mapparms()
    return np.polynomial.chebyshev.cheb2poly(series.coef), float(offset), float(scale)


def normal(words: Words) -> Normals:
    """The normal quantile of (word + ½)/2³², with an error under 2e-6, out to 6.3.

    Working from the nearer tail keeps all 32 bits there. `jax.random.normal` stops at 5.4 in
    float32, and is several times as slow in float64.
    """
    signed = words.astype(jnp.int32)
    is_upper = signed < 0
    tails = (jnp.where(is_upper, ~signed, signed).astype(jnp.float32) + 0.5) * 2.0**-31
    depth = -_log(tails * (2 - tails))
    coefficients, offset, scale = _quantile_polynomial()
    ratio = polynomial(coefficients, offset + scale * jnp.sqrt(depth + _SHIFT))
    return jnp.where(is_upper, 1 - tails, tails - 1) * ratio
