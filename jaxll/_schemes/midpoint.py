"""Mora's quadrature scheme."""

from jaxtyping import Array

from jaxll._linalg.basics import Matrix, Scalar, Vector, identity_like, safe_sqrt
from jaxll._linalg.expm import EXACT_TO_ROUNDING, exponential_minus_identity
from jaxll._model.layout import times_draws
from jaxll._model.system import System
from jaxll._schemes.base import Increment, Scheme, Transition


class MidpointLL(Scheme):
    """The LL step with its integrals by the midpoint rule. With M = exp(hA/2),

        x ← M² x + h M (f − A x + h b/2) + √h M G(t + h/2) ξ.

    It has weak order 2 and takes any Jacobian. It is stable on stiff problems but not accurate:
    a mode that decays within a step loses its forcing and its variance, and goes to 0.

    Mora (2005), "Weak exponential schemes for stochastic differential equations with additive
    noise".
    """

    def _shift_and_half(
        self, system: System, t: Scalar, x: Vector, h: Scalar
    ) -> tuple[Vector, Matrix]:
        A = system.jacobian(t, x)
        growth = exponential_minus_identity(h / 2 * A, EXACT_TO_ROUNDING)
        M = identity_like(A) + growth
        forcing = system.drift(t, x) - A @ x + h / 2 * system.forcing_slope(t, x, order=2)
        return growth @ x + M @ (growth @ x + h * forcing), M

    def transition(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
        shift, M = self._shift_and_half(system, t, x, h)
        columns = M @ system.diffusion(t + h / 2, x)
        return Transition(shift, h * columns @ columns.T, M @ M)

    def draws(self, system: System) -> int:
        return system.m

    def increment(self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array) -> Increment:
        shift, M = self._shift_and_half(system, t, x, h)
        return Increment(shift + M @ times_draws(safe_sqrt(h) * system.scale(t + h / 2, x), xi))
