"""Quotients whose derivatives do not overflow.

JAX differentiates a/b through b⁻², which leaves float32 once b is under 1e-19, and sooner for each
further derivative. The derivatives of `reciprocal` multiply by 1/b one factor at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jaxll._staging.equations import bound, rewritten
from jaxll._staging.reciprocals import reciprocal


def with_safe_quotients(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, with each quotient as a product with a reciprocal."""
    return rewritten(fn, _equation)


def _equation(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    is_quotient = equation.primitive.name == "div"
    if is_quotient and jnp.issubdtype(jnp.result_type(operands[1]), jnp.floating):
        return [operands[0] * reciprocal(jnp.asarray(operands[1]))]
    return bound(equation, operands)
