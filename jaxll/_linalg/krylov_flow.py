"""The integrals of a linear system over one unit of time, by Krylov methods."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxll._linalg.basics import Columns, Matrix, Scalar, Vector, identity_like, norm, safe_sqrt
from jaxll._linalg.factor import psd_factor
from jaxll._linalg.flow import LinearSystem, integrate_with_half
from jaxll._linalg.krylov import (
    Krylov,
    Operator,
    Subspace,
    arnoldi,
    exponential_action,
    vanishing_size,
)
from jaxll._linalg.panels import IMPULSES, by_panels_or, noise_response


def _nonzero(size: Scalar) -> Scalar:
    return jnp.where(size > 0, size, vanishing_size(size.dtype))


def forced_response(Z: Operator, f: Vector, b: Vector, krylov: Krylov) -> tuple[Vector, Scalar]:
    """∫₀¹ exp(Z(1 − s)) (f + b s) ds and its error: one run on Z augmented with s and 1."""
    size = norm(f) + norm(b)
    unit = _nonzero(size)
    f, b = f / unit, b / unit

    def augmented(state: Vector) -> Vector:
        x, time, one = state[:-2], state[-2], state[-1]
        return jnp.concatenate([Z(x) + time * b + one * f, jnp.stack([one, 0 * one])])

    end, error = exponential_action(augmented, jnp.zeros(f.size + 2, f.dtype).at[-1].set(1), krylov)
    return unit * end[:-2], size * error


class KrylovGramian(NamedTuple):
    """∫ exp(Zs) v vᵀ exp(Zᵀs) ds in the coordinates of `space`, to s = ½ and to s = 1."""

    space: Subspace
    half: Matrix
    whole: Matrix

    @property
    def relative_error(self) -> Scalar:
        leaked = safe_sqrt(abs(self.whole[-1, -1]) / jnp.trace(self.whole[:-1, :-1]))
        return jnp.where(self.space.is_zero, 0, leaked)


def krylov_gramian(Z: Operator, v: Vector, krylov: Krylov) -> KrylovGramian:
    return _gramian_in(arnoldi(Z, v, krylov.dim), krylov)


def krylov_noise(
    Z: Operator, v: Vector, krylov: Krylov, draws: Array
) -> tuple[Vector, Vector, Scalar]:
    """Draws with the two covariances of `krylov_gramian`, and its relative error."""
    space = arnoldi(Z, v, krylov.dim)

    def by_factoring() -> tuple[Vector, Vector, Scalar]:
        gramian, needed = _gramian_in(space, krylov), draws[: len(space.hessenberg) - 1]
        half, whole = (factor_in_basis(S) @ needed for S in gramian[1:])
        return half, whole, gramian.relative_error

    if krylov.is_exact:
        by_panels = partial(noise_response, draws=draws[:IMPULSES])
        half, whole, error = by_panels_or(space.hessenberg, by_panels, by_factoring, multiple=2)
    else:
        half, whole, error = by_factoring()
    return space.expand(half), space.expand(whole), jnp.where(space.is_zero, 0, error)


def draws_for_noise(krylov: Krylov, d: int) -> int:
    return max(min(krylov.dim, d), IMPULSES if krylov.is_exact else 0)


def factor_in_basis(gramian: Matrix) -> Columns:
    """A factor in the coordinates of the basis, with a zero row for the leak."""
    return jnp.pad(psd_factor(gramian[:-1, :-1]), ((0, 1), (0, 0)))


def _gramian_in(space: Subspace, krylov: Krylov) -> KrylovGramian:
    first = identity_like(space.hessenberg)[:, :1]
    system = LinearSystem(space.hessenberg, 0 * first, 0 * first, first)
    half, whole = integrate_with_half(krylov.pade, system, jnp.ones((), first.dtype))
    return KrylovGramian(space, half.gramians[0], whole.gramians[0])


class BlockFlow(NamedTuple):
    propagator: Matrix
    response: Vector
    gramian: Matrix
    stiffness: Scalar
    """A bound on the norm of hA."""
    error: Scalar
    """An estimate of the relative error, from truncation and rounding."""


def block_flow(krylov: Krylov, system: LinearSystem, span: Scalar) -> BlockFlow:
    """The first block row of the exponential of Van Loan's matrix, by Arnoldi on that row.

    The Frobenius inner product stands in for the Kronecker form. The inputs are scaled to
    the size of hA, so that their units do not matter.
    """
    Z, G = span * system.A, system.G
    d = len(Z)
    stiffness = safe_sqrt(abs(Z).sum(axis=0).max() * abs(Z).sum(axis=1).max())
    link = jnp.maximum(norm(Z.ravel()) / d**0.5, jnp.finfo(Z.dtype).eps ** 0.25)
    sources = [G @ G.T]
    if system.G_slope is not None:
        slope = system.G_slope * (span / link)
        sources = [2 * slope @ slope.T, G @ slope.T + slope @ G.T, *sources]
    forcing = jnp.stack([system.b * (span / link), system.f], axis=1)
    noise_unit = _nonzero(norm(jnp.stack(sources).ravel())) / (link * d**0.5)
    forcing_unit = _nonzero(norm(forcing.ravel())) / link
    inputs = jnp.concatenate([*(H / noise_unit for H in sources), forcing / forcing_unit], axis=1)

    def blocks(row: Vector) -> list[Array]:
        return jnp.split(row.reshape(d, -1), [d * (i + 1) for i in range(len(sources) + 1)], axis=1)

    def times_block_matrix(row: Vector) -> Vector:
        first, *chain, last = blocks(row)
        earlier = [0 * first, *chain]
        moved = [link * a - b @ Z.T for a, b in zip(earlier, chain, strict=False)]
        moved.append(jnp.pad(link * last[:, :1], ((0, 0), (1, 0))))
        driven = first @ inputs + jnp.concatenate(moved, axis=1)
        return jnp.concatenate([first @ Z, driven], axis=1).ravel()

    start = jnp.eye(d, d + inputs.shape[1], dtype=Z.dtype).ravel()
    row, error = exponential_action(times_block_matrix, start, krylov)
    E, *_, reflected, last = blocks(row)
    product = reflected @ E.T
    # The block exp(−Zᵀ) grows as E decays, and their product magnifies the errors of both.
    error += jnp.finfo(Z.dtype).eps * norm(row)
    growth = norm(reflected.ravel()) / _nonzero(norm(product.ravel()))
    return BlockFlow(
        propagator=E,
        response=span * forcing_unit * last[:, 1],
        gramian=span * noise_unit * (product + product.T) / 2,
        stiffness=stiffness,
        error=error * jnp.maximum(growth, 1) / d**0.5,
    )
