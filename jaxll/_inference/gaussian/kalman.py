"""Conditioning a Gaussian, forwards on a measurement and backwards on the next state."""

from functools import partial
from math import log, pi
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from jaxll._compiler.cache.programs import longest_written_out
from jaxll._inference.gaussian.truncation import CERTAIN, drawn_beyond, tail_beyond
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
    """For each measured component, given those before it. A missing one has a density of 1.

    A censored one has its probability. Its residual is the least that it could have been.
    """

    residual: Float[Array, " p"]
    variance: Float[Array, " p"]
    log_density: Float[Array, " p"]
    is_singular: Bool[Array, " p"]


def condition(
    estimate: GaussianState,
    H: Array,
    noise: Vector | Columns,
    innovation: Array,
    present: Array,
    sides: Array | None = None,
    levels: Array | None = None,
) -> tuple[GaussianState, Innovations]:
    """Condition on H (x − mean) + error = innovation, a component at a time.

    Joseph's form, P ← (I − k hᵀ) P (I − k hᵀ)ᵀ + r k kᵀ, keeps P positive when r is 0 or
    tiny. Scalar updates need no solve, so the scales of the components do not matter.

    Where `sides` is −1 or 1, the left side is only known to be below or above the innovation. The
    result then has the mean and covariance of the truncated law. Those components come last, so
    that a row with just one of them has its exact probability. With uniform `levels`, each is
    instead drawn from beyond its limit, and the product of the probabilities is unbiased.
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
            widened, jnp.hstack([H, noise]), exact, innovation, present, sides, levels
        )
        return GaussianState(updated.mean[:d], updated.covariance[:d, :d]), innovations

    eps = float(jnp.finfo(H.dtype).eps)
    rounding = 2 * d * eps * (H**2 @ lax.stop_gradient(diagonal(estimate.covariance)))

    def update(carry: GaussianState, row: tuple[Any, ...]) -> tuple[GaussianState, Innovations]:
        (change, P), (h, r, wanted, is_present, floor, side, level) = carry, row
        column = P @ h
        explained = h @ column
        is_singular = is_present & (r == 0) & (explained <= floor)
        if side is not None:
            # A limit that is certainly passed says nothing, and its variance may be 0 or tiny.
            depth = side * (h @ change - wanted)
            is_certain = (depth > 0) & (depth**2 > CERTAIN**2 * (explained + r))
            is_present &= ~(is_certain | (is_singular & (side != 0) & (depth >= 0)))
            is_singular &= is_present
        is_used = is_present & ~is_singular
        variance = jnp.where(is_used, explained + r, 1)
        error = jnp.where(is_used, wanted - h @ change, 0)
        if side is not None:
            is_censored = is_used & (side != 0)
            distance = jnp.where(is_censored, side * error * lax.rsqrt(variance), 0)
            tail = tail_beyond(distance) if level is None else drawn_beyond(distance, level)
            error = jnp.where(is_censored, side * tail.mean * jnp.sqrt(variance), error)
            r = r + jnp.where(is_censored, tail.variance * variance, 0)
        gain = jnp.where(is_used, column / variance, 0)
        reduced = P - jnp.outer(gain, column)
        P = mirror_lower(reduced + jnp.outer(r * gain - reduced @ h, gain))
        residual = error * lax.rsqrt(variance)
        density = jnp.where(is_used, -(residual**2 + jnp.log(variance) + log(2 * pi)) / 2, 0)
        if side is not None:
            residual = jnp.where(is_censored, side * jnp.maximum(distance, 0), residual)
            density = jnp.where(is_censored, tail.log_probability, density)
        return GaussianState(change + gain * error, P), Innovations(
            residual, variance, density, is_singular
        )

    def in_turn(
        carry: GaussianState, present: Array, sides: Array | None
    ) -> tuple[GaussianState, Innovations]:
        rows = (H, noise**2, innovation, present, rounding, sides, levels)
        if len(H) > longest_written_out(LARGEST_WRITTEN_OUT):
            return lax.scan(update, carry, rows)
        each = []
        for row in zip(*([None] * len(H) if one is None else one for one in rows), strict=True):
            carry, found = update(carry, row)
            each.append(found)
        return carry, Innovations(*map(jnp.stack, zip(*each, strict=True)))

    carry = GaussianState(jnp.zeros_like(estimate.mean), estimate.covariance)
    if sides is None or len(H) == 1:
        carry, innovations = in_turn(carry, present, sides)
    else:
        carry, of_values = in_turn(carry, present & (sides == 0), None)
        carry, of_limits = in_turn(carry, present & (sides != 0), sides)
        innovations = jax.tree.map(partial(jnp.where, sides == 0), of_values, of_limits)
    return GaussianState(estimate.mean + carry.mean, carry.covariance), innovations


class Backward(NamedTuple):
    """Given the next state, this one's mean moves by `gain` times its surprise."""

    gain: Matrix
    covariance: Matrix


def backward(filtered: GaussianState, law: Transition, predicted: GaussianState) -> Backward:
    """The covariance is a sum of positive terms."""
    variances = diagonal(predicted.covariance)
    unit = lax.rsqrt(jnp.where(variances > 0, variances, 1))
    units = jnp.outer(unit, unit)
    inverse = units * jnp.linalg.pinv(units * predicted.covariance, hermitian=True)
    gain = filtered.covariance @ law.propagator.T @ inverse
    kept = identity_like(gain) - gain @ law.propagator
    return Backward(gain, kept @ filtered.covariance @ kept.T + gain @ law.covariance @ gain.T)


def smoothed(
    filtered: GaussianState, back: Backward, predicted: GaussianState, following: GaussianState
) -> GaussianState:
    """One step back.

    Rauch, Tung and Striebel (1965), "Maximum likelihood estimates of linear dynamic systems".
    """
    covariance = back.covariance + back.gain @ following.covariance @ back.gain.T
    return GaussianState(
        filtered.mean + back.gain @ (following.mean - predicted.mean), mirror_lower(covariance)
    )
