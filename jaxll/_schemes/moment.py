"""The LL step whose curvature term comes from the local moments."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._base.faults import Fault
from jaxll._base.validation import check_instance
from jaxll._linalg.basics import Matrix, Scalar, Vector, diagonal, identity_like
from jaxll._linalg.factor import psd_factor
from jaxll._linalg.flow import Flow, LinearSystem, doubled, integrate, integrate_with_half
from jaxll._linalg.pade import Pade
from jaxll._linalg.solve import solve
from jaxll._model.system import System
from jaxll._schemes.base import Increment, Scheme, Transition, line_through
from jaxll._schemes.noise.columns import Field, correlated, diffused
from jaxll._schemes.noise.local import is_backward

# A smaller share is no kink. A step that resolves the drift never passes it, so the order stays 2.
_CHANGE_OF_RATE = 0.3


class MomentLL(Scheme):
    """An LL scheme of weak order 2 that stays right when a fast variable has noise of its own.

    It linearises at a centre m, which predicts the mean at t + h/2. The linear equation has mean
    m + μ(s) and covariance Σ(s), through which the curvature forces the true mean by

        c(s) = ½ f_xx : (Σ(s) + μ(s) μ(s)ᵀ).

    The step adds the response to the line through c(h/2) and c(h), so a slow variable feels the
    first and a fast one the second.

    A fast variable's noise can be too wide for a quadratic. So where the state splits into slow
    and fast components, a simulated step also gives the slow ones what the quadratic misses at
    its own draw of the fast ones. `moments` and the likelihood omit that term, of size h³.

    Where the predictor crosses a kink, the tangent at m can lose the force that acts at x. The step
    then linearises at x, as `LL` does.

    A fast variable whose own drift is nonlinear in it still needs steps that resolve it.

    This is jaxll's own variant of `LL`. The manual's page on the mathematics derives it.

    Args:
        exponential: The Padé approximant.
    """

    takes_general_noise: ClassVar[bool] = True
    splits_near_bounds: ClassVar[bool] = False
    error_constant: ClassVar[float] = 0.25
    exponential: Pade

    def __init__(self, exponential: Pade = Pade()) -> None:
        check_instance("exponential", exponential, Pade, "Pade(3, 3)")
        self.exponential = exponential

    def transition(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
        if system.degree <= 1:
            return _of_a_linear_drift(self.exponential, system, t, x, h)
        return _Expansion(self.exponential, system, t, x, h).transition()

    def transition_within(
        self, system: System, t: Scalar, x: Vector, h: Scalar, spread: Matrix
    ) -> Transition:
        if system.degree <= 1:
            return self.transition(system, t, x, h)
        return _Expansion(self.exponential, system.averaged_over(spread), t, x, h).transition(
            spread
        )

    def draws(self, system: System) -> int:
        return system.d + (0 if system.has_additive_noise else system.m)

    def increment(self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array) -> Increment:
        if not system.has_additive_noise:
            return _Expansion(self.exponential, system, t, x, h).with_general_noise(x, xi)
        # The curvature gives the mean of a cubic exactly.
        if system.degree <= 3 or system.d == 1:
            return super().increment(system, t, x, h, xi)
        return Increment(_Expansion(self.exponential, system, t, x, h).sampled(xi))


def _of_a_linear_drift(pade: Pade, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
    middle = t + h / 2
    A, f = system.jacobian(middle, x), system.drift(middle, x)
    flow = integrate(pade, _linearise(system, middle, x, A, f, h), h)
    return Transition(flow.response, flow.gramians[0], flow.propagator)


class _Expansion:
    """The linear equation about a step's centre, solved to its middle and to its end."""

    def __init__(self, pade: Pade, system: System, t: Scalar, x: Vector, h: Scalar) -> None:
        middle = t + h / 2
        at_start = system.jacobian(middle, x), system.drift(middle, x)
        lead = _predicted_change(*at_start, h / 2)
        lead = lead if system.bounds is None else system.bounds.landed(x, lead)
        at_centre = system.jacobian(middle, x + lead), system.drift(middle, x + lead)
        self._is_astray = _has_left_its_tangent(at_start, at_centre, lead, h / 2)
        lead, (A, f) = jax.tree.map(
            partial(jnp.where, self._is_astray), (0 * lead, at_start), (lead, at_centre)
        )
        self._system, self._h, self._lead, self._at = system, h, lead, (middle, x + lead)
        self._linear = linear = _linearise(system, *self._at, A, f - A @ lead, h)
        # With this forcing, `slope_response` is the matrix P₁ and `response` is P₂.
        unit = linear._replace(f=0 * identity_like(A), b=identity_like(A))
        self._half, self._whole = integrate_with_half(pade, unit, h)

    def transition(self, spread: Matrix | None = None) -> Transition:
        shift = self._response_at_end(*self._forcing(spread))
        return Transition(shift, self._whole.gramians[0], self._whole.propagator)

    def sampled(self, xi: Array) -> Vector:
        """The change for these draws, with what the quadratic misses at the fast ones."""
        half, whole = self._half.gramians[0], self._whole.gramians[0]
        noise = psd_factor(whole) @ xi
        sample = _rescaled(noise, diagonal(whole), diagonal(half))
        is_slow, is_fast = _slow_and_fast(self._h * self._linear.A)
        f, b = self._forcing(None)
        f += is_slow * _beyond_curvature(self._system, *self._at, is_fast * sample)
        return self._response_at_end(f, b) + noise

    def with_general_noise(self, x: Vector, xi: Array) -> Increment:
        """The mean, the noise that ΔW does not explain, and then (P₁/h) ∫ G dW."""
        system, h, (middle, centre), m = self._system, self._h, self._at, self._system.m
        bounds, law = system.bounds, self.transition()
        shift, faults = system.constrained(middle, x, law.shift)
        mean = x + shift
        carried = self._whole.slope_response * lax.rsqrt(jnp.where(h > 0, h, 1))
        explained = carried @ self._linear.G
        root = psd_factor(law.covariance - explained @ explained.T, diagonal(law.covariance))
        bridge = correlated(root, bounds, mean, xi[m : m + system.d])

        def scale(end: Vector) -> Array:
            """G is read about the centre, and reaches a bound just where the step's end does."""
            at = centre + (end - mean) if bounds is None else bounds.carried(end, mean, centre)
            return system.scale(middle, at)

        field = Field(scale, mixed=carried.__matmul__)
        noise = diffused(field, bounds, mean + bridge, xi[:m], is_backward(system, xi))
        change = shift + bridge + noise.change
        if bounds is None:
            return Increment(change, faults)
        return Increment(bounds.landed(x, change), faults | Fault.BLOCKED.where(noise.is_blocked))

    def _forcing(self, spread: Matrix | None) -> tuple[Vector, Vector]:
        """f and b, with the line through c(h/2) and c(h)."""
        f, b, h = self._linear.f, self._linear.b, self._h
        moments = (
            self._second_moment(self._response_at_half(f, b), self._half, spread),
            self._second_moment(self._response_at_end(f, b), self._whole, spread),
        )
        curvature = partial(self._system.curvature, *self._at, identity_like(f))
        share = _share_of_curvature(self._half.growth)
        start, rise = line_through(*share * jax.vmap(curvature)(jnp.stack(moments)))
        return f + start, b + rise * jnp.reciprocal(jnp.where(h > jnp.finfo(h.dtype).tiny, h, 1))

    def _second_moment(self, response: Vector, flow: Flow, spread: Matrix | None) -> Matrix:
        # A quadratic is no guide over a distance that has just defeated the tangent.
        offset = jnp.where(self._is_astray, 0, response - self._lead)
        moment = flow.gramians[0] + jnp.outer(offset, offset)
        if spread is not None:
            moment += flow.propagator @ spread @ flow.propagator.T - spread
        return moment

    def _response_at_half(self, f: Vector, b: Vector) -> Vector:
        return self._half.slope_response @ f + self._half.response @ b

    def _response_at_end(self, f: Vector, b: Vector) -> Vector:
        # Doubling the vectors costs less than doubling the matrices.
        vectors = self._half._replace(
            response=self._response_at_half(f, b), slope_response=self._half.slope_response @ b
        )
        return doubled(vectors).response


