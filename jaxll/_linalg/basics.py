"""Small numerical helpers."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Vector = Float[Array, " d"]
Matrix = Float[Array, "d d"]
Columns = Float[Array, "d m"]


def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative 0 at 0 in place of infinity."""
    is_zero = x == 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, x)))


def positive_sqrt(x: Array) -> Array:
    """The square root of a positive number, as a product that needs no loop of its own."""
    return x * lax.rsqrt(x)


def identity_like(matrix: Array) -> Matrix:
    return jnp.eye(matrix.shape[0], dtype=matrix.dtype)


def diagonal(matrix: Matrix) -> Vector:
    """Take the diagonal without a gather, which the unrolled path would have to evaluate."""
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0).sum(axis=1)


def norm(vector: Vector) -> Scalar:
    """The Euclidean norm, safe from overflow and underflow, with derivative 0 at 0."""
    largest = lax.stop_gradient(abs(vector).max())
    unit = jnp.where(largest > 0, largest, 1)
    scaled = vector / unit
    return unit * safe_sqrt(jnp.real(scaled * jnp.conj(scaled)).sum())


def first_of_the_least(values: Array) -> Array:
    """As `argmin`, but as a one-hot mask, which needs no gather."""
    places = np.arange(len(values), dtype=np.int32)
    return places == jnp.where(values <= values.min(), places, len(values)).min()


def mirror_lower(matrix: Matrix) -> Matrix:
    """Copy the lower triangle to the upper one, which the unrolled path then never computes."""
    return jnp.where(jnp.tri(matrix.shape[0], dtype=bool), matrix, matrix.T)


def add_compensated(total: Array, lost: Array, increment: Array) -> tuple[Array, Array]:
    """Kahan's sum: the new total, and the part that rounding kept out of it."""
    owed = increment + lost
    rounded = total + owed
    return rounded, owed - (rounded - total)
