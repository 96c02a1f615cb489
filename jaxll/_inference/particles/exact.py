"""A particle's last step, to values that a nonlinear measure gives with no error.

The step is Gaussian, so it splits into a part K s that the linearised measure sees, and an
independent rest. The rest is kept as drawn, and s is found by Newton's method so that the measure
gives the values. Their density is then that of s, over the Jacobian of the values in s.

Chorin and Tu (2009), "Implicit sampling for particle filters".
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._base.faults import Fault, Faults, first_fault
from jaxll._inference.gaussian.kalman import GaussianState, Innovations
from jaxll._inference.particles.guide import Lookahead
from jaxll._inference.particles.sites import Datum
from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.solve import solve
from jaxll._model.observation import Sensor
from jaxll._model.system import System

_NEWTON_STEPS = 6
# Of a value's standard deviation.
_TOLERANCE = 1e-4


class GaussianStep(NamedTuple):
    start: Vector
    law: GaussianState
    end: Vector
    """As drawn, before any bound acts."""


def meet_exactly(
    system: System, sensor: Sensor, datum: Datum, lookahead: Lookahead, step: GaussianStep
) -> tuple[Vector, Scalar, Array]:
    """The state, the log density of the values that are present in `lookahead`, and any fault."""
    is_exact, none = lookahead.present, jnp.zeros_like(lookahead.gap)
    measure = partial(sensor.measure, system, datum.t)

    def given(shift: Vector) -> tuple[Vector, Innovations]:
        law, innovations = lookahead._replace(gap=lookahead.gap + shift).given(step.law)
        return law.mean, innovations

    K = jax.jacfwd(given, has_aux=True)(none)[0]
    first = step.end + K @ lookahead.missed(step.end)

    def misfit(x: Vector, shift: Vector) -> Vector:
        return jnp.where(is_exact, measure(x + K @ shift) - datum.y, shift)

    def slope(x: Vector) -> Array:
        return jax.jacfwd(partial(misfit, x))(none)

    def improve(shift: Vector, _: None) -> tuple[Vector, None]:
        return shift - solve(slope(first + K @ shift), misfit(first, shift)), None

    def allowed(x: Vector) -> tuple[Vector, Faults]:
        change, faults = system.constrained(datum.t, step.start, x - step.start)
        return step.start + change, faults

    shift = lax.scan(improve, none, length=_NEWTON_STEPS)[0]
    root, innovations = first + K @ shift, given(shift)[1]
    jacobian = _determinant(slope(root))
    density = innovations.log_density.sum() - jnp.log(abs(jacobian))

    rounding = 8 * jnp.finfo(root.dtype).eps * abs(datum.y)
    is_met = abs(misfit(first, shift)) <= _TOLERANCE * jnp.sqrt(innovations.variance) + rounding
    is_met &= sensor.has_no_error(system, datum.t, root)
    # Where the measure turns back, another state gives the same values, and would be missed.
    nearby = jnp.stack([step.end, root + step.end - step.law.mean])
    nearby = jax.vmap(lambda x: allowed(x)[0])(lax.stop_gradient(nearby))
    turns = jax.vmap(
        lambda x: (_determinant(slope(x)) * jacobian < 0) & jnp.isfinite(misfit(x, none)).all()
    )(nearby)
    x, at_the_edge = allowed(root)
    faults = first_fault(
        Fault.NO_DENSITY.where(innovations.is_singular.any()),
        Fault.WEIGHT.where((is_exact & ~is_met).any() | turns.any()),
    )
    return x, density, faults | at_the_edge & Fault.EDGE.value


def _determinant(matrix: Array) -> Scalar:
    return matrix[0, 0] if len(matrix) == 1 else jnp.linalg.det(matrix)
