"""What the rewriters of programs share."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxll._jax.versions import DebugInfo

Value = TypeVar("Value")

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow
    is_finite le log log1p logistic lt max min mul ne neg not or pow reciprocal
    reciprocal_root rem round rsqrt select_n sign
    sin sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)


def selected(values: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [value for value, flag in zip(values, flags, strict=True) if flag]


def filled(values: Sequence[Any], flags: Sequence[bool], fillers: Sequence[Any]) -> list[Any]:
    supply = iter(fillers)
    return [next(supply) if flag else value for value, flag in zip(values, flags, strict=True)]


def alone(equation: JaxprEqn) -> tuple[Jaxpr, list[int]]:
    """The equation as a program, and the places of its inputs among the equation's operands."""
    places = {atom: i for i, atom in enumerate(equation.invars) if not isinstance(atom, Literal)}
    source = DebugInfo("rewritten", "rewritten", None, None)
    jaxpr = Jaxpr([], list(places), equation.outvars, [equation], equation.effects, source)
    return jaxpr, list(places.values())


def bound(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The equation's results, as it stands."""
    single, places = alone(equation)
    return jax.core.eval_jaxpr(single, [], *(operands[i] for i in places))


def rewritten(
    fn: Callable[..., Any], rule: Callable[[JaxprEqn, list[Any]], Sequence[Any]]
) -> Callable[..., Any]:
    """`fn`, with `rule(equation, operands)` in place of each equation."""

    def call(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        results = interpret(traced, jax.tree.leaves(args), rule, lambda value: value)
        return jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, results))

    return call


def interpret(
    program: ClosedJaxpr,
    inputs: Sequence[Value],
    rule: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
    constant: Callable[[Any], Value],
) -> list[Value]:
    """Run the program by `rule(equation, operands)`, inside nested `jit`s too."""
    jaxpr = program.jaxpr
    given = (*map(constant, program.consts), *inputs)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atom: Any) -> Value:
        if isinstance(atom, Literal):
            return constant(np.asarray(atom.val, cast(Any, atom.aval).dtype))
        return values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if equation.primitive.name == "jit":
            results: Sequence[Value] = interpret(equation.params["jaxpr"], operands, rule, constant)
        else:
            results = rule(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
