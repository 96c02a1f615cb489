"""`vmap` with the batch axis last in every intermediate array.

A stencil then shifts whole rows, and each loop runs along the batch. JAX's own rules move the
batch to the front for a join, a reshape or a broadcast, which on a CPU costs two transposes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxll._compiler.branches import largest_in_batch, largest_p
from jaxll._compiler.cpu.trigonometry import as_polynomial, is_trigonometric
from jaxll._compiler.interpreter import ELEMENTWISE, alone, interpret, walk
from jaxll._compiler.loop import repeat
from jaxll._compiler.plain import is_on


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


def _broadcast(array: Any, shape: tuple[int, ...], axes: Sequence[int]) -> Any:
    return lax.broadcast_in_dim(array, (*shape, array.shape[-1]), (*axes, len(shape)))


def _equation(equation: JaxprEqn, operands: list[_Value], size: int) -> list[_Value]:
    name, params, first = equation.primitive.name, equation.params, operands[:1]
    single, places = alone(equation)
    run = partial(jax.core.eval_jaxpr, single, [])
    arrays = [operands[i].array for i in places]
    if not any(operand.is_batched for operand in operands):
        return list(map(_Value, run(*arrays)))

    if equation.primitive is largest_p:
        return [_Value(largest_in_batch(first[0].array.max(axis=-1)))]
    shape = getattr(equation.outvars[0].aval, "shape", ()) if equation.outvars else ()
    if is_trigonometric(equation):
        results = as_polynomial(equation, arrays)
    elif name in ELEMENTWISE:
        whole = (_broadcast(x, shape, range(np.ndim(x) - 1)) for x in _arrays(operands, size))
        results = [equation.primitive.bind(*whole, **params)]
    elif name == "broadcast_in_dim":
        results = [_broadcast(first[0].array, shape, params["broadcast_dimensions"])]
    elif name == "concatenate":
        results = [lax.concatenate(_arrays(operands, size), params["dimension"])]
    elif name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        results = [first[0].array.reshape(*shape, size)]
    elif name == "split":
        results = list(lax.split(first[0].array, params["sizes"], params["axis"]))
    elif name in _LOOPS:
        return _LOOPS[name](equation, operands, size)
    else:
        axes = [-1 if operands[i].is_batched else None for i in places]
        results = jax.vmap(run, axes, -1)(*arrays)
    return [_Value(result, True) for result in results]


def _body(jaxpr: Jaxpr, operands: Sequence[_Value], size: int) -> list[_Value]:
    return walk(jaxpr, operands, partial(_equation, size=size), _Value)


def _closed(program: ClosedJaxpr, operands: Sequence[_Value], size: int) -> list[_Value]:
    return _body(program.jaxpr, [*map(_Value, program.consts), *operands], size)


def _arrays(values: Sequence[_Value], size: int) -> list[Any]:
    return [_spread(value, size) for value in values]


def _batched(arrays: Sequence[Any]) -> list[_Value]:
    return [_Value(array, True) for array in arrays]


def _only(is_active: _Value, new: list[Any], old: list[Any]) -> list[Any]:
    """Keep the old state for each member whose loop has ended."""
    if not is_active.is_batched:
        return new
    return [
        lax.select(lax.broadcast(is_active.array, a.shape[:-1]), a, b)
        for a, b in zip(new, old, strict=True)
    ]


def _repeat(equation: JaxprEqn, operands: list[_Value], size: int) -> list[_Value]:
    count, boundary = operands[0], len(operands) - len(equation.outvars)

    def advance(k: Any, state: list[Any]) -> list[Any]:
        inputs = [*operands[1:boundary], _Value(k), *_batched(state)]
        following = _arrays(_body(equation.params["jaxpr"], inputs, size), size)
        return _only(count._replace(array=k < count.array), following, state)

    start = _arrays(operands[boundary:], size)
    return _batched(repeat(advance, jnp.max(count.array), start, equation.params["checkpoints"]))


def _while(equation: JaxprEqn, operands: list[_Value], size: int) -> list[_Value]:
    params = equation.params
    first, boundary = params["cond_nconsts"], len(operands) - len(equation.outvars)

    def is_active(state: list[Any]) -> _Value:
        return _closed(params["cond_jaxpr"], [*operands[:first], *_batched(state)], size)[0]

    def advance(state: list[Any]) -> list[Any]:
        following = _closed(
            params["body_jaxpr"], [*operands[first:boundary], *_batched(state)], size
        )
        return _only(is_active(state), _arrays(following, size), state)

    start = _arrays(operands[boundary:], size)
    return _batched(lax.while_loop(lambda state: jnp.any(is_active(state).array), advance, start))


_LOOPS = {"repeat": _repeat, "while": _while}
