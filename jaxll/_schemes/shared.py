"""The LL scheme with one linearisation for all paths."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.faults import Fault
from jaxll._base.memory import ARRAYS_IN_A_STEP, check_fits
from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import check_instance, lists_as_arrays
from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.chebyshev_tables import NOISE_TERMS, SIGNS
from jaxll._linalg.pade import Pade
from jaxll._linalg.shared_flow import (
    MODES,
    bridge_operators,
    dense_operators,
    diagonal_operators,
    modal_operators,
)
from jaxll._model.layout import as_columns
from jaxll._model.system import System
from jaxll._schemes.base import CHEBYSHEV_FAILURE
from jaxll._schemes.corrected import CorrectedScheme, CorrectedStep, ExactStep

_REMEDY = "Give `linear` as a diagonal, or use MatrixFreeLL(), or Heun() if it is not stiff."


class SharedLL(CorrectedScheme):
    """An LL scheme with one matrix A for all paths, and a correction for what A misses.

        c = P₁ f(t, x) + Σ^½ ξ,        x ← x + c + (P₂/h) (f(t + h, x + c) − f(t, x) − A c).

    It has weak order 2 for any A, and is exact when the drift is Ax + a + bt. It is accurate
    where h(f_x − A) is small, however stiff A is. P₁, P₂ and Σ^½ are found once for each step
    length, so a step is four matrix products, or O(d) work for a diagonal A.

    Finding them takes O(d³) for a dense A. If G moves or the times are traced, that is done once
    for each step, for all paths together. Beyond 2,048 distinct steps, or 256 MiB of them, the rest
    are found again for each chunk. With jumps, each path has step lengths of its own, and finds
    those matrices at every step, as `LL` does.

    With a diagonal A and m noise columns, where 32m < d, a step takes 32 draws for each column and
    O(32md) work. If G depends on the state and the components are coupled, the fast modes must not
    oscillate much, and a path is marked if they do.

    Without noise it is the exponential Runge–Kutta method of Cox and Matthews (2002), "Exponential
    time differencing for stiff systems".

    Args:
        linear: A, as a d×d array over the flattened state, or as a diagonal shaped like the state,
            or as one number. `None` takes the drift's Jacobian at the start of the run, as a
            diagonal if the drift acts on each component separately.
        exponential: The Padé approximant.
    """

    linearises_each_step: ClassVar[bool] = False
    samples_fast_noise: ClassVar[bool] = True
    error_constant: ClassVar[float] = 0.5
    linear: PyTree
    exponential: Pade
    _fixed: Array | None = eqx.field(repr=False)
    """A or its diagonal, once `about` has found it."""

    def __init__(self, linear: PyTree = None, exponential: Pade = Pade()) -> None:
        check_instance("exponential", exponential, Pade, "Pade(3, 3)")
        self.linear = jax.tree.map(_checked_entries, lists_as_arrays(linear))
        self.exponential, self._fixed = exponential, None

    @property
    def failure(self) -> str:
        return (
            f"{CHEBYSHEV_FAILURE}. Or the diagonal of SharedLL spans too many orders of magnitude "
            "for a G with few columns. Raise `steps`, or give `linear` as a matrix"
        )

    def _is_matrix(self, system: System) -> bool:
        if self.linear is None:
            return not system.is_separable
        shape, layout = getattr(self.linear, "shape", None), system.layout
        squares = [(system.d,) * 2, *[layout.shapes[0] * 2] * layout.is_array]
        return shape in squares

    def has_modes(self, system: System) -> bool:
        """Whether A is diagonal, and G has too few columns for a dense covariance to pay."""
        return _has_columns(system) and not self._is_matrix(system) and MODES * system.m < system.d

    def is_dense(self, system: System) -> bool:
        if self._is_matrix(system):
            return True
        return _has_columns(system) and not self.has_modes(system)

    def has_bridge(self, system: System) -> bool:
        """Whether G varies with the state, and the components are not separate systems."""
        is_separate = system.has_diagonal_noise and not self._is_matrix(system)
        return not (system.has_additive_noise or is_separate)

    def is_exact(self, system: System) -> bool:
        """Whether the step is right at any length wherever that of `MomentLL` is."""
        freezes_noise = system.diffusion_moves and self.has_modes(system)
        return (
            self._is_own_jacobian(system)
            and system.between_stops.time_degree <= 1
            and not freezes_noise
        )

    def solves_linear(self, system: System) -> bool:
        return self.linear is None and system.has_gaussian_transitions

    def linear_model(self, system: System, t: Scalar, x: Vector) -> Array:
        return self._matrix(system, t, x) if self._fixed is None else self._fixed

    def _is_own_jacobian(self, system: System) -> bool:
        return self.solves_linear(system) and not system.sampled_sources

    def about(self, system: System, t: Scalar, x: Vector) -> Self:
        if self._fixed is not None:
            return self
        A = self.linear_model(system, t, x)
        return eqx.tree_at(lambda each: each._fixed, self, A, is_leaf=lambda node: node is None)

    def _matrix(self, system: System, t: Scalar, x: Vector) -> Array:
        if self.linear is not None:
            return self._given_matrix(system)
        if system.is_separable:
            A = jax.jvp(partial(system.drift, t), (x,), (jnp.ones_like(x),))[1]
        else:
            A = system.jacobian(t, x)
        # Any A gives the same order, so 0 serves where the drift has no derivative.
        return jnp.where(jnp.isfinite(A), A, 0)

    def _given_matrix(self, system: System) -> Array:
        if self._is_matrix(system):
            return jnp.reshape(jnp.asarray(self.linear, system.dtype), (system.d, system.d))
        if getattr(self.linear, "shape", None) == ():
            return jnp.full(system.d, self.linear, system.dtype)
        try:
            return system.layout.flatten("linear", self.linear)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`linear` has shape {jax.tree.map(jnp.shape, self.linear)}. Give a matrix of "
                f"shape {(system.d, system.d)}, or a diagonal shaped like the state, or None."
            ) from error

    def shared_steps(self, system: System, x: Vector) -> Callable[[Scalar, Scalar], Any]:
        return lambda t, h: self.step_of(system, t, x, h)

    def step_of(self, system: System, t: Scalar, x: Vector, h: Scalar) -> CorrectedStep:
        if system.has_additive_noise:
            return self._for_additive_noise(system, t, x, h)
        unit = system.with_additive_noise(jnp.ones_like(x))
        step = self._for_additive_noise(unit, t, x, h)
        half = system.bounds and self._for_additive_noise(unit, t, x, h / 2)
        inverse = 1 / jnp.where(h > 0, h, 1)
        if not self.has_bridge(system):
            return step._replace(root=step.root * jnp.sqrt(inverse), half=half)
        bridge, falls_short = bridge_operators(self.linear_model(system, t, x), h)
        faults = Fault.EXPONENTIAL.where(falls_short)
        half = half and half._replace(faults=jnp.zeros_like(faults))
        return step._replace(root=step.first * inverse, faults=faults, bridge=bridge, half=half)

    def _for_additive_noise(self, system: System, t: Scalar, x: Vector, h: Scalar) -> CorrectedStep:
        A, pade, faults = self._fixed, self.exponential, None
        assert A is not None
        middle, slope = system.scale(t + h / 2, x), system.scale_slope(t + h / 2, x)
        G = middle if slope is None else middle - h / 2 * slope
        if self.is_dense(system):
            matrix, G, slope = jax.tree.map(as_columns, (A, G, slope))
            operators = dense_operators(pade, matrix, G, slope, h)
        elif self.has_modes(system):
            operators, is_short = modal_operators(pade, A, middle, h)
            faults = Fault.EXPONENTIAL.where(is_short)
        else:
            operators = diagonal_operators(pade, A, G, slope, h)
        first, second, root = operators
        kind = ExactStep if self._is_own_jacobian(system) else CorrectedStep
        return kind(first, second / jnp.where(h > 0, h, 1), root, A, faults)

    def draws(self, system: System) -> int:
        if self.has_bridge(system):
            return NOISE_TERMS * system.m
        return MODES * system.m if self.has_modes(system) else system.d

    def signs(self, system: System) -> int:
        return SIGNS * self.has_bridge(system) + super().signs(system)


def _has_columns(system: System) -> bool:
    """Whether the step's operators hold a G that is not diagonal."""
    return system.has_additive_noise and not system.has_diagonal_noise


def _checked_entries(entries: Any) -> Any:
    if not eqx.is_array_like(entries) or jnp.iscomplexobj(entries):
        raise TypeError(f"`linear` must be a real matrix, a diagonal or None, got {entries!r}.")
    if is_traced(entries):
        return entries
    if np.ndim(entries) == 2:
        needed = ARRAYS_IN_A_STEP * np.size(entries) * 4
        check_fits(f"`linear` of shape {np.shape(entries)}", needed, _REMEDY)
    if not np.isfinite(entries).all():
        raise ValueError("`linear` must be finite. Any matrix gives order 2, so 0 can stand in.")
    return entries if eqx.is_array(entries) else np.asarray(entries, float)
