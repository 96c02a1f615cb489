"""A call whose elementwise work becomes one kernel on a GPU.

Given thousands of small operations, XLA's fusion takes many seconds, and then gives up part way and
stores the pieces. So it is handed one `map` of a scalar function. A map has one result, which holds
up to four numbers; XLA joins maps that read the same arrays, and finds their common work.
Derivatives of the call are such calls too.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from jaxll._compiler.analysis.dependence import dependent_outputs
from jaxll._compiler.cpu.graph import Graph, acts_on_entries
from jaxll._compiler.cpu.scalar_call import expanded
from jaxll._compiler.gpu.packing import in_packs, packed, unpacked
from jaxll._compiler.interpreter import bound, equations_in, filled, interpret, selected

# On one entry these change nothing.
_TRANSPARENT = frozenset({"copy", "stop_gradient", "together", "unfused"})

kernel_p, map_p = Primitive("kernel"), Primitive("map")
kernel_p.multiple_results = True


def in_one_kernel(fn: Callable[..., Any], paths: int) -> Callable[..., Any]:
    """`fn`, whose operations on arrays with an axis of length `paths` are to be joined."""

    def call(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        operands = *traced.consts, *jax.tree.leaves(args)
        if traced.effects:
            results = _call(*operands, jaxpr=traced.jaxpr)
        else:
            results = kernel_p.bind(*operands, jaxpr=traced.jaxpr, paths=paths)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _call(*operands: Any, jaxpr: Jaxpr, **_: Any) -> list[Any]:
    count = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, operands[:count], *operands[count:])


class _Mapper:
    """Puts off each elementwise operation until something else needs its result."""

    def __init__(self, paths: int) -> None:
        self._paths, self._graph = paths, Graph()
        self._values: dict[int, Any] = {}
        self._avals: dict[int, Any] = {}

    def known(self, value: Any) -> int:
        self._values[node := self._graph.node(None)] = value
        return node

    def equation(self, equation: JaxprEqn, operands: list[int]) -> list[int]:
        name, params = equation.primitive.name, equation.params
        if name in _TRANSPARENT:
            return operands
        if name == "custom_jvp_call":
            return interpret(params["call_jaxpr"], operands, self.equation, self.known)
        if name == "scalar_call":
            return interpret(expanded(equation), operands, self.equation, self.known)
        result: Any = equation.outvars[0].aval if equation.outvars else None
        shapes = {cast(Any, atom.aval).shape for atom in equation.invars}
        if result is not None and self._paths in result.shape:
            if name == "broadcast_in_dim" and shapes == {()}:
                return [self._deferred(lambda entry: entry, operands, result)]
            if acts_on_entries(equation) and shapes <= {(), result.shape}:
                # A long polynomial is otherwise a loop, which a map cannot hold.
                params = {**params, "unroll": len(operands)} if name == "polynomial" else params
                return [
                    self._deferred(partial(equation.primitive.bind, **params), operands, result)
                ]
        return list(map(self.known, bound(equation, self.computed(operands))))

    def _deferred(self, fn: Callable[..., Any], operands: list[int], aval: Any) -> int:
        self._avals[node := self._graph.node(fn, operands)] = aval
        return node

    def computed(self, nodes: Sequence[int]) -> list[Any]:
        due = [node for node in dict.fromkeys(nodes) if node not in self._values]
        for shape in dict.fromkeys(self._avals[node].shape for node in due):
            self._map([node for node in due if self._avals[node].shape == shape], shape)
        return [self._values[node] for node in nodes]

    def _map(self, nodes: list[int], shape: tuple[int, ...]) -> None:
        needed = self._graph.ancestors(nodes, self._values.__contains__)
        given = {node: self._values[node] for node in needed if node in self._values}
        inputs = [node for node, value in given.items() if isinstance(value, jax.Array)]

        arrays = [jnp.broadcast_to(given[node], shape) for node in inputs]
        kinds = [array.dtype for array in arrays]
        # A map may not take floats of two precisions.
        if len({kind for kind in kinds if jnp.issubdtype(kind, jnp.floating)}) > 1:
            arrays = [_as_bits(array) for array in arrays]

        # XLA mistakes a map that is only a call.
        @partial(jax.jit, inline=len(nodes) == 1)
        def on_entries(*entries: Any) -> list[Any]:
            own = (
                entry if entry.dtype == kind else entry.view(kind)
                for entry, kind in zip(entries, kinds, strict=True)
            )
            return self._graph.evaluate(nodes, {**given, **dict(zip(inputs, own, strict=True))})

        dtypes = [self._avals[node].dtype for node in nodes]
        for pack in in_packs(dtypes):

            def fn(*entries: Any, pack: list[int] = pack) -> Any:
                results = on_entries(*entries)
                return packed([results[i] for i in pack])

            aval = jax.core.ShapedArray(shape, np.complex128 if len(pack) > 1 else dtypes[pack[0]])
            whole = map_p.bind(*arrays, fn=fn, aval=aval) if arrays else lax.broadcast(fn(), shape)
            for i, value in zip(pack, unpacked(whole, [dtypes[i] for i in pack]), strict=True):
                self._values[nodes[i]] = value
        # Otherwise XLA would store the packs, for their readers to unpack.
        stored = lax.optimization_barrier([self._values[node] for node in nodes])
        self._values.update(zip(nodes, stored, strict=True))


def _as_bits(array: Any) -> Any:
    is_float = jnp.issubdtype(array.dtype, jnp.floating)
    return array.view(f"uint{8 * array.dtype.itemsize}") if is_float else array


def as_maps(*operands: Any, jaxpr: Jaxpr, paths: int) -> list[Any]:
    mapper, count = _Mapper(paths), len(jaxpr.constvars)
    program = ClosedJaxpr(jaxpr, operands[:count])
    inputs = list(map(mapper.known, operands[count:]))
    return mapper.computed(interpret(program, inputs, mapper.equation, mapper.known))


def _lower_map(context: Any, *operands: Any, fn: Callable[..., Any], aval: Any) -> Any:
    result = ir.RankedTensorType.get(aval.shape, mlir.dtype_to_ir_type(aval.dtype))
    operation = stablehlo.MapOp(result, list(operands), list(range(aval.ndim)))
    entries = [ir.RankedTensorType.get((), each.type.element_type) for each in operands]
    block = operation.regions[0].blocks.append(*entries)

    def scalars(avals: Sequence[Any]) -> list[Any]:
        return [jax.core.ShapedArray((), each.dtype) for each in avals]

    inner = context.replace(avals_in=scalars(context.avals_in), avals_out=scalars([aval]))
    with ir.InsertionPoint(block):
        stablehlo.return_(mlir.lower_fun(fn, multiple_results=False)(inner, *block.arguments))
    return operation.results


def _jvp(primals: Any, tangents: Any, *, jaxpr: Jaxpr, paths: int) -> tuple[Any, Any]:
    results = kernel_p.bind(*primals, jaxpr=jaxpr, paths=paths)
    varying = [not isinstance(each, ad.Zero) for each in tangents]
    moved = [
        is_reached and jnp.issubdtype(result.dtype, jnp.inexact)
        for is_reached, result in zip(dependent_outputs(jaxpr, varying), results, strict=True)
    ]

    def varied(*some: Any) -> list[Any]:
        return selected(_call(*filled(primals, varying, some), jaxpr=jaxpr), moved)

    def pushed() -> list[Any]:
        return jax.jvp(varied, selected(primals, varying), selected(tangents, varying))[1]

    zeros = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    # The tangent of a `custom_vjp` can only be transposed, and a kernel's transpose takes a vjp.
    is_opaque = any(each.primitive.name == "custom_vjp_call" for each in equations_in(jaxpr))
    tangents = pushed() if is_opaque else in_one_kernel(pushed, paths)()
    return results, filled(zeros, moved, tangents)


def _transpose(cotangents: Any, *operands: Any, jaxpr: Jaxpr, paths: int) -> list[Any]:
    linear = list(map(ad.is_undefined_primal, operands))

    def pulled() -> Any:
        zeros = [jnp.zeros(each.aval.shape, each.aval.dtype) for each in selected(operands, linear)]
        back = jax.vjp(lambda *some: _call(*filled(operands, linear, some), jaxpr=jaxpr), *zeros)[1]
        return back(list(map(ad.instantiate_zeros, cotangents)))

    return filled([None] * len(operands), linear, in_one_kernel(pulled, paths)())


def _batch(axis: Any, operands: Any, dims: Any, *, jaxpr: Jaxpr, paths: int) -> tuple[Any, Any]:
    reached = dependent_outputs(jaxpr, [dim is not None for dim in dims])
    axes = [0 if is_reached else None for is_reached in reached]
    members = jax.vmap(partial(_call, jaxpr=jaxpr), tuple(dims), axes, axis_size=axis.size)
    return in_one_kernel(members, paths)(*operands), axes


map_p.def_abstract_eval(lambda *_, fn, aval: aval)
mlir.register_lowering(map_p, _lower_map)
kernel_p.def_impl(_call)
kernel_p.to_lojax = _call  # type: ignore[method-assign, assignment]
kernel_p.def_abstract_eval(lambda *_, jaxpr, paths: [var.aval for var in jaxpr.outvars])
mlir.register_lowering(kernel_p, mlir.lower_fun(_call))
# StableHLO may retire its map. The call then runs as it stands, in more kernels.
for platform in ("cuda", "rocm") if hasattr(stablehlo, "MapOp") else ():
    mlir.register_lowering(kernel_p, mlir.lower_fun(as_maps), platform=platform)
ad.primitive_jvps[kernel_p] = _jvp
ad.primitive_transposes[kernel_p] = _transpose
batching.fancy_primitive_batchers[kernel_p] = _batch
