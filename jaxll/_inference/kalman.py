"""Conditioning a Gaussian, forwards on a measurement and backwards on the next state."""

from math import isqrt, log, pi
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxll._jax.programs import longest_written_out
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


class Belief(NamedTuple):
    mean: Vector
    covariance: Matrix

    @property
    def std(self) -> Vector:
        return safe_sqrt(jnp.maximum(diagonal(self.covariance), 0))

    def advanced(self, mean: Vector, law: Transition) -> "Belief":
        E = law.propagator
        return Belief(mean, mirror_lower(E @ self.covariance @ E.T + law.covariance))

    def pack(self) -> Vector:
        """The mean, then the lower triangle of the covariance."""
        triangle = (row[: i + 1] for i, row in enumerate(self.covariance))
        return jnp.concatenate([self.mean, *triangle])

    @staticmethod
    def unpack(packed: Vector) -> "Belief":
        d = (isqrt(9 + 8 * len(packed)) - 3) // 2
        mean, *triangle = jnp.split(packed, [d + i * (i + 1) // 2 for i in range(d)])
        rows = [jnp.pad(row, (0, d - len(row))) for row in triangle]
        return Belief(mean, mirror_lower(jnp.stack(rows)))


class Surprise(NamedTuple):
    """For each measured component, given those before it. A missing one has a density of 1."""

    residual: Float[Array, " p"]
    variance: Float[Array, " p"]
    log_density: Float[Array, " p"]
    is_singular: Bool[Array, " p"]


def condition(
    belief: Belief, H: Array, noise: Vector | Columns, innovation: Array, present: Array
) -> tuple[Belief, Surprise]:
    """Condition on H (x − mean) + error = innovation, a component at a time.

    Joseph's form, P ← (I − k hᵀ) P (I − k hᵀ)ᵀ + r k kᵀ, keeps P positive when r is 0 or
    tiny. Scalar updates need no solve, so the scales of the components do not matter.
    """
    d = len(belief.mean)
    if noise.ndim == 2:
        # Correlated errors join the state for the length of the update.
        m = noise.shape[1]
        widened = Belief(
            jnp.pad(belief.mean, (0, m)),
            block_diag(belief.covariance, jnp.eye(m, dtype=noise.dtype)),
        )
        exact = jnp.zeros_like(innovation)
        updated, surprise = condition(widened, jnp.hstack([H, noise]), exact, innovation, present)
        return Belief(updated.mean[:d], updated.covariance[:d, :d]), surprise

    eps = float(jnp.finfo(H.dtype).eps)
    rounding = 2 * d * eps * (H**2 @ lax.stop_gradient(diagonal(belief.covariance)))

    def update(carry: Belief, row: tuple[Array, ...]) -> tuple[Belief, Surprise]:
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
        return Belief(change + gain * error, P), Surprise(residual, variance, density, is_singular)

    carry = Belief(jnp.zeros_like(belief.mean), belief.covariance)
    rows = (H, noise**2, innovation, present, rounding)
    if len(H) > longest_written_out(LARGEST_WRITTEN_OUT):
        carry, surprise = lax.scan(update, carry, rows)
    else:
        each = []
        for row in zip(*rows, strict=True):
            carry, found = update(carry, row)
            each.append(found)
        surprise = Surprise(*map(jnp.stack, zip(*each, strict=True)))
    return Belief(belief.mean + carry.mean, carry.covariance), surprise


def smoothed(filtered: Belief, law: Transition, predicted: Belief, following: Belief) -> Belief:
    """Rauch, Tung and Striebel's step, as a sum of positive terms."""
    variances = diagonal(predicted.covariance)
    unit = lax.rsqrt(jnp.where(variances > 0, variances, 1))
    units = jnp.outer(unit, unit)
    inverse = units * jnp.linalg.pinv(units * predicted.covariance, hermitian=True)
    gain = filtered.covariance @ law.propagator.T @ inverse
    kept = identity_like(gain) - gain @ law.propagator
    covariance = kept @ filtered.covariance @ kept.T
    covariance += gain @ (law.covariance + following.covariance) @ gain.T
    return Belief(
        filtered.mean + gain @ (following.mean - predicted.mean), mirror_lower(covariance)
    )
