"""Noise that depends on the state, as a step with a linear model of the drift meets it."""

from collections.abc import Callable
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._compiler.quotients import reciprocal
from jaxll._linalg.basics import Columns, Matrix, Scalar, Vector, safe_sqrt
from jaxll._linalg.factor import psd_factor
from jaxll._model.bounds import Bounds
from jaxll._model.layout import as_columns
from jaxll._model.system import System
from jaxll._schemes.noise.columns import Field, Probes, diffused

Response = Callable[[Vector, Vector], Vector]
"""`response(rise, v)`: how a step would move for what its A misses of the drift's rise along v."""

# A Gaussian step passes so many standard deviations once in three million times.
_FAR = 5.0


def order_signs(system: System) -> int:
    """How many random signs a step needs to set the order of the columns."""
    return int(system.m > 1 and not (system.has_additive_noise or system.has_separable_noise))


def is_backward(system: System, xi: Array) -> Array | bool:
    """That sign comes last among a step's draws."""
    return xi[-1] > 0 if order_signs(system) else False


def row_norms(scale: Vector | Columns) -> Vector:
    return abs(scale) if scale.ndim == 1 else safe_sqrt((scale**2).sum(axis=1))


class LocalNoise:
    """For a step from x. Its `centre` is the linear model's mean over the step."""

    def __init__(self, system: System, response: Response, t: Scalar, x: Vector, h: Scalar) -> None:
        self._system, self._response, self._h = system, response, h
        self.middle = t + h / 2
        self.centre = system.inside(x + response(system.drift(t, x), jnp.zeros_like(x)))
        self.scale = system.scale(self.middle, self.centre)

    @cached_property
    def probe(self) -> Vector:
        """Each component's noise, with alternating signs."""
        return row_norms(self.scale) * (-1.0) ** np.arange(len(self.centre), dtype=self._h.dtype)

    @cached_property
    def kept(self) -> Vector:
        """About the share of each component's noise that outlasts the step: 2φ₂ of its own rate."""
        given = self._h / 2 * self.probe
        is_known = abs(given) > jnp.finfo(given.dtype).tiny ** 0.5
        ratio = self._response(self.probe, 0 * self.probe) * reciprocal(
            jnp.where(is_known, given, 1)
        )
        return jnp.where(is_known, jnp.clip(ratio, 1e-6, 1), 1)

    @property
    def spread(self) -> Vector:
        """About the standard deviation that the step gives each component."""
        return row_norms(self.scale) * safe_sqrt(self._h * self.kept / (4 - 3 * self.kept))

    @property
    def is_far_from_bounds(self) -> Array:
        assert self._system.bounds is not None
        return (self._system.bounds.room(self.centre) >= _FAR * self.spread).all()

    def integral(self, xi: Array, backward: Array | bool, is_damped: bool = True) -> Vector:
        """∫ G dW over the step, where ΔW = √h ξ. A fast component moves G only by what it keeps."""
        system, centre = self._system, self.centre
        kept = self.kept if is_damped else jnp.ones_like(centre)

        def scale(offset: Vector) -> Vector | Columns:
            return safe_sqrt(self._h) * system.scale(self.middle, centre + kept * offset)

        bounds = system.bounds and Bounds(
            tuple(s._replace(level=(s.level - centre) / kept) for s in system.bounds.sides)
        )
        field = Field(scale, system.has_separable_noise)
        return diffused(field, bounds, jnp.zeros_like(centre), xi, backward).change

    def averaged_scale(self, earlier: Matrix | None) -> Columns:
        """`mean_square_scale` half way through the step, given the covariance at its start."""
        about_centre = partial(mean_square_scale, self._system, self.middle, self.centre)
        G = as_columns(self.scale) if earlier is None else about_centre(earlier)
        G = safe_sqrt(self._h / 2 * self.kept / (2 - self.kept))[:, None] * G
        if earlier is None:
            return about_centre(G @ G.T)

        def carried(v: Vector) -> Vector:
            return v - self._response(jnp.zeros_like(v), v)

        return about_centre(jax.vmap(carried)(jax.vmap(carried, 1, 1)(earlier)) + G @ G.T)


def mean_square_scale(system: System, t: Scalar, x: Vector, covariance: Matrix) -> Columns:
    """A factor of the mean of GGᵀ over states about x, which is exact if GGᵀ is quadratic.

    Its columns are those of G at two points on each axis, and all the points are inside the bounds.
    """

    def along(axis: Vector) -> Array:
        one = jnp.ones((), x.dtype)
        probes = Probes(one, one)
        if system.bounds is not None:
            low, high, share = system.bounds.closeness(x, axis)
            probes, axis = Probes.within(low.max(), high.max()), share.min() * axis
        values = (system.diffusion(t, x + s * axis) for s in (-probes.back, probes.ahead))
        pairs = zip(probes.chances, values, strict=True)
        return jnp.hstack([jnp.sqrt(chance / system.d) * G for chance, G in pairs])

    axes = system.d**0.5 * psd_factor(covariance)
    return jax.vmap(along, 1, 1)(axes).reshape(system.d, -1)
