"""Sine and cosine as polynomials.

XLA's CPU backend calls the C library for these, one number at a time, which also keeps the
whole loop around the call from being vectorised.
"""

from collections.abc import Callable
from fractions import Fraction
from math import factorial, floor, pi
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxll._base.arithmetic import polynomial
from jaxll._compiler.interpreter import bound, has_real_result, rewritten
from jaxll._compiler.plain import is_on

Pair = tuple[Array, Array]

_HALF_PI = Fraction("1.57079632679489661923132169163975144209858469968755")


def _pieces_of_half_pi(bits: int) -> list[float]:
    """Split π/2 into two terms of `bits` bits and a rest, for an exact range reduction."""
    pieces, rest = [], _HALF_PI
    for place in (bits - 1, 2 * bits - 1):
        pieces.append(Fraction(floor(rest * 2**place), 2**place))
        rest -= pieces[-1]
    return [*map(float, pieces), float(rest)]


@jax.custom_jvp
def sine_and_cosine(x: Array) -> Pair:
    """Compute sin x and cos x, to rounding for |x| under 1e6 (float64) or 6e3 (float32).

    Beyond that they are the exact values at a point within rounding of x.
    """
    bits, terms = (33, 9) if x.dtype == jnp.float64 else (12, 6)
    quarter_turns = lax.round(x * (2 / pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    angle = x
    for piece in _pieces_of_half_pi(bits):
        angle = angle - quarter_turns * piece
    # Where neighbouring floats lie a turn apart, the reduction can miss by any amount.
    angle = jnp.clip(angle, -1, 1)
    square = angle * angle

    def taylor_tail(first_power: int) -> Array:
        tail = [(-1) ** j / factorial(2 * j + first_power) for j in range(1, terms)]
        return square * polynomial(tail, square)

    sine, cosine = jnp.where(x == 0, x, angle + angle * taylor_tail(1)), 1 + taylor_tail(0)
    quadrant = quarter_turns - 4 * jnp.floor(quarter_turns * 0.25)
    is_odd = abs(quadrant - 2) == 1
    sine, cosine = jnp.where(is_odd, cosine, sine), jnp.where(is_odd, -sine, cosine)
    return jnp.where(quadrant >= 2, -sine, sine), jnp.where(quadrant >= 2, -cosine, cosine)


@sine_and_cosine.defjvp
def _derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Pair, Pair]:
    sine, cosine = sine_and_cosine(*primals)
    return (sine, cosine), (cosine * tangents[0], -sine * tangents[0])


def with_polynomials(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Rewrite `fn` to use `sine_and_cosine` for each real sine and cosine."""
    return rewritten(fn, as_polynomial) if is_on("polynomial sines") else fn


def is_trigonometric(equation: JaxprEqn) -> bool:
    is_sine = equation.primitive.name in ("sin", "cos") and has_real_result(equation)
    return is_sine and is_on("polynomial sines")


def as_polynomial(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    if not is_trigonometric(equation):
        return bound(equation, operands)
    return [sine_and_cosine(jnp.asarray(operands[0]))[equation.primitive.name == "cos"]]
