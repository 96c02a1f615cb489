"""`filter_states`: the filter, its smoother and its forecasts, for each series."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxll._base.faults import FAILING, explain, nan_if
from jaxll._base.tracers import PyTree, is_traced, numpy_for
from jaxll._base.warnings import warn
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import is_outside_any_trace
from jaxll._compiler.surroundings import entry_point
from jaxll._data.data import Data
from jaxll._data.dates import zone_of
from jaxll._data.table import Table
from jaxll._data.times import read_times
from jaxll._inference.forecast import Law, Particles, forecasts
from jaxll._inference.gaussian.filter import run_filter, scores_of
from jaxll._inference.gaussian.kalman import GaussianState
from jaxll._inference.gaussian.smoother import Outward, chain_of, outward_of, smooth
from jaxll._inference.model import DEFAULT_SCHEME, Model, compiled_for_table
from jaxll._inference.particles.likelihood import note_on_collapse, sampling_for
from jaxll._inference.particles.states import filtered_by_particles
from jaxll._inference.problem import FittingProblem, refuse_trials
from jaxll._inference.states import Forecast, Moments, Prediction, States, moments, prediction
from jaxll._inference.statespace import StateSpace, Total, linearised
from jaxll._linalg.basics import Scalar
from jaxll._model.emission import Emission
from jaxll._model.layout import Layout
from jaxll._model.observation import Observation
from jaxll._model.sde import SDE
from jaxll._schemes.base import Scheme

# A result is rounded to float32 only if that moves it by less than this share of its own error.
_LARGEST_ROUNDING = 0.01


@entry_point
def filter_states(
    sde: SDE,
    ts: Any,
    ys: Any,
    *,
    args: PyTree = None,
    observation: Observation | Emission | None = None,
    scheme: Scheme = DEFAULT_SCHEME,
    substeps: int | None = None,
    time_unit: Any = None,
    forecast_at: Any = None,
    series: Any = None,
    covariates: Any = None,
    time_origin: Any = None,
    particles: int | float | None = None,
    key: Any = None,
) -> Any:
    """Run the LL filter and its smoother, and return `States`; for several series, a list.

    The other arguments are those of `log_likelihood`. For a `lamperti` model the filtered and
    smoothed moments reach the user's coordinates by linearisation, so each mean is the image of a
    median. Labelled series hold NumPy arrays. So do results that float32 would round past their own
    error, which stay in float64.

    Args:
        forecast_at: Sorted times, from the last of the data on, at which to forecast. Unless the
            model is linear and Gaussian, the forecast is simulated, on a fixed stream.
        particles: With `key`, run the particle filter of `simulated_log_likelihood` instead. It
            gives the filtered state with its quantiles, and forecasts. It cannot be traced.
        substeps: By default 1, or 4 with `particles`.

    A forecast does not depend on which other times are asked for. A simulated one takes 1,024 to
    16,384 paths, and `4 * substeps` steps in a typical gap of the data.

    A filtered mean that falls outside `lower` or `upper` is moved to the nearest bound. The
    smoothed mean is that of a Gaussian, and may lie outside. Beside the warnings of
    `log_likelihood`, it warns if a component's mean is typically off by half a standard deviation,
    even if the data do not depend on that component.
    """
    refuse_trials(observation)
    data = Data(
        ts,
        ys,
        args,
        series=series,
        covariates=covariates,
        time_unit=time_unit,
        time_origin=time_origin,
    )
    future = None if forecast_at is None else _read_future(data, forecast_at)
    is_simulated = particles is not None or key is not None
    problem = FittingProblem(
        sde, data, observation, scheme, substeps, is_simulated=is_simulated, future=future
    )
    ends, places = np.cumsum([len(each.ts) for each in data.series]), problem.tabulation.places
    inputs = problem.args, problem.model, problem.table
    with problem.precision():
        if is_simulated:
            if not is_outside_any_trace():
                raise TypeError(
                    "`filter_states` with `particles` cannot be traced. Under `jit`, `vmap` or "
                    "`grad`, use `simulated_log_likelihood`."
                )
            sampling = sampling_for(problem, key, particles, keeps_clouds=True)
            everything, last, found = _on_host(
                filtered_by_particles(*inputs, sampling, places[ends - 1])
            )
            total, notes = found.total, [note_on_collapse(problem, found)]
            outward = None
        else:
            rows, xp = np.arange(len(problem.table.ts)), numpy_for(places)
            is_data = xp.searchsorted(places, rows, side="right") > xp.searchsorted(places, rows)
            everything, estimates, outward, total = _on_host(_all_rows(*inputs, is_data))
            last = _taken(estimates, places[ends - 1])
            doubt = problem.doubt(problem.args, total, of_states=True)
            notes = [doubt and doubt.note()]
        problem.check(total, *notes)
        everything = _taken(everything, places)
        ahead = None if future is None else _forecast(problem, everything, last, ends, future)

    is_on_host = not is_traced((everything, ahead))
    is_rounded = not is_on_host or _survives_rounding(everything, problem.result_dtype)
    dtype = problem.result_dtype if is_rounded else everything.ts.dtype
    densities = everything.log_likelihood
    everything, ahead = jax.tree.map(lambda leaf: leaf.astype(dtype), (everything, ahead))
    (leaves, structure), results = jax.tree.flatten(everything), []
    for i, (first, last) in enumerate(zip([0, *ends], ends, strict=False)):
        part = jax.tree.unflatten(structure, [leaf[first:last] for leaf in leaves])
        fields = {
            "log_likelihood": densities[first:last].sum().astype(dtype),
            "forecast": _taken(ahead, i),
            "_outward": _taken(outward, i if problem.table.covariates else 0),
        }
        results.append(States(**{**vars(part), **fields, "series": data.series[i].label}))
    # Making JAX arrays for each of many subjects would take longer than all the rest.
    if is_on_host and is_rounded and data.series[0].label is None:
        results = jax.device_put(results)
    return results if data.is_several else results[0]


def _on_host(tree: PyTree) -> PyTree:
    """Slicing there compiles nothing, and is far quicker for many series."""
    return tree if is_traced(tree) else jax.device_get(tree)


def _taken(tree: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def _survives_rounding(states: States, dtype: np.dtype) -> bool:
    eps = np.finfo(dtype).eps
    parts = (states.smoothed or states.filtered, states.predicted or states.filtered)
    means, stds = (
        jax.tree.leaves([getattr(each, name) for each in parts]) for name in ("mean", "std")
    )
    # Where a component is known exactly, its spread is itself rounding.
    return dtype == states.ts.dtype or not any(
        ((_LARGEST_ROUNDING * std < eps * abs(mean)) & (std > eps**1.5 * abs(mean))).any()
        for mean, std in zip(means, stds, strict=True)
    )


def _read_future(data: Data, forecast_at: Any) -> Any:
    given = read_times("forecast_at", forecast_at if np.ndim(forecast_at) else [forecast_at])
    future = data.clock.numbers(given)
    if given.dtype.kind == "M":
        data.check_zone("`forecast_at`", zone_of(forecast_at))
    for each in data.series:
        if not is_traced((each.ts, future)) and future[0] < each.ts[-1]:
            raise ValueError(
                f"`forecast_at[0]` = {given[0]} is before the last time, {each.given_times[-1]}. "
                "For a time inside the data, add a row of NaN there and read `smoothed`."
            )
    return future


def _forecast(
    problem: FittingProblem,
    states: States,
    last: GaussianState | Particles,
    ends: np.ndarray,
    future: Any,
) -> Forecast:
    """With a first axis for the series."""
    xp = numpy_for(states.ts)
    gaps = xp.diff(states.ts, append=states.ts[-1])
    is_gap = (gaps > 0) & ~np.isin(np.arange(len(gaps)), ends - 1)
    # With no gap to go by, the model's unit of time serves.
    gap = xp.nanmedian(xp.where(is_gap, gaps, xp.where(is_gap.any(), np.nan, 1)))
    future, now = future.astype(gaps.dtype), states.ts[ends - 1]
    (state, measurement, faults), paths = forecasts(
        problem.args, problem.model, problem.table, last, now, future, xp.asarray(gap)
    )
    if not is_traced(faults) and (found := np.bitwise_or.reduce(np.ravel(faults))):
        if failed := found & FAILING:
            cause = explain(failed, "substeps", problem.model.scheme)
            message = f"The forecast is NaN from some time on: {cause}."
        else:
            message = (
                "The forecast may be wrong: its steps are far too long for the drift, or for how "
                "it varies in time. Raise `substeps`, or give a switched signal as an `Input`."
            )
        warn(message)
    examples = _taken((states.filtered.mean, states.ys), 0)
    parts = _on_host(_predictions(None, examples, (state, measurement), faults))
    return Forecast(future[None].repeat(len(ends), 0), *parts, paths)  # type: ignore[call-arg]


@compiled
def _predictions(
    _: None, examples: PyTree, laws: tuple[Law, Law | None], faults: Array
) -> list[Prediction | None]:
    return [
        law and jax.vmap(jax.vmap(partial(prediction, Layout(example))))(law, faults & FAILING != 0)
        for example, law in zip(examples, laws, strict=True)
    ]


@compiled_for_table
def _all_rows(
    args: PyTree, model: Model, table: Table, is_data: Array
) -> tuple[States, GaussianState, Outward, Total]:
    """Then the filtered estimates in the system's coordinates, the way back, and the likelihood."""
    space = StateSpace(model, table, args)
    sensor, record = space.sensor, run_filter(space)
    scores = scores_of(space, record)
    total = scores.total()
    is_unknown = (total.faults != 0) | space.is_unknown
    smoothed, backs = smooth(record, space.is_start)

    def state(series: Array, estimate: GaussianState, is_void: Array) -> Moments:
        system = space.system_of(series)
        return moments(system.layout, linearised(system.outward, estimate), is_void)

    def measurement(series: Array, t: Scalar, estimate: GaussianState, is_void: Array) -> Moments:
        measured = space.predicted_measurement(space.system_of(series), t, estimate)
        return moments(sensor.layout, measured, is_void)

    has_no_residual = is_unknown[:, None]
    if space.sides is not None:
        has_no_residual |= space.sides != 0
    states = States(
        ts=table.ts,
        ys=jax.vmap(sensor.layout.unflatten)(table.ys),
        filtered=jax.vmap(state)(table.series, record.filtered, is_unknown),
        smoothed=jax.vmap(state)(table.series, smoothed, is_unknown),
        predicted=jax.vmap(measurement)(table.series, table.ts, record.predicted, is_unknown),
        residuals=jax.vmap(sensor.layout.unflatten)(nan_if(has_no_residual, scores.residuals)),
        log_likelihood=nan_if(total.faults != 0, scores.densities),
        _chain=chain_of(nan_if(is_unknown[:, None], smoothed.mean), backs, space.is_start, is_data),
    )
    filtered = jax.tree.map(partial(nan_if, total.faults != 0), record.filtered)
    return states, filtered, outward_of(space), total
