"""What a scheme sees of a model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.faults import Fault, Faults, first_fault
from jaxll._base.tracers import PyTree
from jaxll._compiler.analysis.deferred import deferred_on_argument
from jaxll._compiler.analysis.dependence import (
    acts_separately,
    axes_of,
    polynomial_degree,
    rearrangements_in,
    uses_argument,
)
from jaxll._compiler.analysis.roots import has_roots_of
from jaxll._compiler.interpreter import equations_in
from jaxll._data.signals import Input, Window, during, has_impulse_in, inputs_in, over_inputs
from jaxll._linalg.basics import Columns, Matrix, Scalar, Vector
from jaxll._model.coefficients import Coefficients, Frozen
from jaxll._model.stops import as_inputs
from jaxll._model.walls import rounding_of


@dataclass(frozen=True)
class _Piece:
    """A function of time of the form that an `Input` has between two of its times."""

    shape: tuple[int, ...]
    is_linear: bool
    dtype: Any

    def __call__(self, t: Array) -> Array:
        return jnp.full(self.shape, t if self.is_linear else 1, self.dtype)


class System(Coefficients):
    """The coefficients, with what is known of their form, the states they allow, and variants.

    x is in the user's coordinates, unless the model is from `lamperti`.
    """

    is_transformed = False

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

    @property
    def is_autonomous(self) -> bool:
        return self.is_steady and self.kicks is None

    @cached_property
    def is_steady(self) -> bool:
        """Whether nothing depends on time, apart from any impulses."""
        events_move = uses_argument(self.event_levels, self._time, self._vector)
        return not (self.diffusion_moves or events_move) and self.time_degree == 0

    def event_levels(self, t: Scalar, x: Vector) -> Array:
        """The walls' distances, and the jump rates that depend on the state, as one vector."""
        levels = [self.walls.distances(t, x)] if self.sde.walls else []
        levels += [self.rates(t, x)] if self.sde.has_state_rates else []
        return jnp.concatenate([x[:0], *levels])

    def inward(self, users: Vector) -> Vector:
        """Map a state from the user's coordinates to those that are stepped."""
        return users

    def outward(self, x: Vector) -> Vector:
        """Map a state to the user's coordinates."""
        return self.inside(x)

    def users_drift(self, t: Scalar, x: Vector) -> Vector:
        """The drift at x, in the user's coordinates."""
        return self.drift(t, x)

    def outward_moments(self, mean: Vector, covariance: Matrix) -> tuple[Vector, Matrix]:
        """The mean and covariance of a Gaussian x, in the user's coordinates."""
        return mean, covariance

    def constrained(self, t: Scalar, x: Vector, change: Vector) -> tuple[Vector, Faults]:
        """The change that a step from x to time t really makes, given the scheme's; and any fault.

        Every step ends here, so this is where a boundary acts.
        """
        if self.bounds is None:
            return change, 0
        passes, leaves = self.bounds.overshoots(x, change, *self._drift_with_rounding(t, x))
        faults = Fault.OUTWARD.where(leaves) | Fault.OVERSHOOT.where(passes & ~leaves)
        return self.bounds.landed(x, change), faults

    def kick(self, t: Scalar, x: Vector, h: Scalar, window: Window | None = None) -> Vector:
        """The change that impulses make at the start of a step from x at time t.

        Without a `window`, steps must start at exactly their times.
        """
        assert self.kicks is not None
        system, window = self.during(t, h).as_written, window or Window.of_step(t, h)
        return self.kicks.change(system._written_drift, t, self.inside(x), window)

    def has_impulse_in(self, window: Window) -> Array:
        return jnp.array([has_impulse_in(each, window) for each in self.impulses]).any()

    def faults_of_kick(self, x: Vector, change: Vector) -> Faults:
        return self.faults_of_bounds(self.inside(x), change)

    def _drift_with_rounding(self, t: Scalar, x: Vector) -> tuple[Vector, Vector]:
        """The drift, and the error that rounding x puts in it, as in N − S − I."""
        if self.is_separable:
            return self.drift(t, x), jnp.zeros_like(x)
        # Unequal weights keep the components from cancelling.
        weights = 8 * np.finfo(self.dtype).eps * (2 + np.sin(np.arange(self.d) ** 2))
        f, change = jax.jvp(partial(self.drift, t), (x,), (weights.astype(self.dtype) * x,))
        return f, abs(change)

    def faults_at_start(self, t: Scalar, x: Vector) -> Faults:
        """Why no step can start from x, which is the image of a finite state."""
        faults = self.faults_of_bounds(x)
        if self.sde.walls:
            distances, normals = self.walls.with_normals(t, x)
            faults |= Fault.OUTSIDE.where(~(distances >= -rounding_of(normals, x)).all())
        return faults

    def faults_of_bounds(self, x: Vector, change: Vector | float = 0.0) -> Faults:
        return 0 if self.bounds is None else Fault.OUTSIDE.where(self.bounds.is_outside(x, change))

    def faults_on_arrival(self, t: Scalar, x: Vector) -> Faults:
        """What is wrong with a state that steps have reached."""
        faults = Fault.STATE.where(~jnp.isfinite(x).all())
        if self._may_need_bounds:
            return first_fault(Fault.ROOT.where(jnp.isnan(x).any()), faults)
        return faults

    @cached_property
    def _may_need_bounds(self) -> bool:
        if not self.has_roots or (self.bounds and self.bounds.covers_all):
            return False
        return has_roots_of(lambda x, t: self._both(t, x), self._vector, self._time)

    def to_vector(self, state: PyTree) -> Vector:
        return self.inward(self.layout.flatten("x0", state))

    def to_state(self, x: Vector) -> PyTree:
        return self.layout.unflatten(self.outward(x))

    def averaged_over(self, spread: Matrix) -> "System":
        """The system whose drift is the mean over states with this covariance, to second order."""
        return self._but(_spread=spread if self.degree > 1 else None)

    def with_additive_noise(
        self, scale: Vector | Columns, forcing: Vector | None = None
    ) -> "System":
        """The system with this constant G, and with a constant added to its drift."""
        return self._but(
            _frozen=Frozen(scale, forcing),
            m=scale.shape[-1],
            has_diagonal_noise=scale.ndim == 1,
            has_additive_noise=True,
            diffusion_moves=False,
        )

    def given(self, args: PyTree) -> "System":
        """The system with other values in `args`, of the same kinds."""
        return self._but(args=args)

    def during(self, t: Scalar, h: Scalar) -> "System":
        """The system for a step from t to t + h, at whose ends an `Input` may switch."""
        return self._but(args=during((t, h), self.args), _step=(t, h)) if self.inputs else self

    @property
    def inputs(self) -> list[Input]:
        """The `Input`s whose times the steps land on."""
        return [*inputs_in(self.args), *as_inputs(self.sde.stops)]

    @property
    def impulses(self) -> list[Input]:
        return [each for each in self.inputs if each.hold == "impulse"]

    def times_closed_over(self, others: Callable[..., Any] = lambda *_: None) -> list[Any]:
        """The times of the `Input`s that the model, or `others(system, t, x)`, closes over."""
        # A signal that is told its step leaves no sign in the trace.
        system = self._but(sde=during((0, 1), self.sde)).during(0, 1)  # type: ignore[arg-type]

        def everything(t: Scalar) -> None:
            x = jnp.zeros(self.d, self.dtype)
            system.users_drift(t, x), system.scale(t, x), others(system, t, x)
            for i in range(len(self.sde.jumps)):
                system.rate(i, t, x), system.effect(i, t, x, system.mark(i, jax.random.key(0)))
            system.event_levels(t, x)

        return deferred_on_argument(everything, self._time)

    @cached_property
    def between_stops(self) -> "System":
        """This system with each `Input` replaced by a smooth piece, for finding its form."""

        def stand_in(signal: Input) -> _Piece:
            return _Piece(signal.values.shape[1:], signal.hold == "linear", self.dtype)

        if not inputs_in(self.args):
            return self
        example = self.layout.unflatten(jnp.zeros(self.d, self.dtype))
        return type(self)(self.sde, example, over_inputs(stand_in, self.args))

    def compensated_by(self, marks: dict[int, PyTree]) -> "System":
        """The system whose drift averages these sources' effects over the given marks."""
        return self._but(_compensating_marks={**self._compensating_marks, **marks})
