"""The mass that is still between the ends."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxll._linalg.basics import Scalar, Vector
from jaxll._passage.brownian import floored_log, killed_density
from jaxll._passage.mesh import (
    Frame,
    centres,
    interpolated,
    residues,
)


def log_mass(start: Scalar, reflects: Any, frame: Frame, w: Vector, tau: Scalar) -> Scalar:
    """Of ∫ p dz, on nodes that crowd about the start while p is narrower than a cell."""
    count = min(3 * len(w), 24 + len(w))
    nodes, weights = (each.astype(w.dtype) for each in np.polynomial.legendre.leggauss(count))
    spread = 3 * jnp.sqrt(jnp.minimum(tau, 1))
    low, high = jnp.arcsinh(-start / spread), jnp.arcsinh((1 - start) / spread)
    angles = low + (high - low) * (nodes + 1) / 2
    zs = start + spread * jnp.sinh(angles)
    widths = weights * (high - low) / 2 * spread * jnp.cosh(angles)
    exponent, value, _ = killed_density(tau[None], zs, start[None], reflects)
    logs = exponent + floored_log(value) + jax.vmap(partial(interpolated, w))(zs)
    mass = jax.nn.logsumexp(logs + jnp.log(widths))
    if reflects is False:
        return mass
    # At a pole that reflects, p may be infinite like a power. Add what the nodes miss of that.
    power = 2 * residues(frame.drift)[1]
    is_infinite = reflects & (power < 0) & (power > -1)
    power = jnp.where(is_infinite, power, 0)
    shape = power * jax.vmap(partial(interpolated, jnp.log(1 - centres(len(w), w.dtype))))(zs)
    missed = jnp.where(is_infinite, 1 / (1 + power) - widths @ jnp.exp(shape), 0)
    factor = jnp.exp(jnp.where(is_infinite, logs[-1] - shape[-1] - mass, 0))
    return mass + jnp.log1p(missed * factor)
