"""Linear solves: written-out elimination for small matrices, LAPACK or cuSOLVER beyond."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._jax.library import solve_by_library
from jaxll._jax.programs import longest_written_out
from jaxll._linalg.basics import Matrix, Vector, identity_like

LARGEST_WRITTEN_OUT = 8


def solve(matrix: Matrix, right: Array, *, pivot: bool = True, written_out: int = 4) -> Array:
    """`matrix`⁻¹ `right`. Skip pivoting only where the matrix is close to the identity.

    Elimination is written out up to size `written_out`. Beyond 4 that pays only when unrolled.
    """
    d = matrix.shape[0]
    if d > max(longest_written_out(written_out), 2):
        return solve_by_library(matrix, right)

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


def solve_with_error(matrix: Matrix, right: Vector, uncertainty: Vector) -> tuple[Vector, Vector]:
    """The solution, and a bound on the error of each entry when `right` is this uncertain."""
    both = solve(matrix, jnp.column_stack([right, identity_like(matrix)]))
    solution, inverse = both[:, 0], both[:, 1:]
    rounding = jnp.finfo(matrix.dtype).eps * abs(matrix) @ abs(solution)
    error = abs(inverse) @ (abs(matrix @ solution - right) + rounding + uncertainty)
    return solution, lax.stop_gradient(error)
