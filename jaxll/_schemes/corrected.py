"""The step that solves one linear part for all paths, and corrects for the rest of the drift."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.faults import Faults
from jaxll._compiler.analysis.dependence import uses_argument
from jaxll._compiler.cpu.together import together
from jaxll._compiler.cpu.unroll import LONGEST_AXIS
from jaxll._linalg.basics import Scalar, Vector, identity_like, mirror_lower, safe_sqrt
from jaxll._linalg.chebyshev import split_draws
from jaxll._linalg.chebyshev_tables import NOISE_TERMS, SIGNS
from jaxll._model.layout import as_columns, times_draws
from jaxll._model.system import System
from jaxll._schemes.base import Increment, Scheme, Transition
from jaxll._schemes.noise.local import LocalNoise, Response, is_backward
from jaxll._schemes.noise.splitting import split_near_bounds, split_step

Drift = Callable[[Scalar, Vector], Vector]

# Along one axis of the noise, these give the moments of a step exactly for a drift of degree 8.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


def _times(operator: Array, v: Vector) -> Vector:
    return operator @ v if operator.ndim == 2 else operator * v


class Predictor(NamedTuple):
    f: Vector
    """The drift at the start."""
    c: Vector


class CorrectedStep(NamedTuple):
    """A step of one length. Each operator is a matrix, the diagonal of one, or a number.

    c = P₁ f(t, x) + Σ^½ ξ,        x ← x + c + (P₂/h) (f(t + h, x + c) − f(t, x) − A c).
    """

    first: Array
    """P₁."""
    weight: Array
    """P₂/h."""
    root: Array
    """Σ^½. If the noise depends on the state, it is what carries ∫ G dW to the end of the step."""
    linear: Array | None = None
    """A, or None for 0."""
    faults: Array | None = None
    bridge: Array | None = None
    """For such noise, the terms that complete its covariance, unless `root` leaves none."""
    half: "CorrectedStep | None" = None
    """Within bounds, the step of half the length."""

    def expanded(self) -> "TaylorStep":
        return TaylorStep(*self._replace(half=self.half and self.half.expanded()))

    def noise(self, xi: Array) -> Vector:
        return times_draws(self.root, xi)

    def response(self, rise: Vector, c: Vector) -> Vector:
        """The step's response to what A misses of the drift's `rise` along c."""
        return _times(self.weight, rise if self.linear is None else rise - _times(self.linear, c))

    def predictor(self, drift: Drift, t: Scalar, x: Vector, noise: Vector) -> Predictor:
        f = drift(t, x)
        return Predictor(f, _times(self.first, f) + noise)

    def corrector(
        self, drift: Drift, t: Scalar, x: Vector, h: Scalar, prediction: Predictor
    ) -> Increment:
        """The whole step. Its correction estimates the local error of the predictor."""
        correction = self._correction(drift, t, x, h, *prediction)
        faults = 0 if self.faults is None else self.faults
        return Increment(prediction.c + correction, faults, correction)

    def increment(self, drift: Drift, t: Scalar, x: Vector, h: Scalar, noise: Vector) -> Increment:
        return self.corrector(drift, t, x, h, self.predictor(drift, t, x, noise))

    def _correction(
        self, drift: Drift, t: Scalar, x: Vector, h: Scalar, f: Vector, c: Vector
    ) -> Vector:
        return self.response(drift(t + h, x + c) - f, c)


class ExactStep(CorrectedStep):
    """The step where A is the drift's own constant Jacobian, so that only time is left to miss."""

    def _correction(
        self, drift: Drift, t: Scalar, x: Vector, h: Scalar, f: Vector, c: Vector
    ) -> Vector:
        if not uses_argument(drift, t, x):
            return jnp.zeros_like(x)
        return _times(self.weight, drift(t + h, x) - f)


class TaylorStep(CorrectedStep):
    """f(t + h, x + c) is replaced by its expansion to second order about each path's own (t, x).

    That keeps weak order 2 and the meaning of each draw, so `estimate` uses it as a second scheme.
    """

    def _correction(
        self, drift: Drift, t: Scalar, x: Vector, h: Scalar, f: Vector, c: Vector
    ) -> Vector:
        return self.response(taylor_rise(drift, t, x, h, c), c)


