"""Arnoldi's iteration, and the exponential times a vector.

Saad (1992), "Analysis of some Krylov subspace approximations to the matrix exponential operator".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Inexact

from jaxll._base.arithmetic import full_precision, working_dtype
from jaxll._base.tracers import is_traced
from jaxll._base.warnings import warn
from jaxll._linalg.basics import Scalar, Vector, norm, safe_sqrt
from jaxll._linalg.expm import EXACT_TO_ROUNDING, exponential
from jaxll._linalg.pade import Pade, whole_number
from jaxll._linalg.panels import by_panels_or, first_column

Operator = Callable[[Vector], Vector]


class Krylov(eqx.Module):
    """Arnoldi with a fixed number of iterations, then Padé on the Hessenberg matrix.

    Args:
        dim: The number of iterations. A dissipative operator Z needs about 3√‖Z‖, and an
            oscillatory one a little more than ‖Z‖.
        pade: The approximant for the small matrix. The default is accurate to rounding.
    """

    dim: int = eqx.field(static=True)
    pade: Pade

    def __init__(self, dim: int = 30, pade: Pade = EXACT_TO_ROUNDING) -> None:
        if not isinstance(pade, Pade):
            raise TypeError(f"`pade` must be an instance such as Pade(6, 6), got {pade!r}.")
        self.dim = whole_number("dim", dim, 1)
        self.pade = pade

    @property
    def is_exact(self) -> bool:
        """Whether the small exponential is right to rounding, so that any such method may serve."""
        return bool(self.pade == EXACT_TO_ROUNDING)


class Subspace(NamedTuple):
    """A Krylov space of v = length · basis[0], in which the operator acts as `hessenberg`.

    The last coordinate lies outside the space. It collects what leaks out, which estimates
    the error, and feeds nothing back.
    """

    length: Scalar
    basis: Inexact[Array, "k+1 d"]
    hessenberg: Inexact[Array, "k+1 k+1"]
    is_generic: Array
    """Which vectors of the basis come after a breakdown, and so serve only derivatives."""

    @property
    def is_zero(self) -> Array:
        return self.is_generic[0]

    def expand(self, coordinates: Array) -> Array:
        """The vector, or the columns, with these coordinates relative to v's length."""
        scaled = self.length * coordinates.at[-1].set(0)
        is_generic = self.is_generic.reshape(-1, *(1,) * (scaled.ndim - 1))
        own, generic = (self.basis.T @ jnp.where(m, scaled, 0) for m in (~is_generic, is_generic))
        # Their rounding would move a component that must stay at 0, such as an extinct species.
        return own + (generic - lax.stop_gradient(generic))


def vanishing_size(dtype: Any) -> float:
    """A stand-in for zero, whose reciprocal is still far from overflow."""
    return float(jnp.finfo(dtype).tiny) ** 0.3


