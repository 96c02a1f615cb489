"""Heun's method."""

import jax.numpy as jnp

from jaxll._linalg.basics import Scalar, Vector, safe_sqrt
from jaxll._model.system import System
from jaxll._schemes.base import Explicit
from jaxll._schemes.corrected import CorrectedScheme, CorrectedStep


class Heun(Explicit, CorrectedScheme):
    """Heun's method, which is `SharedLL` with A = 0 and needs no matrix and no derivative.

        c = h f(t, x) + √h G(t + h/2) ξ,        x ← x + c + (h/2) (f(t + h, x + c) − f(t, x)).

    It has weak order 2, and is unstable once h times the fastest rate passes 2. If G depends on the
    state, ∫ G dW takes the place of √h G ξ. Within bounds, that comes between two half steps of
    the drift.

    Kloeden and Platen (1992), "Numerical Solution of Stochastic Differential Equations", 15.1.
    """

    def step_of(self, system: System, t: Scalar, x: Vector, h: Scalar) -> CorrectedStep:
        if not system.has_additive_noise:
            half = system.bounds and CorrectedStep(h / 2, h / 4, jnp.ones_like(h))
            return CorrectedStep(h, h / 2, jnp.ones_like(h), half=half)
        return CorrectedStep(h, h / 2, safe_sqrt(h) * system.scale(t + h / 2, x))
