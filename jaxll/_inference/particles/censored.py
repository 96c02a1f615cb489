"""A row with censored values: its exact probability, and ordinary values to steer by.

Laplace's approximation would crowd the particles against a sharp limit. So each censored value is
replaced by one that moves the predicted mean as truncation does, with an added error. If the
measure is linear and the errors are independent, the last step then draws the value from beyond its
limit, which keeps the weights smooth however small the error.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxll._base.faults import nan_if
from jaxll._inference.gaussian.kalman import GaussianState, condition
from jaxll._inference.gaussian.truncation import tail_beyond
from jaxll._inference.particles.sites import Datum, GaussianSites, among
from jaxll._linalg.basics import Columns, Scalar, Vector, diagonal, safe_sqrt
from jaxll._model.observation import Sensor
from jaxll._model.system import System

# The truncated law has a longer tail than a Gaussian of its variance, and the guide must cover it.
_WIDENING = 2.0
# A limit that removes a smaller share of the variance is not steered by.
_FAINTEST = 1e-3


class StandIn(NamedTuple):
    y: Float[Array, " p"]
    present: Bool[Array, " p"]
    added: Float[Array, " p"]
    """The standard deviation of each value's further error."""


class _Blurred:
    """A sensor with further errors."""

    def __init__(self, sensor: Sensor, added: Vector) -> None:
        self._sensor, self._added, self.measure = sensor, added, sensor.measure

    def noise(self, system: System, t: Scalar, x: Vector) -> Vector | Columns:
        own = self._sensor.noise(system, t, x)
        if own.ndim == 2:
            return jnp.hstack([own, jnp.diag(self._added)])
        return safe_sqrt(own**2 + self._added**2)

    def is_linear(self, system: System) -> bool:
        return False


class CensoredSites(GaussianSites):
    """With correlated errors they are not linear, since decorrelation would mix the limits."""

    def __init__(self, sensor: Sensor, system: System) -> None:
        super().__init__(sensor, system)
        x = jnp.zeros(system.d, system.dtype)
        self.is_linear &= jax.eval_shape(partial(sensor.noise, system), x[0], x).ndim == 1

    def log_density(self, system: System, datum: Datum, x: Vector, slack: float = 0) -> Scalar:
        errors = datum.y - self._sensor.measure(system, datum.t, x)
        # The state is given, so only the errors are uncertain.
        noise, H = self._sensor.noise(system, datum.t, x), jnp.zeros((len(errors), 1), x.dtype)
        known = GaussianState(H[0], H[:1])
        found = condition(known, H, noise, errors, datum.present, datum.sides)[1]
        is_censored = datum.sides != 0
        # The log of 0, with an infinite slope: no particle's derivative sees a limit with no error.
        cut = jnp.log(jnp.where(found.is_singular, errors - lax.stop_gradient(errors), 1))
        is_unknown = (found.is_singular & ~is_censored).any() | are_entangled(noise, datum)
        return nan_if(is_unknown, (found.log_density + cut).sum())

    def stand_in(
        self, system: System, datum: Datum, predicted: GaussianState, centre: Vector
    ) -> StandIn:
        """With the measure linearised at `centre`."""
        site, sides = self.about(system, datum, centre), datum.sides
        gap = site.gap - site.H @ (predicted.mean - centre)
        spread = jnp.sqrt(diagonal(site.H @ predicted.covariance @ site.H.T + site.covariance))
        tail = tail_beyond(sides * gap / spread)
        ratio = _WIDENING * tail.variance / (1 - tail.variance)
        y = datum.y - gap + sides * spread * tail.mean * (1 + ratio)
        is_felt = (sides != 0) & (1 - tail.variance > _FAINTEST) & (ratio > 0) & jnp.isfinite(y)
        return StandIn(
            jnp.where(is_felt, y, datum.y),
            datum.present & (is_felt | (sides == 0)),
            jnp.where(is_felt, spread * jnp.sqrt(ratio), 0),
        )

    def replaced(
        self, system: System, datum: Datum, stand_in: StandIn
    ) -> tuple[GaussianSites, Datum]:
        sites = GaussianSites(_Blurred(self._sensor, stand_in.added), system)  # type: ignore[arg-type]
        return sites, Datum(datum.t, stand_in.y, stand_in.present)


def are_entangled(noise: Vector | Columns, datum: Datum) -> Array:
    """Whether the row's probability is a multiple integral, which is not found exactly."""
    if noise.ndim == 1:
        return jnp.zeros((), bool)
    links = (among(datum.present, noise @ noise.T) != 0) & ~jnp.eye(len(noise), dtype=bool)
    return (links.any(axis=1) & (datum.sides != 0)).sum() > 1