def _predicted_change(A: Matrix, f: Vector, span: Scalar) -> Vector:
    """P₁f by Padé (0, 2), which damps fast modes and has no pole on the real axis."""
    Z = span * A
    numerator = identity_like(Z) - Z / 2
    change = solve(identity_like(Z) - Z @ numerator, numerator @ (span * f))
    # For fast growth it would point backwards, and could hide an explosion.
    return jnp.clip(2 - diagonal(Z).sum(), 0, 1) * change


def _share_of_curvature(growth: Matrix) -> Scalar:
    """1, falling to 0 as the linear model grows from threefold to sixfold within the step.

    There the line through c(h/2) and c(h) starts far below 0, and would throw the path backwards.
    `growth` is that of half of the step.
    """
    # The trace is never positive for a stable model, and the largest entry is small for a slow one.
    entries = diagonal(growth)
    return jnp.clip(2 - 1.37 * jnp.minimum(entries.max(), entries.sum()), 0, 1)


def _has_left_its_tangent(
    at_start: tuple[Matrix, Vector], at_centre: tuple[Matrix, Vector], lead: Vector, span: Scalar
) -> Array:
    """Whether the centre's tangent misses enough of the drift at the start to undo the prediction.

    Only a component whose own rate has changed counts. One that a fast variable drives is meant
    to forget that variable's first value.
    """
    (A_start, f_start), (A, f) = at_start, at_centre
    before, after = _squared_rates(span * A_start), _squared_rates(span * A)
    has_changed = abs(before - after) > _CHANGE_OF_RATE * jnp.maximum(jnp.maximum(before, after), 1)
    missed = span * (f_start - f + A @ lead)
    is_missed = missed**2 > lead**2 * jnp.maximum(after, 1)
    # On the way to a blow-up, the centre's growth would swell the noise far past the mean.
    return (has_changed & is_missed).any() | (has_changed.any() & (span * diagonal(A).max() > 1))


