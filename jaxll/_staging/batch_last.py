"""`vmap` with the batch axis last in every intermediate array.

A stencil then shifts whole rows, and each loop runs along the batch. JAX's own rules move the
batch to the front for a join or a reshape, which on a CPU costs two transposes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxll._staging.equations import alone
from jaxll._staging.trigonometry import sine_and_cosine


class _Value(NamedTuple):
    array: Any
    is_batched: bool = False


def batch_last(fn: Callable[..., Any]) -> Callable[..., Any]:
    """As `jax.vmap(fn, -1, -1)`, with sine and cosine as polynomials."""

    def batched_fn(*args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), args)
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*one)
        size = leaves[0].shape[-1]
        results = _call(traced.jaxpr, traced.consts, [_Value(leaf, True) for leaf in leaves], size)
        return jax.tree.unflatten(jax.tree.structure(shapes), [_spread(x, size) for x in results])

    return batched_fn


def _spread(value: _Value, size: int) -> Any:
    if value.is_batched:
        return value.array
    shape = np.shape(value.array)
    return lax.broadcast_in_dim(value.array, (*shape, size), range(len(shape)))


def _call(jaxpr: Jaxpr, constants: Any, operands: Sequence[_Value], size: int) -> list[_Value]:
    inputs = (*map(_Value, constants), *operands)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), inputs, strict=True))

    def read(atom: Any) -> _Value:
        if isinstance(atom, Literal):
            return _Value(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        return values[atom]

    for equation in jaxpr.eqns:
        results = _equation(equation, list(map(read, equation.invars)), size)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _equation(equation: JaxprEqn, operands: list[_Value], size: int) -> list[_Value]:
    name, params, first = equation.primitive.name, equation.params, operands[:1]
    if name == "jit":
        return _call(params["jaxpr"].jaxpr, params["jaxpr"].consts, operands, size)
    single, places = alone(equation)
    run = partial(jax.core.eval_jaxpr, single, [])
    arrays = [operands[i].array for i in places]
    if not any(operand.is_batched for operand in operands):
        return list(map(_Value, run(*arrays)))

    if name == "concatenate":
        results = [lax.concatenate([_spread(x, size) for x in operands], params["dimension"])]
    elif name == "reshape" and params["dimensions"] is None:
        results = [first[0].array.reshape(*params["new_sizes"], size)]
    elif name in ("sin", "cos") and first[0].array.dtype in (jnp.float32, jnp.float64):
        results = [sine_and_cosine(first[0].array)[name == "cos"]]
    else:
        axes = [-1 if operands[i].is_batched else None for i in places]
        results = jax.vmap(run, axes, -1)(*arrays)
    return [_Value(result, True) for result in results]
