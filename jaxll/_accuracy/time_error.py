"""The local error in time: how far the drift and noise stray from a line through each step.

It is sampled at scattered times, since a cycle or a pulse can hide from every grid point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.system import System
from jaxll._paths.grid import Grid

_ROUNDINGS_OF_THE_DRIFT = 100
# A line is drawn from just inside a step's ends, so that the drift may switch at those.
_INSET = 1 / 64
# A pulse that falls between the steps' ends has half of its variation missed.
_LARGEST_MISSED_SHARE = 0.4
# Data can show a ripple of this share of the drift and the noise.
FAINT_IN_A_FIT = 0.005


class TimeSurvey(NamedTuple):
    """Mean sizes over scattered times, for each entry of the drift, the noise and the events."""

    missed: Float[Array, "lengths entries"]
    """Of what a line through each step misses, for steps of each length."""
    doubt: Float[Array, " entries"]
    """The standard error of the first of those."""
    variation: Float[Array, " entries"]
    """Of the change between two unrelated times."""
    size: Float[Array, " entries"]

    def is_far_too_long(self, faint: float) -> Array:
        """Whether most is missed, unless that is under this share of the drift and the noise."""
        limit = jnp.maximum(_LARGEST_MISSED_SHARE * self.variation, faint * self.size)
        return (self.missed[0] > limit).any()


def scattered(count: int) -> np.ndarray:
    """A number in each of `count` equal parts of (0, 1), in a pattern that no grid shares."""
    numbers = np.arange(count)
    return (numbers + (numbers**2 * 0.6180339887 + 0.37) % 1) / count


def survey_grid(
    system: System,
    grid: Grid,
    states: Float[Array, "n d"],
    count: int,
    lengths: Float[ArrayLike, " lengths"],
) -> TimeSurvey:
    """`lengths` are in units of the grid's steps."""
    offsets, numbers = grid.span * scattered(count).astype(system.dtype), np.arange(count)
    begin, width = jax.vmap(grid.step_around, (None, 0))(offsets, jnp.asarray(lengths))
    x = states[numbers % len(states)]
    return survey(
        lambda _: system,
        jnp.asarray(numbers),
        x,
        grid.t0 + offsets,
        grid.t0 + begin,
        width,
        grid.span,
    )


def survey(
    system_of: Callable[[Array], System],
    series: Int[Array, " n"],
    states: Float[Array, "n d"],
    times: Float[Array, " n"],
    begin: Float[Array, "lengths n"],
    width: Float[Array, "lengths n"],
    span: Scalar,
) -> TimeSurvey:
    """At each time, with its series, a state, and the steps that hold it."""
    count, d = states.shape

    def values(t: Scalar, series: Array, x: Vector) -> Array:
        system = system_of(series)
        G = abs(system.scale(t, x))
        noise = (G if G.ndim == 1 else G.sum(axis=1)) / jnp.sqrt(span)
        return jnp.concatenate([system.drift(t, x), noise, system.event_levels(t, x)])

    unrelated = times[np.random.default_rng(0).permutation(count)]
    ends = begin + _INSET * width, begin + (1 - _INSET) * width
    everywhen = jnp.concatenate([times[None], unrelated[None], *ends])
    found = jax.vmap(jax.vmap(values), (0, None, None))(everywhen, series, states)
    here, elsewhere, (early, late) = found[0], found[1], jnp.split(found[2:], 2)
    place = (times[None] - ends[0]) / jnp.where(ends[1] > ends[0], ends[1] - ends[0], 1)
    gaps = here[None] - early - place[..., None] * (late - early)

    def mean(terms: Array) -> Array:
        # A state may be outside the drift's domain at a time when no path was there.
        return jnp.where(jnp.isfinite(terms), abs(terms), 0).mean(axis=-2)

    size = mean(here)
    rounding = _ROUNDINGS_OF_THE_DRIFT * jnp.finfo(states.dtype).eps * size
    return TimeSurvey(
        jnp.maximum(mean(gaps) - rounding[None], 0),
        jnp.sqrt(mean(gaps[0] ** 2) / count),
        mean(here - elsewhere),
        size.at[: 2 * d].add(jnp.tile(size[d : 2 * d], 2)),
    )
