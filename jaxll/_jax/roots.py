"""Roots whose derivatives stay finite at 0.

A path that rests on a bound does not move with any parameter, yet JAX multiplies its zero tangent
by the infinite slope of √x there, which gives NaN.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn

from jaxll._jax.interpreter import bound, equations_in, has_real_result, rewritten


def with_safe_roots(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, with a slope of 0 at 0 for each root and fractional power."""
    return rewritten(fn, _equation)


def has_roots(jaxpr: Jaxpr) -> bool:
    return any(map(_is_root, equations_in(jaxpr)))


def _is_root(equation: JaxprEqn) -> bool:
    name, params = equation.primitive.name, equation.params
    # A guard wraps a power whose exponent may be whole.
    if name == "custom_jvp_call" and len(inner := params["call_jaxpr"].eqns) == 1:
        return len(equation.invars) == len(inner[0].invars) and _is_root(inner[0])
    return name in ("sqrt", "cbrt", "pow") and has_real_result(equation)


def _equation(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    if not _is_root(equation):
        return bound(equation, operands)
    base, *exponent = operands
    is_singular = base == 0
    for each in exponent:
        is_singular &= (each > 0) & (each != jnp.floor(each))
    if jnp.shape(is_singular) != jnp.shape(base):
        return bound(equation, operands)
    (value,) = bound(equation, [jnp.where(is_singular, 1, base), *exponent])
    return [jnp.where(is_singular, 0, value)]
