"""Whether a run's steps resolve its model, judged where its paths went."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.krylov import generic_direction
from jaxll._model.system import System
from jaxll._paths.grid import Grid
from jaxll._paths.witness import Transitions
from jaxll._schemes.base import Response, Scheme

# A probe is this many roundings of the state at least, so that their own effect stays small.
_SMALLEST_PROBE = 1000
# A gain that keeps half its size in a step this much shorter runs through an unresolved mode.
_SHORTER = 4
_NUMBERS_IN_A_BATCH = 2**18
_ROUNDINGS_OF_THE_DRIFT = 100
# A line is drawn from just inside a step's ends, so that the drift may switch at those.
_INSET = 1 / 64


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
            return _gain(
                common or scheme.missed_response(system, t, before, share * h), system, *step
            )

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


class TimeSurvey(NamedTuple):
    """Mean sizes over scattered times, for each component of the drift and of the noise."""

    missed: Float[Array, "lengths 2d"]
    """Of what a line through each step misses, for steps of each length."""
    doubt: Float[Array, " 2d"]
    """The standard error of the first of those."""
    variation: Float[Array, " 2d"]
    """Of the change between two unrelated times."""
    size: Float[Array, " 2d"]


def survey_time(
    system: System,
    grid: Grid,
    states: Float[Array, "n d"],
    count: int,
    lengths: Float[ArrayLike, " lengths"],
) -> TimeSurvey:
    """Look at `count` times that no grid shares. `lengths` are in units of the grid's steps."""
    numbers = np.arange(count)
    fractions = ((numbers + (numbers**2 * 0.6180339887 + 0.37) % 1) / count).astype(system.dtype)
    x = states[numbers % len(states)]

    def values(offset: Scalar, x: Vector) -> Array:
        G = abs(system.scale(grid.t0 + offset))
        noise = (G if G.ndim == 1 else G.sum(axis=1)) / jnp.sqrt(grid.span)
        return jnp.concatenate([system.drift(grid.t0 + offset, x), noise])

    offsets = grid.span * fractions
    begin, width = jax.vmap(partial(grid.step_around, offsets))(jnp.asarray(lengths))
    unrelated = offsets[np.random.default_rng(0).permutation(count)]
    times = jnp.concatenate(
        [offsets[None], unrelated[None], begin + _INSET * width, begin + (1 - _INSET) * width]
    )
    found = jax.vmap(jax.vmap(values), (0, None))(times, x)
    here, elsewhere, (early, late) = found[0], found[1], jnp.split(found[2:], 2)
    place = ((offsets[None] - begin) / jnp.where(width > 0, width, 1) - _INSET) / (1 - 2 * _INSET)
    gaps = here[None] - early - place[..., None] * (late - early)

    def mean(terms: Array) -> Array:
        # A state may be outside the drift's domain at a time when no path was there.
        return jnp.where(jnp.isfinite(terms), abs(terms), 0).mean(axis=-2)

    size = mean(here)
    rounding = _ROUNDINGS_OF_THE_DRIFT * jnp.finfo(system.dtype).eps * size
    noise = jnp.tile(size[system.d :], 2)
    return TimeSurvey(
        jnp.maximum(mean(gaps) - rounding[None], 0),
        jnp.sqrt(mean(gaps[0] ** 2) / count),
        mean(here - elsewhere),
        size + noise,
    )
