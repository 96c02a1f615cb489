"""What every scheme provides."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxll._base.faults import FAILING, Fault, Faults, explain, first_fault, nan_if
from jaxll._base.memory import ARRAYS_IN_A_STEP, check_fits
from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import as_state, check_instance
from jaxll._base.warnings import warn
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.surroundings import entry_point
from jaxll._linalg.basics import Matrix, Scalar, Vector, identity_like
from jaxll._linalg.factor import psd_factor
from jaxll._linalg.krylov import Krylov
from jaxll._linalg.solve import solve
from jaxll._model.lamperti import bind
from jaxll._model.sde import SDE
from jaxll._model.system import System
from jaxll._schemes.noise.local import LocalNoise, Response, order_signs

KRYLOV_FAILURE = (
    "the Krylov approximation did not converge. Raise `dim` in Krylov(dim), or raise `steps`. "
    "LL(exponential=Krylov()) cannot take stiff steps; LL() and MatrixFreeLL() can"
)
CHEBYSHEV_FAILURE = (
    "the Chebyshev series did not cover the Jacobian's spectrum: a mode oscillates or grows too "
    "fast for the step, or is too stiff for the degree. Raise `steps`, raise or leave out "
    "`degree`, or use MatrixFreeLL(exponential=Krylov()), which takes any spectrum"
)


class Transition(NamedTuple):
    """One step's law: x + shift, plus noise of this covariance."""

    shift: Vector
    covariance: Matrix
    propagator: Matrix
    """The linearised map from the start of the step to its end."""
    faults: Faults = 0


class Increment(NamedTuple):
    """One step's change in the state, for given draws."""

    change: Vector
    faults: Faults = 0
    error: Vector | None = None
    """Its difference from an embedded step of lower order, if the scheme has one."""


