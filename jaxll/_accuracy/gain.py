"""The gain of a step: h/2 times the fastest rate that it does not solve.

A step solves a linear model A of the drift exactly, and treats the rest, f_x − A, explicitly. Its
gain is the spectral radius of (P₂/h)(f_x − A): the factor by which an error in that rest comes back
within the step. At 1 it is unstable. A fast variable that only drives a slow one adds no gain.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.krylov import generic_direction
from jaxll._schemes.noise.local import Response

# A probe is this many roundings of the state at least, so that their own effect stays small.
_SMALLEST_PROBE = 1000


class Gain(NamedTuple):
    size: Scalar
    """NaN if a secant leaves the drift's domain."""
    turns: Scalar
    """If its mode oscillates, through how many radians it does so while it decays; or else 0."""


def gain(
    response: Response, drift: Callable[[Vector], Vector], x: Vector, reach: Vector, seed: Array
) -> Gain:
    """By power iteration on secants that `reach` this far from x, and so see a kink or a step."""
    info, f = jnp.finfo(x.dtype), drift(x)
    scale = reach + _SMALLEST_PROBE * info.eps * abs(x) + info.tiny**0.25

    def image_of(v: Vector) -> Vector:
        probe = x + scale * v
        return response(drift(probe) - f, probe - x) / scale

    def iterate(v: Vector, _: None) -> tuple[Vector, tuple[Vector, Scalar]]:
        # An explicit step that meets a wall is thrown back, so the wall may lie on either side.
        ahead, back = jax.vmap(image_of)(jnp.stack([v, -v]))
        image = jnp.where(abs(ahead).max() >= abs(back).max(), ahead, -back)
        growth = jnp.maximum(abs(ahead), abs(back)).max()
        image /= jnp.where(growth > 0, growth, 1)
        return image, (image, growth)

    if len(x) == 1:
        return Gain(iterate(jnp.ones_like(x), None)[1][1], jnp.zeros_like(x[0]))
    # The first images still have parts that close no loop. Two more span an oscillator's cycle.
    start = generic_direction(x, seed)
    images, growths = lax.scan(iterate, start / abs(start).max(), length=4)[1]
    size = jnp.sqrt(growths[2]) * jnp.sqrt(growths[3])
    return Gain(size, _turns(images[1], images[2] * (growths[2] / size), images[3]))


def _turns(u: Vector, v: Vector, w: Vector) -> Scalar:
    """|μ/Re μ| by Prony's method: three successive iterates have w = (2 Re μ) v − |μ|² u."""
    (uu, uv, vv, uw, vw) = ((a * b).sum() for a, b in ((u, u), (u, v), (v, v), (u, w), (v, w)))
    area = uu * vv - uv**2
    twice_real, square = (uu * vw - uv * uw) / area, (uv * vw - vv * uw) / area
    oscillates = (area > 1e-3 * uu * vv) & (twice_real**2 < 4 * square)
    return jnp.where(oscillates, 2 * jnp.sqrt(square) / abs(twice_real), 0)
