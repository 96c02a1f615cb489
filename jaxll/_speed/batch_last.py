"""`vmap` with the batch axis last in every intermediate array.

A stencil then shifts whole rows, and each loop runs along the batch. JAX's own rules move the
batch to the front for a join or a reshape, which on a CPU costs two transposes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jaxll._jax.interpreter import alone, interpret
from jaxll._jax.plain import is_on
from jaxll._speed.trigonometry import as_polynomial, is_trigonometric


class _Value(NamedTuple):
    array: Any
    is_batched: bool = False


def batch_last(fn: Callable[..., Any]) -> Callable[..., Any]:
    """As `jax.vmap(fn, -1, -1)`, with sine and cosine as polynomials."""
    if not is_on("batch last"):
        return jax.vmap(fn, -1, -1)

    def batched_fn(*args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), args)
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*one)
        size = leaves[0].shape[-1]
        inputs = [_Value(leaf, True) for leaf in leaves]
        results = interpret(traced, inputs, partial(_equation, size=size), _Value)
        return jax.tree.unflatten(jax.tree.structure(shapes), [_spread(x, size) for x in results])

    return batched_fn


def _spread(value: _Value, size: int) -> Any:
    if value.is_batched:
        return value.array
    shape = np.shape(value.array)
    return lax.broadcast_in_dim(value.array, (*shape, size), range(len(shape)))


def _equation(equation: JaxprEqn, operands: list[_Value], size: int) -> list[_Value]:
    name, params, first = equation.primitive.name, equation.params, operands[:1]
    single, places = alone(equation)
    run = partial(jax.core.eval_jaxpr, single, [])
    arrays = [operands[i].array for i in places]
    if not any(operand.is_batched for operand in operands):
        return list(map(_Value, run(*arrays)))

    if name == "concatenate":
        results = [lax.concatenate([_spread(x, size) for x in operands], params["dimension"])]
    elif name == "reshape" and params["dimensions"] is None:
        results = [first[0].array.reshape(*params["new_sizes"], size)]
    elif is_trigonometric(equation):
        results = as_polynomial(equation, arrays)
    else:
        axes = [-1 if operands[i].is_batched else None for i in places]
        results = jax.vmap(run, axes, -1)(*arrays)
    return [_Value(result, True) for result in results]
