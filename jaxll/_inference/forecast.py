"""The law of the future, from the filter's last estimate.

A linear Gaussian model carries that estimate on exactly. Any other is simulated, on a fixed stream.
Either goes along steps of its own, and each time that is asked for branches off them. So no
forecast depends on which others are asked for.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy.special import ndtr

from jaxll._accuracy.indicator import Indicator
from jaxll._accuracy.time_error import FAINT_IN_A_FIT, scattered, survey
from jaxll._base.faults import Fault, Faults, first_fault
from jaxll._base.tracers import PyTree, without_derivatives
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.loop import checkpoints_for, repeat
from jaxll._data.impulse_times import aligned_in_a_program
from jaxll._data.signals import Window, next_time, row_at
from jaxll._data.table import Table
from jaxll._inference.gaussian.kalman import GaussianState
from jaxll._inference.gaussian.transitions import with_impulses
from jaxll._inference.model import Model
from jaxll._inference.statespace import StateSpace
from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.factor import psd_factor
from jaxll._model.layout import times_draws
from jaxll._model.observation import Observation
from jaxll._model.system import System
from jaxll._paths.advance import StepDraws, Stepper
from jaxll._paths.arrangement import arrangement_for
from jaxll._paths.functionals.tracking import Tracker
from jaxll._paths.grid.grid import Times, make_grid
from jaxll._paths.snapshots import Snapshots
from jaxll._paths.state import PathState
from jaxll._random.bits import INITIAL_STATE, Streams
from jaxll._random.chunk import Chunk
from jaxll._random.noise import Gaussian, with_signs
from jaxll._random.resampling import systematic
from jaxll._schemes.noise.columns import correlated
from jaxll._schemes.profiles import profile_of

SCORES = np.linspace(-3.1, 3.1, 63)
"""The normal scores at which a forecast keeps its quantiles."""

_ROOT = Streams(np.uint32(0x666F), np.uint32(0x7265))  # type: ignore[arg-type]
_STEPS_IN_A_GAP, _EXACT_STEPS_IN_A_GAP = 4, 16
# Beyond this many steps, those of a model that does not vary in time grow with the horizon.
_EVEN_STEPS = 1024
_MOST_PATHS, _FEWEST_PATHS, _PATHS_IN_ALL, _MOST_IF_LARGE = 2**14, 2**10, 2**19, 2**11
_EXAMINED_PATHS, _SURVEYED_TIMES = 64, 1024


class Law(NamedTuple):
    """In the user's coordinates, as flat vectors."""

    mean: Array
    covariance: Array
    quantiles: Array
    """A row for each of `SCORES`."""


class Particles(NamedTuple):
    """In the system's coordinates."""

    x: Array
    weights: Array

    @property
    def mean(self) -> Vector:
        return self.weights @ self.x


class Outlook(NamedTuple):
    state: Law
    measurement: Law | None
    faults: Array


class _Progress(NamedTuple):
    t: Scalar
    taken: Array
    main: Any
    """The estimate, or the paths, at time t."""
    branch: Any
    """The same at the time asked for."""


