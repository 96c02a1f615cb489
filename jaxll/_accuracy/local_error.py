"""The local error indicator: whether a step resolves the drift's dependence on the state.

A step solves a linear model A of the drift exactly, and treats the rest, f_x − A, explicitly. Its
*gain* is the spectral radius of (P₂/h)(f_x − A): the factor by which an error in that rest comes
back within the step. For Heun's method it is h/2 times the fastest rate, and at 1 a step is
unstable. A fast variable that only drives a slow one closes no loop, and has no gain.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.krylov import generic_direction
from jaxll._model.system import System
from jaxll._paths.step_sample import Transitions
from jaxll._schemes.base import Explicit, Response, Scheme
from jaxll._schemes.corrected import CorrectedScheme
from jaxll._speed.profiles import profile_of

# A probe is this many roundings of the state at least, so that their own effect stays small.
_SMALLEST_PROBE = 1000
# A gain that keeps half its size in a step this much shorter runs through an unresolved mode.
_SHORTER = 4
_NUMBERS_IN_A_BATCH = 2**18
_GAIN_FAR_TOO_HIGH, _MEAN_FAR_TOO_HIGH = 0.9, 0.1


def gain(
    response: Response, drift: Callable[[Vector], Vector], x: Vector, reach: Vector, seed: Array
) -> Scalar:
    """By power iteration on secants that `reach` this far from x, and so see a kink or a step.

    It is NaN if a secant leaves the drift's domain.
    """
    info, f = jnp.finfo(x.dtype), drift(x)
    scale = reach + _SMALLEST_PROBE * info.eps * abs(x) + info.tiny**0.25

    def image_of(v: Vector) -> Vector:
        probe = x + scale * v
        return response(drift(probe) - f, probe - x) / scale

    def iterate(v: Vector, _: None) -> tuple[Vector, Scalar]:
        # An explicit step that meets a wall is thrown back, so the wall may lie on either side.
        largest = abs(v).max()
        images = jax.vmap(image_of)(jnp.stack([v, -v]) / jnp.where(largest > 0, largest, 1))
        sizes = abs(images).max(axis=1)
        return jnp.where(sizes[0] >= sizes[1], images[0], images[1]), sizes.max()

    # The first image still has parts that close no loop. Two more span an oscillator's cycle.
    growths = lax.scan(iterate, generic_direction(x, seed), length=4)[1]
    return jnp.sqrt(growths[2]) * jnp.sqrt(growths[3])


def unresolved_gain(
    scheme: Scheme, system: System, transitions: Transitions, largest_gain: float
) -> Scalar:
    """The mean gain of these steps, with 0 for each that is resolved, and at most 1 for any.

    A resolved step has a small gain, in proportion to h. So a step is unresolved if its gain is
    over `largest_gain`, or if a shorter step would keep most of it.
    """
    size, profile = transitions.t.size, profile_of(scheme, system)
    batch = min(max(_NUMBERS_IN_A_BATCH // profile.footprint, 1), size)
    t, h, before, after = (
        leaf.reshape(-1, *leaf.shape[2:])[size % batch :] for leaf in transitions
    )
    seeds = jnp.arange(len(t), dtype=jnp.int32)

    def gains(share: Scalar) -> Array:
        # A matrix that all paths share is inverted once, for the longest step.
        is_shared = profile.shared > system.d
        common = (
            scheme.missed_response(system, t[0], before[0], share * h.max()) if is_shared else None
        )

        def one(step: tuple[Array, ...]) -> Scalar:
            seed, t, h, before, after = step
            own = system.during(t, h)
            response = common or scheme.missed_response(own, t, before, share * h)
            move = after - before
            if not isinstance(scheme, CorrectedScheme | Explicit):
                # A shorter step stays nearer to where it linearises, except in the fast modes.
                move = share * move + (1 - share) * response(jnp.zeros_like(move), move)
            return gain(response, partial(own.drift, t + h), before + move / 2, abs(move), seed)

        steps = (each.reshape(-1, batch, *each.shape[1:]) for each in (seeds, t, h, before, after))
        return lax.map(jax.vmap(one), tuple(steps)).ravel()

    whole, shorter = lax.map(gains, np.array([1, 1 / _SHORTER], h.dtype))
    # A probe that leaves the drift's domain shows a step as long as the way to its edge.
    whole = jnp.where(jnp.isnan(whole), 1, whole)
    is_used = (h > 0) & jnp.isfinite(before + after).all(axis=1)
    counts = is_used & ((whole > largest_gain) | (shorter > whole / 2))
    return jnp.where(counts, jnp.minimum(whole, 1), 0).sum() / jnp.maximum(is_used.sum(), 1)


def is_far_too_long(scheme: Scheme, system: System, transitions: Transitions) -> Array:
    return unresolved_gain(scheme, system, transitions, _GAIN_FAR_TOO_HIGH) > _MEAN_FAR_TOO_HIGH


def change_of_rates(scheme: Scheme, system: System, t: Scalar, states: Array, h: Scalar) -> Scalar:
    """The relative change in the jump rates over half of a step that ends at t, by its drift."""
    system, t = system.during(t - h, h), t - h

    def sizes(x: Vector) -> Array:
        move = scheme.missed_response(system, t, x, h)(system.drift(t, x), 0 * x)
        before, after = system.rates(t, x), system.rates(t + h / 2, x + move)
        return jnp.stack([abs(after - before).sum(), (before + after).sum() / 2])

    found = jax.vmap(sizes)(states)
    change, size = jnp.where(jnp.isfinite(found), found, 0).sum(axis=0)
    return change / jnp.where(size > 0, size, 1)
