"""Quotients whose derivatives do not overflow.

JAX differentiates a/b through b⁻², which leaves float32 once b is under 1e-19, and sooner for each
further derivative. The derivatives here multiply by 1/b one factor at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxll._compiler.interpreter import bound, rewritten


def with_safe_quotients(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, with each quotient as a product with a reciprocal."""
    return rewritten(fn, _equation)


def _equation(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    is_quotient = equation.primitive.name == "div"
    if is_quotient and jnp.issubdtype(jnp.result_type(operands[1]), jnp.floating):
        return [quotient(jnp.asarray(operands[0]), jnp.asarray(operands[1]))]
    return bound(equation, operands)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    return lax.integer_pow(x, -1)


reciprocal.defjvps(lambda dx, _, x: -(dx * (r := reciprocal(x))) * r)


def quotient(a: Array, b: Array, reciprocal: Callable[[Array], Array] = reciprocal) -> Array:
    # The reciprocal of a huge number would underflow, and Newton's takes neither 0 nor ∞.
    scale = jnp.where(abs(b) > jnp.finfo(b.dtype).max ** 0.5, 1 / 64, 1).astype(b.dtype)
    is_zero, is_infinite = abs(b) < jnp.finfo(b.dtype).tiny, jnp.isinf(b)
    inverse = reciprocal(jnp.where(is_zero | is_infinite, 1, b * scale))
    limit = lax.stop_gradient(jnp.copysign(jnp.where(is_zero, jnp.inf, 0).astype(b.dtype), b))
    return jnp.where(is_zero | is_infinite, limit, inverse) * (a * scale)
