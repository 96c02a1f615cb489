"""The closed-form LL scheme."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.faults import Fault
from jaxll._linalg.basics import Matrix, Scalar, Vector, diagonal, identity_like
from jaxll._linalg.expm import EXACT_TO_ROUNDING, exponential_minus_identity
from jaxll._linalg.solve import solve_with_error
from jaxll._model.system import System
from jaxll._schemes.base import Scheme, Transition, check_order

_LARGEST_STATE = 48


class ShojiOzaki(Scheme):
    """The LL step in closed form. With E = exp(hA) and Q = GGᵀ,

        φ = A⁻¹(E − I) f + A⁻²(E − I − hA) b,        AΣ + ΣAᵀ = E Q Eᵀ − Q.

    It needs an invertible Jacobian A, with no two eigenvalues that sum to zero. Each step bounds
    its rounding error, and marks the path if that passes 5e-7 of the step (2e-3 in float32).
    `LL` solves the same equation with no such limit. Order 2 takes G at the midpoint.

    Shoji and Ozaki (1998), "Estimation for nonlinear stochastic differential equations by a local
    linearization method".

    Args:
        order: The weak order, 1 or 2.
    """

    order: int = eqx.field(static=True)

    def __init__(self, order: int = 2) -> None:
        self.order = check_order(order)

    @property
    def failure(self) -> str:
        return (
            "the Jacobian was singular or nearly so, or two of its eigenvalues summed to about "
            "zero, and ShojiOzaki has no accurate closed form there. Use LL(), which has no such "
            "limit"
        )

    def transition(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
        if system.d > _LARGEST_STATE:
            raise ValueError(
                f"ShojiOzaki solves a dense system in d(d + 1)/2 unknowns, and takes d up to "
                f"{_LARGEST_STATE}; the state has {system.d} components. Use LL()."
            )
        A, f, b = system.jacobian(t, x), system.drift(t, x), system.forcing_slope(t, x, self.order)
        G = system.diffusion(t + h / 2 if self.order == 2 else t, x)
        F = exponential_minus_identity(h * A, EXACT_TO_ROUNDING)
        shift, shift_error = _shift(A, F, f, b, h)
        covariance, covariance_error = _covariance(A, F, G @ G.T)

        tolerance = float(jnp.finfo(x.dtype).eps) ** 0.4
        spread = jnp.sqrt(lax.stop_gradient(abs(diagonal(covariance))))
        is_sound = (shift_error <= tolerance * (spread + abs(shift) + abs(x) / 64)).all()
        # A component that no noise reaches is judged against its motion.
        spread = spread + abs(shift) / 1024
        is_sound &= (covariance_error <= tolerance * jnp.outer(spread, spread)).all()
        is_sound &= jnp.isfinite(shift).all() & jnp.isfinite(covariance).all()
        has_overflowed = ~(jnp.isfinite(F).all() & jnp.isfinite(x + f + b).all())
        faults = Fault.EXPONENTIAL.where(~is_sound & ~has_overflowed)
        return Transition(shift, covariance, identity_like(A) + F, faults)


def _shift(A: Matrix, F: Matrix, f: Vector, b: Vector, h: Scalar) -> tuple[Vector, Vector]:
    eps = float(jnp.finfo(A.dtype).eps)
    inner, inner_error = solve_with_error(A, F @ b, eps * abs(F) @ abs(b))
    rounding = eps * (abs(F) @ abs(f) + abs(inner) + abs(h * b))
    return solve_with_error(A, F @ f + (inner - h * b), inner_error + rounding)


def _covariance(A: Matrix, F: Matrix, Q: Matrix) -> tuple[Matrix, Matrix]:
    """Solve the pencil equation for the lower triangle of Σ."""
    d = len(A)
    rows, columns = np.tril_indices(d)
    place = np.zeros((d, d), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))

    def right_side(F: Matrix, Q: Matrix) -> Array:
        return (F @ Q + Q @ F.T + F @ Q @ F.T)[rows, columns]

    symmetric_basis = (place[:, :, None] == np.arange(len(rows))).astype(A.dtype)
    products = jnp.tensordot(A, symmetric_basis, 1)
    operator = products[rows, columns] + products[columns, rows]
    rounding = float(jnp.finfo(A.dtype).eps) * right_side(abs(F), abs(Q))
    triangle, error = solve_with_error(operator, right_side(F, Q), rounding)
    return triangle[place], error[place]
