"""The LL–Padé scheme of Jimenez and Carbonell."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.faults import KRYLOV_TOLERANCE, Fault
from jaxll._base.validation import check_instance
from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.factor import factor_of_approximation
from jaxll._linalg.flow import LinearSystem, integrate, is_one_solve, response_by_one_solve
from jaxll._linalg.krylov import Krylov
from jaxll._linalg.krylov_flow import BlockFlow, block_flow
from jaxll._linalg.pade import Pade
from jaxll._model.system import System
from jaxll._schemes.base import Increment, Scheme, Transition, check_krylov, check_order


class LL(Scheme):
    """The weak Local Linearization scheme: each step solves the linearised equation.

    With A = f_x and b = f_t (+ ½ Σⱼ gⱼᵀ f_xx gⱼ at order 2), all at the start of the step,

        x ← x + ∫₀ʰ exp(A(h − s)) (f + b s) ds + Σ^½ ξ,
        Σ = ∫₀ʰ exp(A(h − s)) G(s) G(s)ᵀ exp(Aᵀ(h − s)) ds.

    G(s) is constant at order 1, and follows its tangent at order 2. With
    `Pade(1, 1, squarings=0)` the step is one linear solve, still of order 2:

        x ← x + (I − hA/2)⁻¹ (h f + h² b/2 + √h G(t + h/2) ξ).

    That form is stable on stiff problems, but its fast transients ring instead of decaying.

    Order 2 assumes that variance grows in proportion to time through a step. Where a fast
    variable with noise of its own enters the drift nonlinearly, and the step does not
    resolve it, the result can be far off with no sign of trouble. `MomentLL` mends that.

    Jimenez and Carbonell (2015), "Convergence rate of weak Local Linearization schemes for
    stochastic differential equations with additive noise".

    Args:
        order: The weak order, 1 or 2.
        exponential: How the integrals are computed. `Krylov(m)` gives the paper's Krylov–Padé
            scheme, of order min(order, m − 1). It forms d×d matrices and exp(−hAᵀ), so it
            marks a path whose step is too stiff; `MatrixFreeLL` has neither limit.
    """

    order: int = eqx.field(static=True)
    exponential: Pade | Krylov

    def __init__(self, order: int = 2, exponential: Pade | Krylov = Pade()) -> None:
        check_instance("exponential", exponential, (Pade, Krylov), "Pade(3, 3) or Krylov(30)")
        self.order = check_order(order)
        self.exponential = (
            exponential if isinstance(exponential, Pade) else check_krylov(exponential)
        )

    @property
    def _one_solve(self) -> Pade | None:
        pade = self.exponential
        return pade if isinstance(pade, Pade) and is_one_solve(pade) else None

    def _linearise(self, system: System, t: Scalar, x: Vector, h: Scalar) -> LinearSystem:
        if self.order == 1:
            G, slope = system.diffusion(t, x), None
        elif self._one_solve:
            G, slope = system.diffusion(t + h / 2, x), None
        else:
            G, slope = system.diffusion(t, x), system.diffusion_slope(t, x)
        b = system.forcing_slope(t, x, self.order)
        return LinearSystem(system.jacobian(t, x), system.drift(t, x), b, G, slope)

    def transition(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
        linear = self._linearise(system, t, x, h)
        if isinstance(self.exponential, Krylov):
            return _krylov_transition(block_flow(self.exponential, linear, h))
        flow = integrate(self.exponential, linear, h)
        return Transition(flow.response, flow.gramians[0], flow.propagator)

    def draws(self, system: System) -> int:
        return system.m if self._one_solve else system.d

    def increment(self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array) -> Increment:
        if not self._one_solve:
            return super().increment(system, t, x, h, xi)
        linear = self._linearise(system, t, x, h)
        return Increment(response_by_one_solve(self._one_solve, linear, h, xi))


def _krylov_transition(flow: BlockFlow) -> Transition:
    # On a step that resolves A, truncation is the scheme's ordinary error, of order dim − 1.
    is_short = (flow.stiffness > 1) & ~(flow.error <= KRYLOV_TOLERANCE)
    faults = Fault.EXPONENTIAL.where(is_short & jnp.isfinite(flow.stiffness))
    root = factor_of_approximation(flow.gramian)
    return Transition(flow.response, root @ root.T, flow.propagator, faults)
