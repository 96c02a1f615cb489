"""Quotients, roots and elementary functions from sums and products, to within rounding.

XLA counts its own as costly, so each would end a loop over the paths. These stay in the loop. They
give the same zeros, infinities and NaNs, and serve only where no derivative is still to be taken.
"""

from collections.abc import Callable
from functools import cache
from math import factorial, log, sqrt
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from scipy.special import erfcx

from jaxll._base.arithmetic import exponent_and_mantissa, polynomial
from jaxll._compiler.cpu.reciprocals import reciprocal_p, reciprocal_root_p
from jaxll._compiler.interpreter import has_real_result
from jaxll._compiler.quotients import quotient

# The first part has so few bits that its product with any exponent is exact.
_LOG_2 = 355 / 512, -2.121944400546905827679e-4
# From here on, tanh rounds to 1.
_LEVEL_TANH = 20


def _refined(guess: Array, correction: Array) -> Array:
    """A last turn of Newton's method makes a whole number exact. It is skipped at 0 and ∞."""
    return jnp.where(abs(correction) < abs(guess), guess + correction, guess)


@jax.jit
def _divide(a: Array, b: Array) -> Array:
    guess = quotient(a, b, reciprocal_p.bind)
    return _refined(guess, quotient(a - b * guess, b, reciprocal_p.bind))


@jax.jit
def _rsqrt(x: Array) -> Array:
    at_zero = jnp.copysign(jnp.array(jnp.inf, x.dtype), x)
    return jnp.where(x == 0, at_zero, jnp.where(x == jnp.inf, 0, reciprocal_root_p.bind(x)))


@jax.jit
def _sqrt(x: Array) -> Array:
    inverse = reciprocal_root_p.bind(x)
    guess = x * inverse
    root = _refined(guess, inverse / 2 * (x - guess * guess))
    return jnp.where((x == 0) | (x == jnp.inf), x, root)


def _power_of_two(whole: Array) -> Array:
    """The sum leaves the biased exponent in the last bits."""
    info = jnp.finfo(whole.dtype)
    shifted = whole + (2.0**info.nmant + (info.maxexp - 1))
    bits = lax.bitcast_convert_type(shifted, f"uint{info.bits}")
    return lax.bitcast_convert_type(bits << info.nmant, whole.dtype)


def _exp_series(x: Array, first: int) -> Array:
    """From the term of this degree, over x to that power. It serves for |x| up to log √2."""
    return polynomial([1 / factorial(k) for k in range(first, 14 if x.itemsize == 8 else 8)], x)


@jax.jit
def _exp(x: Array) -> Array:
    info = jnp.finfo(x.dtype)
    x = jnp.clip(x, -1.25 * info.maxexp, 1.25 * info.maxexp)
    doublings = lax.round(x * (1 / log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - doublings * _LOG_2[0] - doublings * _LOG_2[1]
    # In two factors, so that each is a number even where the result is 0 or infinite.
    half = jnp.floor(doublings * 0.5)
    return _exp_series(rest, 0) * _power_of_two(half) * _power_of_two(doublings - half)


@jax.jit
def _expm1(x: Array) -> Array:
    return jnp.where(abs(x) < log(2) / 2, x * _exp_series(x, 1), _exp(x) - 1)


@jax.jit
def _tanh(x: Array) -> Array:
    rise = _expm1(2 * jnp.minimum(abs(x), _LEVEL_TANH))
    return jnp.copysign(_divide(rise, rise + 2), x)


@jax.jit
def _logistic(x: Array) -> Array:
    small = _exp(-abs(x))
    return _divide(jnp.where(x < 0, small, 1), 1 + small)


def _log_near_one(excess: Array, total: Array) -> Array:
    """log(a/b), from a − b and a + b, as 2 artanh of their ratio. a/b is between √½ and √2."""
    inverse, terms = reciprocal_p.bind(total), np.arange(1, 22 if total.itemsize == 8 else 10, 2)
    return excess * (inverse * polynomial(2 / terms, (excess * inverse) ** 2))


@jax.jit
def _log1p(x: Array) -> Array:
    is_near = (x > sqrt(0.5) - 1) & (x < sqrt(2) - 1)
    return jnp.where(is_near, _log_near_one(x, x + 2), _log(1 + x))


@jax.jit
def _log(x: Array) -> Array:
    exponent, mantissa = exponent_and_mantissa(x)
    found = jnp.where(x > 0, exponent * log(2) + _log_near_one(mantissa - 1, mantissa + 1), jnp.nan)
    return jnp.where(x == 0, -jnp.inf, jnp.where(x == jnp.inf, x, found))


@cache
def _scaled_erfc() -> np.ndarray:
    """(2 + x) exp(x²) erfc(x), as a polynomial in (x − 2)/(x + 2), to float32's accuracy."""

    def scaled(u: Any) -> Any:
        return 4 / (1 - u) * erfcx(2 * (1 + u) / (1 - u))

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(scaled, 11))


@jax.jit
def _erfc(x: Array) -> Array:
    size = jnp.minimum(abs(x), sqrt(128))
    inverse = reciprocal_p.bind(size + 2)
    tail = _exp(-size * size) * inverse * polynomial(_scaled_erfc(), (size - 2) * inverse)
    return jnp.where(x < 0, 2 - tail, tail)


_FUNCTIONS = {"div": _divide, "exp": _exp, "log": _log, "rsqrt": _rsqrt, "sqrt": _sqrt}
_FUNCTIONS |= {"expm1": _expm1, "log1p": _log1p, "logistic": _logistic, "tanh": _tanh}


@cache
def _negative_power(power: int) -> Callable[[Array], Array]:
    return lambda x: _divide(jnp.ones_like(x), x**-power)


def from_products(equation: JaxprEqn) -> Callable[..., Array] | None:
    """What can replace the equation, if anything."""
    name = equation.primitive.name
    if not has_real_result(equation) or equation.params.get("accuracy") is not None:
        return None
    if name == "integer_pow" and equation.params["y"] < 0:
        return _negative_power(equation.params["y"])
    is_single = equation.outvars[0].aval.dtype == np.float32  # type: ignore[attr-defined]
    return _erfc if name == "erfc" and is_single else _FUNCTIONS.get(name)
