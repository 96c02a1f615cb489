"""New data from a fitted model.

A replicate goes down the table's rows, and starts afresh at each series. Replicates run side by
side, so they share each step's times, and whatever else does not depend on their draws.
"""

from functools import partial
from math import ceil, sqrt
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._accuracy.indicator import Indicator
from jaxll._accuracy.pilot import LARGEST_ERROR, TOLERANCE
from jaxll._accuracy.time_error import scattered
from jaxll._base.faults import FAILING, Fault, explain
from jaxll._base.memory import check_fits
from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import as_count
from jaxll._base.warnings import warn
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort, is_outside_any_trace
from jaxll._compiler.cpu.unroll import unrolled
from jaxll._compiler.surroundings import entry_point
from jaxll._data.covariates import with_covariates
from jaxll._data.signals import Window
from jaxll._data.table import Table
from jaxll._inference.design import as_given, redesigned
from jaxll._inference.fitting.objective import Objective
from jaxll._inference.fitting.parameters import Template
from jaxll._inference.gaussian.kalman import GaussianState
from jaxll._inference.model import DEFAULT_SCHEME, SIMULATED_SUBSTEPS, Model
from jaxll._inference.problem import FittingProblem
from jaxll._inference.statespace import StateSpace, linearised
from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.factor import psd_factor
from jaxll._model.emission import Emission
from jaxll._model.layout import times_draws
from jaxll._model.observation import read_prior
from jaxll._model.system import System
from jaxll._paths.advance import StepDraws, Stepper
from jaxll._paths.functionals.tracking import Tracker
from jaxll._paths.grid.grid import Times, make_grid
from jaxll._paths.snapshots import Snapshots
from jaxll._paths.state import PathState
from jaxll._random.bits import INITIAL_STATE, Streams, as_key, seed_of
from jaxll._random.normal import normals
from jaxll._schemes.noise.columns import correlated
from jaxll._schemes.profiles import profile_of

if TYPE_CHECKING:
    from jaxll._inference.report import Fit

_START, _ERRORS, _EFFECTS = range(3)
_MOST_IN_A_CHUNK, _NUMBERS_IN_A_CHUNK = 32, 2**22
_PILOT_SEED = np.array([0x7265, 0x706C], np.uint32)
_PILOT_SERIES, _EXAMINED_PATHS, _EXAMINED_ROWS = 64, 8, 32
# Shorter steps may not save a path that fails, so that alone asks for fewer.
_MOST_SUBSTEPS, _MOST_AFTER_FAILURES = 1024, 64


def objective_of(result: "Fit", job: str) -> Objective:
    """The fit's model and data, if new readings can come from them."""
    if (objective := result._objective) is None:
        raise ValueError(
            "This `Fit` was pickled or copied, which keeps neither its model nor its data. Call "
            f"`fit` again with `args=result.args`, which is quick, and {job} that."
        )
    if isinstance(objective.problem.model.observation, Emission):
        raise ValueError(
            "An `Emission` gives the density of a reading, but neither its mean nor a way to draw "
            "one. Call `jaxll.simulate` with `args=result.args`, and draw readings from its paths."
        )
    return objective


@entry_point
def simulate_fit(
    result: "Fit",
    key: Any,
    replicates: int | None = None,
    *,
    ts: Any = None,
    ys: Any = None,
    series: Any = None,
    covariates: Any = None,
    substeps: int | None = None,
) -> Any:
    """What `Fit.simulate` does."""
    objective = objective_of(result, "simulate from")
    if not is_outside_any_trace() or is_traced(key):
        raise TypeError(
            "`Fit.simulate` cannot be traced. For many sets of data, give `replicates`."
        )
    count = 1 if replicates is None else as_count("replicates", replicates)
    problem = objective.problem
    if ts is not None:
        problem = redesigned(problem, ts, ys, series, covariates)
    elif any(each is not None for each in (ys, series, covariates)):
        raise TypeError(
            "`ys`, `series` and `covariates` belong to a new design. Give its `ts` too."
        )
    values = replicated(result, problem, key, count, substeps)
    return as_given(problem.data, values[0] if replicates is None else values, reading_of(result))


def reading_of(result: "Fit") -> PyTree:
    """Zeros, in the form of what the model measures at one time."""
    objective = objective_of(result, "plot")
    with objective.problem.precision():
        return _Study(objective, result._values, objective.problem).form.reading


