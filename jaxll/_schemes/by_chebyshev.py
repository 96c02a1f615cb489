"""The matrix-free LL step, with polynomials in hA in place of the exponential's functions."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.faults import Fault
from jaxll._linalg.basics import Scalar, Vector, safe_sqrt
from jaxll._linalg.chebyshev import Chebyshev, expansion_of, split_draws
from jaxll._linalg.chebyshev_tables import NOISE_TERMS, SIGNS, forcing, solution, typical_share
from jaxll._model.layout import times_draws
from jaxll._model.system import System
from jaxll._schemes.base import Increment, Scheme, Transition, line_through
from jaxll._schemes.corrected import taylor_rise, transition_by_quadrature
from jaxll._schemes.noise.local import Response

# What is only a correction needs less accuracy, and takes these shares of the full degree.
_FOR_FORCING, _FOR_TYPICAL_STATE = 0.75, 0.3


class ByChebyshev(Scheme):
    """With Z = hA, and r(s, v) = f(t + s, x + v) − f(t, x) − Av for what A misses:

        c = φ₁(Z) (hf + √h Gξ₀) + Σⱼ bⱼ(Z) √h Gξⱼ,
        x ← x + c + h φ₁(Z) r₀ + h φ₂(Z) (r₁ − r₀).

    The bⱼ complete the noise's covariance. r₀ and r₁ are the ends of the line through r(h, c) and
    r(h/2, q(Z)c), where q(Z)c is a displacement of the size that is typical within the step.
    """

    order: int = eqx.field(static=True)
    chebyshev: Chebyshev
    expands: bool = eqx.field(static=True, default=False)
    """Whether r₀ is 0, and r₁ is expanded as in `TaylorStep`. That makes a second scheme."""

    def draws(self, system: System) -> int:
        return NOISE_TERMS * system.m

    def signs(self, system: System) -> int:
        return SIGNS

    def leading_draws(self, system: System, xi: Array) -> Array:
        """ΔW/√h."""
        return xi[: system.m]

    def step_of(self, system: System, t: Scalar, x: Vector, h: Scalar) -> "ChebyshevStep":
        return ChebyshevStep(self, system, t, x, h)

    def increment(self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array) -> Increment:
        return self.step_of(system, t, x, h).increment(xi)

    def transition(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
        """The last draws have an axis for each pattern of the signs, with a share of the weight."""
        step, m, own = self.step_of(system, t, x, h), system.m, (NOISE_TERMS - 1) * system.m
        places = np.r_[:own, np.tile(own + np.arange(m), 2**SIGNS)]
        patterns = np.r_[np.zeros(own, int), np.repeat(np.arange(2**SIGNS), m)]
        draws = np.c_[np.eye(own + m)[places], patterns[:, None] >> np.arange(SIGNS) & 1]

        def change(start: Vector, noise: Vector) -> Vector:
            other = self.step_of(system, t, start, h)
            return other.corrected(other.Z.sum(solution, [h * other.f]) + noise).change

        axes = jax.vmap(partial(step.solved, 0.0))(draws.astype(x.dtype))
        shares = np.where(places < own, 1, 2.0**-SIGNS)
        return transition_by_quadrature(change, x, axes, step.faults, shares)

    def work(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Scalar:
        Z = self.step_of(system, t, x, h).Z
        return jnp.where(Z.falls_short, jnp.inf, (Z.degree + 5) / 10).astype(h.dtype)

    def missed_response(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Response:
        return self.step_of(system, t, x, h).response


class ChebyshevStep:
    """One path's step, with its linearisation."""

    def __init__(
        self, scheme: ByChebyshev, system: System, t: Scalar, x: Vector, h: Scalar
    ) -> None:
        self._scheme, self._drift, self._t, self._x, self._h = scheme, system.drift, t, x, h
        self._root = safe_sqrt(h) * system.scale(t + h / 2 if scheme.order == 2 else t, x)
        self.f, product = jax.linearize(partial(system.drift, t), x)
        self.Z = expansion_of(lambda v: h * product(v), x, scheme.chebyshev)
        self.faults = Fault.EXPONENTIAL.where(self.Z.falls_short)

    def increment(self, xi: Array) -> Increment:
        return self.corrected(self.solved(self._h * self.f, xi))

    def solved(self, constant: Vector | float, xi: Array) -> Vector:
        """The linear equation's response to h times a constant forcing, and to the noise."""
        draws, pattern = split_draws(xi)
        first, *rest = (times_draws(self._root, each) for each in draws)
        return self.Z.sum(solution, [constant + first, *rest], variant=pattern)

    def corrected(self, c: Vector) -> Increment:
        drift, t, x, h = self._drift, self._t, self._x, self._h

        def missed(s: Scalar, v: Vector) -> Vector:
            return h * (drift(t + s, x + v) - self.f) - self.Z.operator(v)

        if self._scheme.order == 1:
            return Increment(c, self.faults)
        if self._scheme.expands:
            correction = self.response(taylor_rise(drift, t, x, h, c), c)
        else:
            typical = self.Z.sum(typical_share, [c], _FOR_TYPICAL_STATE)
            correction = self._forced(*line_through(missed(h / 2, typical), missed(h, c)))
        return Increment(c + correction, self.faults, correction)

    def response(self, rise: Vector, c: Vector) -> Vector:
        return self._forced(jnp.zeros_like(c), self._h * rise - self.Z.operator(c))

    def _forced(self, start: Vector, rise: Vector) -> Vector:
        return self.Z.sum(forcing, [start, rise], _FOR_FORCING)