def generic_direction(like: Vector, number: Array) -> Vector:
    """A vector of length about 1, with no structure that an operator could share."""
    bits = jnp.arange(1, like.size + 1, dtype=jnp.uint32) + number.astype(jnp.uint32) * 7919
    for multiplier in (0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return bits.astype(jnp.int32).astype(like.dtype) * (2.0**-30 * like.size**-0.5)


def _length(v: Vector) -> Scalar:
    """The Euclidean norm, unscaled, which is safe for the image of a unit vector."""
    return safe_sqrt(jnp.real(v.conj() @ v))


def arnoldi(operator: Operator, v: Vector, iterations: int) -> Subspace:
    """The Krylov space of v, by Gram–Schmidt applied twice.

    At breakdown, and for v = 0, the iteration goes on from a generic vector of rounding size.
    Stopping would give the right value but a wrong derivative, because a perturbation leaves
    the invariant space.
    """
    k = min(iterations, v.size)
    eps = float(jnp.finfo(v.dtype).eps)
    is_zero = (v == 0).all()
    v = v + jnp.where(is_zero, vanishing_size(v.dtype) * generic_direction(v, jnp.int32(k)), 0)
    length = norm(v)

    def extend(carry: tuple[Array, Vector, Scalar], j: Array) -> tuple[Any, Any]:
        basis, newest, scale = carry
        image = operator(newest)
        column = basis.conj() @ image
        residual = image - column @ basis
        scale = jnp.maximum(scale, lax.stop_gradient(_length(image)))
        rounding = 16 * eps * jnp.where(scale > 0, scale, 1)
        has_broken_down = lax.stop_gradient(_length(residual)) <= rounding
        residual += jnp.where(has_broken_down, rounding, 0) * generic_direction(v, j)
        correction = basis.conj() @ residual
        residual = residual - correction @ basis
        size = _length(residual)
        newest = residual * (1 / jnp.where(size > 0, size, 1))
        # Writing after the last read lets XLA update the basis in place.
        basis = lax.dynamic_update_index_in_dim(basis, newest, j + 1, 0)
        column = jnp.where(jnp.arange(k + 1) == j + 1, size, column + correction)
        return (basis, newest, scale), (column, has_broken_down)

    first = v / length
    start = (jnp.pad(first[None], ((0, k), (0, 0))), first, jnp.zeros_like(length))
    (basis, _, _), (columns, breakdowns) = lax.scan(extend, start, jnp.arange(k))
    breakdowns = jnp.append(is_zero, breakdowns)
    is_generic = breakdowns.any() & (jnp.arange(k + 1) >= breakdowns.argmax())
    return Subspace(length, basis, jnp.pad(columns.T, ((0, 0), (0, 1))), is_generic)


def exponential_action(operator: Operator, v: Vector, krylov: Krylov) -> tuple[Vector, Scalar]:
    """exp(operator) v, and the integral of the residual, which estimates its error."""
    space = arnoldi(operator, v, krylov.dim)
    H = space.hessenberg

    def by_squaring() -> Vector:
        return exponential(H, krylov.pade)[:, 0]

    is_plain = krylov.is_exact and not jnp.iscomplexobj(H)
    coordinates = by_panels_or(H, first_column, by_squaring) if is_plain else by_squaring()
    error = jnp.where(space.is_zero, 0, space.length * abs(coordinates[-1]))
    return space.expand(coordinates), lax.stop_gradient(error)


@full_precision
def expm_multiply(
    matvec: Callable[[Any], Any], v: Any, krylov: Krylov = Krylov(), *, return_error: bool = False
) -> Any:
    """exp(A) v, from products with A alone.

    It works under `jit`, `vmap`, `grad` and `jvp`. Outside a trace, it warns when the
    estimated error is over √eps times the length of v.

    Args:
        matvec: The linear function v ↦ A v.
        v: An array of any shape, or a PyTree of them.
        krylov: The number of iterations, and the approximant.
        return_error: Also return the estimated length of the error, and do not warn.
    """
    if not isinstance(krylov, Krylov):
        raise TypeError(f"`krylov` must be an instance such as Krylov(30), got {krylov!r}.")
    if not callable(matvec):
        raise TypeError("`matvec` must be a function. For a matrix A, pass `lambda v: A @ v`.")
    v = jnp.asarray(v) if isinstance(v, list) else v
    promoted = jax.tree.map(lambda leaf: jnp.asarray(leaf, working_dtype(leaf)), v)
    images = jax.eval_shape(lambda vector: matvec(vector), promoted)
    if jax.tree.map(jnp.shape, images) != jax.tree.map(jnp.shape, promoted):
        raise ValueError(
            f"`matvec` must keep the shape of `v`, {jax.tree.map(jnp.shape, promoted)}, but "
            f"gave {jax.tree.map(jnp.shape, images)}. The operator must be square."
        )
    dtype = working_dtype(*jax.tree.leaves((promoted, images)))
    flat, unflatten = ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(dtype), promoted))
    result, error = exponential_action(
        lambda u: ravel_pytree(matvec(unflatten(u)))[0], flat, krylov
    )
    if return_error:
        return unflatten(result), error
    size = jnp.maximum(norm(flat), norm(result))
    if not is_traced((error, size)) and error > jnp.finfo(dtype).eps ** 0.5 * size:
        warn(
            f"expm_multiply has not converged: its error is about {float(error):.1e}, for a "
            f"vector of length {float(size):.1e}. Raise `dim` in Krylov(dim={krylov.dim})."
        )
    return unflatten(result)
