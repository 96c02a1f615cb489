"""The matrix-free LL step, with Arnoldi's iteration for the exponential."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._base.faults import KRYLOV_TOLERANCE, Fault, Faults
from jaxll._linalg.basics import Matrix, Scalar, Vector, norm, safe_sqrt
from jaxll._linalg.krylov import Krylov, Operator, exponential_action
from jaxll._linalg.krylov_flow import (
    draws_for_noise,
    factor_in_basis,
    forced_response,
    krylov_gramian,
    krylov_noise,
)
from jaxll._model.layout import times_draws
from jaxll._model.system import System
from jaxll._schemes.base import Increment, Scheme, Transition, line_through
from jaxll._schemes.noise.local import Response

_MOST_SEPARATE_COLUMNS = 8


class ByArnoldi(Scheme):
    """One run for the mean; and one for each noise column, or one from a random Gξ for all."""

    order: int = eqx.field(static=True)
    exponential: Krylov

    def _coordinates(self, system: System) -> int:
        return draws_for_noise(self.exponential, system.d)

    def draws(self, system: System) -> int:
        return system.m if _is_sampled(system) else system.m * self._coordinates(system)

    def signs(self, system: System) -> int:
        return self._coordinates(system) if _is_sampled(system) else 0

    def leading_draws(self, system: System, xi: Array) -> Array:
        """ΔW/√h."""
        return xi[: system.m] * (xi[system.m] if _is_sampled(system) else 1)

    def increment(self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array) -> Increment:
        Z, noise_time = _linearised(system, t, x, h), self._noise_time(t, h)
        curvatures = None
        if _is_sampled(system):
            v = times_draws(safe_sqrt(h) * system.scale(noise_time, x), xi[: system.m])
            half, noise, error = krylov_noise(Z, v, self.exponential, xi[system.m :])
            curvatures = [
                system.curvature(t, x, eta[:, None], eta[:, None]) for eta in (half, noise)
            ]
        else:

            def add_column(total: Vector, inputs: tuple[Vector, Array]) -> tuple[Vector, Scalar]:
                _, noise, error = krylov_noise(Z, inputs[0], self.exponential, inputs[1])
                return total + noise, error

            columns = safe_sqrt(h) * system.diffusion(noise_time, x).T
            noise, error = lax.scan(add_column, 0 * x, (columns, xi.reshape(-1, system.m).T))
        shift, faults = self._shift(system, t, x, h, curvatures, norm(noise), error)
        return Increment(shift + noise, faults)

    def transition(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
        """The moments of `increment`. These are d×d, and take a run for every noise column."""
        Z, identity = _linearised(system, t, x, h), jnp.eye(system.d, dtype=x.dtype)

        def add_column(totals: list[Matrix], column: Vector) -> tuple[list[Matrix], Scalar]:
            gramian = krylov_gramian(Z, column, self.exponential)
            roots = [gramian.space.expand(factor_in_basis(S)) for S in gramian[1:]]
            return [a + L @ L.T for a, L in zip(totals, roots, strict=True)], gramian.relative_error

        columns = safe_sqrt(h) * system.diffusion(self._noise_time(t, h), x).T
        covariances, error = lax.scan(add_column, [0 * identity] * 2, columns)
        curvatures = None
        if _is_sampled(system):
            curvatures = [system.curvature(t, x, identity, S) for S in covariances]
        spread = safe_sqrt(jnp.trace(covariances[1]))
        shift, faults = self._shift(system, t, x, h, curvatures, spread, error)
        propagator = lax.map(lambda e: exponential_action(Z, e, self.exponential)[0], identity).T
        return Transition(shift, covariances[1], propagator, faults)

    def missed_response(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Response:
        Z = _linearised(system, t, x, h)

        def response(rise: Vector, v: Vector) -> Vector:
            return forced_response(Z, 0 * v, h * rise - Z(v), self.exponential)[0]

        return response

    def _noise_time(self, t: Scalar, h: Scalar) -> Scalar:
        return t + h / 2 if self.order == 2 else t

    def _shift(
        self,
        system: System,
        t: Scalar,
        x: Vector,
        h: Scalar,
        curvatures: list[Vector] | None,
        spread: Scalar,
        noise_error: Array,
    ) -> tuple[Vector, Faults]:
        f = system.drift(t, x)
        if curvatures is None or self.order == 1:
            rise = h * system.forcing_slope(t, x, self.order)
        else:
            start, change = line_through(*curvatures)
            f, rise = f + start, h * system.time_derivative(t, x) + change
        Z = _linearised(system, t, x, h)
        shift, error = forced_response(Z, h * f, h * rise, self.exponential)
        is_short = error > KRYLOV_TOLERANCE * (norm(shift) + spread)
        return shift, Fault.EXPONENTIAL.where(is_short | (noise_error > KRYLOV_TOLERANCE).any())


def _is_sampled(system: System) -> bool:
    return system.m > _MOST_SEPARATE_COLUMNS


def _linearised(system: System, t: Scalar, x: Vector, h: Scalar) -> Operator:
    """v ↦ hAv."""
    product: Any = jax.linearize(partial(system.drift, t), x)[1]
    return lambda v: h * product(v)
