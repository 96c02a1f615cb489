"""A model bound to its parameters, on flat vectors, with its derivatives."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._jax.dependence import (
    acts_separately,
    axes_of,
    polynomial_degree,
    rearrangements_in,
    uses_argument,
)
from jaxll._jax.interpreter import equations_in
from jaxll._linalg.basics import Columns, Matrix, Scalar, Vector, identity_like
from jaxll._model.faults import Fault, Faults
from jaxll._model.inputs import PyTree, call_traced
from jaxll._model.layout import Layout, as_columns
from jaxll._model.sde import SDE
from jaxll._model.signals import Input, changed, inputs_in, over_inputs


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


class System:
    """What a scheme sees: f(t, x) for x of length `d`, and G(t, x) with `m` columns.

    x is in the coordinates in which the noise is additive. For an `SDE` those are the user's.
    """

    is_transformed = False

    def __init__(self, sde: SDE, example_state: PyTree, args: PyTree) -> None:
        self.sde, self.args = sde, args
        self._compensating_marks: dict[int, PyTree] = {}
        self._spread: Matrix | None = None
        self.layout = Layout(example_state)
        self.d, self.dtype = self.layout.size, self.layout.dtype
        self._time = jax.ShapeDtypeStruct((), self.dtype)
        self._vector = jax.ShapeDtypeStruct((self.d,), self.dtype)
        self.degree = polynomial_degree(lambda x, t: self._in_full(t, x), self._vector, self._time)
        scale = jax.eval_shape(self.scale, self._time, self._vector)
        self.m: int = scale.shape[-1]
        self.has_diagonal_noise = scale.ndim == 1
        self.diffusion_moves = callable(sde.diffusion) and uses_argument(
            self.scale, self._time, self._vector
        )

    @cached_property
    def has_constant_jacobian(self) -> bool:
        def jacobian(t: Scalar, x: Vector) -> Matrix:
            # Each step has marks of its own, as it has a time.
            key = jax.random.key(t.astype(jnp.uint32))
            return jax.jacfwd(partial(self._in_full, t, key=key))(x)

        return self.degree <= 1 and not uses_argument(jacobian, self._time, self._vector)

    @cached_property
    def has_additive_noise(self) -> bool:
        return not uses_argument(lambda x, t: self.scale(t, x), self._vector, self._time)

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
        """The longest axis of a matrix product in the drift, such as a network's hidden layer."""
        traced = jax.make_jaxpr(self._in_full)(self._time, self._vector)
        products = (x for x in equations_in(traced.jaxpr) if x.primitive.name == "dot_general")
        return max((n for x in products for atom in x.invars for n in atom.aval.shape), default=0)  # type: ignore[attr-defined]

    @property
    def axes(self) -> tuple[Any, ...]:
        """The named axes over which the drift or the diffusion communicates."""
        traced = jax.make_jaxpr(lambda t, x: (self._in_full(t, x), self.scale(t, x)))
        return axes_of(traced(self._time, self._vector).jaxpr)

    @cached_property
    def is_autonomous(self) -> bool:
        return not self.diffusion_moves and self.time_degree == 0

    def inward(self, users: Vector) -> Vector:
        """From the user's coordinates."""
        return users

    def outward(self, x: Vector) -> Vector:
        """To the user's coordinates."""
        return x

    def outward_moments(self, mean: Vector, covariance: Matrix) -> tuple[Vector, Matrix]:
        """The mean and covariance of a Gaussian x, in the user's coordinates."""
        return mean, covariance

    def constrained(self, t: Scalar, x: Vector, change: Vector) -> tuple[Vector, Faults]:
        """The change that a step from x to time t really makes, given the scheme's; and any fault.

        Every step ends here, so this is where a boundary acts.
        """
        return change, 0

    def faults_at_start(self, t: Scalar, x: Vector) -> Faults:
        """Why no step can start from x, which is the image of a finite state."""
        return 0

    def faults_on_arrival(self, t: Scalar, x: Vector) -> Faults:
        """What is wrong with a state that steps have reached."""
        return Fault.STATE.where(~jnp.isfinite(x).all())

    def to_vector(self, state: PyTree) -> Vector:
        return self.inward(self.layout.flatten("x0", state))

    def to_state(self, x: Vector) -> PyTree:
        return self.layout.unflatten(self.outward(x))

    def drift(self, t: Scalar, x: Vector) -> Vector:
        f = self._pointwise_drift(t, x)
        if self._spread is None:
            return f
        return f + self.curvature(t, x, identity_like(self._spread), self._spread)

    def _in_full(self, t: Scalar, x: Vector, key: Array | None = None) -> Vector:
        """A function of the form that the drift has once marks compensate it."""
        f = self.drift(t, x)
        for i in self.sampled_sources:
            mark = self.mark(i, jax.random.key(0) if key is None else key)
            f -= self.rate(i, t) * self.effect(i, t, x, mark)
        return f

    def averaged_over(self, spread: Matrix) -> "System":
        """The system whose drift is the mean over states with this covariance, to second order."""
        return self._but(_spread=spread if self.degree > 1 else None)

    def _but(self, **fields: Any) -> "System":
        """A variant of the same form, which keeps what has been found out about that."""
        system = copy.copy(self)
        vars(system).update(fields)
        return system

    def _pointwise_drift(self, t: Scalar, x: Vector) -> Vector:
        value = call_traced("drift", self.sde.drift, t, self.layout.unflatten(x), self.args)
        f = self.layout.flatten("drift", value)
        for i, jump in enumerate(self.sde.jumps):
            if jump.compensated and jump.mark is None:
                f -= self.rate(i, t) * self.effect(i, t, x, None)
            elif i in self._compensating_marks:
                effects = jax.vmap(partial(self.effect, i, t, x))(self._compensating_marks[i])
                f -= self.rate(i, t) * effects.mean(axis=0)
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

    def rate(self, source: int, t: Scalar) -> Scalar:
        rate = self.sde.jumps[source].rate
        rate = jnp.asarray(call_traced("rate", rate, t, self.args) if callable(rate) else rate)
        if rate.shape:
            raise ValueError(
                f"`rate` gave shape {rate.shape}, and must give one number. "
                "Use a Jump for each source."
            )
        return rate.astype(self.dtype)

    def rates(self, t: Scalar) -> Array:
        return jnp.stack([self.rate(i, t) for i in range(len(self.sde.jumps))])

    def mark(self, source: int, key: Array) -> PyTree:
        mark = self.sde.jumps[source].mark
        return None if mark is None else call_traced("mark", mark, key, self.args)

    def effect(self, source: int, t: Scalar, x: Vector, mark: PyTree) -> Vector:
        effect = self.sde.jumps[source].effect
        value = call_traced("effect", effect, t, self.layout.unflatten(x), mark, self.args)
        return self.layout.flatten("effect", value)

    def scale(self, t: Scalar, x: Vector) -> Vector | Columns:
        """G, or only its diagonal where the noise is diagonal."""
        diffusion = self.sde.diffusion
        if callable(diffusion):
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
