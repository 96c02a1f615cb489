"""Products and scatters of small arrays, written as sums and selections.

XLA hands a product with an axis of 8 or more to a library, and has a generator of its own for
scatters. A small call can reach neither.
"""

from collections.abc import Sequence
from math import prod
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxll._compiler.cpu.rearrange import aligned_for_product
from jaxll._compiler.cpu.scalar_call import expanded, is_only_of_scalars, on_a_cpu, scalar_call_p
from jaxll._compiler.rewriting import Rewriter

SCATTERS = ("scatter", "scatter-add")


class AsSums(Rewriter):
    def keeps(self, equation: JaxprEqn) -> bool:
        return equation.primitive is scalar_call_p and is_only_of_scalars(equation)

    def operation(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        if name == "scalar_call":
            return self.run(expanded(equation, on_a_cpu), *operands)
        if name == "dot_general":
            return [_product(equation, operands)]
        if name in SCATTERS:
            return [_scattered(equation, *operands)]
        return super().operation(equation, operands)


def count_terms(equation: JaxprEqn) -> int:
    """Count the numbers that the equation reduces after `AsSums` has rewritten it."""
    name = equation.primitive.name
    avals: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return avals[-1].size * prod(avals[0].shape[axis] for axis in summed)
    if name in SCATTERS:
        return avals[0].size * avals[2].size
    return avals[0].size if name.startswith("reduce_") else 0


def _product(equation: JaxprEqn, operands: list[Array]) -> Array:
    dimensions = equation.params["dimension_numbers"]
    result: Any = equation.outvars[0].aval
    rows, columns = aligned_for_product(jnp, operands, dimensions)
    terms = rows.astype(result.dtype) * columns.astype(result.dtype)
    return terms.sum(tuple(range(len(dimensions[0][0]))), result.dtype)


def _scattered(equation: JaxprEqn, target: Array, indices: Array, updates: Array) -> Array:
    """Write a scatter as a selection. The matching gather finds where each update goes."""
    dimensions, places = equation.params["dimension_numbers"], jnp.arange(target.size, dtype="i4")
    windows = (updates.shape[axis] for axis in dimensions.update_window_dims)
    single = (*dimensions.inserted_window_dims, *dimensions.operand_batching_dims)
    goals = lax.gather(
        places.reshape(target.shape),
        indices,
        lax.GatherDimensionNumbers(*dimensions),
        [1 if axis in single else next(windows) for axis in range(target.ndim)],
        mode="clip" if equation.params["mode"] == lax.GatherScatterMode.CLIP else "fill",
        fill_value=-1,
    )
    hits, values = goals.reshape(-1, 1) == places[None], jnp.ravel(updates)
    if equation.primitive.name == "scatter-add":
        added = jnp.where(hits, values[:, None], 0).sum(axis=0, dtype=target.dtype)
        return target + added.reshape(target.shape)
    numbers = jnp.arange(len(values), dtype="i4")[:, None]
    last = jnp.where(hits, numbers, -1).max(axis=0).reshape(target.shape)
    return jnp.where(last >= 0, values[last], target)
