"""A call that stays one operation in the trace of a user's function, and is written out after it.

So it can be found there, inside the user's own `jit` too, and it is computed in the precision that
the trace is widened to.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching, mlir

from jaxll._compiler.internals import jaxprs_in_params
from jaxll._compiler.interpreter import equations_in, interpret

_SAME_NUMBER = frozenset({"broadcast_in_dim", "convert_element_type", "copy", "stop_gradient"})
_IS_SEARCHING = ContextVar("is_searching", default=False)

deferred_p = Primitive("deferred")


def deferred(fn: Callable[[Array], Array], number: Array) -> Array:
    """Compute `fn(number)`, an int32, as one operation. Equal functions must hash alike."""
    return deferred_p.bind(lax.stop_gradient(number), fn=fn)


def written_out(numbers: Array, fn: Callable[[Array], Array]) -> Array:
    return jnp.vectorize(fn)(numbers)


def is_searching() -> bool:
    """Whether `deferred_on_argument` is tracing, and so needs to see the deferred calls."""
    return _IS_SEARCHING.get()


@contextmanager
def _searching() -> Iterator[None]:
    token = _IS_SEARCHING.set(True)
    try:
        yield
    finally:
        _IS_SEARCHING.reset(token)


def keeps_the_number(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _SAME_NUMBER


def deferred_on_argument(fn: Callable[[Array], Any], argument: Any) -> list[Any]:
    """The functions that `fn` defers on its argument itself, or in a loop or branch that has it."""
    found: list[JaxprEqn] = []

    def rule(equation: JaxprEqn, are_the_argument: list[bool]) -> list[bool]:
        if any(are_the_argument):
            inner = (x for sub in jaxprs_in_params(equation.params) for x in equations_in(sub))
            found.extend(each for each in (equation, *inner) if each.primitive is deferred_p)
        is_same = any(are_the_argument) and keeps_the_number(equation)
        return [is_same] * len(equation.outvars)

    with _searching():
        program = jax.make_jaxpr(fn)(argument)
    interpret(program, [True], rule, lambda _: False)
    return list(dict.fromkeys(each.params["fn"] for each in found))


deferred_p.def_impl(written_out)
deferred_p.def_abstract_eval(
    lambda aval, fn: aval.update(dtype=jnp.dtype("int32"), weak_type=False)
)
mlir.register_lowering(deferred_p, mlir.lower_fun(written_out, multiple_results=False))
batching.defvectorized(deferred_p)
