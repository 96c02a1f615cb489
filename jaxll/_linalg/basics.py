"""Small numerical helpers."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

Scalar = Float[Array, ""]
Vector = Float[Array, " d"]
Matrix = Float[Array, "d d"]
Columns = Float[Array, "d m"]


def full_precision(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Trace `fn` with exact matrix products: a GPU's default, TF32, can spoil a covariance."""

    @wraps(fn)
    def precise(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return precise


def working_dtype(*values: Any) -> np.dtype:
    """The common dtype, with integers promoted to the default float and halves to float32."""
    dtype = jnp.result_type(*values, float)
    return jnp.promote_types(dtype, jnp.float32)


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative 0 at 0 in place of infinity."""
    is_zero = x == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, x)))


def positive_sqrt(x: Array) -> Array:
    """The square root of a positive number, as a product that needs no loop of its own."""
    return x * lax.rsqrt(x)


def polynomial(coefficients: Any, x: Array) -> Array:
    """Σ coefficients[j] xʲ, by Horner's rule."""
    total: Any = float(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + float(coefficient)
    return total


def identity_like(matrix: Array) -> Matrix:
    return jnp.eye(matrix.shape[0], dtype=matrix.dtype)


def diagonal(matrix: Matrix) -> Vector:
    """Without a gather, which the unrolled path would have to evaluate."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0).sum(axis=1)


def norm(vector: Vector) -> Scalar:
    """The Euclidean norm, safe from overflow and underflow, with derivative 0 at 0."""
    largest = lax.stop_gradient(abs(vector).max())
    unit = jnp.where(largest > 0, largest, 1)
    scaled = vector / unit
    return unit * safe_sqrt(jnp.real(scaled * jnp.conj(scaled)).sum())


def mirror_lower(matrix: Matrix) -> Matrix:
    """Copy the lower triangle to the upper one, which the unrolled path then never computes."""
    return jnp.where(jnp.tri(matrix.shape[0], dtype=bool), matrix, matrix.T)


def add_compensated(total: Array, lost: Array, increment: Array) -> tuple[Array, Array]:
    """Kahan's sum: the new total, and the part that rounding kept out of it."""
    owed = increment + lost
    rounded = total + owed
    return rounded, owed - (rounded - total)