class Scheme(eqx.Module):
    """A weak scheme. A subclass gives `transition`, and may give a cheaper `increment`."""

    takes_general_noise: ClassVar[bool] = False
    """Whether `increment` allows for bounds, and for noise that depends on the state."""
    splits_near_bounds: ClassVar[bool] = True
    """Whether it then takes the noise between two half steps of the drift."""
    linearises_each_step: ClassVar[bool] = True
    """Whether A is the Jacobian at the path's own state."""
    samples_fast_noise: ClassVar[bool] = False
    """Whether it solves fast modes, but feeds the rest of the drift one sample of them a step."""
    error_constant: ClassVar[float] = 1.0
    """Its bias in standard deviations, over the square of its gain."""

    @property
    def weak_order(self) -> int:
        """The order that `estimate` looks for before it extrapolates."""
        return getattr(self, "order", 2)

    @property
    def failure(self) -> str:
        """Why it marks a path with `Fault.EXPONENTIAL`, and the remedy."""
        return KRYLOV_FAILURE

    @abc.abstractmethod
    def transition(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Transition:
        """The local moments of a step of length h from x at time t, for additive noise."""

    def transition_within(
        self, system: System, t: Scalar, x: Vector, h: Scalar, spread: Matrix
    ) -> Transition:
        """The same, where earlier steps have spread the state about x with this covariance."""
        return self.transition(system.averaged_over(spread), t, x, h)

    def law(
        self, system: System, t: Scalar, x: Vector, h: Scalar, spread: Matrix | None = None
    ) -> Transition:
        """Either of those, for any noise. Two moments need only the mean of GGᵀ over the step."""
        if not system.has_additive_noise:
            system = system.with_additive_noise(self._averaged_scale(system, t, x, h, spread))
        if spread is None:
            law = self.transition(system, t, x, h)
        else:
            law = self.transition_within(system, t, x, h, spread)
        if system.bounds is None:
            return law
        shift, faults = system.constrained(t, x, law.shift)
        return law._replace(shift=shift, faults=law.faults | faults & FAILING)

    def _averaged_scale(
        self, system: System, t: Scalar, x: Vector, h: Scalar, spread: Matrix | None
    ) -> Array:
        response = self.missed_response(system, t, x, h)
        return LocalNoise(system, response, t, x, h).averaged_scale(spread)

    def check_suits(self, system: System) -> None:
        if not (system.has_additive_noise or self.takes_general_noise):
            cause = "bounds" if system.bounds else "noise that depends on the state"
            raise ValueError(
                f"{type(self).__name__} is for additive noise, and this model has {cause}. Use "
                "MomentLL(), which also linearises each step, or leave `scheme` out."
            )

    def about(self, system: System, t: Scalar, x: Vector) -> Self:
        """The scheme for a run that starts from x at time t."""
        return self

    def solves_linear(self, system: System) -> bool:
        """Whether the step's linear model misses nothing of the drift's dependence on the state."""
        return system.has_gaussian_transitions

    def linear_model(self, system: System, t: Scalar, x: Vector) -> Array:
        """The A of a step from x, or its diagonal."""
        return system.jacobian(t, x)

    def missed_response(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Response:
        """For a step from x. P₂/h is about h(2 − hA)⁻¹, for slow and for fast modes."""
        Z = h * self.linear_model(system, t, x)
        if Z.ndim == 1:
            return lambda rise, v: (h * rise - Z * v) / (2 - Z)
        inverse = solve(2 * identity_like(Z) - Z, identity_like(Z))
        return lambda rise, v: inverse @ (h * rise - Z @ v)

    def work(self, system: System, t: Scalar, x: Vector, h: Scalar) -> Scalar:
        """The cost of a step from x, over that in its profile. Infinite if the step would fail."""
        return jnp.ones_like(h)

    def draws(self, system: System) -> int:
        """How many noise variables a step takes."""
        return system.d

    def increment(self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array) -> Increment:
        """φ + Σ^½ ξ."""
        law = self.transition(system, t, x, h)
        return Increment(law.shift + psd_factor(law.covariance) @ xi, law.faults)

    def step(
        self, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array, shared: Any, expands: bool
    ) -> tuple[Increment, Response]:
        """`increment` and `missed_response` at once. The last two are for a `CorrectedScheme`."""

        def response(rise: Vector, v: Vector) -> Vector:
            return self.missed_response(system, t, x, h)(rise, v)

        return self.increment(system, t, x, h, xi), response

    def shared_steps(self, system: System, x: Vector) -> Callable[[Scalar, Scalar], Any] | None:
        """A function of t and h for the operators that all paths share, if they repay a table."""
        return None

    def signs(self, system: System) -> int:
        """How many random signs a step takes, after its noise variables."""
        return order_signs(system)

    @entry_point
    def moments(
        self, sde: SDE, t: ArrayLike, x: PyTree, h: ArrayLike, args: PyTree = None
    ) -> tuple[PyTree, Array]:
        """The mean and covariance of the state after one step of length `h` from `x` at `t`.

        The mean is shaped like `x`, and the covariance has shape `x.shape + x.shape`. For a
        PyTree the covariance is a matrix over the flattened leaves.

        The steps of `Heun`, `SharedLL` and `Chebyshev` are not Gaussian. Their moments are exact
        in one dimension, and of order 2 beyond.
        """
        check_instance("sde", sde, SDE, "jaxll.SDE(drift, diffusion)")
        if sde.jumps or sde.walls:
            raise ValueError(
                "`moments` is the law of a step between jumps, and this model has jumps or walls. "
                "Pass SDE(sde.drift, sde.diffusion), or use `expectation`."
            )
        for name, value in (("t", t), ("h", h)):
            if np.ndim(value):
                raise ValueError(f"`{name}` must be a scalar, got shape {np.shape(value)}.")
        if not is_traced(h) and not np.all(np.greater_equal(h, 0)):
            raise ValueError(f"`h` must be 0 or more, got {h}: an SDE runs only forwards.")
        t, h = (value if is_traced(value) else float(np.asarray(value)) for value in (t, h))
        mean, covariance, faults = _moments(args, self, sde, t, as_state("x", x), h)
        if not is_traced(faults) and faults:
            if faults & (Fault.TRANSFORM | Fault.DOMAIN | Fault.OUTSIDE):
                raise ValueError(f"`sde` cannot step from `x`: {explain(faults)}.")
            warn(f"The moments are NaN: {explain(faults, scheme=self)}.")
        return mean, covariance


class Explicit(Scheme):
    """A scheme whose linear model is 0, so that it needs no matrix."""

    takes_general_noise: ClassVar[bool] = True
    linearises_each_step: ClassVar[bool] = False

    def solves_linear(self, system: System) -> bool:
        return system.degree == 0 and system.has_additive_noise

    def linear_model(self, system: System, t: Scalar, x: Vector) -> Array:
        return jnp.zeros_like(x)

    def draws(self, system: System) -> int:
        return system.m


@compiled
def _moments(
    args: PyTree, scheme: Scheme, sde: SDE, t: Any, state: PyTree, h: Any
) -> tuple[PyTree, Array, Array]:
    system = bind(sde, state, args)
    if system.kicks is not None:
        raise ValueError(
            "`moments` is the law of a step between impulses, and the drift reads some. Leave "
            "them out of it, or use `expectation`."
        )
    needed = ARRAYS_IN_A_STEP * system.d * max(system.d, system.m) * system.dtype.itemsize
    check_fits(f"The moments of {system.d:,} components", needed, "Use `expectation`.")
    x = system.to_vector(state)
    t, h = jnp.asarray(t, x.dtype), jnp.asarray(h, x.dtype)
    scheme.check_suits(system)
    law = scheme.law(system, t, x, h)
    mean, covariance = system.outward_moments(x + law.shift, law.covariance)
    faults = first_fault(system.faults_at_start(t, x), law.faults)
    failed = (faults != 0) | (h < 0)
    return (
        system.layout.unflatten(nan_if(failed, mean)),
        system.layout.unflatten_covariance(nan_if(failed, covariance)),
        faults,
    )


def check_order(order: Any) -> int:
    if isinstance(order, bool) or order not in (1, 2):
        raise ValueError(f"`order` must be 1 or 2, got {order!r}.")
    return int(order)


def check_krylov(krylov: Krylov) -> Krylov:
    if krylov.dim < 2:
        raise ValueError("A step with Krylov(1) does not move. Use a `dim` of 2 or more.")
    return krylov


def line_through(at_half: Vector, at_end: Vector) -> tuple[Vector, Vector]:
    """The line through values at the middle and end of a step: its start, and its rise."""
    return 2 * at_half - at_end, 2 * (at_end - at_half)
