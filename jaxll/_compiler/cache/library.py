"""LAPACK's solve, one matrix at a time.

On a CPU, jaxlib shares a batch of factorings among XLA's own threads, and waits for them. Two such
calls that are independent can hold every thread of a small machine, and then neither ends.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve


def _one_at_a_time(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn`, which `vmap` turns into a loop on a CPU."""

    def on_platform(*args: Array) -> Any:
        return lax.platform_dependent(
            *args, cpu=jax.custom_batching.sequential_vmap(fn), default=fn
        )

    return on_platform


def solve_by_library(matrix: Array, right: Array) -> Array:
    """As `jnp.linalg.solve` for one matrix."""
    factors = _one_at_a_time(lambda a: lu_factor(a))(lax.stop_gradient(matrix))

    def solved(transposed: int, _: Any, side: Array) -> Array:
        return _one_at_a_time(lambda lu, pivots, b: lu_solve((lu, pivots), b, transposed))(
            *factors, side
        )

    return lax.custom_linear_solve(
        partial(jnp.matmul, matrix), right, partial(solved, 0), partial(solved, 1)
    )