@compiled
def forecasts(
    args: PyTree,
    model: Model,
    table: Table,
    last: GaussianState | Particles,
    now: Array,
    ts: Array,
    gap: Scalar,
) -> tuple[Outlook, int | None]:
    """For each series and time, from its `last` estimate at time `now`; and the paths simulated.

    `gap` is a typical one between the observations.
    """
    space, count = StateSpace(model, table, args), len(now)
    paths = None
    if isinstance(last, Particles) or not space.is_linear:
        most = (
            _MOST_PATHS
            if profile_of(model.scheme, space.system).prefers_scalars
            else _MOST_IF_LARGE
        )
        paths = min(max(_PATHS_IN_ALL // count, _FEWEST_PATHS), most)

    def one_series(inputs: tuple[Array, Any, Scalar]) -> Outlook:
        series, estimate, start = inputs
        carrier = _Exact(space, series) if paths is None else _Simulated(space, series, paths)
        return _along(carrier, estimate, start, ts, lax.stop_gradient(gap) / model.substeps)

    return lax.map(one_series, (jnp.arange(count, dtype=jnp.int32), last, now)), paths


def _along(
    carrier: "_Exact | _Simulated", estimate: Any, start: Scalar, ts: Array, gap: Scalar
) -> Outlook:
    system, least = carrier.system, carrier.least_step(gap)
    signals, growth = system.inputs, system.is_steady / _EVEN_STEPS

    def steps_until(t: Scalar) -> Array:
        """No fewer than it takes from the start."""
        even = (t - start) / least
        if growth:
            even = jnp.minimum(even, _EVEN_STEPS) + jnp.log(
                jnp.maximum(even * growth, 1)
            ) / np.log1p(growth)
        return lax.stop_gradient(even).astype(jnp.int32) + sum(row_at(each, t) for each in signals)

    def following(t: Scalar) -> Scalar:
        own = t + jnp.maximum(least, growth * (t - start))
        return jnp.stack([own, *(next_time(each, t) for each in signals)]).min()

    def to_target(progress: _Progress, target: Scalar) -> tuple[_Progress, Outlook]:
        for each in system.impulses:
            target = aligned_in_a_program(target, each, gap)

        def advance(_: Array, progress: _Progress) -> _Progress:
            t, taken, main, _ = progress
            stop = following(t)
            branch = carrier.stepped(main, taken, t, jnp.minimum(stop, target) - t)
            later = jax.tree.map(
                partial(jnp.where, stop < target), (stop, taken + 1, branch), (t, taken, main)
            )
            return _Progress._make((*later, branch))

        count = steps_until(target) - steps_until(progress.t) + 3 + len(signals)
        progress = repeat(advance, count, progress, checkpoints_for(_EVEN_STEPS))
        outlook = carrier.outlook(progress, target)
        # In float32, a step may be too short to move a late time.
        is_short = following(progress.t) < target
        return progress, outlook._replace(
            faults=outlook.faults | Fault.TIMES.where(is_short) | missed
        )

    first = carrier.begin(estimate)
    missed = _missed_time(system, estimate.mean, start, ts[-1], least)
    return lax.scan(to_target, _Progress(start, jnp.int32(0), first, first), ts)[1]


def _missed_time(system: System, x: Vector, start: Scalar, end: Scalar, h: Scalar) -> Faults:
    system = system.between_stops
    if system.steps_follow_time:
        return 0
    offsets = (end - start) * scattered(_SURVEYED_TIMES).astype(x.dtype)
    begin, states = start + h * jnp.floor(offsets / h)[None], jnp.tile(x, (len(offsets), 1))
    width = h + 0 * begin
    if system.sde.stops is not None:
        before, after = (each[None] for each in jax.vmap(system.sde.stops.around)(start + offsets))
        begin, last = jnp.maximum(begin, before), jnp.minimum(begin + h, after)
        width = last - begin
    found = survey(lambda _: system, offsets, states, start + offsets, begin, width, end - start)
    return Fault.TIME_MISSED.where(found.is_far_too_long(FAINT_IN_A_FIT))


class _Exact:
    def __init__(self, space: StateSpace, series: Array) -> None:
        self._space, self.system = space, space.system_of(series)

    def least_step(self, gap: Scalar) -> Scalar:
        return jnp.full_like(gap, jnp.inf) if self.system.is_steady else gap / _EXACT_STEPS_IN_A_GAP

    def begin(self, estimate: GaussianState) -> tuple[GaussianState, Array]:
        return estimate, jnp.int32(0)

    def stepped(self, main: tuple[GaussianState, Array], taken: Array, t: Scalar, h: Scalar) -> Any:
        estimate, faults = main
        between = partial(self._space.model.scheme.law, self.system.during(t, h))
        law = with_impulses(between, self.system, t, estimate.mean, h)
        return estimate.advanced(estimate.mean + law.shift, law), first_fault(faults, law.faults)

    def outlook(self, progress: _Progress, t: Scalar) -> Outlook:
        estimate, faults = progress.branch
        measured = self._space.predicted_measurement(self.system, t, estimate)
        faults = first_fault(faults, Fault.STATE.where(~jnp.isfinite(estimate.pack()).all()))
        return Outlook(_gaussian(estimate), _gaussian(measured), faults)


def _gaussian(estimate: GaussianState) -> Law:
    std = estimate.std
    return Law(*estimate, estimate.mean[None] + SCORES[:, None].astype(std.dtype) * std[None])


class _Simulated:
    def __init__(self, space: StateSpace, series: Array, paths: int) -> None:
        self._space = space
        self.system = space.system_of(series)
        self._chunk = Chunk(_ROOT, jnp.int32(0), paths, jnp.int32(paths))
        self._streams = self._chunk.streams()
        self._arrangement = arrangement_for(profile_of(space.model.scheme, self.system))

    def least_step(self, gap: Scalar) -> Scalar:
        return gap / _STEPS_IN_A_GAP

    def _normals(self, purpose: int, width: int) -> Array:
        source = Gaussian().from_streams(
            self._streams.child(purpose, INITIAL_STATE), width, self.system.dtype
        )
        draws = source.draws_at(jnp.int32(0))(slice(None)).T
        # Exact first moments, so that a short forecast is as good as the filter.
        return (draws - draws.mean(axis=0)[None]) / draws.std(axis=0)[None]

    def begin(self, estimate: GaussianState | Particles) -> PathState:
        system, t = self.system, self._space.table.ts[0]
        scheme = self._space.model.scheme.about(system, t, estimate.mean)
        self._stepper = Stepper(system, scheme, Tracker(system))
        source = Gaussian().source(self._chunk, scheme.draws(system), system.dtype, None)
        self._source = with_signs(
            source, scheme.draws(system), self._chunk, scheme.signs(system), system.dtype
        )
        if isinstance(estimate, Particles):
            x = estimate.x[systematic(estimate.weights, 0.5, len(self._streams.low))]
        else:
            spread = partial(correlated, psd_factor(estimate.covariance), system.bounds)
            changes = jax.vmap(partial(spread, estimate.mean))(self._normals(0, system.d))
            changes = jax.vmap(partial(system.constrained, t, estimate.mean))(changes)[0]
            x = estimate.mean[None] + changes
        begin = partial(self._stepper.begin, t, has_clock=bool(system.sde.jumps))
        return self._arrangement.arranged(jax.vmap(begin)(x, self._streams))

    def stepped(self, main: PathState, taken: Array, t: Scalar, h: Scalar) -> PathState:
        xi = self._arrangement.drawn(self._source.draws_at(taken), self._stepper.width)
        window = Window.of_step(t, h) if self.system.kicks else None
        draws = StepDraws(xi, self._streams, taken, window)
        return self._arrangement.advanced(self._stepper, main, t, h, draws)

    def outlook(self, progress: _Progress, t: Scalar) -> Outlook:
        system, sensor = self.system, self._space.sensor
        x, faults, *_ = self._arrangement.plain(progress.branch)
        faults = first_fault(faults, jax.vmap(partial(system.faults_on_arrival, t))(x))
        state = _sampled(jax.vmap(system.outward)(x))
        measurement = state if self._space.is_exact else None
        if isinstance(self._space.model.observation, Observation):
            scales = jax.vmap(partial(sensor.noise, system, t))(x)
            errors = jax.vmap(times_draws)(scales, self._normals(1, scales.shape[-1]))
            measurement = _sampled(jax.vmap(partial(sensor.measure, system, t))(x) + errors)
        times = (jnp.full((1, _EXAMINED_PATHS), each) for each in (t, t - progress.t))
        last = without_derivatives(Snapshots(*times, x[None, :_EXAMINED_PATHS]))  # type: ignore[call-arg]
        grid = make_grid(Times(progress.t, t, 1), system.dtype)
        is_long = Indicator(self._stepper.scheme, system, grid, last).is_far_too_long
        faults = lax.reduce(faults, np.int32(0), lax.bitwise_or, (0,))
        return Outlook(state, measurement, faults | Fault.UNRESOLVED.where(is_long))


def _sampled(values: Array) -> Law:
    return weighted_law(values, jnp.full(len(values), 1 / len(values), values.dtype))


def weighted_law(values: Array, weights: Array) -> Law:
    def quantiles(column: Array) -> Array:
        ordered, shares = lax.sort_key_val(column, weights)
        return ordered[jnp.searchsorted(jnp.cumsum(shares)[:-1], ndtr(SCORES).astype(shares.dtype))]

    mean = weights @ values
    deviations = values - mean[None]
    covariance = deviations.T @ (weights[:, None] * deviations)
    return Law(mean, covariance, jax.vmap(quantiles, 1, 1)(values))
