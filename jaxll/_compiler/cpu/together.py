"""An identity that makes XLA compute several arrays in one loop on a CPU.

XLA's CPU backend gives each output a loop of its own, and repeats in each all the cheap work
that they share. The one operation with several outputs that it fuses is a variadic reduction.
So each array is stacked on zeros and summed again, which changes no value.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxll._compiler.plain import is_on

Tree = TypeVar("Tree")

together_p = Primitive("together")
together_p.multiple_results = True


def together(tree: Tree, even_if_plain: bool = False) -> Tree:
    """`tree`, unchanged, with its leaves of equal shape computed in one pass."""
    leaves, structure = jax.tree.flatten(tree)
    if len(leaves) < 2 or not (even_if_plain or is_on("joined outputs")):
        return tree
    return jax.tree.unflatten(structure, together_p.bind(*leaves))


def stored(fn: Callable[[], Tree], opaque_truth: Array) -> Tree:
    """`fn()`, in loops of its own on a CPU. XLA cannot fuse through an unforeseen branch."""
    if not is_on("stored stages"):
        return fn()
    fn = jax.jit(fn)

    def in_a_branch() -> Tree:
        return lax.cond(opaque_truth, fn, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(fn)))

    return lax.platform_dependent(cpu=in_a_branch, default=fn)


def _as_reductions(*arrays: Array) -> list[Array]:
    groups = defaultdict(list)
    for i, array in enumerate(arrays):
        groups[array.shape].append(i)
    results = list(arrays)
    terms = [each.astype(np.int8) if each.dtype == np.bool_ else each for each in arrays]
    for shape, members in groups.items():
        if len(members) > 1:
            # Adding −0 changes nothing, where +0 would turn −0 into +0.
            zeros = [-np.zeros((), terms[i].dtype) for i in members]
            is_first = lax.broadcasted_iota(jnp.int32, (2, *shape), 0) == 0
            stacked = [
                jnp.where(is_first, lax.broadcast(terms[i], (2,)), zero)
                for i, zero in zip(members, zeros, strict=True)
            ]
            sums = lax.reduce(stacked, zeros, lambda a, b: list(map(lax.add, a, b)), (0,))
            for i, total in zip(members, sums, strict=True):
                results[i] = total.astype(arrays[i].dtype)
    return results


def _skipping_zeros(values: Sequence[Any]) -> list[Any]:
    present = iter(together([value for value in values if not isinstance(value, ad.Zero)]))
    return [value if isinstance(value, ad.Zero) else next(present) for value in values]


def _transpose(cotangents: Sequence[Any], *operands: Any) -> list[Any]:
    pairs = zip(_skipping_zeros(cotangents), operands, strict=True)
    return [value if ad.is_undefined_primal(operand) else None for value, operand in pairs]


together_p.def_impl(lambda *arrays: arrays)
together_p.def_abstract_eval(lambda *avals: avals)
mlir.register_lowering(together_p, lambda _, *values: values)
mlir.register_lowering(together_p, mlir.lower_fun(_as_reductions), platform="cpu")
ad.primitive_jvps[together_p] = lambda xs, dxs: (together_p.bind(*xs), _skipping_zeros(dxs))
ad.primitive_transposes[together_p] = _transpose
batching.fancy_primitive_batchers[together_p] = lambda _, xs, dims: (together_p.bind(*xs), dims)
