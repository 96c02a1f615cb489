"""The surfaces on which a traced function jumps, read from its comparisons."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn

from jaxll._compiler.interpreter import bound, rewritten

# Each gives numbers that change sign wherever the operation's result jumps. For a comparison,
# `level > 0` changes exactly where it does, on whichever side it counts a tie.
_LEVELS: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(("gt", "le"), lambda *sides: sides[0] - sides[1]),
    **dict.fromkeys(("lt", "ge"), lambda *sides: sides[1] - sides[0]),
    **dict.fromkeys(("ceil", "floor"), lambda x: jnp.sin(jnp.pi * x)),
    "round": lambda x: jnp.cos(jnp.pi * x),
    "sign": lambda x: x,
}


def _has_level(equation: JaxprEqn) -> bool:
    dtypes = (cast(Any, each.aval).dtype for each in equation.invars)
    return equation.primitive.name in _LEVELS and all(
        jnp.issubdtype(each, jnp.floating) for each in dtypes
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
