"""Noise that depends on the state, made additive by a change of coordinates."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.faults import Fault, Faults, first_fault
from jaxll._base.tracers import PyTree
from jaxll._base.validation import check_signature
from jaxll._compiler.cache.calls import call_traced
from jaxll._compiler.quotients import with_safe_quotients
from jaxll._data.signals import Window
from jaxll._linalg.basics import Columns, Matrix, Scalar, Vector, diagonal
from jaxll._linalg.factor import psd_factor
from jaxll._model.layout import Layout, as_columns
from jaxll._model.sde import SDE
from jaxll._model.system import System

# At this share of a step's depth, only the singular part of the drift is left.
_NEAR_THE_EDGE = 0.01
# Reflected Brownian motion has a = 0, and folding is exact for it.
_WEAKEST_PULL = 0.02


class Lamperti(SDE):
    """What `lamperti` returns."""

    forward: Callable[..., PyTree] = eqx.field(kw_only=True)
    inverse: Callable[..., PyTree] = eqx.field(kw_only=True)

    def __init__(self, drift: Any, diffusion: Any, forward: Any, inverse: Any) -> None:
        self.drift, self.diffusion, self.jumps = drift, diffusion, ()
        self.forward, self.inverse = forward, inverse


def lamperti(
    drift: Callable[..., PyTree],
    diffusion: Callable[..., PyTree],
    forward: Callable[..., PyTree],
    inverse: Callable[..., PyTree],
) -> SDE:
    """The Itô equation dx = drift(t, x, args) dt + diffusion(t, x, args) dW.

    The schemes step y = forward(x), whose drift comes from Itô's formula by autodiff. States,
    data and densities stay in the coordinates of x. The noise of y must not depend on the
    state. That is checked at the initial and saved states and at the data, and refused if false.

    Args:
        drift: `drift(t, x, args)`.
        diffusion: `diffusion(t, x, args)`, in any of the shapes that `SDE` takes.
        forward: `forward(x, args)`, shaped like x. In one dimension it is ∫ dx / diffusion,
            times any constant.
        inverse: `inverse(y, args)`, which undoes `forward`.

    A price with constant coefficients is exact at any step in its log. A step that leaves the range
    of `forward`, as 2√x can, is read as the state that `inverse` gives it. Where paths reach such
    an edge, the scheme loses order. Where the drift holds them there, as in CIR with 4κμ < σ², they
    fail with a message that says so; use `SDE` with `lower` then. It takes no jumps.
    """
    check_signature("drift", drift, "t", "x", "args")
    check_signature("diffusion", diffusion, "t", "x", "args")
    check_signature("forward", forward, "x", "args")
    check_signature("inverse", inverse, "y", "args")
    return Lamperti(drift, diffusion, forward, inverse)


class LampertiSystem(System):
    """The equation of y. Its G is measured at the example state, which must be in the domain."""

    is_transformed = True
    sde: Lamperti

    def __init__(self, sde: Lamperti, example_state: PyTree, args: PyTree) -> None:
        self._reference = lax.stop_gradient(Layout(example_state).flatten("x0", example_state))
        self._tolerance = float(jnp.finfo(self._reference.dtype).eps) ** 0.4
        super().__init__(sde, example_state, args)

    def _mapped(self, name: str, fn: Callable[..., PyTree], x: Vector) -> Vector:
        return self.layout.flatten(name, call_traced(name, fn, self.layout.unflatten(x), self.args))

    def inward(self, users: Vector) -> Vector:
        return self._mapped("forward", self.sde.forward, users)

    def outward(self, x: Vector) -> Vector:
        return self._mapped("inverse", self.sde.inverse, x)

    def users_drift(self, t: Scalar, x: Vector) -> Vector:
        return super()._pointwise_drift(t, self.outward(x))

    def outward_moments(self, mean: Vector, covariance: Matrix) -> tuple[Vector, Matrix]:
        nodes, weights = (each.astype(self.dtype) for each in _gaussian_rule(self.d))
        root = psd_factor(covariance)
        images = jax.vmap(lambda node: self.outward(mean + root @ node))(nodes)
        centre = weights @ images
        deviations = images - centre[None]
        return centre, deviations.T @ (weights[:, None] * deviations)

    def constrained(self, t: Scalar, x: Vector, change: Vector) -> tuple[Vector, Faults]:
        """A component that leaves the range of `inward` is reflected to the same user's state.

        A square root's coordinate can step below 0, where its drift would point the wrong way.
        """
        end = x + change
        image = self.inward(self.outward(end))
        has_left = abs(image - end) > self._tolerance * (abs(x) + abs(change))
        depth = jnp.where(has_left, (image - end) / 2, 0)
        is_held = self._is_held(t, *lax.stop_gradient((image, depth)))
        return jnp.where(has_left, image - x, change), Fault.EDGE.where((has_left & is_held).any())

    def kick(self, t: Scalar, x: Vector, h: Scalar, window: Window | None = None) -> Vector:
        users = self.outward(x)
        return self.inward(users + super().kick(t, users, h, window)) - self.inward(users)

    def faults_of_kick(self, x: Vector, change: Vector) -> Faults:
        return Fault.DOMAIN.where(jnp.isfinite(x).all() & ~jnp.isfinite(change).all())

    def _is_held(self, t: Scalar, image: Vector, depth: Vector) -> Array:
        """Whether an edge holds paths: at distance r the drift is about a G²/r, with a < 0."""
        inside = image - (1 - _NEAR_THE_EDGE) * depth
        variances = (self.scale(t, inside) ** 2).sum(axis=1)
        return _NEAR_THE_EDGE * depth * self.drift(t, inside) < -_WEAKEST_PULL * variances

    def _users_diffusion(self, t: Scalar, users: Vector) -> Columns:
        state = self.layout.unflatten(users)
        scale = call_traced("diffusion", self.sde.diffusion, self.users_time(t), state, self.args)
        return as_columns(self.layout.flatten_scale("diffusion", scale))

    def _pointwise_drift(self, t: Scalar, x: Vector) -> Vector:
        """Itô's formula: forward′ f + ½ Σⱼ forward″[gⱼ, gⱼ]."""
        users = self.outward(x)
        f, G = self.users_drift(t, x), self._users_diffusion(t, users)
        bends = jax.vmap(lambda g: jax.jvp(lambda at: self._pushed(at, g), (users,), (g,))[1], 1)(G)
        return self._pushed(users, f) + bends.sum(axis=0) / 2

    def _pushed(self, users: Vector, v: Vector) -> Vector:
        """forward′ v. For a logarithm this is v/x, which is differentiated three times more."""
        return with_safe_quotients(lambda at, u: jax.jvp(self.inward, (at,), (u,))[1])(users, v)

    def _scale_at(self, t: Scalar, users: Vector) -> Columns:
        return jax.vmap(partial(self._pushed, users), 1, 1)(self._users_diffusion(t, users))

    def scale(self, t: Scalar, x: Vector) -> Columns:
        return self._scale_at(t, self._reference)

    def faults_at_start(self, t: Scalar, x: Vector) -> Faults:
        is_inside = jnp.isfinite(x).all() & jnp.isfinite(self.drift(t, x)).all()
        unfaithful = Fault.TRANSFORM.where(self.is_unfaithful(t, x))
        return first_fault(Fault.DOMAIN.where(~is_inside), unfaithful)

    def faults_on_arrival(self, t: Scalar, x: Vector) -> Faults:
        is_finite = jnp.isfinite(x).all() & jnp.isfinite(self.outward(x)).all()
        unfaithful = Fault.TRANSFORM.where(self.is_unfaithful(t, x))
        return first_fault(Fault.STATE.where(~is_finite), unfaithful)

    def is_unfaithful(self, t: Scalar, x: Vector) -> Array:
        """Whether the user's noise at x is not the one that `scale` gives."""

        def noise(y: Vector) -> Matrix:
            G = self._scale_at(t, self.outward(y))
            return G @ G.T

        G = self.scale(t, x)
        spread = jnp.sqrt(diagonal(G @ G.T))
        allowed = self._tolerance * jnp.outer(spread, spread)
        # The slope catches at once what the value would show only at a distant state. Its
        # rounding grows near an edge of the domain, so it is taken at the reference.
        origin = self.inward(self._reference)
        slopes = jax.jacfwd(noise)(origin) * jnp.maximum(spread, abs(origin))[None, None]
        returned = self.outward(origin) - self._reference
        units = abs(self._reference) + abs(jax.jacfwd(self.outward)(origin)) @ spread
        return (
            (abs(noise(x) - G @ G.T) > allowed).any()
            | (abs(slopes) > 100 * allowed[..., None]).any()
            | (abs(returned) > self._tolerance * units).any()
        )


@cache
def _gaussian_rule(d: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Hermite nodes and weights, or a rule of degree 3 where those would be too many."""
    if d > 6:
        return d**0.5 * np.vstack([np.eye(d), -np.eye(d)]), np.full(2 * d, 0.5 / d)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9 if d <= 3 else 3)
    weights = np.prod(list(product(weights / weights.sum(), repeat=d)), axis=1)
    return np.array(list(product(nodes, repeat=d))), weights


def bind(sde: SDE, example_state: PyTree, args: PyTree) -> System:
    """The system that a scheme steps, for either kind of model."""
    if isinstance(sde, Lamperti):
        return LampertiSystem(sde, example_state, args)
    return System(sde, example_state, args)
