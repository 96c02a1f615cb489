"""Linear solves: elimination for small matrices, LAPACK or cuSOLVER beyond."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._base.arithmetic import full_precision
from jaxll._compiler.cache.library import solve_by_library
from jaxll._compiler.cache.programs import longest_written_out
from jaxll._linalg.basics import Matrix, Vector, identity_like

LARGEST_WRITTEN_OUT = 8
# Up to here a loop is about as fast as LAPACK, and lets XLA compile a filter whole.
_LARGEST_WITHOUT_LIBRARY = 10


def solve(matrix: Matrix, right: Array, *, pivot: bool = True, written_out: int = 4) -> Array:
    """`matrix`⁻¹ `right`. Skip pivoting only where the matrix is close to the identity.

    Elimination is written out up to size `written_out`. Beyond 4 that pays only when unrolled.
    """
    d = matrix.shape[0]
    if d > _LARGEST_WITHOUT_LIBRARY:
        return solve_by_library(matrix, right)
    if d > max(longest_written_out(written_out), 2):
        return _inverse(matrix, pivot) @ right

    rows, sides = list(matrix), list(right)
    reciprocals = []
    for j in range(d):
        for i in range(j + 1, d) if pivot else ():
            # The first test is redundant, but lets the unrolled path skip a known zero.
            swap = (rows[i][j] != 0) & (abs(rows[i][j]) > abs(rows[j][j]))
            for part in (rows, sides):
                upper, lower = part[j], part[i]
                part[j], part[i] = jnp.where(swap, lower, upper), jnp.where(swap, upper, lower)
        reciprocals.append(jnp.reciprocal(rows[j][j]))
        for i in range(j + 1, d):
            multiplier = rows[i][j] * reciprocals[j]
            rows[i] = rows[i] - multiplier * rows[j]
            sides[i] = sides[i] - multiplier * sides[j]

    for j in reversed(range(d)):
        sides[j] = sides[j] * reciprocals[j]
        for i in range(j):
            sides[i] = sides[i] - rows[i][j] * sides[j]
    return jnp.stack(sides)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _inverse(matrix: Matrix, pivot: bool) -> Matrix:
    """By Gauss–Jordan elimination. Masks pick the rows, so that `vmap` needs no gather."""
    d, places = len(matrix), jnp.arange(len(matrix))

    def entries(array: Array, j: Array, axis: int) -> Array:
        return lax.dynamic_index_in_dim(array, j, axis, False, allow_negative_indices=False)

    def eliminate(j: Array, table: Array) -> Array:
        row = entries(table, j, 0)
        if pivot:
            is_best = places == jnp.argmax(jnp.where(places >= j, abs(entries(table, j, 1)), -1))
            best = jnp.where(is_best[:, None], table, 0).sum(axis=0)
            row, table = best, jnp.where(is_best[:, None], row, table)
        row /= entries(row, j, 0)
        return jnp.where((places == j)[:, None], row, table - jnp.outer(entries(table, j, 1), row))

    return lax.fori_loop(0, d, eliminate, jnp.hstack([matrix, identity_like(matrix)]))[:, d:]


@_inverse.defjvp
@full_precision
def _inverse_rule(
    pivot: bool, primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[Array, Array]:
    inverse = _inverse(*primals, pivot)
    return inverse, -inverse @ tangents[0] @ inverse


def solve_with_error(matrix: Matrix, right: Vector, uncertainty: Vector) -> tuple[Vector, Vector]:
    """The solution, and a bound on the error of each entry when `right` is this uncertain."""
    both = solve(matrix, jnp.column_stack([right, identity_like(matrix)]))
    solution, inverse = both[:, 0], both[:, 1:]
    rounding = jnp.finfo(matrix.dtype).eps * abs(matrix) @ abs(solution)
    error = abs(inverse) @ (abs(matrix @ solution - right) + rounding + uncertainty)
    return solution, lax.stop_gradient(error)
