"""The local indicator: whether steps resolve the model, at states where some paths have been.

It predicts the bias as the largest of several means over those states. The drift's part is
g² + Qg³ for a gain g, where a mode oscillates for Q radians as it decays, times the scheme's
`error_constant`. The other parts are for fast noise that a step only samples, for noise and rates
that depend on the state, and for time. The constants are fitted to `benchmarks/choice.py`.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy.special import ndtri

from jaxll._accuracy.averaging import amplification
from jaxll._accuracy.gain import Gain, gain
from jaxll._accuracy.noise_error import NoiseError, noise_error, noise_squares
from jaxll._accuracy.time_error import TimeSurvey, scattered, survey_grid
from jaxll._base.faults import Fault, Faults
from jaxll._compiler.branches import in_chunks
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.layout import times_draws
from jaxll._model.system import System
from jaxll._paths.grid.grid import Grid
from jaxll._paths.snapshots import Snapshots
from jaxll._schemes.base import Scheme
from jaxll._schemes.noise.local import Response
from jaxll._schemes.profiles import profile_of

# What does not fall in a step this much shorter comes from a mode that no such step resolves.
_SHORTER = 4
_NUMBERS_IN_A_BATCH = 2**18
# A step is far too long if more than these are reached.
_GAIN, _MEAN_GAIN, _BEND, _CHANGE_OF_RATES, _RIPPLE = 0.9, 0.1, 1.5, 0.05, 0.05
# Beside a bound a split step is less accurate. A layer of one standard deviation errs by this.
_ERROR_OF_A_LAYER = 0.007
_PROBES_OF_A_RATE = 32


class _Local(NamedTuple):
    """Of a typical step from each state."""

    gain: Gain
    move: Vector
    correction: Vector
    """The step's response to what its linear model misses along that move."""
    lasting: Vector
    """What is left of that after another step."""


