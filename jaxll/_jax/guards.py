"""Operations in a user's function that JAX or XLA gets wrong, and what replaces them."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jaxll._jax.interpreter import bound, equations_in
from jaxll._jax.rewriting import Rewriter
from jaxll._jax.versions import jaxprs_in_params

Rule = Callable[[JaxprEqn, list[Any]], Array]

# The faulty product is right for rows that take up to this many bytes.
_SAFE_BYTES = 2**17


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
    is_real = rule and all(jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in atoms)  # type: ignore[attr-defined]
    return rule if is_real else None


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
    result = equation.primitive.bind(*map(unfused_p.bind, operands), **equation.params)
    return unfused_p.bind(result)


# The identity. How long an array is becomes known only after every `vmap`, when it is lowered.
unfused_p = Primitive("unfused")


def _unfused_on_a_cpu(array: Array) -> Array:
    rows = prod(sorted(length for length in array.shape if length > 1)[1:])
    if max([rows, *array.shape]) * array.dtype.itemsize <= _SAFE_BYTES:
        return array
    # The library that XLA hands the fusion to has no selection.
    return jnp.where(jnp.isnan(array), jnp.nan, array)


unfused_p.def_impl(lambda array: array)
unfused_p.def_abstract_eval(lambda aval: aval)
mlir.register_lowering(unfused_p, lambda _, array: [array])
mlir.register_lowering(unfused_p, mlir.lower_fun(_unfused_on_a_cpu, False), platform="cpu")
ad.deflinear2(unfused_p, lambda cotangent, _: [unfused_p.bind(cotangent)])
batching.defvectorized(unfused_p)

RULES: dict[str, Rule] = {"pow": _power}
if jaxlib.__version__ == "0.10.2":
    RULES |= {"atan": _arctangent, "atan2": _arctangent, "dot_general": _product}
