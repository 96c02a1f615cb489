"""Roots whose derivatives stay finite at 0.

A path that rests on a bound does not move with any parameter, yet JAX multiplies its zero tangent
by the infinite slope of √x there, which gives NaN.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn

from jaxll._compiler.internals import jaxprs_in_params
from jaxll._compiler.interpreter import bound, equations_in, has_real_result, interpret, rewritten


def with_safe_roots(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, with a slope of 0 at 0 for each root and fractional power."""
    return rewritten(fn, _equation)


def has_roots(jaxpr: Jaxpr) -> bool:
    return any(map(_is_root, equations_in(jaxpr)))


def has_roots_of(fn: Callable[..., Any], argument: Any, *others: Any) -> bool:
    """Whether `fn` takes a root of anything that its first array argument may reach."""
    found = []

    def rule(equation: JaxprEqn, operands: list[bool]) -> list[bool]:
        is_inside = any(operands) and any(map(has_roots, jaxprs_in_params(equation.params)))
        found.append(operands[0] if _is_root(equation) else is_inside)
        return [any(operands)] * len(equation.outvars)

    flags = [True, *[False] * len(others)]
    interpret(jax.make_jaxpr(fn)(argument, *others), flags, rule, lambda _: False)
    return any(found)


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
    # XLA may compute the base twice, and get 0 only once. The stand-in's root is then the result.
    stand_in = float(jnp.finfo(jnp.result_type(base)).eps)
    (value,) = bound(equation, [jnp.where(is_singular, stand_in, base), *exponent])
    return [jnp.where(is_singular, 0, value)]
