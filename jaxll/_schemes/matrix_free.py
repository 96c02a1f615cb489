"""The LL scheme for large systems, from Jacobian-vector products alone."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._linalg.basics import Scalar, Vector, safe_sqrt
from jaxll._linalg.chebyshev import Chebyshev
from jaxll._linalg.krylov import Krylov
from jaxll._model.layout import times_draws
from jaxll._model.system import System
from jaxll._schemes.base import (
    CHEBYSHEV_FAILURE,
    KRYLOV_FAILURE,
    Increment,
    Scheme,
    Transition,
    check_krylov,
    check_order,
)
from jaxll._schemes.by_arnoldi import ByArnoldi
from jaxll._schemes.by_chebyshev import ByChebyshev
from jaxll._schemes.noise.local import LocalNoise, Response, is_backward, order_signs
from jaxll._schemes.noise.splitting import split_near_bounds, split_step


class MatrixFreeLL(Scheme):
    """The LL scheme in memory proportional to d, for discretised SPDEs and large networks.

    Each path solves its own linearisation, by one of two methods:

    - `Chebyshev()` is much the faster, and finds its own degree. It needs fast modes that decay
      without oscillating much, and marks a path where they do not.
    - `Krylov(dim)` takes any spectrum. It marks a path if the estimated error passes 0.5% of a
      step.

    Both give the noise its covariance at any stiffness. They do so with random signs, so the
    stiffest modes have heavier tails than a Gaussian. Order 2 takes its curvature term from the
    same sample of the noise, and so allows for variance that saturates within a step. The sampling
    adds a variance of order h where a fast noisy variable enters the drift nonlinearly.

    `Krylov` with up to 8 noise columns is different. It makes an Arnoldi run for each, and its step
    is that of `LL`, with G at the midpoint for order 2. Its noise is then Gaussian.

    Hochbruck and Lubich (1997), "On Krylov subspace approximations to the matrix exponential
    operator".

    Args:
        order: The weak order, 1 or 2.
        exponential: `Chebyshev()` or `Krylov(dim)`.
    """

    takes_general_noise: ClassVar[bool] = True
    samples_fast_noise: ClassVar[bool] = True
    error_constant: ClassVar[float] = 0.25
    order: int = eqx.field(static=True)
    exponential: Krylov | Chebyshev

    def __init__(self, order: int = 2, exponential: Krylov | Chebyshev = Krylov()) -> None:
        if not isinstance(exponential, Krylov | Chebyshev):
            raise TypeError(
                "`exponential` must be an instance such as Krylov(30) or Chebyshev(), got "
                f"{exponential!r}."
            )
        self.order = check_order(order)
        self.exponential = (
            check_krylov(exponential) if isinstance(exponential, Krylov) else exponential
        )

    @property
    def form(self) -> ByArnoldi | ByChebyshev:
        """The scheme that this one stands for."""
        if isinstance(self.exponential, Krylov):
            return ByArnoldi(self.order, self.exponential)
        return ByChebyshev(self.order, self.exponential)

    @property
    def failure(self) -> str:
        return KRYLOV_FAILURE if isinstance(self.exponential, Krylov) else CHEBYSHEV_FAILURE

    def draws(self, system: System) -> int:
        return self.form.draws(system)

    def signs(self, system: System) -> int:
        return self.form.signs(system) + order_signs(system)

    def increment(self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array) -> Increment:
        form = self.form
        if system.has_additive_noise:
            return form.increment(system, t, x, h, xi)

        # The step holds G at the centre. What that leaves out of ∫ G dW is a constant forcing.
        local = LocalNoise(system, form.missed_response(system, t, x, h), t, x, h)
        own = xi[: len(xi) - order_signs(system)]
        leading = form.leading_draws(system, own)
        integral = local.integral(leading, is_backward(system, xi))
        rest = integral - times_draws(safe_sqrt(h) * local.scale, leading)
        frozen = system.with_additive_noise(local.scale, rest / jnp.where(h > 0, h, 1))
        whole = form.increment(frozen, t, x, h, own)
        if system.bounds is None:
            return whole

        quiet = system.with_additive_noise(jnp.zeros_like(x)[:, None])
        none = jnp.zeros(form.draws(quiet) + form.signs(quiet), x.dtype)
        half_step = jax.jit(lambda t, x: form.increment(quiet, t, x, h / 2, none))
        split = split_step(half_step, system, t, x, h, xi.at[: system.m].set(leading))
        return split_near_bounds(whole, split, system, local, x)

    def transition(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
        return self.form.transition(system, t, x, h)

    def work(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Scalar:
        return self.form.work(system, t, x, h)

    def missed_response(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Response:
        return self.form.missed_response(system, t, x, h)


class Expanded(MatrixFreeLL):
    """The Chebyshev step with its correction expanded, which `estimate` uses as a second scheme."""

    @property
    def form(self) -> ByChebyshev:
        assert isinstance(self.exponential, Chebyshev)
        return ByChebyshev(self.order, self.exponential, expands=True)
