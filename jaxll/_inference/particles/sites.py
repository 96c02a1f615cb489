"""A row of data as a function of the state: its true density, and a Gaussian one to steer by."""

from functools import partial
from math import log, pi
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxll._linalg.basics import Scalar, Vector, diagonal, identity_like
from jaxll._model.emission import Emitter
from jaxll._model.layout import as_columns
from jaxll._model.observation import Sensor
from jaxll._model.system import System

# A curvature below this share of the squared slope would put its mode too far off to mean anything.
_FLATTEST = 1e-6


class Datum(NamedTuple):
    t: Scalar
    y: Float[Array, " p"]
    present: Bool[Array, " p"]
    sides: Any = None
    """As in `StateSpace`."""


class Site(NamedTuple):
    """gap = H (x − centre) + an error of this covariance, in the rows that are present."""

    H: Float[Array, "p d"]
    gap: Float[Array, " p"]
    covariance: Float[Array, "p p"]
    present: Bool[Array, " p"]


def decorrelation(covariance: Array) -> tuple[Array, Vector]:
    """W of determinant 1 that makes W C Wᵀ diagonal, and that diagonal, with 0 for rounding."""
    size = len(covariance)
    floors = (
        4 * size * jnp.finfo(covariance.dtype).eps * lax.stop_gradient(abs(diagonal(covariance)))
    )

    def eliminate(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Scalar]:
        rest, W = carry
        is_real = rest[j, j] > floors[j]
        is_below = is_real & (jnp.arange(size) > j)
        ratios = jnp.where(is_below, rest[:, j] / jnp.where(is_real, rest[j, j], 1), 0)
        cleared = rest - jnp.outer(ratios, rest[j]), W - jnp.outer(ratios, W[j])
        return cleared, jnp.where(is_real, rest[j, j], 0)

    start = covariance, identity_like(covariance)
    (_, W), pivots = lax.scan(eliminate, start, jnp.arange(size), unroll=min(size, 4))
    return W, pivots


def normal_density(errors: Vector, variances: Vector, present: Array) -> Scalar:
    """The log density of independent errors."""
    errors, variances = jnp.where(present, errors, 0), jnp.where(present, variances, 1)
    return (
        -jnp.where(present, errors**2 / variances + jnp.log(variances) + log(2 * pi), 0).sum() / 2
    )


def among(present: Array, covariance: Array) -> Array:
    return jnp.where(present[:, None] & present[None, :], covariance, 0)


class GaussianSites:
    """For an `Observation`, or for data that are the state itself."""

    def __init__(self, sensor: Sensor, system: System) -> None:
        self._sensor, self.is_linear = sensor, sensor.is_linear(system)

    def log_density(self, system: System, datum: Datum, x: Vector, slack: Any = 0) -> Scalar:
        """`slack` stands in for the variance of a value that has no error."""
        errors = jnp.where(datum.present, datum.y - self._sensor.measure(system, datum.t, x), 0)
        noise = self._sensor.noise(system, datum.t, x)
        if noise.ndim == 1:
            variances = noise**2
        else:
            W, variances = decorrelation(among(datum.present, noise @ noise.T))
            errors = W @ errors
        return normal_density(errors, jnp.where(variances == 0, slack, variances), datum.present)

    def about(self, system: System, datum: Datum, centre: Vector) -> Site:
        measure = partial(self._sensor.measure, system, datum.t)
        L = as_columns(self._sensor.noise(system, datum.t, centre))
        return Site(jax.jacfwd(measure)(centre), datum.y - measure(centre), L @ L.T, datum.present)


class EmissionSites:
    """Laplace's approximation, in the directions in which the log density is concave."""

    is_linear = False

    def __init__(self, emitter: Emitter) -> None:
        self._emitter = emitter

    def log_density(self, system: System, datum: Datum, x: Vector, slack: Any = 0) -> Scalar:
        return self._emitter.log_density(system, datum.t, datum.y, datum.present, x)

    def about(self, system: System, datum: Datum, centre: Vector) -> Site:
        slope = jax.jacfwd(partial(self.log_density, system, datum))
        curvature = -jax.jacfwd(slope)(centre)
        W, precisions = decorrelation(curvature)
        pulls = W @ slope(centre)
        is_concave = (precisions > _FLATTEST * pulls**2) & jnp.isfinite(precisions)
        variances = 1 / jnp.where(is_concave, precisions, 1)
        H = variances[:, None] * (W @ curvature)
        return Site(H, variances * pulls, jnp.diag(variances), is_concave & datum.present.any())


Sites = GaussianSites | EmissionSites
