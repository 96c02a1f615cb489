"""Conditioning a Gaussian, forwards on a measurement and backwards on the next state."""

from math import log, pi
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxll._compiler.cache.programs import longest_written_out
from jaxll._linalg.basics import (
    Columns,
    Matrix,
    Vector,
    diagonal,
    identity_like,
    mirror_lower,
    safe_sqrt,
)
from jaxll._linalg.solve import LARGEST_WRITTEN_OUT
from jaxll._schemes.base import Transition


class GaussianState(NamedTuple):
    mean: Vector
    covariance: Matrix

    @property
    def std(self) -> Vector:
        return safe_sqrt(jnp.maximum(diagonal(self.covariance), 0))

    def advanced(self, mean: Vector, law: Transition) -> "GaussianState":
        E = law.propagator
        return GaussianState(mean, mirror_lower(E @ self.covariance @ E.T + law.covariance))

    def pack(self) -> Vector:
        """The mean, then the lower triangle of the covariance."""
        triangle = (row[: i + 1] for i, row in enumerate(self.covariance))
        return jnp.concatenate([self.mean, *triangle])


class Innovations(NamedTuple):
    """For each measured component, given those before it. A missing one has a density of 1."""

    residual: Float[Array, " p"]
    variance: Float[Array, " p"]
    log_density: Float[Array, " p"]
    is_singular: Bool[Array, " p"]


def condition(
    estimate: GaussianState, H: Array, noise: Vector | Columns, innovation: Array, present: Array
) -> tuple[GaussianState, Innovations]:
    """Condition on H (x − mean) + error = innovation, a component at a time.

    Joseph's form, P ← (I − k hᵀ) P (I − k hᵀ)ᵀ + r k kᵀ, keeps P positive when r is 0 or
    tiny. Scalar updates need no solve, so the scales of the components do not matter.
    """
    d = len(estimate.mean)
    if noise.ndim == 2:
        # Correlated errors join the state for the length of the update.
        m = noise.shape[1]
        widened = GaussianState(
            jnp.pad(estimate.mean, (0, m)),
            block_diag(estimate.covariance, jnp.eye(m, dtype=noise.dtype)),
        )
        exact = jnp.zeros_like(innovation)
        updated, innovations = condition(
            widened, jnp.hstack([H, noise]), exact, innovation, present
        )
        return GaussianState(updated.mean[:d], updated.covariance[:d, :d]), innovations

    eps = float(jnp.finfo(H.dtype).eps)
    rounding = 2 * d * eps * (H**2 @ lax.stop_gradient(diagonal(estimate.covariance)))

    def update(carry: GaussianState, row: tuple[Array, ...]) -> tuple[GaussianState, Innovations]:
        (change, P), (h, r, wanted, is_present, floor) = carry, row
        column = P @ h
        explained = h @ column
        is_singular = is_present & (r == 0) & (explained <= floor)
        is_used = is_present & ~is_singular
        variance = jnp.where(is_used, explained + r, 1)
        error = jnp.where(is_used, wanted - h @ change, 0)
        gain = jnp.where(is_used, column / variance, 0)
        reduced = P - jnp.outer(gain, column)
        P = mirror_lower(reduced + jnp.outer(r * gain - reduced @ h, gain))
        residual = error * lax.rsqrt(variance)
        density = jnp.where(is_used, -(residual**2 + jnp.log(variance) + log(2 * pi)) / 2, 0)
        return GaussianState(change + gain * error, P), Innovations(
            residual, variance, density, is_singular
        )

    carry = GaussianState(jnp.zeros_like(estimate.mean), estimate.covariance)
    rows = (H, noise**2, innovation, present, rounding)
    if len(H) > longest_written_out(LARGEST_WRITTEN_OUT):
        carry, innovations = lax.scan(update, carry, rows)
    else:
        each = []
        for row in zip(*rows, strict=True):
            carry, found = update(carry, row)
            each.append(found)
        innovations = Innovations(*map(jnp.stack, zip(*each, strict=True)))
    return GaussianState(estimate.mean + carry.mean, carry.covariance), innovations


def smoothed(
    filtered: GaussianState, law: Transition, predicted: GaussianState, following: GaussianState
) -> GaussianState:
    """One step back, as a sum of positive terms.

    Rauch, Tung and Striebel (1965), "Maximum likelihood estimates of linear dynamic systems".
    """
    variances = diagonal(predicted.covariance)
    unit = lax.rsqrt(jnp.where(variances > 0, variances, 1))
    units = jnp.outer(unit, unit)
    inverse = units * jnp.linalg.pinv(units * predicted.covariance, hermitian=True)
    gain = filtered.covariance @ law.propagator.T @ inverse
    kept = identity_like(gain) - gain @ law.propagator
    covariance = kept @ filtered.covariance @ kept.T
    covariance += gain @ (law.covariance + following.covariance) @ gain.T
    return GaussianState(
        filtered.mean + gain @ (following.mean - predicted.mean), mirror_lower(covariance)
    )
