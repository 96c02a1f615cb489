"""The integrals of exp(A(τ − s)) that solve a linear system with inputs linear in time.

They are the blocks of Van Loan's exponential, found by structure: Padé over a short span,
then doubling. The block −Aᵀ, which overflows when A is stiff, is never formed.

Van Loan (1978), "Computing integrals involving the matrix exponential".
"""

from math import sqrt
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxll._compiler.loop import repeat
from jaxll._linalg.basics import (
    Columns,
    Matrix,
    Scalar,
    Vector,
    identity_like,
    mirror_lower,
    safe_sqrt,
)
from jaxll._linalg.pade import Pade, apply_polynomials, count_squarings, half_to_the, numerators
from jaxll._linalg.solve import LARGEST_WRITTEN_OUT, solve


class LinearSystem(NamedTuple):
    """The matrix A, with a forcing f + b s and Gramian inputs G(s) = G + G_slope s.

    f and b are vectors, or matrices whose columns are separate forcings.
    """

    A: Matrix
    f: Array
    b: Array
    G: Columns
    G_slope: Columns | None = None


class Flow(NamedTuple):
    """A linear system's integrals over a span τ.

    With E = exp(τA), P₁ = ∫ exp(A(τ − s)) ds and P₂ = ∫ exp(A(τ − s)) s ds.
    """

    span: Scalar
    growth: Matrix
    """E − I, held apart from I so that slow modes survive many doublings."""
    response: Array
    """P₁f + P₂b."""
    slope_response: Array
    """P₁b."""
    gramians: tuple[Matrix, ...]
    """Started σ later, the Gramian would be Σᵢ σⁱ gramians[i]."""

    @property
    def propagator(self) -> Matrix:
        return identity_like(self.growth) + self.growth


def integrate(pade: Pade, system: LinearSystem, span: Scalar) -> Flow:
    """The flow over `span`."""
    squarings = count_squarings(pade, span * system.A)
    short = _short_flow(pade, system, span * half_to_the(squarings, span.dtype))
    return repeat(lambda _, flow: doubled(flow), squarings, short)


def integrate_with_half(pade: Pade, system: LinearSystem, span: Scalar) -> tuple[Flow, Flow]:
    """The flows over half of `span` and over all of it."""
    half = integrate(pade, system, span / 2)
    return half, doubled(half)


def doubled(flow: Flow) -> Flow:
    """The flow over twice the span: the first half carried through E, plus the second."""
    span, E = flow.span, flow.propagator
    second_half = flow.gramians
    if len(second_half) > 1:
        level, slope, bend = second_half
        second_half = (level + span * (slope + span * bend), slope + 2 * span * bend, bend)
    return Flow(
        span=2 * span,
        growth=flow.growth + E @ flow.growth,
        response=E @ flow.response + flow.response + span * flow.slope_response,
        slope_response=E @ flow.slope_response + flow.slope_response,
        gramians=tuple(
            mirror_lower(E @ first @ E.T + second)
            for first, second in zip(flow.gramians, second_half, strict=True)
        ),
    )


def is_one_solve(pade: Pade) -> bool:
    """Whether the Gramian is one term with no doubling, so that its factor is explicit."""
    return pade.squarings == 0 and len(numerators(pade.p, pade.q).legendre) == 1


def response_by_one_solve(pade: Pade, system: LinearSystem, span: Scalar, xi: Array) -> Vector:
    """P₁f + P₂b + Lξ, where L Lᵀ is the Gramian. For `is_one_solve` and a constant G."""
    polynomials = numerators(pade.p, pade.q)
    Z = span * system.A
    (denominator,) = apply_polynomials([polynomials.denominator], Z, identity_like(Z))
    (driven,) = apply_polynomials(polynomials.legendre, Z, (safe_sqrt(span) * system.G) @ xi)
    (first,) = apply_polynomials([polynomials.first], Z, system.f)
    (second,) = apply_polynomials([polynomials.second], Z, system.b)
    return solve(
        denominator, span * (first + span * second) + driven, written_out=LARGEST_WRITTEN_OUT
    )


def _short_flow(pade: Pade, system: LinearSystem, span: Scalar) -> Flow:
    polynomials = numerators(pade.p, pade.q)
    Z = span * system.A
    identity = identity_like(Z)
    (denominator,) = apply_polynomials([polynomials.denominator], Z, identity)
    inverse = solve(denominator, identity, pivot=pade.squarings is not None)
    wanted = [polynomials.first, polynomials.second, *polynomials.legendre]
    first, second, *legendre = apply_polynomials(wanted, Z, inverse)

    def modes(G: Columns) -> list[Columns]:
        return [each @ G for each in legendre]

    def gram(left: list[Columns], right: list[Columns]) -> Matrix:
        products = [a @ b.T for a, b in zip(left, right, strict=True)]
        return span * sum(products[1:], products[0])

    gramians: tuple[Matrix, ...]
    if system.G_slope is None:
        level = modes(system.G)
        gramians = (gram(level, level),)
    else:
        slope = modes(system.G_slope)
        level = [
            centre + span * _times_centred_time(slope, k)
            for k, centre in enumerate(modes(system.G + span / 2 * system.G_slope))
        ]
        cross = gram(level, slope)
        gramians = (gram(level, level), cross + cross.T, gram(slope, slope))
    return Flow(
        span=span,
        growth=Z @ first,
        response=span * (first @ system.f) + span * (second @ (span * system.b)),
        slope_response=span * (first @ system.b),
        gramians=tuple(map(mirror_lower, gramians)),
    )


def _times_centred_time(modes: list[Columns], k: int) -> Columns:
    """Legendre mode k of a function times s − ½, by the three-term recurrence."""
    total = jnp.zeros_like(modes[k])
    for neighbour in (k - 1, k + 1):
        if 0 <= neighbour < len(modes):
            n = max(k, neighbour)
            total = total + n / (2 * sqrt(4 * n * n - 1)) * modes[neighbour]
    return total
