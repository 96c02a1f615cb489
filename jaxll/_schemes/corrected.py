"""The step that solves one linear part for all paths, and corrects for the rest of the drift."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._jax.dependence import uses_argument
from jaxll._linalg.basics import Scalar, Vector, identity_like, mirror_lower
from jaxll._model.faults import Faults
from jaxll._model.layout import as_columns, times_draws
from jaxll._model.system import System
from jaxll._schemes.base import Scheme, Transition
from jaxll._speed.together import together
from jaxll._speed.unroll import LONGEST_AXIS

Drift = Callable[[Scalar, Vector], Vector]

# Along one axis of the noise, these give the moments of a step exactly for a drift of degree 8.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


def _times(operator: Array, v: Vector) -> Vector:
    return operator @ v if operator.ndim == 2 else operator * v


def _is_shifted(system: System) -> bool:
    """Whether the drift joins shifted copies of a long state. XLA would compute each afresh."""
    return system.d > LONGEST_AXIS and "concatenate" in system.rearrangements


class CorrectedStep(NamedTuple):
    """A step of one length. Each operator is a matrix, the diagonal of one, or a number.

    c = P₁ f(t, x) + Σ^½ ξ,        x ← x + c + (P₂/h) (f(t + h, x + c) − f(t, x) − A c).
    """

    first: Array
    """P₁."""
    weight: Array
    """P₂/h."""
    root: Array
    """Σ^½."""
    linear: Array | None = None
    """A, or None for 0."""
    faults: Array | None = None

    def noise(self, xi: Array) -> Vector:
        return times_draws(self.root, xi)

    def predicted(self, f: Vector, noise: Vector) -> Vector:
        """c."""
        return _times(self.first, f) + noise

    def carried(self, v: Vector) -> Vector:
        """exp(hA) v."""
        return v if self.linear is None else v + _times(self.first, _times(self.linear, v))

    def correction(self, rise: Vector, c: Vector) -> Vector:
        """The response to what A misses of the drift's `rise` along c."""
        return _times(self.weight, rise if self.linear is None else rise - _times(self.linear, c))

    def stages(
        self, drift: Drift, t: Scalar, x: Vector, h: Scalar, noise: Vector, store: bool = False
    ) -> tuple[Vector, Vector]:
        """c, and the correction to it. With `store`, the first stage is a pass of its own."""
        f = drift(t, x)
        c = self.predicted(f, noise)
        predicted, f = together((x + c, f)) if store else (x + c, f)
        return c, self.correction(drift(t + h, predicted) - f, c)

    def increment(
        self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array
    ) -> tuple[Vector, Faults]:
        c, correction = self.stages(system.drift, t, x, h, self.noise(xi), _is_shifted(system))
        return c + correction, 0 if self.faults is None else self.faults

    def watched_increment(
        self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array, limits: Vector
    ) -> tuple[Vector, Faults, Array]:
        """Also flag each component whose correction passes its limit, and more than undoes c.

        That takes h times a rate that A misses to be over 2, where the step is unstable.
        """
        c, correction = self.stages(system.drift, t, x, h, self.noise(xi), _is_shifted(system))
        overshoots = (c * (c + correction) < 0) & (abs(correction) > limits)
        return c + correction, 0 if self.faults is None else self.faults, overshoots


class ExactStep(CorrectedStep):
    """The step where A is the drift's own constant Jacobian, so that only time is left to miss."""

    def stages(
        self, drift: Drift, t: Scalar, x: Vector, h: Scalar, noise: Vector, store: bool = False
    ) -> tuple[Vector, Vector]:
        f = drift(t, x)
        if not uses_argument(drift, t, x):
            return self.predicted(f, noise), jnp.zeros_like(x)
        return self.predicted(f, noise), _times(self.weight, drift(t + h, x) - f)


class TaylorStep(CorrectedStep):
    """f(t + h, x + c) is replaced by its expansion to second order about each path's own (t, x).

    That keeps weak order 2 and the meaning of each draw, so it makes a cheap second opinion.
    """

    def stages(
        self, drift: Drift, t: Scalar, x: Vector, h: Scalar, noise: Vector, store: bool = False
    ) -> tuple[Vector, Vector]:
        c = self.predicted(drift(t, x), noise)

        def slope(t: Scalar, x: Vector) -> Vector:
            return jax.jvp(drift, (t, x), (h, c))[1]

        first, second = jax.jvp(slope, (t, x), (h, c))
        rise = first + second / 2
        # A run may start where the drift has no derivative. One step of order 1 does no harm.
        return c, self.correction(jnp.where(jnp.isfinite(rise), rise, 0), c)


class CorrectedScheme(Scheme):
    """A scheme whose steps are `CorrectedStep`s."""

    @property
    def largest_unrolled(self) -> int:
        return LONGEST_AXIS

    def is_unrolled(self, system: System) -> bool:
        # A drift written on whole arrays runs faster as it is.
        return super().is_unrolled(system) and (system.d == 1 or bool(system.rearrangements))

    @abc.abstractmethod
    def step_of(self, system: System, t: Scalar, h: Scalar) -> CorrectedStep:
        """The step of length h from time t, for every path."""

    def increment(
        self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array
    ) -> tuple[Vector, Faults]:
        return self.about(system, t, x).step_of(system, t, h).increment(system, t, x, h, xi)

    def transition(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
        """By quadrature along each axis of the noise in turn, which is exact for one axis."""
        step = self.about(system, t, x).step_of(system, t, h)

        def change(start: Vector, noise: Vector) -> Vector:
            return jnp.add(*step.stages(system.drift, t, start, h, noise))

        nodes, weights = _NODES.astype(x.dtype), (_WEIGHTS / _WEIGHTS.sum()).astype(x.dtype)
        quiet = jnp.zeros_like(x)
        centre = change(x, quiet)

        def along(axis: Vector) -> Array:
            return jax.vmap(lambda node: change(x, node * axis) - centre)(nodes)

        offsets = jax.vmap(along, 1)(as_columns(step.root))
        means = jnp.einsum("n,and->ad", weights, offsets)
        spokes = (np.sqrt(weights)[None, :, None] * (offsets - means[:, None])).reshape(-1, len(x))
        slope = jax.jacfwd(change)(x, quiet)
        return Transition(
            centre + means.sum(axis=0),
            mirror_lower(spokes.T @ spokes),
            identity_like(slope) + slope,
            0 if step.faults is None else step.faults,
        )
