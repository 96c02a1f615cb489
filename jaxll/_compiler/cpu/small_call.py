"""A loop over small arrays as one function in machine code, on a CPU.

XLA's CPU runtime launches each operation of a loop by itself, which costs more than the arithmetic
on a small matrix. Only a tiny loop does it compile whole, as what it names a small call. This
primitive asks for the same, and so do its derivatives.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jaxlib.version
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jaxll._compiler.cache.programs import is_brief
from jaxll._compiler.cpu.as_sums import SCATTERS, AsSums, count_terms
from jaxll._compiler.cpu.rearrange import REARRANGEMENTS
from jaxll._compiler.cpu.scalar_call import expanded, is_only_of_scalars, scalar_call_p
from jaxll._compiler.interpreter import (
    ELEMENTWISE,
    equations_in,
    filled,
    selected,
    with_inputs_only,
)
from jaxll._compiler.plain import is_on
from jaxll._compiler.rewriting import is_inexact

# XLA aborts on what it cannot compile in this way, so only what has been tested is offered.
TESTED_VERSIONS = ("0.10.2", "0.12.1", "0.12.2")
IS_TESTED_VERSION = jaxlib.version.__version__ in TESTED_VERSIONS
_PRIMITIVES = {*ELEMENTWISE, *REARRANGEMENTS, *SCATTERS} | set(
    """argmax argmin bitcast_convert_type closed_call cond custom_jvp_call dot_general
    dynamic_slice dynamic_update_slice gather iota jit le_to lt_to reciprocal reciprocal_root
    reduce_and reduce_max reduce_min reduce_or reduce_precision reduce_sum remat2 repeat scan
    scalar_call shift_left shift_right_arithmetic together while""".split()  # noqa: SIM905
)
_DTYPES = {"bool", "float32", "float64", "int8", "int32", "int64", "uint32", "uint64"}
# XLA hands a reduction of twice as many terms to a library, which a small call cannot reach.
_MOST_TERMS = 2048

small_call_p = Primitive("small_call")
small_call_p.multiple_results = True


def as_small_call(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, compiled whole if XLA can do that, and if the program will run long enough to gain."""
    if is_brief() or not (is_on("small calls") and IS_TESTED_VERSION):
        return fn

    def call(*args: Any) -> Any:
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*args)
        fits = not traced.effects and all(map(_fits, equations_in(traced.jaxpr)))
        run = small_call_p.bind if fits and traced.out_avals else _inline
        operands = (*traced.consts, *jax.tree.leaves(args))
        results = run(*operands, program=with_inputs_only(traced.jaxpr))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _fits(equation: JaxprEqn) -> bool:
    if equation.primitive is scalar_call_p and not is_only_of_scalars(equation):
        return all(map(_fits, equations_in(expanded(equation).jaxpr)))
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    is_plain = all(str(aval.dtype) in _DTYPES and aval.size for aval in avals)
    return (
        is_plain and equation.primitive.name in _PRIMITIVES and count_terms(equation) <= _MOST_TERMS
    )


def _inline(*operands: Any, program: ClosedJaxpr) -> list[Any]:
    return jaxpr_as_fun(program)(*operands)


def _marked_call(fn: Callable[..., list[Any]], *operands: Any, **attributes: bool) -> list[Any]:
    first, *others = jax.jit(fn)(*operands)
    return [set_xla_metadata(first, inlineable=False, **attributes), *others]


def _whole(*operands: Any, program: ClosedJaxpr) -> list[Any]:
    """XLA gives a buffer only to the operands that a small call reads, and aborts on any other.

    So this one passes them all to a second call. And they come through a barrier, since XLA would
    otherwise copy a constant operand into the call, and read that copy in its place.
    """
    inner = partial(_marked_call, partial(AsSums().run, program))
    return _marked_call(inner, *lax.optimization_barrier(operands), xla_cpu_small_call=True)


def _lower_for_a_cpu(context: Any, *operands: Any, program: ClosedJaxpr) -> Any:
    # A program that is shared among devices may have to communicate at any point.
    is_alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    return mlir.lower_fun(_whole if is_alone else _inline)(context, *operands, program=program)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], program: ClosedJaxpr) -> tuple[Any, Any]:
    is_varied = [not isinstance(each, ad.Zero) for each in tangents]
    has_tangent = list(map(is_inexact, program.out_avals))

    def varied(*some: Any) -> Any:
        results = _inline(*filled(primals, is_varied, some), program=program)
        return selected(results, has_tangent), results

    # Reverse mode needs the part that is linear in the tangents as a call of its own.
    linearised = as_small_call(partial(jax.linearize, varied, has_aux=True))
    _, linear, results = linearised(*selected(primals, is_varied))
    changes = as_small_call(linear)(*selected(tangents, is_varied))
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in program.out_avals]
    return results, filled(zeros, has_tangent, changes)


def _transpose(cotangents: Sequence[Any], *operands: Any, program: ClosedJaxpr) -> list[Any]:
    is_linear = list(map(ad.is_undefined_primal, operands))
    is_pulled = [not isinstance(each, ad.Zero) for each in cotangents]

    def linear(*some: Any) -> list[Any]:
        return selected(_inline(*filled(operands, is_linear, some), program=program), is_pulled)

    transposed = jax.linear_transpose(linear, *(x.aval for x in selected(operands, is_linear)))
    pulled = as_small_call(transposed)(selected(cotangents, is_pulled))
    return filled([None] * len(operands), is_linear, pulled)


def _batch(_: Any, operands: Sequence[Any], dims: Sequence[Any], program: ClosedJaxpr) -> Any:
    if all(dim is None for dim in dims):
        return small_call_p.bind(*operands, program=program), [None] * len(program.out_avals)
    results = as_small_call(jax.vmap(partial(_inline, program=program), tuple(dims)))(*operands)
    return results, [0] * len(results)


small_call_p.def_impl(_inline)
small_call_p.def_abstract_eval(lambda *_, program: program.out_avals)
mlir.register_lowering(small_call_p, mlir.lower_fun(_inline))
mlir.register_lowering(small_call_p, _lower_for_a_cpu, platform="cpu")
ad.primitive_jvps[small_call_p] = _jvp
ad.primitive_transposes[small_call_p] = _transpose
batching.fancy_primitive_batchers[small_call_p] = _batch
