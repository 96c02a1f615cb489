"""The surfaces on which a traced function jumps, read from its comparisons."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn

from jaxll._jax.dependence import may_switch
from jaxll._jax.interpreter import alone, bound, equations_in, rewritten, walk

# Each gives numbers that change sign wherever the operation's result jumps. For a comparison,
# `level > 0` changes exactly where it does, on whichever side it counts a tie.
_LEVELS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("gt", "le"), lambda *sides: sides[0] - sides[1]),
    **dict.fromkeys(("lt", "ge"), lambda *sides: sides[1] - sides[0]),
    **dict.fromkeys(("ceil", "floor"), lambda x: jnp.sin(jnp.pi * x)),
    "round": lambda x: jnp.cos(jnp.pi * x),
    "sign": lambda x: x,
}


class Switches(NamedTuple):
    """Which kinds of operation some inputs reach."""

    with_surface: bool
    """A jump whose place `with_levels` shows."""
    hidden: bool
    """Any other jump, as in `argmax` or inside a loop."""
    kinked: bool
    """A kink or a jump."""


def _has_real_inputs(equation: JaxprEqn) -> bool:
    return all(jnp.issubdtype(cast(Any, x.aval).dtype, jnp.floating) for x in equation.invars)


def _has_level(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _LEVELS and _has_real_inputs(equation)


def switches_reached(jaxpr: Jaxpr, inputs: Sequence[bool]) -> Switches:
    """From the flagged inputs, through real numbers, which alone have derivatives."""
    found = [False] * 3

    def rule(equation: JaxprEqn, operands: list[bool]) -> list[bool]:
        if any(operands):
            single, has_level = alone(equation)[0], _has_level(equation)
            found[0] |= has_level
            found[1] |= may_switch(single) and not has_level
            found[2] |= may_switch(single, 1)
        dtypes = (getattr(var.aval, "dtype", bool) for var in equation.outvars)
        return [any(operands) and jax.dtypes.issubdtype(each, jnp.inexact) for each in dtypes]

    walk(jaxpr, [*[False] * len(jaxpr.constvars), *inputs], rule, lambda _: False)
    return Switches(*found)


def tests_equality(jaxpr: Jaxpr) -> bool:
    """Of two real numbers. That is a jump only where paths gather on one value, as on a bound."""
    return any(
        each.primitive.name in ("eq", "ne")
        and each.invars[0] is not each.invars[1]
        and _has_real_inputs(each)
        for each in equations_in(jaxpr)
    )


def with_levels(fn: Callable[..., Any]) -> Callable[..., tuple[Any, list[Array]]]:
    """`fn`'s result, and vectors with an entry for each surface, which is 0 on that surface."""

    def call(*args: Any) -> tuple[Any, list[Array]]:
        levels = []

        def rule(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
            if _has_level(equation):
                levels.append(jnp.ravel(_LEVELS[equation.primitive.name](*operands)))
            return bound(equation, operands)

        return rewritten(fn, rule)(*args), levels

    return call
