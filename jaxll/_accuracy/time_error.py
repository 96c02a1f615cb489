"""The local error in time: how far the drift and noise stray from a line through each step.

It is sampled at scattered times, since a cycle or a pulse can hide from every grid point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.system import System
from jaxll._paths.grid.grid import Grid

_ROUNDINGS_OF_THE_DRIFT = 100
# A line is drawn from just inside a step's ends, so that the drift may switch at those.
_INSET = 1 / 64
# A pulse that falls between the steps' ends has half of its variation missed.
_LARGEST_MISSED_SHARE = 0.4
# What a line misses falls to a quarter as the step halves, or to a half where the drift switches.
_FALLING = 0.8
# A smaller share may be the rounding of the times.
_ROUNDING_OF_TIMES = 1e-3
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

    @property
    def share_missed(self) -> Scalar:
        return jnp.where(self.size > 0, self.missed[0] / self.size, 0).max()

    def is_far_too_long(self, faint: float) -> Array:
        """Whether most is missed, unless that is under this share of the drift and the noise."""
        limit = jnp.maximum(_LARGEST_MISSED_SHARE * self.variation, faint * self.size)
        return (self.missed[0] > limit).any()

    @property
    def is_converging(self) -> Array:
        """Whether steps of the first length miss little, and less than longer steps do."""
        falling = _FALLING * self.missed[1:].min(axis=0) + 2 * self.doubt
        allowed = jnp.minimum(falling, _LARGEST_MISSED_SHARE / 2 * self.variation)
        return (self.missed[0] <= jnp.maximum(allowed, _ROUNDING_OF_TIMES * self.variation)).all()


def scattered(count: int) -> np.ndarray:
    """A number in each of `count` equal parts of (0, 1), in a pattern that no grid shares."""
    numbers = np.arange(count)
    return (numbers + (numbers**2 * 0.6180339887 + 0.37) % 1) / count


def times_to_survey(d: int, most: int = 2**12) -> int:
    return min(most, 16 * most // d + 64)


def survey_grid(
    system: System, grid: Grid, states: Float[Array, "n d"], lengths: Array, most: int = 2**12
) -> TimeSurvey:
    """At up to `most` times. `lengths` are in units of the grid's steps."""
    if system.is_steady:
        none = jnp.zeros(1, system.dtype)
        return TimeSurvey(jnp.tile(none, (len(lengths), 1)), none, none, none)
    numbers = jnp.arange(count := times_to_survey(system.d, most))
    offsets, x = grid.span * scattered(count).astype(system.dtype), states[numbers % len(states)]
    begin, width = jax.vmap(grid.step_around, (None, 0))(offsets, lengths)
    times, begin = grid.t0 + offsets, grid.t0 + begin
    return survey(lambda _: system, numbers, x, times, begin, width, grid.span)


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