class Indicator:
    """For `substeps` steps of the scheme in each of the grid's.

    Only if it `compares` them with shorter steps can it tell which are `unresolved`. The first
    `instants` rows of the snapshots are states that a run passes at once, such as its start.
    """

    def __init__(
        self,
        scheme: Scheme,
        system: System,
        grid: Grid,
        seen: Snapshots,
        substeps: Any = 1,
        compares: bool = True,
        instants: int = 1,
    ) -> None:
        self._instants = instants
        self._shares = [1, 1 / _SHORTER] if compares or scheme.samples_fast_noise else [1]
        self._scheme, self._system, self._grid, self._seen = scheme, system, grid, seen
        self._substeps = jnp.asarray(substeps, system.dtype)
        self._x, self._h = seen.x.reshape(-1, system.d), seen.h.ravel() / self._substeps
        self._t = jnp.maximum(seen.t.ravel() - self._h, grid.t0)
        self._is_used = (self._h > 0) & jnp.isfinite(self._x).all(axis=1)

    @cached_property
    def error(self) -> Scalar:
        """Roughly the bias that such steps leave, in standard deviations."""
        parts = [self._drift_error, self._rate_error, self._time.share_missed]
        if not self._system.has_additive_noise:
            noise = self._noise
            layer = (noise.layer / self._spreads).max()
            parts += [noise.standing / 2, noise.bend**2 / 4, _ERROR_OF_A_LAYER * layer]
        if self._scheme.samples_fast_noise:
            parts.append(self._excess_variance.max())
        return jnp.nan_to_num(jnp.stack(parts), nan=0).max()

    @property
    def coarseness(self) -> Scalar:
        """A typical gain. While it is well under 1, paths go about where they should."""
        squares = [self._mean(self._gains[0] ** 2), self._time.share_missed]
        squares += [] if self._system.has_additive_noise else [self._noise.bend**2 / 4]
        return jnp.sqrt(jnp.stack(squares).max())

    @property
    def is_far_too_long(self) -> Array:
        is_long = self.unresolved(_GAIN, _BEND) > _MEAN_GAIN
        return is_long | (self._rate_error > _CHANGE_OF_RATES)

    @property
    def doubts(self) -> Faults:
        misses_time = self._time.is_far_too_long(_RIPPLE)
        return Fault.UNRESOLVED.where(self.is_far_too_long) | Fault.TIME_MISSED.where(misses_time)

    def doubts_beyond(self, largest: float) -> Faults:
        """Those that show that the `error`, or the bias of a slow component, is over this."""
        is_in_time = self._time.share_missed > largest
        is_elsewhere = (self.error > largest) & ~is_in_time
        doubts = Fault.UNRESOLVED.where(is_elsewhere) | Fault.TIME_MISSED.where(is_in_time)
        if self._system.d == 1:
            return doubts
        # This is no part of `error`, or the choice would fall to `MomentLL`, whose long steps get
        # such a component's variance wrong. A spread errs by half as much as its variance.
        is_amplified = self._amplification * self._drift_error / 2 > largest
        return doubts | Fault.AVERAGED.where(is_amplified & (doubts == 0))

    def unresolved(self, largest_gain: float, largest_bend: float) -> Scalar:
        """The mean gain, with 0 for each step that is resolved, and at most 1 for any.

        A resolved step has a small gain, in proportion to h. So a step is unresolved if its gain is
        over the largest, or if a shorter step would keep most of it.
        """
        found = jnp.zeros((), self._system.dtype)
        if not self._scheme.solves_linear(self._system):
            whole, shorter = self._gains
            counts = (whole > largest_gain) | (shorter > whole / 2)
            found = self._mean(jnp.where(counts, jnp.minimum(whole, 1), 0))
        if self._system.has_additive_noise:
            return found
        noise = self._noise
        return jnp.maximum(found, jnp.where(noise.bend > largest_bend, 1, noise.standing))

    @property
    def limits(self) -> Vector:
        """For each component, a correction well beyond any at these states."""
        sizes = jnp.maximum(abs(self._local.move[0]) / 2, 4 * abs(self._local.correction[0]))
        return jnp.where(self._is_used[:, None] & jnp.isfinite(sizes), sizes, 0).max(axis=0)

    @property
    def work(self) -> Scalar:
        """The cost of the dearest of these steps, over that in the scheme's profile."""
        works = self._at_each_state(lambda own, t, x, h: self._scheme.work(own, t, x, h))
        return jnp.where(self._is_used, works, 1).max()

    def _mean(self, values: Array) -> Array:
        """Over the states, which are the first axis. A value that is not finite counts as 0."""
        is_used = self._is_used.reshape(-1, *[1] * (values.ndim - 1)) & jnp.isfinite(values)
        count = jnp.maximum(self._is_used.sum(dtype=values.dtype), 1)
        return jnp.where(is_used, values, 0).sum(axis=0) / count

    def _at_each_state(self, fn: Callable[..., Any], *columns: Any) -> Any:
        """`fn(system, t, x, h, *others)`, in batches that fit in memory."""

        def one(row: tuple[Any, ...]) -> Any:
            return fn(self._system.during(row[0], row[2]), *row)

        most = _NUMBERS_IN_A_BATCH // profile_of(self._scheme, self._system).footprint
        return in_chunks(one, most, (self._t, self._x, self._h, *columns))

    @cached_property
    def _kicks(self) -> tuple[Array, Array]:
        """A draw of Gξ for each state; and a sample of the spread, from another state."""
        draws = np.random.default_rng(0).normal(size=(len(self._x), self._system.m))
        kicks = self._at_each_state(
            lambda own, t, x, _, xi: times_draws(own.scale(t, x), xi), draws.astype(self._x.dtype)
        )
        x = self._seen.x
        gaps = (jnp.roll(x, 1, axis=int(x.shape[1] > 1)) - x).reshape(self._x.shape)
        return kicks, jnp.nan_to_num(gaps, posinf=0, neginf=0)

    @cached_property
    def _local(self) -> _Local:
        """With a first axis for the whole step and any shorter one."""
        scheme, system, seeds = self._scheme, self._system, np.arange(len(self._x), dtype=np.int32)
        kicks, gaps = self._kicks

        def of_length(reaches: Array, share: Scalar) -> tuple[Array, _Local]:
            # A matrix that all paths share is inverted once, for the longest step.
            common: Response | None = None
            if profile_of(scheme, system).shared > system.d:
                common = scheme.missed_response(
                    system, self._t[0], self._x[0], share * self._h.max()
                )

            def one(own: System, t: Scalar, x: Vector, h: Scalar, *row: Array) -> _Local:
                (kick, gap, reach, seed), h = row, share * h
                length = h if common is None else share * self._h.max()
                response, f = common or scheme.missed_response(own, t, x, h), own.drift(t, x)
                # A slow mode moves by its drift and noise, and a fast one across its whole spread.
                move = response(2 * (f + kick * lax.rsqrt(length)), -gap * 0.5**0.5)
                drift = partial(own.drift, t + h)
                correction = response(drift(x + move) - f, move)
                # With a fixed A, both lengths take the same secants, so that a kink counts alike.
                reach = jnp.where(scheme.linearises_each_step | (share == 1), abs(move), reach)
                # A component that only the correction moves must be probed beyond its rounding.
                reach += abs(jnp.nan_to_num(correction)) / 100
                lasting = correction - response(0 * f, correction)
                return _Local(
                    gain(response, drift, x + move / 2, reach, seed), move, correction, lasting
                )

            found = self._at_each_state(one, kicks, gaps, reaches, seeds)
            return abs(found.move), found

        shares = jnp.array(self._shares, system.dtype)
        return lax.scan(of_length, jnp.zeros_like(self._x), shares)[1]

    @property
    def _gains(self) -> Array:
        # A probe that leaves the drift's domain shows a step as long as the way to its edge.
        return jnp.minimum(jnp.nan_to_num(self._local.gain.size, nan=1), 1e6)

    @cached_property
    def _drift_error(self) -> Scalar:
        # A run is at an instant for only one step, so that may not outweigh all the rest.
        is_brief = np.arange(len(self._x)) < self._instants * self._seen.x.shape[1]
        whole, shorter = (
            jnp.where(is_brief, jnp.minimum(g, 1), g) for g in self._gains[np.array([0, -1])]
        )
        # Each step swells an oscillation by about 2g⁴, and there are 1/2g steps in a radian.
        turns = jnp.minimum(self._local.gain.turns[0], 2 * whole * self._grid.span / self._h)
        errors = whole**2 + turns * whole**3
        if self._scheme.samples_fast_noise:
            # In a fast mode, a wrong rate gives a wrong variance.
            errors += jnp.maximum(_SHORTER * shorter - whole, 0) / (_SHORTER - 1) / 4
        return self._scheme.error_constant * self._mean(errors)

    @cached_property
    def _spreads(self) -> Vector:
        """The standard deviation of each component over the paths. Infinite if it is at rest."""
        x = self._seen.x
        variances = self._mean(((x - x.mean(axis=1, keepdims=True)) ** 2).reshape(self._x.shape))
        # With faint noise, an error is judged against how far the paths have moved.
        variances += self._mean((self._x - self._x[:1]) ** 2) / 400
        rounding = jnp.finfo(x.dtype).eps * self._mean(self._x**2)
        return jnp.where(variances > rounding, jnp.sqrt(variances), jnp.inf)

    @property
    def _amplification(self) -> Scalar:
        x, rows = self._seen.x, np.arange(len(self._seen.x))[:, None]

        def at_probes(own: System, t: Scalar, _: Vector, __: Scalar, probes: Array) -> Array:
            return jax.vmap(partial(own.drift, t))(probes)

        def drifts(states: Array) -> Array:
            probes = states.reshape(-1, *self._x.shape).swapaxes(0, 1)
            return self._at_each_state(at_probes, probes).swapaxes(0, 1).reshape(states.shape)

        is_used = self._is_used.reshape(x.shape[:2]) & (rows >= self._instants)
        return amplification(drifts, x, is_used, self._spreads, self._grid.span)

    @property
    def _excess_variance(self) -> Vector:
        """The share of its variance that a slow component gains from samples of fast noise.

        A correction's variance falls as h³ if the noise is resolved, and only as h² if it is not.
        """
        (whole, shorter), lasting = self._local.correction, self._local.lasting[0]
        variance, kept = self._mean(whole**2), abs(self._mean(whole * lasting))
        excess = jnp.minimum(_SHORTER**2 * shorter**2, whole**2) - whole**2 / _SHORTER
        unresolved = self._mean(jnp.maximum(excess, 0))
        steps = self._grid.steps * self._substeps
        memory = jnp.clip(variance / jnp.maximum(2 * (variance - kept), 0), 1, steps)
        return jnp.where(unresolved > 0, unresolved * memory / self._spreads**2, 0)

    @cached_property
    def _noise(self) -> NoiseError:
        return noise_error(self._mean(self._at_each_state(partial(noise_squares, self._scheme))))

    @cached_property
    def _rate_error(self) -> Scalar:
        """The squared relative change in the rates over half a step, where jumps are likely."""
        if not self._system.sde.has_state_rates:
            return jnp.zeros((), self._system.dtype)
        scores = np.append(0, ndtri(scattered(_PROBES_OF_A_RATE))).astype(self._system.dtype)

        def sizes(own: System, t: Scalar, x: Vector, h: Scalar, kick: Vector) -> Array:
            response = self._scheme.missed_response(own, t, x, h)
            by_drift, by_noise = (response(each, 0 * x) for each in (own.drift(t, x), kick))
            probes = (x + by_drift)[None] + scores[:, None] * (by_noise * jnp.sqrt(2 / h))[None]
            before, after = own.rates(t, x)[None], jax.vmap(partial(own.rates, t + h / 2))(probes)
            change, total = abs(after - before).sum(axis=1), (after + before).sum(axis=1)
            errors = jnp.where(total > 0, change**2 * jnp.minimum(1 / total, h), 0)
            # The changes that noise makes mostly cancel.
            return jnp.stack([errors[0] + errors[1:].mean() / 8, total.mean()])

        error, total = self._mean(self._at_each_state(sizes, self._kicks[0]))
        return error / jnp.where(total > 0, total, 1)

    @cached_property
    def _time(self) -> TimeSurvey:
        return survey_grid(self._system, self._grid, self._x, 1 / self._substeps[None])
