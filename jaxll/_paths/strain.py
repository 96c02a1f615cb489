"""Whether a run's steps resolve its model, judged where its paths went."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.krylov import generic_direction
from jaxll._model.system import System
from jaxll._paths.witness import Transitions
from jaxll._schemes.base import Response, Scheme

# A probe is this many roundings of the state at least, so that their own effect stays small.
_SMALLEST_PROBE = 1000
# A gain that keeps half its size in a step this much shorter runs through an unresolved mode.
_SHORTER = 4
_NUMBERS_IN_A_BATCH = 2**18


class Limits(NamedTuple):
    gain: float
    strain: float


FAR_TOO_LONG = Limits(gain=0.9, strain=0.1)
"""At a gain of 1 an explicit step is unstable."""


def strain(scheme: Scheme, system: System, transitions: Transitions, largest_gain: float) -> Scalar:
    """The mean over the steps of their gain, up to 1, counting only those that it puts in doubt.

    The gain is the spectral radius of (P₂/h)(f_x − A) half way along a step, where A is the step's
    linear model. It is how far the part of the drift that the step misses would feed on itself. A
    resolved step has a small gain, in proportion to h. So a gain counts if it is over
    `largest_gain`, or if a shorter step would leave most of it. A fast variable that only drives
    a slow one closes no loop, and has no gain.
    """
    size = transitions.t.size
    batch = min(max(_NUMBERS_IN_A_BATCH // scheme.footprint(system), 1), size)
    t, h, before, after = (
        leaf.reshape(-1, *leaf.shape[2:])[size % batch :] for leaf in transitions
    )
    numbers = jnp.arange(len(t), dtype=jnp.int32)
    # A matrix that all paths share is inverted once, for the longest step.
    is_shared = scheme.shared_numbers(system) > system.d

    def gains(share: Scalar) -> Array:
        common = (
            scheme.missed_response(system, t[0], before[0], share * h.max()) if is_shared else None
        )

        def one(step: tuple[Array, ...]) -> Scalar:
            _, t, h, before, _ = step
            own = system.during(t, h)
            return _gain(common or scheme.missed_response(own, t, before, share * h), own, *step)

        steps = (
            each.reshape(-1, batch, *each.shape[1:]) for each in (numbers, t, h, before, after)
        )
        return lax.map(jax.vmap(one), tuple(steps)).ravel()

    whole, shorter = lax.map(gains, np.array([1, 1 / _SHORTER], h.dtype))
    # A probe that leaves the drift's domain shows a step as long as the way to its edge.
    whole = jnp.where(jnp.isnan(whole), 1, whole)
    is_used = (h > 0) & jnp.isfinite(before + after).all(axis=1)
    counts = is_used & ((whole > largest_gain) | (shorter > whole / 2))
    return jnp.where(counts, jnp.minimum(whole, 1), 0).sum() / jnp.maximum(is_used.sum(), 1)


def _gain(
    response: Response,
    system: System,
    number: Array,
    t: Scalar,
    h: Scalar,
    before: Vector,
    after: Vector,
) -> Scalar:
    """By power iteration on secants as long as the step's own move, which see a kink or a step."""
    info, middle = jnp.finfo(h.dtype), (before + after) / 2
    scale = abs(after - before) + _SMALLEST_PROBE * info.eps * abs(middle) + info.tiny**0.25
    f = system.drift(t + h, middle)

    def image_of(v: Vector) -> Vector:
        probe = middle + scale * v
        return response(system.drift(t + h, probe) - f, probe - middle) / scale

    def iterate(v: Vector, _: None) -> tuple[Vector, Scalar]:
        # An explicit step that meets a wall is thrown back, so the wall may lie on either side.
        largest = abs(v).max()
        images = jax.vmap(image_of)(jnp.stack([v, -v]) / jnp.where(largest > 0, largest, 1))
        sizes = abs(images).max(axis=1)
        return jnp.where(sizes[0] >= sizes[1], images[0], images[1]), sizes.max()

    # The first image still has parts that close no loop. Two more span an oscillator's cycle.
    growths = lax.scan(iterate, generic_direction(middle, number), length=4)[1]
    return jnp.sqrt(growths[2]) * jnp.sqrt(growths[3])
