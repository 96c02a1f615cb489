"""What the data say about the state: filtered, smoothed and forecast."""

import warnings
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy.special import ndtri

from jaxll._inference.data import Data
from jaxll._inference.forecast import SCORES, Law, forecasts
from jaxll._inference.kalman import Belief, smoothed
from jaxll._inference.model import DEFAULT_SCHEME, Model, compiled_for_table
from jaxll._inference.statespace import Filtered, StateSpace, linearised
from jaxll._inference.study import Study
from jaxll._inference.table import Table
from jaxll._linalg.basics import Scalar, diagonal, safe_sqrt
from jaxll._model.faults import FAILING, explain, nan_if
from jaxll._model.inputs import PyTree, compiled
from jaxll._model.layout import Layout
from jaxll._model.observation import Observation
from jaxll._model.sde import SDE
from jaxll._model.times import read_times
from jaxll._schemes.base import Scheme
from jaxll._staging.dependence import is_traced

# A result is rounded to float32 only if that moves it by less than this share of its own error.
_LARGEST_ROUNDING = 0.01


class Moments(eqx.Module):
    """A Gaussian for each time.

    Attributes:
        mean: Shape (n, *shape).
        std: The standard deviations, shaped like `mean`.
        covariance: Shape (n, *shape, *shape); for a PyTree, a matrix over its flattened leaves,
            with a dictionary's keys in alphabetical order.
    """

    mean: PyTree
    std: PyTree
    covariance: Array