@entry_point
def readings_as_fitted(result: "Fit") -> np.ndarray:
    """The rows of all the series, with each censored value at its limit."""
    objective = objective_of(result, "plot")
    problem, ys = objective.problem, objective.problem.table.ys
    if problem.has_limits:
        with problem.precision():
            values = objective.typical_values(result._values)
            censored = _censored(None, problem.model, problem.table, objective.template, values)
            ys = np.where(np.isnan(ys), np.nan, censored)
    return np.asarray(ys)[problem.tabulation.places]


@entry_point
def replicated(
    result: "Fit", problem: FittingProblem, key: Any, count: int, substeps: int | None = None
) -> np.ndarray:
    """With axes for the replicate, the rows of all the series and a flat reading."""
    seed, places = np.asarray(seed_of(as_key(key))), problem.tabulation.places
    is_missing = np.isnan(problem.table.ys[places])
    needed = 3 * 8 * count * is_missing.size
    check_fits(f"{count:,} replicates", needed, "Ask for fewer, in several calls with other keys.")
    with problem.precision():
        study = _Study(objective_of(result, "simulate from"), result._values, problem)
        substeps = study.substeps(None if substeps is None else as_count("substeps", substeps))
        values, faults, failed = np.empty((count, *is_missing.shape)), 0, 0
        for first in range(0, count, study.width):
            rows = study.run(seed, first, substeps)
            values[first : first + study.width] = np.where(
                is_missing, np.nan, rows.ys[: count - first, places]
            )
            found = rows.faults[: count - first, : problem.tabulation.count]
            faults |= int(np.bitwise_or.reduce(found, None))
            failed += int((found & FAILING).any(axis=1).sum())
    if failed:
        cause = explain(faults & FAILING, "substeps", DEFAULT_SCHEME)
        warn(f"In {failed:,} of {count:,} replicates, a series is NaN from some time on: {cause}.")
    elif faults:
        warn(f"The simulated data may be wrong: {explain(faults, 'substeps')}.")
    return values


class _Form(eqx.Module):
    is_exact: bool = eqx.field(static=True)
    """Whether one step takes a path across any gap with no error."""
    size: int = eqx.field(static=True)
    footprint: int = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def reading(self) -> PyTree:
        return jax.tree.unflatten(self.structure, map(np.zeros, self.shapes))


class _Rows(NamedTuple):
    """With axes for the replicate and the row. States are in the system's coordinates."""

    ys: Any
    faults: Any
    x: Any
    within: Any
    """The state where the substep of `_probed` begins."""


