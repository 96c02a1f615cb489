"""A program that uses `jax.new_ref`, as one that only passes arrays.

JAX cannot take a Jacobian through a reference, and lets only its own loops hold one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxll._compiler.interpreter import bound, equations_in, interpret

_ACCESSES = ("get", "swap", "addupdate")
_CREATIONS = ("new_ref", "mutable_array", "empty_ref")


@dataclass(eq=False)
class _Cell:
    value: Any
    is_own: bool = True


def without_references(program: ClosedJaxpr) -> ClosedJaxpr:
    """Replace references by arrays. One from outside is read now, and may not be written."""
    names = {each.primitive.name for each in equations_in(program.jaxpr)}
    if names.isdisjoint((*_ACCESSES, *_CREATIONS)):
        return program
    return jax.make_jaxpr(partial(_run, program))(*program.in_avals)


def _run(program: ClosedJaxpr, *inputs: Any) -> list[Any]:
    return interpret(program, inputs, _equation, _constant)


def _constant(value: Any) -> Any:
    if not isinstance(value, jax.Ref):
        return value
    with jax.core.eval_context():
        return _Cell(value[...], is_own=False)


def _equation(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
    name, cells = equation.primitive.name, [each for each in operands if isinstance(each, _Cell)]
    if name in _CREATIONS:
        aval: Any = equation.outvars[0].aval
        return [_Cell(jnp.asarray(operands[0]) if operands else jnp.zeros(aval.shape, aval.dtype))]
    if name in _ACCESSES:
        return _accessed(equation, *operands)
    if name in ("freeze", "free_ref"):
        return [cells[0].value][: len(equation.outvars)]
    if name in _CONTROL_FLOW and equation.effects:
        return _CONTROL_FLOW[name](_Carried(cells), equation, operands)
    if cells:
        raise TypeError(
            f"A function of the model passes a reference to `{name}`, which jaxll cannot follow. "
            "Pass its value, `ref[...]`, instead."
        )
    return bound(equation, operands)


def _accessed(equation: JaxprEqn, cell: _Cell, *rest: Any) -> list[Any]:
    name, flat = equation.primitive.name, cell.value.ravel()
    places = jnp.arange(flat.size).reshape(cell.value.shape)
    for indexer in jax.tree.unflatten(equation.params["tree"], rest[name != "get" :]):
        places = places[tuple(map(_as_index, indexer.indices))]
    if name != "get":
        if not cell.is_own:
            raise TypeError(
                "A function of the model writes to a reference from outside it. It is called many "
                "times in a step, in no fixed order, so it must be pure. Use `Running` to keep a "
                "record along each path."
            )
        update = flat.at[places].set if name == "swap" else flat.at[places].add
        cell.value = update(rest[0]).reshape(cell.value.shape)
    return [flat[places]][: len(equation.outvars)]


def _as_index(index: Any) -> Any:
    if not hasattr(index, "stride"):
        return index
    if isinstance(index.start, int):
        return slice(index.start, index.start + index.size * index.stride, index.stride)
    return index.start + index.stride * jnp.arange(index.size)


class _Carried:
    """The cells that a loop or a branch uses, whose values it takes and returns."""

    def __init__(self, cells: list[_Cell]) -> None:
        self._cells = cells

    def read(self) -> list[Any]:
        return [each.value for each in self._cells]

    def write(self, values: list[Any]) -> None:
        for cell, value in zip(self._cells, values, strict=True):
            cell.value = value

    def run(self, program: ClosedJaxpr, inputs: list[Any], values: list[Any]) -> tuple[Any, Any]:
        self.write(values)
        return list(map(jnp.asarray, _run(program, *inputs))), self.read()


def _unstacked(atoms: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(atom.aval.shape == aval.shape for atom, aval in zip(atoms, inner, strict=True))


def _scan(cells: _Carried, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    params, jaxpr = equation.params, equation.params["jaxpr"]
    # Versions of JAX describe the operands differently, but only a row loses an axis in the body.
    count = _unstacked(equation.outvars, jaxpr.out_avals)
    first = _unstacked(equation.invars, jaxpr.in_avals) - count

    def body(carry: Any, row: list[Any]) -> Any:
        results, values = cells.run(jaxpr, [*operands[:first], *carry[0], *row], carry[1])
        return (results[:count], values), results[count:]

    start, rows = (operands[first : first + count], cells.read()), operands[first + count :]
    (end, values), stacked = lax.scan(body, start, rows, params["length"], params["reverse"])
    cells.write(values)
    return [*end, *stacked]


def _while(cells: _Carried, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    params = equation.params
    middle = params["cond_nconsts"]
    last = middle + params["body_nconsts"]

    def part(name: str, constants: list[Any], carry: Any) -> Any:
        return cells.run(params[name], [*constants, *carry[0]], carry[1])

    end, values = lax.while_loop(
        lambda carry: part("cond_jaxpr", operands[:middle], carry)[0][0],
        partial(part, "body_jaxpr", operands[middle:last]),
        (operands[last:], cells.read()),
    )
    cells.write(values)
    return end


def _cond(cells: _Carried, equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    each = [partial(cells.run, branch, operands[1:]) for branch in equation.params["branches"]]
    results, values = lax.switch(operands[0], each, cells.read())
    cells.write(values)
    return results


_CONTROL_FLOW: dict[str, Callable[..., list[Any]]] = {"scan": _scan, "while": _while, "cond": _cond}
