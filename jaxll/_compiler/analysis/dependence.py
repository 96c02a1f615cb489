"""How the outputs of a traced function depend on its inputs."""

import enum
from collections.abc import Callable, Sequence
from functools import reduce
from math import inf
from operator import or_
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn

from jaxll._compiler.interpreter import ELEMENTWISE, equations_in, interpret, selected, walk
from jaxll._compiler.rewriting import is_inexact

_LINEAR = frozenset(
    """add add_any broadcast_in_dim concatenate copy cumsum dynamic_slice dynamic_update_slice
    gather neg pad reduce_sum reshape rev scatter scatter-add select_n slice split squeeze stack
    sub tile transpose unfused unstack""".split()  # noqa: SIM905
)
_PICKING = frozenset({"concatenate", "gather", "slice", "split", "stack", "unstack"})


def degree_of_result(equation: JaxprEqn, operands: list[float]) -> float:
    name = equation.primitive.name
    if not any(operands):
        return 0
    # An index or a condition that depends on the input has infinite degree already.
    if name in _LINEAR or (name == "div" and not operands[1]):
        return max(operands)
    if name in ("mul", "dot_general"):
        return sum(operands)
    if name == "square" or (name == "integer_pow" and equation.params["y"] > 0):
        return equation.params.get("y", 2) * operands[0]
    if name == "convert_element_type" and jnp.issubdtype(equation.params["new_dtype"], jnp.inexact):
        return operands[0]
    return inf


def _degrees(jaxpr: Jaxpr, inputs: Sequence[float]) -> list[float]:
    """A bound on each output's polynomial degree, given those of the constants and inputs."""

    def rule(equation: JaxprEqn, operands: list[float]) -> list[float]:
        return [degree_of_result(equation, operands)] * len(equation.outvars)

    return walk(jaxpr, inputs, rule, lambda _: 0)


def dependent_outputs(jaxpr: Jaxpr, inputs: Sequence[bool]) -> list[bool]:
    """Flag the outputs that the flagged constants and inputs may reach.

    A loop or a branch counts as one operation, so the answer errs towards dependence.
    """
    return [degree > 0 for degree in _degrees(jaxpr, inputs)]


def needed_inputs(jaxpr: Jaxpr, outputs: Sequence[bool]) -> list[bool]:
    """Flag the inputs that may reach the flagged outputs. It sees into a `scalar_call`."""

    def rule(equation: JaxprEqn, operands: list[int]) -> list[int]:
        if equation.primitive.name == "scalar_call":
            program = equation.params["program"]
            count = len(program.in_avals)
            results = interpret(program, operands[:count], rule, lambda _: 0)
            if not equation.params["varied"]:
                return results
            operands = [
                *selected(results, list(map(is_inexact, program.out_avals))),
                *operands[count:],
            ]
        return [reduce(or_, operands, 0)] * len(equation.outvars)

    bits = [1 << i for i in range(len(jaxpr.constvars) + len(jaxpr.invars))]
    needed = reduce(or_, selected(walk(jaxpr, bits, rule, lambda _: 0), outputs), 0)
    return [bool(needed & bit) for bit in bits]


def polynomial_degree(fn: Callable[..., Any], argument: Any, *others: Any) -> float:
    """A bound on the degree of `fn` in its first array argument; infinite for no polynomial."""
    jaxpr = jax.make_jaxpr(fn)(argument, *others).jaxpr
    return max(_degrees(jaxpr, [0] * len(jaxpr.constvars) + [1] + [0] * len(others)), default=0)


def uses_argument(fn: Callable[..., Any], argument: Any, *others: Any) -> bool:
    """Whether `fn`'s result may depend on its first array argument."""
    return polynomial_degree(fn, argument, *others) > 0


class _Reach(enum.IntEnum):
    """Which entries of an argument an entry of a value depends on."""

    NONE, OWN_ENTRY, OTHER_ENTRIES = range(3)


def _keeps_places(equation: JaxprEqn) -> bool:
    """Whether entry j of the result, in flat order, needs only entry j of each full operand."""
    name, params = equation.primitive.name, equation.params
    if name in ("concatenate", "split"):
        return len(equation.invars) == len(equation.outvars) == 1
    if name == "broadcast_in_dim":
        return sorted(params["broadcast_dimensions"]) == list(params["broadcast_dimensions"])
    return name in ELEMENTWISE or (name in ("reshape", "copy") and not params.get("dimensions"))


def acts_separately(fn: Callable[..., Any], argument: Any, *others: Any) -> bool:
    """Whether each entry of `fn`'s result surely needs only that entry of its first argument."""

    def rule(equation: JaxprEqn, operands: list[_Reach]) -> list[_Reach]:
        if equation.primitive.name == "custom_jvp_call":
            return interpret(equation.params["call_jaxpr"], operands, rule, lambda _: _Reach.NONE)
        reach = max(operands, default=_Reach.NONE)
        is_whole = all(cast(Any, var.aval).size == argument.size for var in equation.outvars)
        is_mixed = reach and not (_keeps_places(equation) and is_whole)
        return [_Reach.OTHER_ENTRIES if is_mixed else reach] * len(equation.outvars)

    inputs = [_Reach.OWN_ENTRY] + [_Reach.NONE] * len(others)
    results = interpret(jax.make_jaxpr(fn)(argument, *others), inputs, rule, lambda _: _Reach.NONE)
    return _Reach.OTHER_ENTRIES not in results


def rearrangements_in(fn: Callable[..., Any], *arguments: Any) -> set[str]:
    """The primitives with which `fn` slices, indexes or joins arrays."""

    equations = equations_in(jax.make_jaxpr(fn)(*arguments).jaxpr)
    return {each.primitive.name for each in equations if not _keeps_places(each)} & _PICKING


def axes_of(jaxpr: Jaxpr) -> tuple[Any, ...]:
    """The named axes over which the program communicates, as `lax.pmean` does."""
    effects: Any = jaxpr.effects
    return tuple(each.name for each in effects if type(each).__name__ == "NamedAxisEffect")