class _Study:
    """The fitted model on a design. It must be used inside the problem's `precision()`."""

    def __init__(self, objective: Objective, values: np.ndarray, problem: FittingProblem) -> None:
        self._objective, self._values, self._problem = objective, values, problem
        self._typical, table = objective.typical_values(values), problem.table
        self._inputs = None, problem.model, jax.device_put(table), objective.template
        self.form: _Form = _form_of.static_result(*self._inputs, self._typical)
        numbers = len(table.ts) * (table.ys.shape[1] + 3 * self.form.size) + self.form.footprint
        if objective.effect_count:
            numbers += len(table.ts) * len(self._typical)
        self.width = min(max(_NUMBERS_IN_A_CHUNK // numbers, 1), _MOST_IN_A_CHUNK)

    def _parameters(self, seed: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """For each replicate and series, or else one vector for all."""
        if not (effects := self._objective.effect_count):
            return self._typical
        count = len(self._problem.data.series)
        draws = np.asarray(_effects(seed, numbers, count, effects), float)
        drawn = np.asarray(self._objective.drawn_values(self._values, draws))
        # A table has room for more series than it holds, so that one more compiles nothing.
        return np.pad(drawn, ((0, 0), (0, 2 ** (count - 1).bit_length() - count), (0, 0)), "edge")

    def run(
        self, seed: np.ndarray, first: int, substeps: Any, anchors: np.ndarray | None = None
    ) -> _Rows:
        """With `anchors`, each row is reached from its own, with no noise and no jumps."""
        numbers, rows = first + np.arange(self.width, dtype=np.uint32), len(self._problem.table.ts)
        is_quiet = np.bool_(anchors is not None)
        anchors = np.zeros((self.width, rows, self.form.size)) if anchors is None else anchors
        counts = np.broadcast_to(substeps, rows).astype(np.int32)
        parameters = self._parameters(seed, numbers)
        return jax.device_get(
            _replicates(*self._inputs, parameters, seed, numbers, counts, anchors, is_quiet)
        )

    def substeps(self, given: int | None) -> int:
        """The steps in each gap, from a pilot run on a fixed key. Warn if they are too few."""
        if self.form.is_exact:
            return given or 1
        substeps = given or max(self._problem.model.substeps, SIMULATED_SUBSTEPS)
        while True:
            error, has_failed = self._error(substeps)
            wanted = ceil(substeps * min(1.1 * sqrt(error / TOLERANCE), 4))
            if has_failed and substeps < _MOST_AFTER_FAILURES:
                wanted = 4 * substeps
            elif error <= TOLERANCE:
                return substeps
            if given or substeps >= _MOST_SUBSTEPS:
                break
            substeps = min(wanted, _MOST_SUBSTEPS)
        if error > LARGEST_ERROR:
            warn(
                f"The simulated data may be wrong: {substeps:,} steps between two rows are too few "
                "for the drift, the noise or the jumps. Raise `substeps`, or give a switched "
                "signal as an `Input`."
            )
        return substeps

    def _error(self, substeps: int) -> tuple[float, bool]:
        """Roughly the bias of such steps, in standard deviations; and whether any path failed."""
        table, total = self._problem.table, len(self._problem.data.series)
        chosen = np.unique((total * scattered(min(total, _PILOT_SERIES))).astype(int))
        is_run = np.isin(table.series, chosen) & ~table.is_first
        if not (is_used := is_run & (table.gaps > 0)).any():
            return 0.0, False
        run = partial(self.run, _PILOT_SEED, 0)
        pilot = run(substeps * is_run)
        # The indicator sees only a few states, and may miss what happens just after a dose. An odd
        # count shares no aliasing with an even one.
        anchors = np.roll(pilot.x, 1, axis=1)
        coarse, fine = (
            run(k * is_run, anchors).x[:, is_used] for k in (substeps, 2 * substeps + 1)
        )
        error = max(
            _change(coarse, fine, pilot.x[:, is_used]),
            self._indicated(pilot, substeps, np.flatnonzero(is_used)),
        )
        return error, bool((pilot.faults[:, is_used] & FAILING).any())

    def _indicated(self, pilot: _Rows, substeps: int, used: np.ndarray) -> float:
        """The indicator on a few paths, at rows of which half are picked by the time they span."""
        table, picks = self._problem.table, scattered(_EXAMINED_ROWS // 2)
        labels = np.unique(table.series[used])
        series = labels[(len(labels) * scattered(_EXAMINED_PATHS)).astype(int)]
        owns = [used[table.series[used] == each] for each in series]
        longest, paths = 2 ** max(map(len, owns)).bit_length(), np.arange(len(owns)) % self.width

        def examined(own: np.ndarray, shift: float) -> np.ndarray:
            shares, elapsed = (picks + shift) % 1, np.cumsum(table.gaps[own])
            by_time = np.searchsorted(elapsed, shares * elapsed[-1])
            return own[np.sort(np.append(by_time, (shares * len(own)).astype(int)))]

        rows = np.stack(list(map(examined, owns, scattered(len(owns)) / len(picks))))
        gaps = table.gaps[rows]
        ends = table.starts[rows] + gaps * (_probed(rows, substeps) + 1) / substeps
        seen = Snapshots(
            *(each[:, :, None] for each in (ends, gaps, pilot.within[paths[:, None], rows]))
        )
        grids = [np.append(table.starts[own[0]], table.ts[own]) for own in owns]
        ts = np.stack([np.pad(each, (0, longest - len(each)), "edge") for each in grids])
        parameters = self._parameters(_PILOT_SEED, np.arange(self.width, dtype=np.uint32))
        if parameters.ndim > 1:
            parameters = parameters[paths, series]
        parameters = np.broadcast_to(parameters, (len(series), parameters.shape[-1]))
        errors = _indicator(*self._inputs, parameters, series, ts, seen, np.int32(substeps))
        return float(np.mean(np.nan_to_num(np.asarray(errors), posinf=1e6)))


def _change(coarse: np.ndarray, fine: np.ndarray, states: np.ndarray) -> float:
    """The largest of any row, over the spread of the replicates or a tenth of the state's size."""
    states = np.ma.masked_invalid(states)
    moves = states.std(axis=(0, 1))
    scales = states.std(axis=0) + np.minimum(abs(states).mean(axis=0), moves) / 10 + moves / 1000
    scales += 1e-9 * abs(states).mean(axis=0)
    with np.errstate(invalid="ignore", over="ignore"):
        changes = np.ma.masked_invalid(abs(coarse - fine)).mean(axis=0) / scales
    return 4 / 3 * float(np.ma.filled(changes, 0).max())


def _probed(row: Any, substeps: Any) -> Any:
    """A substep of each row, more often an early one, where a dose or a switch is still felt."""
    return ((row * 0.6180339887 % 1) ** 2 * substeps).astype(np.int32)


def _draws(stream: Streams, counter: Any, width: int) -> Array:
    return normals(jax.tree.map(jnp.atleast_1d, stream), counter, width)[:, 0]


@partial(jax.jit, static_argnums=(2, 3))
def _effects(seed: Array, numbers: Array, series: int, count: int) -> Array:
    def one(number: Array, series: Array) -> Array:
        return _draws(Streams(*seed).child(number, series).child(_EFFECTS, INITIAL_STATE), 0, count)

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(numbers, jnp.arange(series))


@compiled
def _form_of(_: None, model: Model, table: Table, template: Template, values: Array) -> _Form:
    space = StateSpace(model, table, template.filled(values))
    system, layout = space.system.between_stops, space.sensor.layout
    return _Form(
        system.has_gaussian_transitions and system.steps_follow_time and not system.sde.jumps,
        system.d,
        profile_of(DEFAULT_SCHEME, system).footprint,
        jax.tree.structure(layout.unflatten(jnp.zeros(layout.size, layout.dtype))),
        tuple(layout.shapes),
    )


@compiled
def _censored(_: None, model: Model, table: Table, template: Template, values: Array) -> Array:
    return StateSpace(model, table, template.filled(values)).ys


def _system_of(space: StateSpace, template: Template, values: Array, series: Array) -> System:
    args = with_covariates(template.filled(values), space.table.covariates, series)
    return space.system.given(args)


def _first_state(
    space: StateSpace, system: System, t: Scalar, y: Vector, stream: Streams
) -> Vector:
    """The first row of exact data, or else a draw from the prior."""
    if space.model.observation is None:
        return system.inward(y)
    mean, covariance = read_prior(space.model.observation.prior, system.args, system.dtype)
    prior = linearised(
        system.inward, GaussianState(system.layout.flatten("prior", mean), covariance)
    )
    xi = _draws(stream.child(_START, INITIAL_STATE), 0, system.d).astype(system.dtype)
    change = correlated(psd_factor(prior.covariance), system.bounds, prior.mean, xi)
    return prior.mean + system.constrained(t, prior.mean, change)[0]


def _reading(space: StateSpace, system: System, t: Scalar, x: Vector, draws: Any) -> Vector:
    if space.is_exact:
        return system.outward(x)
    scale = space.sensor.noise(system, t, x)
    errors = times_draws(scale, draws(scale.shape[-1]).astype(x.dtype))
    y, limits = space.sensor.measure(system, t, x) + errors, space.sensor.limits(system, t)
    return y if limits is None else jnp.clip(y, *limits)


def _replicates_of(
    _: None,
    model: Model,
    table: Table,
    template: Template,
    parameters: Array,
    seed: Array,
    numbers: Array,
    substeps: Array,
    anchors: Array,
    is_quiet: Array,
) -> _Rows:
    is_random = parameters.ndim > 1
    space = StateSpace(model, table, template.filled(parameters[0, 0] if is_random else parameters))
    scheme, rows = DEFAULT_SCHEME, jnp.arange(len(table.ts), dtype=jnp.int32)
    noises, is_small = scheme.draws(space.system), profile_of(scheme, space.system).prefers_scalars
    # Draws are numbered within a series, so that it does not depend on the others.
    places = rows - lax.cummax(jnp.where(table.is_first, rows, 0))
    # Until a series of exact data has begun, a row that is inside the model's domain stands in.
    example = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(table.example)])
    firsts = jnp.where(space.present, table.ys, example[None])

    def replicate(number: Array, parameters: Array, anchors: Array) -> _Rows:
        def at_row(state: PathState | None, inputs: tuple[Array, ...]) -> tuple[PathState, _Rows]:
            row, place, series, start, gap, t, y, is_start, count, anchor = inputs
            values = parameters[series] if is_random else parameters
            system, stream = (
                _system_of(space, template, values, series),
                Streams(*seed).child(number, series),
            )
            stepper, h = Stepper(system, scheme, Tracker(system)), gap / jnp.maximum(count, 1)

            def begun(x: Vector) -> PathState:
                return stepper.begin(t, x, stream, bool(system.sde.jumps))

            def advanced(state: PathState, t: Scalar, draws: StepDraws) -> PathState:
                return stepper.advance(state, t, h, draws)[0]

            def step(k: Array, carry: tuple[PathState, Vector]) -> tuple[PathState, Vector]:
                state, within = carry
                xi = _draws(stream, place * count + k, stepper.width).astype(h.dtype)
                xi = jnp.append(xi[:noises] * ~is_quiet, jnp.where(xi[noises:] > 0, 1, -1))
                window = system.kicks and Window.of_step(start, jnp.where(k == 0, gap, 0))
                draws = StepDraws(xi, stream, place * count + k, window)
                later = (unrolled(advanced) if is_small else advanced)(state, start + k * h, draws)
                return later, jnp.where(k == _probed(row, count), state.x, within)

            def carried() -> tuple[PathState, Vector]:
                assert state is not None
                clock = state.clock and state.clock._replace(due=jnp.full_like(h, jnp.inf))
                quiet = state._replace(x=anchor, faults=jnp.int32(0), clock=clock)
                first = jax.tree.map(partial(jnp.where, is_quiet), quiet, state)
                return lax.fori_loop(jnp.int32(0), count * (gap > 0), step, (first, first.x))

            def restarted() -> tuple[PathState, Vector]:
                return begun(x := _first_state(space, system, t, y, stream)), x

            later, within = restarted() if state is None else lax.cond(is_start, restarted, carried)
            later = later.marked(system.faults_on_arrival(t, later.x))
            errors = partial(_draws, stream.child(_ERRORS, INITIAL_STATE), place)
            y = _reading(space, system, t, later.x, errors)
            later = later.marked(Fault.STATE.where(jnp.isnan(y).any()))
            is_sound = later.faults & FAILING == 0
            y, x, within = (jnp.where(is_sound, each, jnp.nan) for each in (y, later.x, within))
            return later, _Rows(y, later.faults, x, within)

        columns = rows, places, table.series, table.starts, table.gaps, table.ts, firsts
        columns += space.is_start, substeps, anchors
        shapes = jax.eval_shape(lambda: at_row(None, jax.tree.map(lambda c: c[0], columns))[0])
        return lax.scan(at_row, jax.tree.map(jnp.zeros_like, shapes), columns)[1]

    return jax.vmap(replicate, (0, 0 if is_random else None, 0))(numbers, parameters, anchors)


def _indicator_of(
    _: None,
    model: Model,
    table: Table,
    template: Template,
    parameters: Array,
    series: Array,
    ts: Array,
    seen: Snapshots,
    substeps: Array,
) -> Array:
    space = StateSpace(model, table, template.filled(parameters[0]))

    def of_a_path(inputs: tuple[Array, Array, Array, Snapshots]) -> Scalar:
        values, series, ts, seen = inputs
        system = _system_of(space, template, values, series)
        grid = make_grid(Times(0, None, None, ts), system.dtype)
        error = Indicator(DEFAULT_SCHEME, system, grid, seen, substeps, compares=False).error
        if not system.sde.jumps:
            return error
        rows = seen.t[:, 0], seen.x[:, 0], seen.h[:, 0] / substeps
        return jnp.maximum(error, jnp.nanmean(jax.vmap(partial(_error_of_jumps, system))(*rows)))

    return lax.map(of_a_path, (parameters, series, ts, seen))


def _error_of_jumps(system: System, end: Scalar, x: Vector, h: Scalar) -> Scalar:
    """Jumps are moved to a step's ends, at the rates of its quarters: a trapezoid's error."""
    system = system.during(end - h, h)
    A = system.jacobian(end - h / 2, x)
    times = end - h * scattered(8).astype(h.dtype)
    rates = jax.vmap(lambda t: system.rates(t, x).sum())(times)
    variation = jnp.where(rates.max() > 0, rates.var() / (rates**2).mean(), 0)
    pull = abs(A * A.T).sum(axis=1).max() * h**2 / 3
    return jnp.where(rates.max() > 0, pull + (rates.mean() * h) ** 2 / 12 + variation, 0)


_replicates, _indicator = (
    compiled(_replicates_of, Effort.LESS),
    compiled(_indicator_of, Effort.LEAST),
)
