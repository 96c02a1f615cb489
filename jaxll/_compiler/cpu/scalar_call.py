"""A call of a program of scalars, which stays whole under `vmap` and under derivatives.

Its derivatives are again such calls, which keep only their inputs and recompute the rest. Each is
cut into stages when it is lowered, and so is as good a program for XLA as the original.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import or_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxll._compiler.analysis.dependence import axes_of, dependent_outputs
from jaxll._compiler.cpu.fusing import LONG, fused
from jaxll._compiler.cpu.graph import acts_on_entries
from jaxll._compiler.cpu.rearrange import REARRANGEMENTS
from jaxll._compiler.cpu.together import together
from jaxll._compiler.interpreter import equations_in, filled, selected, with_inputs_only
from jaxll._compiler.plain import is_on
from jaxll._compiler.rewriting import is_inexact

# Each path has its own cotangent of what the paths share, which would not do for a large table.
_LARGEST_SHARED = 16

scalar_call_p = Primitive("scalar_call")
scalar_call_p.multiple_results = True


class _Map(NamedTuple):
    """One `vmap` around the call, over the first axis of the flagged operands and results."""

    size: int
    operands: tuple[bool, ...]
    results: tuple[bool, ...]


def scalar_call(fn: Callable[[], list[Any]]) -> list[Any]:
    """`fn()`, whose results are computed in one pass."""
    if not is_on("scalar calls"):
        return together(fn())
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)()
    if traced.effects or axes_of(traced.jaxpr):
        results = together(jaxpr_as_fun(traced)())
    else:
        program = with_inputs_only(traced.jaxpr)
        results = scalar_call_p.bind(*traced.consts, program=program, maps=(), varied=())
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _moved(program: ClosedJaxpr, varied: Sequence[bool]) -> list[bool]:
    """The results that have a tangent."""
    reached = dependent_outputs(program.jaxpr, varied)
    return [
        flag and is_inexact(aval) for flag, aval in zip(reached, program.out_avals, strict=True)
    ]


def _of_the_varied(
    program: ClosedJaxpr, varied: Sequence[bool], primals: Sequence[Any], *some: Any
) -> list[Any]:
    return selected(jaxpr_as_fun(program)(*filled(primals, varied, some)), _moved(program, varied))


def _one_call(program: ClosedJaxpr, varied: Sequence[bool], *operands: Any) -> list[Any]:
    """With `varied`, the tangents of those operands follow the rest, and it gives the results'."""
    if not varied:
        return jaxpr_as_fun(program)(*operands)
    primals, tangents = operands[: len(varied)], operands[len(varied) :]
    fn = partial(_of_the_varied, program, varied, primals)
    return jax.jvp(fn, selected(primals, varied), list(tangents))[1]


def _axes(flags: Sequence[bool]) -> list[int | None]:
    return [0 if flag else None for flag in flags]


def _mapped(fn: Callable[..., list[Any]], maps: Sequence[_Map]) -> Callable[..., list[Any]]:
    for size, operands, results in maps:
        fn = jax.vmap(fn, tuple(_axes(operands)), _axes(results), axis_size=size)
    return fn


def as_written(*operands: Any, program: ClosedJaxpr, maps: Any, varied: Any, **_: Any) -> Any:
    return _mapped(partial(_one_call, program, varied), maps)(*operands)


def on_a_cpu(*operands: Any, program: ClosedJaxpr, maps: Any, varied: Any) -> list[Any]:
    if varied:
        avals = [*program.in_avals, *selected(program.in_avals, varied)]
        program = jax.make_jaxpr(partial(_one_call, program, varied))(*avals)
        if len(maps) > 1 and len(program.eqns) > LONG:
            operands, maps = _for_every_direction(operands, maps)
    varying = [not maps or any(each.operands[i] for each in maps) for i in range(len(operands))]
    fn = partial(fused, program, varying)
    return _mapped(fn, maps)(*operands)


def _for_every_direction(operands: Any, maps: Sequence[_Map]) -> tuple[Any, list[_Map]]:
    """With a path's own operands copied along the outer maps, as that of `jax.jacfwd`.

    XLA would give each value that the directions share a loop of its own, and repeat work in each.
    """
    flags = [tuple(map(or_, each.operands, maps[0].operands)) for each in maps]
    copying = [each._replace(results=own) for each, own in zip(maps, flags, strict=True)]
    copies = _mapped(lambda *each: list(each), copying)(*operands)
    return copies, [each._replace(operands=own) for each, own in zip(maps, flags, strict=True)]


def expanded(equation: JaxprEqn, form: Callable[..., Any] = as_written) -> ClosedJaxpr:
    """The call, with its maps and its derivative carried out."""
    return jax.make_jaxpr(partial(form, **equation.params))(*(x.aval for x in equation.invars))


def is_only_of_scalars(equation: JaxprEqn) -> bool:
    """Whether the call only moves entries and computes on them, as any map or derivative will."""
    return all(
        acts_on_entries(each) or each.primitive.name in (*REARRANGEMENTS, "custom_jvp_call", "jit")
        for each in equations_in(equation.params["program"].jaxpr)
    )


