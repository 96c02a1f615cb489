"""A model bound to its parameters, on flat vectors, with its derivatives."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._jax.dependence import (
    acts_separately,
    axes_of,
    polynomial_degree,
    rearrangements_in,
    uses_argument,
)
from jaxll._jax.interpreter import equations_in
from jaxll._jax.roots import has_roots, with_safe_roots
from jaxll._linalg.basics import Columns, Matrix, Scalar, Vector, identity_like
from jaxll._model.bounds import bounds_for
from jaxll._model.faults import Fault, Faults, first_fault
from jaxll._model.inputs import PyTree, call_traced
from jaxll._model.layout import Layout, as_columns
from jaxll._model.sde import SDE
from jaxll._model.signals import Input, changed, inputs_in, over_inputs
from jaxll._model.walls import Walls, rounding_of


def half_second_derivative(
    fn: Callable[[Vector], Vector], x: Vector, left: Columns, right: Columns
) -> Vector:
    """½ Σⱼ fn″[leftⱼ, rightⱼ], by nested `jvp`: no Hessian tensor is formed."""

    def second_derivative(u: Vector, v: Vector) -> Vector:
        return jax.jvp(lambda y: jax.jvp(fn, (y,), (u,))[1], (x,), (v,))[1]

    return 0.5 * jax.vmap(second_derivative, in_axes=1)(left, right).sum(axis=0)


@dataclass(frozen=True)
class _Piece:
    """A function of time of the form that an `Input` has between two of its times."""

    shape: tuple[int, ...]
    is_linear: bool
    dtype: Any

    def __call__(self, t: Array) -> Array:
        return jnp.full(self.shape, t if self.is_linear else 1, self.dtype)


class _Frozen(NamedTuple):
    scale: Vector | Columns
    forcing: Vector | None


class System:
    """What a scheme sees: Itô's f(t, x) for x of length `d`, and G(t, x) with `m` columns.

    x is in the user's coordinates, unless the model is from `lamperti`.
    """

    is_transformed = False

    def __init__(self, sde: SDE, example_state: PyTree, args: PyTree) -> None:
        self.sde, self.args = sde, args
        self._compensating_marks: dict[int, PyTree] = {}
        self._spread: Matrix | None = None
        self._frozen: _Frozen | None = None
        self.layout = Layout(example_state)
        self.d, self.dtype = self.layout.size, self.layout.dtype
        self._time = jax.ShapeDtypeStruct((), self.dtype)
        self._vector = jax.ShapeDtypeStruct((self.d,), self.dtype)
        self.bounds = bounds_for(example_state, sde.lower, sde.upper)
        self._is_guarded = False
        shape = jax.eval_shape(self.scale, self._time, self._vector)
        self.m: int = shape.shape[-1]
        self.has_diagonal_noise = shape.ndim == 1
        self.diffusion_moves = callable(sde.diffusion) and uses_argument(
            self.scale, self._time, self._vector
        )
        self._noise_uses_state = uses_argument(self._scale_in_x, self._vector, self._time)
        self.has_additive_noise = self.bounds is None and not self._noise_uses_state
        """Whether G is free of the state, and no bound limits its effect."""
        self.has_separable_noise = self.has_diagonal_noise and (
            self.d == 1
            or not self._noise_uses_state
            or acts_separately(self._scale_in_x, self._vector, self._time)
        )
        """Whether G is diagonal, and each entry surely needs only its own component."""
        self.degree = polynomial_degree(lambda x, t: self._in_full(t, x), self._vector, self._time)
        self._is_guarded = not self.has_additive_noise and self.has_roots

    def _scale_in_x(self, x: Vector, t: Scalar) -> Vector | Columns:
        return self._as_written.scale(t, x)

    @property
    def _as_written(self) -> "System":
        """Without the guards for the bounds, which would hide the form of the user's functions."""
        return self._but(bounds=None, _is_guarded=False)

    def _both(self, t: Scalar, x: Vector) -> tuple[Vector, Vector | Columns]:
        return self._in_full(t, x), self._scale_in_x(x, t)

    @cached_property
    def has_roots(self) -> bool:
        return has_roots(jax.make_jaxpr(self._both)(self._time, self._vector).jaxpr)

    @cached_property
    def has_constant_jacobian(self) -> bool:
        def jacobian(t: Scalar, x: Vector) -> Matrix:
            # Each step has marks of its own, as it has a time.
            key = jax.random.key(t.astype(jnp.uint32))
            return jax.jacfwd(partial(self._in_full, t, key=key))(x)

        return self.degree <= 1 and not uses_argument(jacobian, self._time, self._vector)

    @property
    def has_gaussian_transitions(self) -> bool:
        """Whether the equation is linear in the narrow sense, so that one A and G serve any x."""
        return self.has_constant_jacobian and self.has_additive_noise

    @cached_property
    def time_degree(self) -> float:
        return polynomial_degree(self._in_full, self._time, self._vector)

    @property
    def steps_follow_time(self) -> bool:
        """Whether f is linear in t and G is fixed, so that no step can miss how they vary."""
        return self.time_degree <= 1 and not self.diffusion_moves

    @cached_property
    def is_separable(self) -> bool:
        """Whether the Jacobian is surely diagonal."""
        return self.d == 1 or acts_separately(
            lambda x, t: self._in_full(t, x), self._vector, self._time
        )

    @property
    def sampled_sources(self) -> list[int]:
        """The jumps whose compensation each step estimates from marks of its own."""
        jumps = enumerate(self.sde.jumps)
        return [i for i, jump in jumps if jump.compensated and jump.mark is not None]

    @cached_property
    def rearrangements(self) -> set[str]:
        """The ways in which the drift takes arrays apart or joins them."""
        return rearrangements_in(lambda x, t: self._in_full(t, x), self._vector, self._time)

    @cached_property
    def longest_product(self) -> int:
        """The longest axis of a matrix product in the model, such as a network's hidden layer."""
        traced = jax.make_jaxpr(self._both)(self._time, self._vector)
        products = (x for x in equations_in(traced.jaxpr) if x.primitive.name == "dot_general")
        return max((n for x in products for atom in x.invars for n in atom.aval.shape), default=0)  # type: ignore[attr-defined]

    @property
    def axes(self) -> tuple[Any, ...]:
        """The named axes over which the drift or the diffusion communicates."""
        return axes_of(jax.make_jaxpr(self._both)(self._time, self._vector).jaxpr)

    @cached_property
    def is_autonomous(self) -> bool:
        events_move = uses_argument(self.event_levels, self._time, self._vector)
        return not (self.diffusion_moves or events_move) and self.time_degree == 0

    def event_levels(self, t: Scalar, x: Vector) -> Array:
        """The walls' distances and the rates that only a step reads, and so may misread."""
        levels = [self.walls.distances(t, x)] if self.sde.walls else []
        levels += [self.rates(t, x)] if self.sde.has_state_rates else []
        return jnp.concatenate([x[:0], *levels])

    def inward(self, users: Vector) -> Vector:
        """From the user's coordinates."""
        return users

    def outward(self, x: Vector) -> Vector:
        """To the user's coordinates."""
        return self.inside(x)

    def inside(self, x: Vector) -> Vector:
        """x, or else the nearest state within the bounds."""
        return x if self.bounds is None else self.bounds.nearest(x)

    def outward_moments(self, mean: Vector, covariance: Matrix) -> tuple[Vector, Matrix]:
        """The mean and covariance of a Gaussian x, in the user's coordinates."""
        return mean, covariance

    def constrained(self, t: Scalar, x: Vector, change: Vector) -> tuple[Vector, Faults]:
        """The change that a step from x to time t really makes, given the scheme's; and any fault.

        Every step ends here, so this is where a boundary acts.
        """
        if self.bounds is None:
            return change, 0
        passes, leaves = self.bounds.overshoots(x, change, self.drift(t, x))
        faults = Fault.OUTWARD.where(leaves) | Fault.OVERSHOOT.where(passes & ~leaves)
        return self.bounds.landed(x, change), faults

    def faults_at_start(self, t: Scalar, x: Vector) -> Faults:
        """Why no step can start from x, which is the image of a finite state."""
        faults = self.faults_of_bounds(x)
        if self.sde.walls:
            distances, normals = self.walls.with_normals(t, x)
            faults |= Fault.OUTSIDE.where(~(distances >= -rounding_of(normals, x)).all())
        return faults

    def faults_of_bounds(self, x: Vector) -> Faults:
        return 0 if self.bounds is None else Fault.OUTSIDE.where(self.bounds.is_outside(x))

    def faults_on_arrival(self, t: Scalar, x: Vector) -> Faults:
        """What is wrong with a state that steps have reached."""
        faults = Fault.STATE.where(~jnp.isfinite(x).all())
        if self.has_roots and not (self.bounds and self.bounds.covers_all):
            return first_fault(Fault.ROOT.where(jnp.isnan(x).any()), faults)
        return faults

    def to_vector(self, state: PyTree) -> Vector:
        return self.inward(self.layout.flatten("x0", state))

    def to_state(self, x: Vector) -> PyTree:
        return self.layout.unflatten(self.outward(x))

    def drift(self, t: Scalar, x: Vector) -> Vector:
        f = self._pointwise_drift(t, x)
        if self._frozen is not None and self._frozen.forcing is not None:
            f += self._frozen.forcing
        if self._spread is None:
            return f
        return f + self.curvature(t, x, identity_like(self._spread), self._spread)

    def _in_full(self, t: Scalar, x: Vector, key: Array | None = None) -> Vector:
        """A function of the form that the drift has once marks compensate it."""
        system = self._as_written
        f = system.drift(t, x)
        for i in self.sampled_sources:
            mark = self.mark(i, jax.random.key(0) if key is None else key)
            f -= system.rate(i, t, x) * system.effect(i, t, x, mark)
        return f

    def averaged_over(self, spread: Matrix) -> "System":
        """The system whose drift is the mean over states with this covariance, to second order."""
        return self._but(_spread=spread if self.degree > 1 else None)

    def with_additive_noise(
        self, scale: Vector | Columns, forcing: Vector | None = None
    ) -> "System":
        """The system with this constant G, and with a constant added to its drift."""
        return self._but(
            _frozen=_Frozen(scale, forcing),
            m=scale.shape[-1],
            has_diagonal_noise=scale.ndim == 1,
            has_additive_noise=True,
            diffusion_moves=False,
        )

    def _but(self, **fields: Any) -> "System":
        """A variant of the same form, which keeps what has been found out about that."""
        system = copy.copy(self)
        vars(system).update(fields)
        return system

    def _called(
        self, name: str, fn: Callable[..., PyTree], t: Scalar, x: Vector, *rest: Any
    ) -> Any:
        """The user's `fn(t, x, *rest, args)`."""

        def call(t: Scalar, x: Vector) -> PyTree:
            return call_traced(name, fn, t, self.layout.unflatten(x), *rest, self.args)

        return (with_safe_roots(call) if self._is_guarded else call)(t, self.inside(x))

    def _stratonovich_drift(self, t: Scalar, x: Vector) -> Vector:
        """½ Σⱼ (∂gⱼ/∂x) gⱼ. On a bound, where a root has no slope, it is the limit from inside."""
        x = x if self.bounds is None else self.bounds.just_inside(x)
        scale, product = jax.linearize(partial(self._own_scale, t), x)
        if self.has_separable_noise:
            return product(scale) / 2
        slopes = jax.vmap(lambda g: as_columns(product(g)), 1, 2)(as_columns(scale))
        return jnp.where(np.eye(slopes.shape[1], dtype=bool)[None], slopes, 0).sum(axis=(1, 2)) / 2

    def _pointwise_drift(self, t: Scalar, x: Vector) -> Vector:
        f = self.layout.flatten("drift", self._called("drift", self.sde.drift, t, x))
        if self.sde.stratonovich and self._noise_uses_state:
            f += self._stratonovich_drift(t, x)
        for i, jump in enumerate(self.sde.jumps):
            if jump.compensated and jump.mark is None:
                f -= self.rate(i, t, x) * self.effect(i, t, x, None)
            elif i in self._compensating_marks:
                effects = jax.vmap(partial(self.effect, i, t, x))(self._compensating_marks[i])
                f -= self.rate(i, t, x) * effects.mean(axis=0)
        return f

    def given(self, args: PyTree) -> "System":
        """The system with other values in `args`, of the same kinds."""
        return self._but(args=args)

    def during(self, t: Scalar, h: Scalar) -> "System":
        """The system for a step from t to t + h, at whose ends an `Input` may switch."""
        if not inputs_in(self.args):
            return self
        return self.given(over_inputs(lambda each: changed(each, _step=(t, h)), self.args))

    @cached_property
    def between_stops(self) -> "System":
        """A system of the form that this has between the times of its inputs."""

        def stand_in(signal: Input) -> _Piece:
            return _Piece(signal.values.shape[1:], signal.hold == "linear", self.dtype)

        if not inputs_in(self.args):
            return self
        example = self.layout.unflatten(jnp.zeros(self.d, self.dtype))
        return type(self)(self.sde, example, over_inputs(stand_in, self.args))

    def compensated_by(self, marks: dict[int, PyTree]) -> "System":
        """The system whose drift averages these sources' effects over the given marks."""
        return self._but(_compensating_marks={**self._compensating_marks, **marks})

    def rate(self, source: int, t: Scalar, x: Vector | None = None) -> Scalar:
        """x is needed if the rate takes the state."""
        jump = self.sde.jumps[source]
        if x is not None and jump.rate_takes_state:
            rate = self._called("rate", jump.rate, t, x)
        else:
            rate = (
                call_traced("rate", jump.rate, t, self.args) if callable(jump.rate) else jump.rate
            )
        rate = jnp.asarray(rate)
        if rate.shape:
            raise ValueError(
                f"`rate` gave shape {rate.shape}, and must give one number. "
                "Use a Jump for each source."
            )
        return rate.astype(self.dtype)

    def rates(self, t: Scalar, x: Vector | None = None) -> Array:
        return jnp.stack([self.rate(i, t, x) for i in range(len(self.sde.jumps))])

    @property
    def walls(self) -> Walls:
        return Walls(self.sde.walls, self._called, self.layout)

    def mark(self, source: int, key: Array) -> PyTree:
        mark = self.sde.jumps[source].mark
        return None if mark is None else call_traced("mark", mark, key, self.args)

    def effect(self, source: int, t: Scalar, x: Vector, mark: PyTree) -> Vector:
        effect = self.sde.jumps[source].effect
        return self.layout.flatten("effect", self._called("effect", effect, t, x, mark))

    def scale(self, t: Scalar, x: Vector) -> Vector | Columns:
        """G, or only its diagonal where the noise is diagonal."""
        return self._own_scale(t, x) if self._frozen is None else self._frozen.scale

    def _own_scale(self, t: Scalar, x: Vector) -> Vector | Columns:
        diffusion = self.sde.diffusion
        if self.sde.diffusion_takes_state:
            diffusion = self._called("diffusion", diffusion, t, x)
        elif callable(diffusion):
            diffusion = call_traced("diffusion", diffusion, t, self.args)
        return self.layout.flatten_scale("diffusion", diffusion)

    def diffusion(self, t: Scalar, x: Vector) -> Columns:
        return as_columns(self.scale(t, x))

    def scale_slope(self, t: Scalar, x: Vector) -> Vector | Columns | None:
        """∂G/∂t in the form of `scale`, or None where G does not vary in time."""
        if not self.diffusion_moves:
            return None
        return jax.jvp(lambda s: self.scale(s, x), (t,), (jnp.ones_like(t),))[1]

    def diffusion_slope(self, t: Scalar, x: Vector) -> Columns | None:
        return jax.tree.map(as_columns, self.scale_slope(t, x))

    def jacobian(self, t: Scalar, x: Vector) -> Matrix:
        return jax.jacfwd(partial(self.drift, t))(x)

    def time_derivative(self, t: Scalar, x: Vector) -> Vector:
        return jax.jvp(lambda s: self.drift(s, x), (t,), (jnp.ones_like(t),))[1]

    def curvature(self, t: Scalar, x: Vector, left: Columns, right: Columns) -> Vector:
        """½ Σⱼ f_xx[leftⱼ, rightⱼ]."""
        return half_second_derivative(partial(self._pointwise_drift, t), x, left, right)

    def forcing_slope(self, t: Scalar, x: Vector, order: int) -> Vector:
        """b₁ = f_t, and b₂ = f_t + ½ Σⱼ gⱼᵀ f_xx gⱼ."""
        slope = self.time_derivative(t, x)
        if order == 1:
            return slope
        G = self.diffusion(t, x)
        return slope + self.curvature(t, x, G, G)
