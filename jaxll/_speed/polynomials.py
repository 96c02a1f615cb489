"""Polynomials in the order that a CPU evaluates fastest."""

from collections.abc import Iterable
from typing import Any

from jax import Array


def polynomial(coefficients: Iterable[float], x: Array) -> Array:
    """Σ coefficients[j] xʲ, by Estrin's tree. Horner's chain would wait on each product."""
    terms: list[Any] = list(map(float, coefficients))
    while len(terms) > 1:
        paired = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = paired + terms[2 * len(paired) :], x * x
    return terms[0]