class Prediction(Moments):
    """The moments of a forecast, which need not be Gaussian, and its quantiles."""

    _quantiles: PyTree

    def quantile(self, level: float) -> PyTree:
        """Shaped like `mean`, for a level from 0.001 to 0.999."""
        if not 0.001 <= level <= 0.999:
            raise ValueError(f"`level` must lie from 0.001 to 0.999, as 0.975 does; got {level}.")
        row, share = divmod(float(np.interp(ndtri(level), SCORES, np.arange(len(SCORES)))), 1)
        return jax.tree.map(
            lambda each: (1 - share) * each[:, int(row)] + share * each[:, int(row) + 1],
            self._quantiles,
        )

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of the central interval that holds this probability."""
        return self.quantile((1 - level) / 2), self.quantile((1 + level) / 2)


class Forecast(eqx.Module):
    """The future, given all the data, in the user's coordinates.

    Attributes:
        ts: The times of `forecast_at`, in the model's unit.
        state: The state at those times, as a `Prediction`.
        measurement: A measurement at those times, its error included.
        paths: The number of paths behind them, or None if they are exact. A mean's own error is
            its `std` over the square root of this.
    """

    ts: Array
    state: Prediction
    measurement: Prediction
    paths: int | None = eqx.field(static=True, default=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first pickles hold Gaussian `Moments`, and no paths.
        fields = {name: _with_quantiles(state[name]) for name in ("state", "measurement")}
        self.__dict__.update({"paths": None, **state, **fields})


def _with_quantiles(moments: Moments) -> Prediction:
    if isinstance(moments, Prediction):
        return moments

    def quantiles(mean: Any, std: Any) -> np.ndarray:
        scores = SCORES.reshape(1, -1, *[1] * (mean.ndim - 1))
        return (np.asarray(mean)[:, None] + scores * np.asarray(std)[:, None]).astype(mean.dtype)

    return Prediction(*vars(moments).values(), jax.tree.map(quantiles, moments.mean, moments.std))  # type: ignore[call-arg]


class States(eqx.Module):
    """What `filter_states` returns for one series.

    Attributes:
        ts: The times, in the model's unit.
        ys: The data, shaped like `predicted.mean`.
        filtered: The state, given the data up to and including each time.
        smoothed: The state, given all the data.
        predicted: Each measurement, given the data before it.
        residuals: Standardised one-step errors, NaN where there is none. Each component is
            conditional on those before it, so under the model all are independent N(0, 1).
        log_likelihood: This series' log-likelihood.
        forecast: A `Forecast`, if `forecast_at` was given.
        series: Its label, if the data have labels.
    """

    ts: Array
    ys: PyTree
    filtered: Moments
    smoothed: Moments
    predicted: Moments
    residuals: PyTree
    log_likelihood: Scalar
    forecast: Forecast | None = None
    series: Any = eqx.field(static=True, default=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"series": None, **state})


def filter_states(
    sde: SDE,
    ts: Any,
    ys: Any,
    *,
    args: PyTree = None,
    observation: Observation | None = None,
    scheme: Scheme = DEFAULT_SCHEME,
    substeps: int = 1,
    time_unit: Any = None,
    forecast_at: Any = None,
    series: Any = None,
    covariates: Any = None,
    time_origin: Any = None,
) -> Any:
    """Run the LL filter and its smoother, and return `States`; for several series, a list.

    The other arguments are those of `log_likelihood`. For a `lamperti` model the filtered and
    smoothed moments reach the user's coordinates by linearisation, so each mean is the image of a
    median. Labelled series hold NumPy arrays. So do results that float32 would round past their own
    error, which stay in float64.

    Args:
        forecast_at: Sorted times, from the last of the data on, at which to forecast. Unless the
            model is linear and Gaussian, the forecast is simulated, on a fixed stream.
    """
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
    data.warn_outside_inputs(None if future is None else future[-1])
    study = Study(sde, data, observation, scheme, substeps)
    ends = np.cumsum([len(each.ts) for each in data.series])
    with study.precision():
        everything, filtered, surveyed, row, faults = _on_host(
            _all_rows(study.args, study.model, study.table)
        )
        study.report_fault(row, faults)
        if note := study.note_on_time(study.args, surveyed):
            warnings.warn(note, RuntimeWarning, stacklevel=2)
        everything, filtered = _taken((everything, filtered), study.tabulation.places)
        ahead = (
            None
            if future is None
            else _forecast(study, everything, _taken(filtered, ends - 1), ends, future)
        )

    is_on_host = not is_traced((everything, ahead))
    is_rounded = not is_on_host or _survives_rounding(everything, study.result_dtype)
    dtype = study.result_dtype if is_rounded else everything.ts.dtype
    densities = everything.log_likelihood
    everything, ahead = jax.tree.map(lambda leaf: leaf.astype(dtype), (everything, ahead))
    (leaves, structure), results = jax.tree.flatten(everything), []
    for i, (first, last) in enumerate(zip([0, *ends], ends, strict=False)):
        part = jax.tree.unflatten(structure, [leaf[first:last] for leaf in leaves])
        fields = {
            "log_likelihood": densities[first:last].sum().astype(dtype),
            "forecast": _taken(ahead, i),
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
    eps, parts = np.finfo(dtype).eps, (states.smoothed, states.predicted)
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
    for each in data.series:
        if not is_traced((each.ts, future)) and future[0] < each.ts[-1]:
            raise ValueError(
                f"`forecast_at[0]` = {given[0]} is before the last time, {each.given_times[-1]}. "
                "For a time inside the data, add a row of NaN there and read `smoothed`."
            )
    return future


def _forecast(
    study: Study, states: States, last: Belief, ends: np.ndarray, future: Any
) -> Forecast:
    """With a first axis for the series."""
    xp: Any = jnp if is_traced(states.ts) else np
    gaps = xp.diff(states.ts, append=states.ts[-1])
    is_gap = (gaps > 0) & ~np.isin(np.arange(len(gaps)), ends - 1)
    # With no gap to go by, the model's unit of time serves.
    gap = xp.nanmedian(xp.where(is_gap, gaps, xp.where(is_gap.any(), np.nan, 1)))
    future, now = future.astype(gaps.dtype), states.ts[ends - 1]
    (state, measurement, faults), paths = forecasts(
        study.args, study.model, study.table, last, now, future, xp.asarray(gap)
    )
    if not is_traced(faults) and (found := np.bitwise_or.reduce(np.ravel(faults))):
        if failed := found & FAILING:
            cause = explain(failed).replace("`steps`", "`substeps`")
            message = f"The forecast is NaN from some time on: {cause}."
        else:
            message = (
                "The forecast may be wrong: its steps are far too long for the drift, or for how "
                "it varies in time. Raise `substeps`, or give a switched signal as an `Input`."
            )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    examples = _taken((states.filtered.mean, states.predicted.mean), 0)
    parts = _on_host(_predictions(None, examples, (state, measurement), faults))
    return Forecast(future[None].repeat(len(ends), 0), *parts, paths)  # type: ignore[call-arg]


@compiled
def _predictions(
    _: None, examples: PyTree, laws: tuple[Law, Law], faults: Array
) -> list[Prediction]:
    def one(layout: Layout, law: Law, faults: Array) -> Prediction:
        has_failed = faults & FAILING != 0
        moments = _moments(layout, Belief(law.mean, law.covariance), has_failed)
        quantiles = jax.vmap(layout.unflatten)(nan_if(has_failed, law.quantiles))
        return Prediction(moments.mean, moments.std, moments.covariance, quantiles)

    return [
        jax.vmap(jax.vmap(partial(one, Layout(example))))(law, faults)
        for example, law in zip(examples, laws, strict=True)
    ]


def _moments(layout: Layout, belief: Belief, is_void: Array) -> Moments:
    mean, covariance = (nan_if(is_void, each) for each in belief)
    std = safe_sqrt(jnp.maximum(diagonal(covariance), 0))
    return Moments(
        layout.unflatten(mean), layout.unflatten(std), layout.unflatten_covariance(covariance)
    )


def _smooth(record: Filtered, is_start: Array) -> Belief:
    def step(following: Belief, row: tuple[Any, ...]) -> tuple[Belief, Belief]:
        filtered, law, predicted, is_last = row
        belief = smoothed(filtered, law, predicted, following)
        belief = jax.tree.map(partial(jnp.where, is_last), filtered, belief)
        return belief, belief

    ahead = jax.tree.map(
        lambda leaf: jnp.roll(leaf, -1, axis=0), (record.law, record.predicted, is_start)
    )
    last = jax.tree.map(lambda leaf: leaf[-1], record.filtered)
    return lax.scan(step, last, (record.filtered, *ahead), reverse=True)[1]


@compiled_for_table
def _all_rows(args: PyTree, model: Model, table: Table) -> tuple[States, Belief, Any, Array, Array]:
    """Then the filtered beliefs in the system's coordinates, and the rest as in `Total`."""
    space = StateSpace(model, table, args)
    sensor, record = space.sensor, space.filter()
    scores = space.scores_of(record)
    total = scores.total()
    is_unknown = jnp.broadcast_to(total.faults != 0, scores.faults.shape)
    if space.is_exact:
        is_unknown |= space.is_start & ~space.present.any(axis=1)

    def state(series: Array, belief: Belief, is_void: Array) -> Moments:
        system = space.system_of(series)
        return _moments(system.layout, linearised(system.outward, belief), is_void)

    def measurement(series: Array, t: Scalar, belief: Belief, is_void: Array) -> Moments:
        measured = space.predicted_measurement(space.system_of(series), t, belief)
        return _moments(sensor.layout, measured, is_void)

    states = States(
        ts=table.ts,
        ys=jax.vmap(sensor.layout.unflatten)(table.ys),
        filtered=jax.vmap(state)(table.series, record.filtered, is_unknown),
        smoothed=jax.vmap(state)(table.series, _smooth(record, space.is_start), is_unknown),
        predicted=jax.vmap(measurement)(table.series, table.ts, record.predicted, is_unknown),
        residuals=jax.vmap(sensor.layout.unflatten)(nan_if(is_unknown[:, None], scores.residuals)),
        log_likelihood=nan_if(total.faults != 0, scores.densities),
    )
    filtered = jax.tree.map(partial(nan_if, total.faults != 0), record.filtered)
    return states, filtered, total.surveyed, total.row, total.faults
