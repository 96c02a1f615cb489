"""Operations in a user's function that JAX or XLA gets wrong, and what replaces them."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any, cast

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir

from jaxll._compiler.analysis.deferred import written_out
from jaxll._compiler.internals import jaxprs_in_params
from jaxll._compiler.interpreter import bound, equations_in
from jaxll._compiler.rewriting import Rewriter

Rule = Callable[[JaxprEqn, list[Any]], Array]

# The faulty product is right for rows that take up to this many bytes.
_SAFE_BYTES = 2**17
# XLA computes a sum of up to this many terms itself.
_SAFE_TERMS = 2**11


def guarded(program: ClosedJaxpr) -> ClosedJaxpr:
    guard = _Guard()
    return program if all(map(guard.keeps, program.jaxpr.eqns)) else guard.program(program)


class _Guard(Rewriter):
    def keeps(self, equation: JaxprEqn) -> bool:
        inner = (each for sub in jaxprs_in_params(equation.params) for each in equations_in(sub))
        return not any(map(_rule_for, (equation, *inner)))

    def operation(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        rule = _rule_for(equation)
        return [rule(equation, operands)] if rule else super().operation(equation, operands)


def _rule_for(equation: JaxprEqn) -> Rule | None:
    rule, atoms = RULES.get(equation.primitive.name), equation.invars
    if rule is _broadcasting and not any(_are_broadcast(equation)):
        return None
    is_real = rule and all(jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in atoms)  # type: ignore[attr-defined]
    return rule if is_real else None


def _deferred(equation: JaxprEqn, operands: list[Any]) -> Array:
    return written_out(*operands, **equation.params)


@jax.custom_jvp
def power(x: Array, y: Array) -> Array:
    """xʸ. For a whole y, JAX's own derivatives at x = 0 end in 0 · 0⁻¹, which is NaN."""
    return lax.pow(x, y)


@partial(power.defjvp, symbolic_zeros=True)
def _power_rule(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    (x, y), (dx, dy), value = primals, tangents, power(*primals)
    terms = []
    if not isinstance(dx, SymbolicZero):
        terms.append(dx * (y * power(jnp.where((x == 0) & (y == 0), 1, x), y - 1)))
    if not isinstance(dy, SymbolicZero):
        terms.append(dy * (jnp.log(jnp.where(x == 0, 1, x)) * value))
    return value, sum(terms[1:], terms[0])


def _power(equation: JaxprEqn, operands: list[Any]) -> Array:
    literal = getattr(equation.invars[1], "val", None)
    # A literal with a fraction has no derivative that ends so.
    if literal is not None and not float(literal).is_integer():
        return bound(equation, operands)[0]
    return power(*jnp.broadcast_arrays(*operands))


def _arctangent(equation: JaxprEqn, operands: list[Any]) -> Array:
    """jaxlib 0.10.2 miscalls its vectorised arctangent (jax#39352), which it uses for atan2(y, 1).

    With a second argument that XLA cannot foresee, it calls the C library.
    """
    y, x = operands if len(operands) == 2 else (operands[0], jnp.ones_like(operands[0]))
    return lax.atan2(y, jnp.where(jnp.isnan(y), lax.stop_gradient(y), x))


def _product(equation: JaxprEqn, operands: list[Any]) -> Array:
    """jaxlib 0.10.2 miscomputes a long product that it fuses with a reduction (jax#39103).

    In reverse mode the operands' cotangents are such products too.
    """
    unfused = partial(unfused_p.bind, where=(_has_long_rows, _has_long_rows))
    return unfused(equation.primitive.bind(*map(unfused, operands), **equation.params))


def _sum(equation: JaxprEqn, operands: list[Any]) -> Array:
    """Keep jaxlib 0.10.2 from fusing a long sum of products, which has the fault of `_product`."""
    terms = unfused_p.bind(*operands, where=(_has_many_terms, _never))
    return equation.primitive.bind(terms, **equation.params)


def _broadcasting(equation: JaxprEqn, operands: list[Any]) -> Array:
    """Guard a broadcast as `_sum` does, because in reverse mode it becomes a sum."""
    unfused = partial(unfused_p.bind, where=(_never, _has_many_terms))
    if equation.primitive.name == "broadcast_in_dim":
        return unfused(bound(equation, operands)[0])
    shape = cast(Any, equation.outvars[0].aval).shape
    pairs = zip(operands, _are_broadcast(equation), strict=True)
    whole = (
        unfused(jnp.broadcast_to(x, shape)) if is_broadcast else x for x, is_broadcast in pairs
    )
    return equation.primitive.bind(*whole, **equation.params)


def _are_broadcast(equation: JaxprEqn) -> list[bool]:
    """For each operand, whether the equation repeats its entries. A literal has no cotangent."""
    size = cast(Any, equation.outvars[0].aval).size
    atoms: list[Any] = equation.invars
    return [not isinstance(atom, Literal) and atom.aval.size < size for atom in atoms]


def _has_long_rows(array: Array) -> bool:
    rows = prod(sorted(length for length in array.shape if length > 1)[1:])
    return max([rows, *array.shape]) * array.dtype.itemsize > _SAFE_BYTES


def _has_many_terms(array: Array) -> bool:
    return array.size > _SAFE_TERMS


def _never(_: Array) -> bool:
    return False


# The identity. How long an array is becomes known only after every `vmap`, when it is lowered.
# `where` holds two tests of whether to keep it from being fused: for itself, and for its cotangent.
unfused_p = Primitive("unfused")


def _unfused_on_a_cpu(array: Array, where: Any) -> Array:
    # The library that XLA hands the fusion to has no selection.
    return jnp.where(jnp.isnan(array), jnp.nan, array) if where[0](array) else array


unfused_p.def_impl(lambda array, where: array)
unfused_p.def_abstract_eval(lambda aval, where: aval)
mlir.register_lowering(unfused_p, lambda _, array, where: [array])
mlir.register_lowering(unfused_p, mlir.lower_fun(_unfused_on_a_cpu, False), platform="cpu")
ad.deflinear2(unfused_p, lambda cotangent, _, where: [unfused_p.bind(cotangent, where=where[::-1])])
batching.defvectorized(unfused_p)

RULES: dict[str, Rule] = {"deferred": _deferred, "pow": _power}
if jaxlib.__version__ == "0.10.2":
    RULES |= {"atan": _arctangent, "atan2": _arctangent}
    RULES |= {"dot_general": _product, "reduce_sum": _sum}
    RULES |= dict.fromkeys(("add", "broadcast_in_dim", "div", "mul", "sub"), _broadcasting)
