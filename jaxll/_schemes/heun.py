"""Heun's method."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxll._linalg.basics import Scalar, Vector, safe_sqrt
from jaxll._model.system import System
from jaxll._schemes.corrected import CorrectedScheme, CorrectedStep


class Heun(CorrectedScheme):
    """Heun's method, which is `SharedLL` with A = 0 and needs no matrix and no derivative.

        c = h f(t, x) + √h G(t + h/2) ξ,        x ← x + c + (h/2) (f(t + h, x + c) − f(t, x)).

    It has weak order 2, and is unstable once h times the fastest rate passes 2.
    """

    def step_of(self, system: System, t: Scalar, h: Scalar) -> CorrectedStep:
        return CorrectedStep(h, h / 2, safe_sqrt(h) * system.scale(t + h / 2))

    def draws(self, system: System) -> int:
        return system.m

    def footprint(self, system: System) -> int:
        return max(system.d, system.m)

    def solves_linear(self, system: System) -> bool:
        return system.degree == 0

    def linear_model(self, system: System, t: Scalar, x: Vector) -> Array:
        return jnp.zeros_like(x)

    def has_own_matrices(self, system: System) -> bool:
        return False
