"""A step within bounds: half of the drift's, then the noise, then the other half.

Each part stays inside, and keeps any linear quantity that the equation keeps. Strang (1968), "On
the construction and comparison of difference schemes".

`Heun` and `Euler` always step so within bounds, and `SharedLL` and `MatrixFreeLL` only near one.
`MomentLL` instead draws its bounded noise from the step's mean, and so keeps a fast variance.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.faults import Fault
from jaxll._linalg.basics import Scalar, Vector, safe_sqrt
from jaxll._model.system import System
from jaxll._schemes.base import Increment
from jaxll._schemes.noise.columns import Field, diffused
from jaxll._schemes.noise.local import LocalNoise, is_backward

HalfStep = Callable[[Scalar, Vector], Increment]
"""`half_step(t, x)` follows the drift alone for half of the step."""


def split_step(
    half_step: HalfStep, system: System, t: Scalar, x: Vector, h: Scalar, xi: Array
) -> Increment:
    def drifted(t: Scalar, x: Vector) -> Increment:
        change, faults, error = half_step(t, x)
        change, found = system.constrained(t, x, change)
        return Increment(change, faults | found, error)

    middle, first = t + h / 2, drifted(t, x)
    field = Field(lambda y: safe_sqrt(h) * system.scale(middle, y), system.has_separable_noise)
    noise = diffused(
        field, system.bounds, x + first.change, xi[: system.m], is_backward(system, xi)
    )
    assert system.bounds is not None
    so_far = system.bounds.landed(x, first.change + noise.change)
    second = drifted(middle, x + so_far)
    faults = first.faults | second.faults | Fault.BLOCKED.where(noise.is_blocked)
    return Increment(so_far + second.change, faults, second.error)


def split_near_bounds(
    whole: Increment, split: Increment, system: System, local: LocalNoise, x: Vector
) -> Increment:
    """A split step loses the variance of a fast mode, so it is taken only where it must be."""
    assert system.bounds is not None
    is_far = local.is_far_from_bounds & (system.bounds.room(x + whole.change) > 0).all()
    return jax.tree.map(partial(jnp.where, is_far), whole, split)
