"""Padé approximants of the exponential: their polynomials, and how far to scale."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from math import comb, factorial, perm, sqrt
from numbers import Integral
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxll._linalg.basics import Matrix, Scalar

Polynomial = tuple[float, ...]

_LARGEST_WITHOUT_FOURTH_POWER = 4


def whole_number(name: str, value: object, least: int) -> int:
    """`value` as an int, or an error that names the setting."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be a Python integer of {least} or more, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be {least} or more, got {value}.")
    return int(value)


class Pade(eqx.Module):
    """The (p, q) Padé approximant of the exponential, with scaling and squaring.

    Args:
        p: Degree of the numerator.
        q: Degree of the denominator. With a fixed number of squarings the approximant is
            A-stable only for p ≤ q ≤ p + 2.
        squarings: `None` halves each matrix until its norm is at most ½, path by path.
            An integer fixes the number of halvings, whatever the norm. That is inaccurate
            for a growing mode that the step does not resolve.

    The default, (3, 3), has a relative error of 2e-7 in each rate of growth or decay.
    `Pade(1, 1, squarings=0)` makes an LL step one linear solve.
    """

    p: int = eqx.field(static=True)
    q: int = eqx.field(static=True)
    squarings: int | None = eqx.field(static=True)

    def __init__(self, p: int = 3, q: int = 3, squarings: int | None = None) -> None:
        self.p = whole_number("p", p, 0)
        self.q = whole_number("q", q, 0)
        self.squarings = None if squarings is None else whole_number("squarings", squarings, 0)
        if self.p + self.q == 0:
            raise ValueError("Pade(0, 0) is the constant 1. Give degrees with p + q of 1 or more.")


class Numerators(NamedTuple):
    """Polynomials in z, lowest power first, all over the one `denominator`.

    With R the approximant, `first` gives (R − 1)/z and `second` gives (R − 1 − z)/z².
    `legendre[k]` approximates ∫₀¹ exp(z(1 − s)) Lₖ(s) ds, for the orthonormal Legendre
    polynomials Lₖ. By Parseval their squares sum to the Gramian, to order p + q.
    """

    denominator: Polynomial
    first: Polynomial
    second: Polynomial
    legendre: tuple[Polynomial, ...]


@cache
def numerators(p: int, q: int) -> Numerators:
    length = max(p, q) + 1

    def coefficients(degree: int, sign: int) -> np.ndarray:
        exact = [Fraction(sign**j * comb(degree, j), perm(p + q, j)) for j in range(degree + 1)]
        return np.array(exact + [Fraction(0)] * (length - degree - 1))

    def rounded(exact: np.ndarray, scale: float = 1.0) -> Polynomial:
        return tuple(scale * float(c) for c in np.trim_zeros(exact, "b"))

    denominator = coefficients(q, -1)
    # phi[j] is the numerator of φⱼ, by φⱼ₊₁ = (φⱼ − 1/j!)/z. The constant term is exactly 0.
    phi = [coefficients(p, 1)]
    for j in range(p + q + 1):
        phi.append(np.roll(phi[j] - denominator / factorial(j), -1))

    def legendre(k: int) -> Polynomial:
        weights = [(-1) ** (k + j) * comb(k, j) * perm(k + j, j) for j in range(k + 1)]
        return rounded(np.dot(weights, np.array(phi[1 : k + 2])), sqrt(2 * k + 1))

    terms = tuple(legendre(k) for k in range((p + q + 1) // 2))
    return Numerators(rounded(denominator), rounded(phi[1]), rounded(phi[2]), terms)


def apply_polynomials(polynomials: Sequence[Polynomial], Z: Matrix, x: Array) -> list[Array]:
    """c(Z) x for each polynomial c, sharing the powers."""
    powers = [x]
    while len(powers) < max(map(len, polynomials)):
        powers.append(Z @ powers[-1])
    return [
        sum((c * power for c, power in zip(each, powers, strict=False) if c), jnp.zeros_like(x))
        for each in polynomials
    ]


def count_squarings(pade: Pade, Z: Matrix) -> int | Int[Array, ""]:
    """How many halvings bring Z down to size ½.

    The size is the square root of the ∞-norm of |Z|². It bounds the growth of Z's powers, as
    a norm does, but a badly scaled matrix inflates it far less. Where a doubling costs more than
    a few products with a vector, the fourth root for |Z|⁴ may lower it further.
    """
    if pade.squarings is not None:
        return pade.squarings
    magnitudes = abs(lax.stop_gradient(Z))
    row_sums = magnitudes.sum(axis=1)
    info = jnp.finfo(magnitudes.dtype)

    def logarithm(size: Scalar) -> Array:
        """The base-2 logarithm, rounded up."""
        bits = lax.bitcast_convert_type(size, f"int{info.bits}")
        return ((bits - 1) >> info.nmant).astype(jnp.int32) + info.minexp

    plain, squared = row_sums.max(), (magnitudes @ row_sums).max()
    # The plain norm takes over where the square overflows.
    exponent = jnp.where(squared < jnp.inf, (logarithm(squared) + 1) >> 1, logarithm(plain))
    if len(Z) > _LARGEST_WITHOUT_FOURTH_POWER:
        fourth = (magnitudes @ (magnitudes @ (magnitudes @ row_sums))).max()
        exponent = jnp.where(fourth < jnp.inf, (logarithm(fourth) + 3) >> 2, exponent)
    # A path that has already failed must not keep its neighbours waiting.
    return jnp.where(plain < jnp.inf, jnp.clip(exponent + 1, 0, -info.minexp), 0)


def half_to_the(count: int | Array, dtype: np.dtype) -> Scalar:
    """2 to the power −count, exactly."""
    info = jnp.finfo(dtype)
    if isinstance(count, int):
        if count > -info.minexp:
            raise ValueError(f"{count} squarings underflow in {info.dtype}. Use squarings=None.")
        return jnp.asarray(0.5**count, info.dtype)
    exponent = (1 - info.minexp - count).astype(f"int{info.bits}")
    return lax.bitcast_convert_type(exponent << info.nmant, info.dtype)
