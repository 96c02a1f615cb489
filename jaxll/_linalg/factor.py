"""A square root of a covariance that may be singular.

Every threshold is relative to the variance of its own component, so units do not matter.
A direction whose variance is lost in rounding gets a zero column, with zero derivative.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._compiler.loop import checkpoints_for, repeat
from jaxll._linalg.basics import Matrix, Vector, diagonal

LARGEST_UNPIVOTED = 4

# Natural order is kept until a pivot is this far below the best, so that the factor moves
# smoothly with the matrix wherever it is well conditioned.
_PIVOT_THRESHOLD = 0.1


def psd_factor(covariance: Matrix, sizes: Vector | None = None) -> Matrix:
    """L with L Lᵀ equal to the positive semidefinite `covariance`, to rounding.

    If it is a difference, `sizes` gives the larger variances whose rounding it has.
    """
    rounding = _rounding(diagonal(covariance) if sizes is None else sizes)
    if sizes is not None:
        is_real = diagonal(covariance) > 4 * rounding
        covariance = jnp.where(is_real[:, None] & is_real[None], covariance, 0 * covariance)
    if len(covariance) <= LARGEST_UNPIVOTED:
        return _in_natural_order(covariance, rounding)
    return _with_pivoting(covariance, rounding, largest_first=False)


def factor_of_approximation(covariance: Matrix) -> Matrix:
    """L with L Lᵀ close to a matrix that an absolute error may have left indefinite."""
    return _with_pivoting(covariance, _rounding(diagonal(covariance)), largest_first=True)


def _rounding(variances: Vector) -> Vector:
    eps = float(jnp.finfo(variances.dtype).eps)
    return 2 * len(variances) * eps * lax.stop_gradient(abs(variances))


def _column(entries: Vector, pivot: Array, is_negligible: Array) -> Vector:
    return entries * jnp.where(is_negligible, 0, lax.rsqrt(jnp.where(is_negligible, 1, pivot)))


def _in_natural_order(covariance: Matrix, rounding: Vector) -> Matrix:
    d, variances = len(covariance), diagonal(covariance)
    remainder = covariance
    columns = [_column(covariance[:, 0], variances[0], variances[0] <= 0)]
    for j in range(1, d):
        remainder = remainder - jnp.outer(columns[-1], columns[-1])
        # A pivot that is mostly rounding error must err upwards, or its column would take
        # more variance from the later components than they have.
        margin = rounding[j] if j < d - 1 else 0
        pivot = jnp.maximum(remainder[j, j], 0) + margin
        entries = jnp.where(np.arange(d) == j, pivot, remainder[:, j])
        entries = jnp.where(np.arange(d) >= j, entries, 0)
        is_negligible = pivot <= 4 * rounding[j]
        for i in range(j + 1, d):
            is_negligible &= (entries[i] * lax.rsqrt(pivot)) ** 2 <= 4 * rounding[i]
        columns.append(_column(entries, pivot, is_negligible | (variances[j] <= 0)))
    return jnp.stack(columns, axis=1)


def _with_pivoting(covariance: Matrix, rounding: Vector, largest_first: bool) -> Matrix:
    d, variances = len(covariance), diagonal(covariance)
    scale, threshold = (1.0, 1.0) if largest_first else (variances, _PIVOT_THRESHOLD)

    def add_column(j: Array, carry: tuple[Matrix, Vector]) -> tuple[Matrix, Vector]:
        transposed, remaining = carry
        is_open = remaining > rounding
        share = jnp.where(is_open, lax.stop_gradient(remaining / scale), 0)
        chosen = jnp.argmax(share >= threshold * share.max())
        entries = covariance[chosen] - transposed[:, chosen] @ transposed
        if largest_first:
            # No entry of a true covariance passes its largest variance.
            pivot = entries[chosen]
            entries = jnp.where(abs(entries) > pivot, jnp.sign(entries) * pivot, entries)
        is_negligible = ~is_open[chosen] | (entries[chosen] <= 0)
        column = _column(
            jnp.where(remaining > -jnp.inf, entries, 0), entries[chosen], is_negligible
        )
        remaining = (remaining - column**2).at[chosen].set(-jnp.inf)
        return transposed.at[j].set(column), remaining

    start = (jnp.zeros_like(covariance), variances)
    transposed, _ = repeat(add_column, d, start, checkpoints_for(d))
    # Comparisons hide a NaN, which must reach the result so that its path is marked.
    return jnp.where(jnp.isfinite(covariance).all(), transposed.T, jnp.nan)