def _abstract_eval(*_: Any, program: ClosedJaxpr, maps: Any, varied: Any, **__: Any) -> list[Any]:
    avals: Any = (
        selected(program.out_avals, _moved(program, varied)) if varied else program.out_avals
    )
    return [
        jax.core.ShapedArray(
            (*(each.size for each in maps[::-1] if each.results[i]), *aval.shape), aval.dtype
        )
        for i, aval in enumerate(avals)
    ]


def _batch(axis: Any, operands: Any, dims: Any, *, maps: Any, **params: Any) -> tuple[Any, Any]:
    flags, program = [dim is not None for dim in dims], params["program"]
    if not any(flags):
        results = scalar_call_p.bind(*operands, maps=maps, **params)
        return results, [None] * len(results)
    if params["varied"]:
        reached = [True] * sum(_moved(program, params["varied"]))
    else:
        reached = dependent_outputs(program.jaxpr, flags)
    operands = [
        x if d is None else jnp.moveaxis(x, d, 0) for x, d in zip(operands, dims, strict=True)
    ]
    maps = *maps, _Map(axis.size, tuple(flags), tuple(reached))
    return scalar_call_p.bind(*operands, maps=maps, **params), _axes(reached)


def _jvp(primals: Any, tangents: Any, **params: Any) -> tuple[list[Any], list[Any]]:
    program, maps, varied = params["program"], params["maps"], params["varied"]
    results = scalar_call_p.bind(*primals, **params)
    moving = [not isinstance(each, ad.Zero) for each in tangents]
    if varied and not any(moving[: len(varied)]):
        linear = map(ad.instantiate_zeros, tangents[len(varied) :])
        return results, scalar_call_p.bind(*primals[: len(varied)], *linear, **params)
    if varied:
        avals = [*program.in_avals, *selected(program.in_avals, varied)]
        program = jax.make_jaxpr(partial(_one_call, program, varied))(*avals)

    moved = _moved(program, moving)
    zeros = [ad.Zero(jax.typeof(each).to_tangent_aval()) for each in results]
    operands = *primals, *selected(tangents, moving)
    if not any(moved):
        return results, zeros
    outer = [
        _Map(size, (*flags, *selected(flags, moving)), (True,) * sum(moved))
        for size, flags, _ in maps
    ]
    own = {"program": program, "maps": tuple(outer), "varied": tuple(moving)}
    is_large = any(
        aval.size > _LARGEST_SHARED and not all(each.operands[i] for each in maps)  # type: ignore[attr-defined]
        for i, aval in enumerate(program.in_avals)
        if moving[i]
    )
    found = (as_written if is_large else scalar_call_p.bind)(*operands, **own)
    # A result that no member reaches has the same tangent for all.
    for j, i in enumerate(selected(range(len(moved)), moved)):
        found[j] = found[j][tuple(slice(None) if each.results[i] else 0 for each in maps[::-1])]
    return results, filled(zeros, moved, found)


def _transpose(
    cotangents: Any, *operands: Any, program: ClosedJaxpr, maps: Any, varied: Any, **_: Any
) -> list[Any]:
    count, is_pulled = len(varied), [not isinstance(each, ad.Zero) for each in cotangents]
    primals, is_linear = operands[:count], list(map(ad.is_undefined_primal, operands[count:]))
    if not varied or any(map(ad.is_undefined_primal, primals)):
        raise NotImplementedError("This step can be transposed only as part of jax.vjp.")

    def pulled(primals: Any, cotangents: list[Any]) -> list[Any]:
        def fn(*some: Any) -> list[Any]:
            return selected(_of_the_varied(program, varied, primals, *some), is_pulled)

        def back() -> list[Any]:
            return selected(jax.vjp(fn, *selected(primals, varied))[1](cotangents), is_linear)

        return scalar_call(back)

    def summed(fn: Callable[..., list[Any]], each: _Map, *given: Any) -> list[Any]:
        found = jax.vmap(fn, (tuple(_axes(each.operands[:count])), 0), axis_size=each.size)(*given)
        is_own = selected(each.operands[count:], is_linear)
        return [x if flag else x.sum(axis=0) for x, flag in zip(found, is_own, strict=True)]

    for each in maps:
        pulled = partial(summed, pulled, each)
    found = pulled(primals, selected(cotangents, is_pulled))
    return [*[None] * count, *filled([None] * len(is_linear), is_linear, found)]


scalar_call_p.def_impl(as_written)
scalar_call_p.to_lojax = as_written  # type: ignore[method-assign, assignment]
scalar_call_p.def_abstract_eval(_abstract_eval)
mlir.register_lowering(scalar_call_p, mlir.lower_fun(as_written))
mlir.register_lowering(scalar_call_p, mlir.lower_fun(on_a_cpu), platform="cpu")
ad.primitive_jvps[scalar_call_p] = _jvp
ad.primitive_transposes[scalar_call_p] = _transpose
batching.fancy_primitive_batchers[scalar_call_p] = _batch
