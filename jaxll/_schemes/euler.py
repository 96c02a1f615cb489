"""The Euler–Maruyama baseline."""

from jaxtyping import Array

from jaxll._linalg.basics import Scalar, Vector, identity_like, safe_sqrt
from jaxll._model.layout import times_draws
from jaxll._model.system import System
from jaxll._schemes.base import Explicit, Increment, Transition


class Euler(Explicit):
    """The Euler–Maruyama scheme, x ← x + h f + √h G ξ.

    It has weak order 1, and is unstable once h times the fastest rate passes 2.

    Maruyama (1955), "Continuous Markov processes and stochastic equations".
    """

    def transition(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
        G, A = system.diffusion(t, x), system.jacobian(t, x)
        return Transition(h * system.drift(t, x), h * G @ G.T, identity_like(A) + h * A)

    def increment(self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array) -> Increment:
        return Increment(
            h * system.drift(t, x) + times_draws(safe_sqrt(h) * system.scale(t, x), xi)
        )

    @property
    def weak_order(self) -> int:
        return 1
