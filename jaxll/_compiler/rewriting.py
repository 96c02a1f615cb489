"""Replace operations throughout a traced program: in its loops, branches and derivative rules."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxll._compiler.interpreter import bound, filled, interpret, selected, with_inputs_only

CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


def shape_of(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def is_inexact(aval: Any) -> bool:
    return jax.dtypes.issubdtype(aval.dtype, jnp.inexact)


def derivative_rule(equation: JaxprEqn, moving: Sequence[bool]) -> ClosedJaxpr:
    """A custom rule as a program, in the operands that are `moving`.

    It takes the operands, and then their tangents or the results' cotangents. Only floats have one.
    """
    operands, results = (
        [shape_of(atom.aval) for atom in atoms] for atoms in (equation.invars, equation.outvars)
    )

    def call(fixed: list[Any], *moved: Any) -> list[Any]:
        return [x for x in bound(equation, filled(fixed, moving, moved)) if is_inexact(x)]

    def forwards(fixed: list[Any], tangents: list[Any]) -> Any:
        return jax.jvp(partial(call, fixed), selected(fixed, moving), tangents)[1]

    def backwards(fixed: list[Any], cotangents: list[Any]) -> Any:
        return jax.vjp(partial(call, fixed), *selected(fixed, moving))[1](cotangents)

    if equation.primitive.name == "custom_vjp_call":
        return jax.make_jaxpr(backwards)(operands, list(filter(is_inexact, results)))
    return jax.make_jaxpr(forwards)(operands, selected(operands, moving))


class Rewriter:
    """Runs a program as it stands. A subclass changes some operations, constants or dtypes."""

    def operation(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        params = {name: self.parameter(value) for name, value in equation.params.items()}
        results = equation.primitive.bind(*operands, **params)
        return results if equation.primitive.multiple_results else [results]

    def constant(self, value: Any) -> Any:
        return value

    def dtype(self, old: Any) -> Any:
        return old

    def keeps(self, equation: JaxprEqn) -> bool:
        """Whether nothing in the equation changes."""
        return False

    def setting(self) -> AbstractContextManager[Any]:
        """The context in which the program was traced, and in which its rules must be traced."""
        return nullcontext()

    def run(self, program: ClosedJaxpr, *inputs: Any) -> list[Any]:
        return interpret(program, inputs, self._equation, self.constant)

    def program(self, old: ClosedJaxpr) -> ClosedJaxpr:
        def retyped(aval: Any) -> Any:
            return (
                aval
                if self.dtype(aval.dtype) == aval.dtype
                else aval.update(dtype=self.dtype(aval.dtype))
            )

        return jax.make_jaxpr(partial(self.run, old))(*map(retyped, old.in_avals))

    def parameter(self, value: Any) -> Any:
        if isinstance(value, ClosedJaxpr):
            return self.program(value)
        if isinstance(value, Jaxpr):
            return self.program(ClosedJaxpr(value, [])).jaxpr
        if isinstance(value, tuple) and any(isinstance(each, ClosedJaxpr) for each in value):
            return getattr(type(value), "_make", tuple)(map(self.parameter, value))
        return value

    def _equation(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name, params = equation.primitive.name, equation.params
        if self.keeps(equation):
            return bound(equation, operands)
        if name == "custom_jvp_call":
            return self._with_forward_rule(equation)(*operands)
        if name == "custom_vjp_call":
            return self._with_backward_rule(equation)(*operands)
        if name in ("checkpoint", "remat2"):
            body = partial(self.run, ClosedJaxpr(params["jaxpr"], []))
            return jax.checkpoint(body, policy=params["policy"])(*operands)
        if name in ("closed_call", "custom_vmap_call"):
            return self.run(params.get("call_jaxpr") or params["call"], *operands)
        if name == "repeat":
            return self._loop(equation, operands)
        return self.operation(equation, operands)

    def _loop(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        """Rebuild a `repeat`. Its body's constants are operands, and their number may change."""
        old, count = equation.params["jaxpr"], operands[0]
        constants, state = operands[1 : -len(old.outvars)], operands[-len(old.outvars) :]
        new = jax.make_jaxpr(partial(self.run, with_inputs_only(old), *constants))(count, *state)
        params = {**equation.params, "jaxpr": new.jaxpr}
        return equation.primitive.bind(count, *new.consts, *state, **params)

    def _derivative(self, equation: JaxprEqn, moving: list[bool], *inputs: Any) -> list[Any]:
        with self.setting():
            rule = derivative_rule(equation, moving)
        return list(map(jnp.asarray, self.run(rule, *inputs)))

    def _with_forward_rule(self, equation: JaxprEqn) -> Callable[..., list[Any]]:
        @jax.custom_jvp
        def call(*operands: Any) -> list[Any]:
            return self.run(equation.params["call_jaxpr"], *operands)

        @partial(call.defjvp, symbolic_zeros=True)
        def rule(operands: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
            results, moving = call(*operands), [not isinstance(x, SymbolicZero) for x in tangents]
            found = self._derivative(equation, moving, *operands, *selected(tangents, moving))
            zeros = [SymbolicZero(jax.typeof(each).to_tangent_aval()) for each in results]
            return results, filled(zeros, list(map(is_inexact, results)), found)

        return call

    def _with_backward_rule(self, equation: JaxprEqn) -> Callable[..., list[Any]]:
        @jax.custom_vjp
        def call(*operands: Any) -> list[Any]:
            return self.run(equation.params["call_jaxpr"], *operands)

        def forwards(*given: Any) -> tuple[list[Any], Any]:
            operands = [each.value for each in given]
            return call(*operands), (operands, [() if each.perturbed else None for each in given])

        def backwards(kept: Any, cotangents: list[Any]) -> tuple[Any, ...]:
            operands, moving = kept[0], [each is not None for each in kept[1]]
            pulled = [
                jnp.zeros(each.shape, each.dtype) if isinstance(each, SymbolicZero) else each
                for each in filter(is_inexact, cotangents)
            ]
            found = self._derivative(equation, moving, *operands, *pulled)
            return tuple(filled([None] * len(operands), moving, found))

        call.defvjp(forwards, backwards, symbolic_zeros=True)
        return call