def _linearise(
    system: System, middle: Scalar, centre: Vector, A: Matrix, f: Vector, h: Scalar
) -> LinearSystem:
    """The tangent equation at the centre, from time t. `f` is its drift at the first state."""
    b = system.time_derivative(middle, centre)
    G = system.diffusion(middle, centre)
    G_slope = system.diffusion_slope(middle, centre) if system.has_additive_noise else None
    return LinearSystem(A, f - h / 2 * b, b, G if G_slope is None else G - h / 2 * G_slope, G_slope)


def _squared_rates(Z: Matrix) -> Vector:
    """Each component's rate, squared, from its loops through one other. Units do not matter."""
    return abs(Z * Z.T).sum(axis=1)


def _rescaled(noise: Vector, variances: Vector, wanted: Vector) -> Vector:
    def inverse_root(x: Vector) -> Vector:
        return lax.rsqrt(jnp.where(x > jnp.finfo(x.dtype).tiny, x, 1))

    return noise * inverse_root(variances) * (wanted * inverse_root(wanted))


def _slow_and_fast(Z: Matrix) -> tuple[Vector, Vector]:
    """Weights from 0 to 1, for rates well below and well above the middle of their range.

    No component has both, so none samples its own drift, which may have a pole nearby.
    """
    squared_rates = _squared_rates(Z)
    relative = squared_rates * jnp.reciprocal(squared_rates.max() + jnp.finfo(Z.dtype).tiny ** 0.25)
    position = relative**2 * jnp.reciprocal(relative.min() + 1e-6)
    return jnp.clip(2 - 4 * position, 0, 1), jnp.clip(position / 2 - 1, 0, 1)


def _beyond_curvature(system: System, t: Scalar, centre: Vector, offset: Vector) -> Vector:
    """The mean drift at centre ± offset, less its quadratic expansion about the centre."""
    points = jnp.stack([centre + offset, centre - offset, centre])
    above, below, middle = jax.vmap(partial(system.drift, t))(points)
    bend = system.curvature(t, centre, offset[:, None], offset[:, None])
    return (above + below) / 2 - middle - bend
