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
    rate = 1 / tau
    exponent = lax.stop_gradient(-((z - start) ** 2) * rate / 2)
    value: Any = 0
    slope: Any = 0
    for k in _IMAGES:
        for side in (1, -1):
            offset = z - side * start - 2 * k
            sign = side * jnp.where(reflects, (-1) ** abs(k), 1)
            term = sign * jnp.exp(-(offset**2) * rate / 2 - exponent)
            value, slope = value + term, slope - offset * term
    return Density(exponent - jnp.log(2 * np.pi * tau) / 2, value, slope * rate)


def _by_sines(tau: Array, z: Array, start: Array, reflects: Any) -> Density:
    waves = [np.pi * (k - jnp.asarray(reflects, tau.dtype) / 2) for k in _SINES]
    value: Any = 0
    slope: Any = 0
    for wave in waves:
        weight = 2 * jnp.sin(wave * start) * jnp.exp((waves[0] ** 2 - wave**2) * tau / 2)
        value, slope = value + weight * jnp.sin(wave * z), slope + weight * wave * jnp.cos(wave * z)
    return Density(-(waves[0] ** 2) * tau / 2, value, slope)
