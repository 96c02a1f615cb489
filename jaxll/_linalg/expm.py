"""The matrix exponential.

Higham (2005), "The scaling and squaring method for the matrix exponential revisited".
"""

from functools import partial

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Inexact

from jaxll._base.arithmetic import full_precision, working_dtype
from jaxll._compiler.loop import repeat
from jaxll._linalg.basics import Matrix, Vector, diagonal, identity_like
from jaxll._linalg.pade import Pade, apply_polynomials, count_squarings, half_to_the, numerators
from jaxll._linalg.solve import solve

# At size ½ this approximant errs by 2e-17.
EXACT_TO_ROUNDING = Pade(6, 6)


def expm(A: ArrayLike, pade: Pade = EXACT_TO_ROUNDING) -> Inexact[Array, "*batch d d"]:
    """The exponential of a square matrix, or of each matrix in a stack.

    It works under `jit`, `vmap`, `grad` and `jvp`, to any order and at any norm.

    Args:
        A: An array of shape (..., d, d), real or complex. Integers are promoted.
        pade: The approximant. The default is accurate to rounding in float64.
    """
    matrices = jnp.asarray(A)
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(f"`A` must have shape (..., d, d), got {matrices.shape}.")
    if not isinstance(pade, Pade):
        raise TypeError(f"`pade` must be an instance such as Pade(6, 6), got {pade!r}.")
    matrices = matrices.astype(working_dtype(matrices))
    return _stacked(matrices, pade) if matrices.size else matrices


@eqx.filter_jit
@full_precision
def _stacked(matrices: Array, pade: Pade) -> Array:
    return jnp.vectorize(partial(exponential, pade=pade), signature="(d,d)->(d,d)")(matrices)


def exponential(A: Matrix, pade: Pade) -> Matrix:
    ones, rest = _split_exponential(A, pade)
    return jnp.diag(ones) + rest


def exponential_minus_identity(A: Matrix, pade: Pade) -> Matrix:
    """exp(A) − I, without the cancellation."""
    ones, rest = _split_exponential(A, pade)
    return jnp.diag(ones - 1) + rest


def _split_exponential(A: Matrix, pade: Pade) -> tuple[Vector, Matrix]:
    squarings = count_squarings(pade, A)
    Z = A * half_to_the(squarings, A.dtype)
    identity = identity_like(Z)
    polynomials = numerators(pade.p, pade.q)
    denominator, change = apply_polynomials(
        [polynomials.denominator, (0.0, *polynomials.first)], Z, identity
    )
    growth = solve(denominator, change, pivot=pade.squarings is not None)

    # The iterate is diag(ones) + rest. A diagonal entry near 1 is held as its distance from
    # 1, so that a slow mode is not rounded away; a small one is held whole, so that a decayed
    # mode keeps its relative accuracy.
    def square(_: Array, iterate: tuple[Vector, Matrix]) -> tuple[Vector, Matrix]:
        ones, rest = iterate
        rest = rest @ rest + (ones[:, None] + ones[None, :]) * rest
        near_one = (abs(ones + diagonal(rest)) > 0.5).astype(A.dtype)
        return near_one, rest + jnp.diag(ones - near_one)

    return repeat(square, squarings, (diagonal(identity), growth))
