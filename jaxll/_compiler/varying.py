"""A call inside a `shard_map` with `check_vma=True`, whose own code need not say what varies.

Each input is made to vary, which gives it the right derivative. Then that mark is hidden from the
call, and put back on its results.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxll._base.versions import made_varying, varying_axes

# The identity. Its result varies over the axes that the type `like` varies over.
retype_p = Primitive("retype")


def as_if_invariant(fn: Callable[..., Any], tracers: Sequence[Any]) -> Any:
    """Call `fn(*tracers)` with the axes that they vary over hidden from it."""
    axes = frozenset().union(*map(varying_axes, tracers))
    if not axes:
        return fn(*tracers)

    def varying(array: Any) -> Any:
        missing = tuple(axes - varying_axes(array))
        return made_varying(array, missing) if missing else array

    def hidden(array: Any) -> Any:
        return retype_p.bind(varying(array), like=jax.core.ShapedArray((), bool))

    inputs = list(map(hidden, tracers))
    program, shapes = jax.make_jaxpr(fn, return_shape=True)(*inputs)
    # What the user's function closes over cannot be hidden from it.
    if any(map(varying_axes, program.consts)):
        return fn(*tracers)
    constants = [hidden(x) if isinstance(x, jax.core.Tracer) else x for x in program.consts]
    results, like = jax.core.eval_jaxpr(program.jaxpr, constants, *inputs), jax.typeof(varying(0.0))
    marked = [retype_p.bind(result, like=like) for result in results]
    return jax.tree.unflatten(jax.tree.structure(shapes), marked)


def _abstract_eval(aval: Any, *, like: Any) -> Any:
    return like.update(
        shape=aval.shape, dtype=aval.dtype, weak_type=aval.weak_type, sharding=aval.sharding
    )


retype_p.def_impl(lambda array, like: array)
retype_p.def_abstract_eval(_abstract_eval)
mlir.register_lowering(retype_p, lambda _, array, like: [array])
ad.deflinear2(retype_p, lambda cotangent, array, like: [retype_p.bind(cotangent, like=array.aval)])
batching.defvectorized(retype_p)
