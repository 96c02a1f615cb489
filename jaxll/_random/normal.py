"""Standard normal draws from random words, by the inverse distribution function."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32
from scipy.special import erfinv

from jaxll._random.bits import Words

_DEGREE = 14
_SHIFT = 2.0
_LARGEST_DEPTH = 21.5


@cache
def _polynomial() -> tuple[np.ndarray, float, float]:
    """Interpolate z / erf(z/√2), a smooth function of √(depth + shift)."""

    def ratio(root: np.ndarray) -> np.ndarray:
        centre = np.sqrt(-np.expm1(_SHIFT - root**2))
        return np.sqrt(2) * erfinv(centre) / centre

    domain = np.sqrt([_SHIFT, _SHIFT + _LARGEST_DEPTH])
    series = np.polynomial.Chebyshev.interpolate(ratio, _DEGREE, domain)
    offset, scale = series.mapparms()
    return np.polynomial.chebyshev.cheb2poly(series.coef), float(offset), float(scale)


def normal(words: Words) -> Float32[Array, "..."]:
    """The normal quantile of (word + ½)/2³², with an error under 2e-6, out to 6.3.

    Working from the nearer tail keeps all 32 bits there. `jax.random.normal` stops at 5.4 in
    float32, and is several times as slow in float64.
    """
    signed = words.astype(jnp.int32)
    is_upper = signed < 0
    tails = (jnp.where(is_upper, ~signed, signed).astype(jnp.float32) + 0.5) * 2.0**-31
    depth = -jnp.log(tails * (2 - tails))
    coefficients, offset, scale = _polynomial()
    argument = offset + scale * jnp.sqrt(depth + _SHIFT)
    ratio = jnp.zeros_like(argument)
    for coefficient in coefficients[::-1]:
        ratio = ratio * argument + float(coefficient)
    return jnp.where(is_upper, 1 - tails, tails - 1) * ratio