def taylor_rise(drift: Drift, t: Scalar, x: Vector, h: Scalar, c: Vector) -> Vector:
    """f(t + h, x + c) − f(t, x), to second order."""

    def slope(t: Scalar, x: Vector) -> Vector:
        return jax.jvp(drift, (t, x), (h, c))[1]

    first, second = jax.jvp(slope, (t, x), (h, c))
    rise = first + second / 2
    # A run may start where the drift has no derivative. One step of order 1 does no harm.
    return jnp.where(jnp.isfinite(rise), rise, 0)


class CorrectedScheme(Scheme):
    """A scheme whose steps are `CorrectedStep`s."""

    takes_general_noise: ClassVar[bool] = True

    @abc.abstractmethod
    def step_of(self, system: System, t: Scalar, x: Vector, h: Scalar) -> CorrectedStep:
        """The step of length h from time t. It serves every x."""

    def increment(self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array) -> Increment:
        return self.about(system, t, x).step(system, t, x, h, xi, None, False)[0]

    def step(
        self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array, shared: Any, expands: bool
    ) -> tuple[Increment, Response]:
        """With the `shared` result of `step_of`, if any; and as a `TaylorStep` if it `expands`."""
        step = shared or self.step_of(system, t, x, h)
        return self._taken(step.expanded() if expands else step, system, t, x, h, xi), step.response

    def _taken(
        self, step: CorrectedStep, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array
    ) -> Increment:
        def whole() -> Increment:
            predictor = step.predictor(system.drift, t, x, self._noise(step, system, t, x, h, xi))
            # XLA would compute the predictor afresh for each shifted copy that a stencil joins.
            if system.d > LONGEST_AXIS and "concatenate" in system.rearrangements:
                predictor = together(predictor)
            return step.corrector(system.drift, t, x, h, predictor)

        if (half := step.half) is None:
            return whole()
        half_step = partial(half.increment, system.drift, h=h / 2, noise=jnp.zeros_like(x))
        split = split_step(half_step, system, t, x, h, xi)
        if step.linear is None:
            return split
        return split_near_bounds(
            whole(), split, system, LocalNoise(system, step.response, t, x, h), x
        )

    def _noise(
        self, step: CorrectedStep, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array
    ) -> Vector:
        """The predictor's random part."""
        if system.has_additive_noise:
            return step.noise(xi)
        local, m = LocalNoise(system, step.response, t, x, h), system.m
        integral = local.integral(xi[:m], is_backward(system, xi), step.linear is not None)
        noise = _times(step.root, integral)
        if step.bridge is None:
            return noise
        (_, *own, shared), variant = split_draws(xi[: NOISE_TERMS * m + SIGNS])
        scale, first = safe_sqrt(h) * local.scale, len(own)
        for term, draws in zip(step.bridge, own, strict=False):
            noise += _times(term, times_draws(scale, draws))
        last = times_draws(scale, shared)
        return noise + lax.select_n(variant, *(_times(term, last) for term in step.bridge[first:]))

    def transition(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
        step = self.about(system, t, x).step_of(system, t, x, h)

        def change(start: Vector, noise: Vector) -> Vector:
            return step.increment(system.drift, t, start, h, noise).change

        faults = 0 if step.faults is None else step.faults
        return transition_by_quadrature(change, x, as_columns(step.root).T, faults)


def transition_by_quadrature(
    change: Callable[[Vector, Vector], Vector],
    x: Vector,
    axes: Array,
    faults: Faults,
    shares: np.ndarray | float = 1.0,
) -> Transition:
    """The moments of `change(x, noise)`, along each axis of the noise in turn.

    That is exact for one axis. `shares` is the chance that the noise has each.
    """
    nodes, weights = _NODES.astype(x.dtype), (_WEIGHTS / _WEIGHTS.sum()).astype(x.dtype)
    quiet, shares = jnp.zeros_like(x), np.reshape(shares, (-1, 1)).astype(x.dtype)
    centre = change(x, quiet)

    def along(axis: Vector) -> Array:
        return jax.vmap(lambda node: change(x, node * axis) - centre)(nodes)

    offsets = jax.vmap(along)(axes)
    means = jnp.einsum("n,and->ad", weights, offsets)
    spokes = np.sqrt(shares * weights)[:, :, None] * (offsets - means[:, None])
    spokes, slope = spokes.reshape(-1, len(x)), jax.jacfwd(change)(x, quiet)
    shift = centre + (shares * means).sum(axis=0)
    return Transition(shift, mirror_lower(spokes.T @ spokes), identity_like(slope) + slope, faults)
