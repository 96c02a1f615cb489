"""The Euler–Maruyama baseline."""

from jaxtyping import Array

from jaxll._linalg.basics import Matrix, Scalar, Vector, identity_like, safe_sqrt
from jaxll._model.layout import times_draws
from jaxll._model.system import System
from jaxll._schemes.base import Explicit, Increment, Transition
from jaxll._schemes.noise.local import mean_square_scale
from jaxll._schemes.noise.splitting import split_step


class Euler(Explicit):
    """The Euler–Maruyama scheme, x ← x + h f + √h G ξ.

    It has weak order 1, and is unstable once h times the fastest rate passes 2. Within bounds, it
    takes the noise between two half steps of the drift.

    Maruyama (1955), "Continuous Markov processes and stochastic equations".
    """

    def transition(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
        G, A = system.diffusion(t, x), system.jacobian(t, x)
        return Transition(h * system.drift(t, x), h * G @ G.T, identity_like(A) + h * A)

    def _averaged_scale(
        self, system: System, t: Scalar, x: Vector, h: Scalar, spread: Matrix | None
    ) -> Array:
        return system.scale(t, x) if spread is None else mean_square_scale(system, t, x, spread)

    def signs(self, system: System) -> int:
        return 0 if system.bounds is None else super().signs(system)

    def increment(self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array) -> Increment:
        if system.bounds is not None:
            return split_step(
                lambda t, x: Increment(h / 2 * system.drift(t, x)), system, t, x, h, xi
            )
        return Increment(
            h * system.drift(t, x) + times_draws(safe_sqrt(h) * system.scale(t, x), xi)
        )

    @property
    def weak_order(self) -> int:
        return 1
