"""The density of a Brownian motion on (0, 1) that 0 absorbs, and that 1 absorbs or reflects.

Early on it is a sum of images, and later one of sines. Navarro and Fuss (2009), "Fast and accurate
calculations for first-passage times in Wiener diffusion models", compare the two.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

# On its own side of this time, each sum has an error under 1e-10.
_EARLY = 0.15
_IMAGES, _SINES = range(-2, 3), range(1, 6)
# The log of a flux that is 0, which keeps sums and derivatives finite.
NEVER = -1e30


class Density(NamedTuple):
    """p = e^exponent value, and ∂p/∂z = e^exponent slope, so that neither underflows."""

    exponent: Array
    value: Array
    slope: Array


def killed_density(tau: Array, z: Array, start: Array, reflects: Any) -> Density:
    """At time `tau` and place z. The arguments must have one rank, and are broadcast."""
    early = _by_images(jnp.minimum(tau, _EARLY), z, start, reflects)
    late = _by_sines(jnp.maximum(tau, _EARLY), z, start, reflects)
    return Density(*(jnp.where(tau < _EARLY, *pair) for pair in zip(early, late, strict=True)))


def _by_images(tau: Array, z: Array, start: Array, reflects: Any) -> Density:
    ks, sides = (
        _leading(each, z) for each in (np.repeat(_IMAGES, 2), np.tile([1, -1], len(_IMAGES)))
    )
    rate, offsets = 1 / tau, z[None] - (sides * start[None] + 2 * ks)
    exponent = lax.stop_gradient(-((z - start) ** 2) * rate / 2)
    signs = jnp.where(reflects, sides * (-1) ** abs(ks), sides)
    terms = signs * jnp.exp(-(offsets**2) * rate[None] / 2 - exponent[None])
    value, slope = terms.sum(axis=0), -(offsets * terms).sum(axis=0) * rate
    return Density(exponent - jnp.log(2 * np.pi * tau) / 2, value, slope)


def _by_sines(tau: Array, z: Array, start: Array, reflects: Any) -> Density:
    waves = np.pi * (_leading(_SINES, z) - jnp.asarray(reflects, z.dtype) / 2)
    weights = (
        2 * jnp.sin(waves * start[None]) * jnp.exp((waves[:1] ** 2 - waves**2) * tau[None] / 2)
    )
    value = (weights * jnp.sin(waves * z[None])).sum(axis=0)
    slope = (weights * waves * jnp.cos(waves * z[None])).sum(axis=0)
    return Density(-(waves[0] ** 2) * tau / 2, value, slope)


def _leading(terms: Any, z: Array) -> np.ndarray:
    """The terms of a series, on an axis before those of z."""
    return np.asarray(terms, z.dtype).reshape(-1, *[1] * z.ndim)


def log_fluxes(tau: Array, z: Array, start: Array, reflects: Any) -> Array:
    """Brownian motion's, where z is an end."""
    exponent, _, slope = killed_density(tau, z, start, reflects)
    return exponent + floored_log(abs(slope))


def floored_log(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), NEVER)
