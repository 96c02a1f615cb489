"""A value that stays one operation in the trace of a user's function, until its reader supplies it.

It cannot be computed, so a function that nothing supplies it to is refused.
"""

from collections.abc import Callable
from math import inf
from typing import Any, NoReturn

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jaxll._compiler.analysis.deferred import keeps_the_number
from jaxll._compiler.analysis.dependence import degree_of_result
from jaxll._compiler.internals import jaxprs_in_params
from jaxll._compiler.interpreter import bound, equations_in, interpret, rewritten

# These are linear in their last operands, as for a mass matrix.
_SOLVES = ("custom_linear_solve", "triangular_solve")

pending_p = Primitive("pending")


def pending(source: Any, number: Array, rows: Array, *data: Array) -> Array:
    """A value shaped like one of the `rows`. `source` must hash, and say why in its `refusal`."""
    return pending_p.bind(number, rows, *data, source=source)


def supplied(fn: Callable[..., Any], supply: Callable[..., Array]) -> Callable[..., Any]:
    """`fn`, with `supply(source, rows, *data)` for each pending value."""

    def rule(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
        if equation.primitive is not pending_p:
            return bound(equation, operands)
        return [supply(equation.params["source"], *operands[1:]).astype(operands[0].dtype)]

    return rewritten(fn, rule)


def _holds_pending(equation: JaxprEqn) -> bool:
    inner = (each for sub in jaxprs_in_params(equation.params) for each in equations_in(sub))
    return any(each.primitive is pending_p for each in (equation, *inner))


def has_pending(program: ClosedJaxpr) -> bool:
    return any(map(_holds_pending, program.jaxpr.eqns))


def degree_in_pending(program: ClosedJaxpr) -> float:
    """A bound on the polynomial degree in all of them. It is infinite within a loop or a branch."""

    def rule(equation: JaxprEqn, operands: list[float]) -> list[float]:
        name = equation.primitive.name
        if _holds_pending(equation):
            degree = 1 if equation.primitive is pending_p and not any(operands) else inf
        elif name in _SOLVES and not any(operands[: -len(equation.outvars)]):
            degree = max(operands)
        else:
            degree = degree_of_result(equation, operands)
        return [degree] * len(equation.outvars)

    return max(interpret(program, [0.0] * len(program.in_avals), rule, lambda _: 0.0), default=0)


def are_all_at_argument(program: ClosedJaxpr) -> bool:
    """Whether the `number` of each is the program's first input itself."""
    found = []

    def rule(equation: JaxprEqn, are_the_argument: list[bool]) -> list[bool]:
        if equation.primitive is pending_p:
            found.append(are_the_argument[0])
        return [any(are_the_argument) and keeps_the_number(equation)] * len(equation.outvars)

    interpret(program, [True] + [False] * (len(program.in_avals) - 1), rule, lambda _: False)
    return all(found)


def _refuse(*_: Any, source: Any) -> NoReturn:
    raise ValueError(source.refusal)


def _like_a_row(number: Any, rows: Any, *_: Any, source: Any) -> Any:
    return jax.core.ShapedArray(rows.shape[1:], number.dtype)


pending_p.def_impl(_refuse)
pending_p.def_abstract_eval(_like_a_row)
mlir.register_lowering(pending_p, _refuse)
ad.primitive_jvps[pending_p] = batching.fancy_primitive_batchers[pending_p] = _refuse
