"""The one walk over a traced program. Each use of it brings a rule for a single equation."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxll._compiler.internals import DebugInfo, jaxprs_in_params

Value = TypeVar("Value")

_SOURCE = DebugInfo("rewritten", "rewritten", None, None)
# Not the gamma function and its kin, which some versions run as a loop or a call of a library.
ELEMENTWISE = frozenset(
    """abs acos acosh acospi add add_any and asin asinh asinpi atan atan2 atan2pi atanh atanpi
    bessel_i0e bessel_i1e cbrt ceil clamp convert_element_type cos cosh cospi div eq erf erf_inv
    erfc exp exp2 exp2m1 expm1 floor fma fmuladd ge gt integer_pow is_finite le log log1p log2
    log2p1 logistic lt max min mul ne neg not one_minus_square or polynomial pow rem round rsqrt
    select_n sign sin sinh sinpi sqrt square stop_gradient sub tan tanh tanpi xor""".split()  # noqa: SIM905
)


def selected(values: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    return [value for value, flag in zip(values, flags, strict=True) if flag]


def filled(values: Sequence[Any], flags: Sequence[bool], fillers: Sequence[Any]) -> list[Any]:
    supply = iter(fillers)
    return [next(supply) if flag else value for value, flag in zip(values, flags, strict=True)]


def equations_in(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield every equation, including those of nested programs."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations_in(inner)


def constants_in(program: ClosedJaxpr) -> list[Any]:
    """List every constant, including those of nested programs."""
    parameters = jax.tree.leaves([each.params for each in equations_in(program.jaxpr)])
    return [
        x for each in (program, *parameters) if isinstance(each, ClosedJaxpr) for x in each.consts
    ]


def has_real_result(equation: JaxprEqn) -> bool:
    """Whether it gives one array, of float32 or float64."""
    dtypes = [getattr(var.aval, "dtype", None) for var in equation.outvars]
    return dtypes in ([jnp.float32], [jnp.float64])


def alone(equation: JaxprEqn) -> tuple[Jaxpr, list[int]]:
    """The equation as a program, and the places of its inputs among the equation's operands."""
    places = {atom: i for i, atom in enumerate(equation.invars) if not isinstance(atom, Literal)}
    jaxpr = Jaxpr([], list(places), equation.outvars, [equation], equation.effects, _SOURCE)
    return jaxpr, list(places.values())


def with_inputs_only(jaxpr: Jaxpr) -> ClosedJaxpr:
    """The program, with its constants as its first inputs."""
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return ClosedJaxpr(Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, _SOURCE), [])


def bound(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Evaluate the equation unchanged on these operands."""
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
    """Run the program by `rule(equation, operands)`, inside nested `jit`s too.

    `constant(array)` turns each constant and literal into a value of the kind that the rule takes.
    """
    return walk(program.jaxpr, [*map(constant, program.consts), *inputs], rule, constant)


def walk(
    jaxpr: Jaxpr,
    given: Sequence[Value],
    rule: Callable[[JaxprEqn, list[Value]], Sequence[Value]],
    constant: Callable[[Any], Value],
    scope: Callable[[JaxprEqn], AbstractContextManager[Any]] = nullcontext,
) -> list[Value]:
    """As `interpret`, given the constants' values too. Each equation runs inside its `scope`."""
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), given, strict=True))

    def read(atom: Any) -> Value:
        if isinstance(atom, Literal):
            return constant(np.asarray(atom.val, cast(Any, atom.aval).dtype))
        return values[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        with scope(equation):
            if equation.primitive.name == "jit":
                called = equation.params["jaxpr"]
                operands = [*map(constant, called.consts), *operands]
                results: Sequence[Value] = walk(called.jaxpr, operands, rule, constant, scope)
            else:
                results = rule(equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
