"""Work that is done at once where its inputs allow, and branches and maps over a batch."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxll._base.tracers import is_traced

Result = TypeVar("Result")


def eagerly(fn: Callable[..., Result], *args: Any) -> Result:
    """`fn(*args)`, with values even under `jit`, unless it needs something that is traced."""
    if not is_traced(args) and jax.sharding.get_abstract_mesh().empty:
        # A user's function may close over a tracer, which only calling it reveals.
        with suppress(jax.errors.UnexpectedTracerError), jax.core.eval_context():
            return fn(*args)
    return fn(*args)


def held_constant(fn: Callable[[], Result]) -> Result:
    """`fn()`, with no derivative in anything that it closes over."""
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)()
    inputs = [lax.stop_gradient(each) if is_traced(each) else each for each in traced.consts]
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(traced.jaxpr, inputs))


largest_p = Primitive("largest_in_batch")


def largest_in_batch(count: Array) -> Array:
    """The count or flag itself; or under `vmap`, the largest of any member's."""
    return largest_p.bind(count)


def _over_members(_: Any, operands: Sequence[Array], dims: Sequence[int | None]) -> Any:
    (count,), (dim,) = operands, dims
    return largest_in_batch(count if dim is None else count.max(dim, initial=0)), None


largest_p.def_impl(lambda count: count)
largest_p.def_abstract_eval(lambda aval: aval)
mlir.register_lowering(largest_p, lambda _, count: [count])
batching.fancy_primitive_batchers[largest_p] = _over_members


def unless_all(
    condition: Array, branch: Callable[[], Result], skip: Callable[[], Result]
) -> Result:
    """`skip()` if the condition holds for every member of a `vmap`, or else `branch()` for all."""
    return lax.cond(largest_in_batch(~condition), branch, skip)


def when(condition: Array, branch: Callable[[], Result], otherwise: Result) -> Result:
    """As `lax.cond`, except that `vmap` does not run the branch if no member takes it."""

    def for_each_member() -> Result:
        return lax.cond(condition, branch, lambda: otherwise)

    return unless_all(~condition, for_each_member, lambda: otherwise)


def switch(index: Array, branches: Sequence[Callable[[], Result]]) -> Result:
    """As `lax.switch`, with each branch under `when`."""
    result = jax.tree.map(jnp.zeros_like, jax.eval_shape(branches[0]))
    for i, branch in enumerate(branches):
        result = when(index == i, branch, result)
    return result


def in_chunks(fn: Callable[..., Any], most: int, *columns: Any) -> Any:
    """`vmap`, in chunks that reverse mode recomputes, so that its memory stays small."""
    rows, mapped = len(jax.tree.leaves(columns)[0]), jax.vmap(fn)
    chunks = -(-rows // max(1, most))
    if chunks == 1:
        return mapped(*columns)
    size = -(-rows // chunks)

    def folded(column: Any) -> Any:
        padding = jnp.repeat(column[-1:], chunks * size - rows, axis=0)
        return jnp.concatenate([column, padding]).reshape(chunks, size, *column.shape[1:])

    recomputed = jax.checkpoint(lambda chunk: mapped(*chunk), prevent_cse=False)
    results = lax.map(recomputed, jax.tree.map(folded, columns))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:rows], results)


def either(condition: Any, chosen: Result, otherwise: Result) -> Result:
    """`jnp.where` over a PyResult, which leaves alone what the two have in common."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)
