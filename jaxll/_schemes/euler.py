"""The Euler–Maruyama baseline."""

from jaxtyping import Array

from jaxll._linalg.basics import Scalar, Vector, identity_like, safe_sqrt
from jaxll._linalg.solve import LARGEST_WRITTEN_OUT
from jaxll._model.faults import Faults
from jaxll._model.layout import times_draws
from jaxll._model.system import System
from jaxll._schemes.base import Explicit, Transition


class Euler(Explicit):
    """The Euler–Maruyama scheme, x ← x + h f + √h G ξ.

    It has weak order 1, and is unstable once h times the fastest rate passes 2.
    """

    def transition(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
        G, A = system.diffusion(t), system.jacobian(t, x)
        return Transition(h * system.drift(t, x), h * G @ G.T, identity_like(A) + h * A)

    def increment(
        self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array
    ) -> tuple[Vector, Faults]:
        return h * system.drift(t, x) + times_draws(safe_sqrt(h) * system.scale(t), xi), 0

    @property
    def weak_order(self) -> int:
        return 1

    @property
    def largest_unrolled(self) -> int:
        return LARGEST_WRITTEN_OUT
