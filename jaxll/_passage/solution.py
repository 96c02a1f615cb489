"""A solved forward equation, and how it is read at any time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._linalg.basics import Scalar
from jaxll._passage.brownian import NEVER, log_fluxes
from jaxll._passage.mesh import (
    Times,
)


class Solution(NamedTuple):
    """The smooth parts of the answer. The curves have axes for the piece and its steps."""

    log_speed: Array
    """Of τ / t."""
    log_ratios: Array
    """Of the flux in t to Brownian motion's in τ. The last axis is for the two ends."""
    log_survival: Array
    times: Times
    start: Scalar
    reflects: Array
    columns: Array
    """For each end, the number of its wall, or −1 if it is none."""
    refusals: Array
    is_abrupt: Array


def log_density_at(solutions: Solution, which: Any, t: Scalar, wall: Any) -> Scalar:
    """Of a touch of this wall at a positive time, in one of a stack of solutions."""
    tau = t * jnp.exp(_read(solutions.log_speed, solutions, which, t))
    zs, start = jnp.array([0, 1], t.dtype), solutions.start[which]
    fluxes = log_fluxes(tau[None], zs, start[None], solutions.reflects[which])
    fluxes += _read(solutions.log_ratios, solutions, which, t)
    return jax.nn.logsumexp(jnp.where(solutions.columns[which] == wall, fluxes, NEVER))


def log_survival_at(solutions: Solution, which: Any, t: Scalar) -> Scalar:
    return _read(solutions.log_survival, solutions, which, t)


def _read(curves: Array, solutions: Solution, which: Any, t: Scalar) -> Array:
    times = Times(*(each[which] for each in solutions.times))
    piece, nearest, weights = times.stencil(curves.shape[2], t)
    return weights @ curves[which, piece, nearest]
