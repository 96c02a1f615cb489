"""What the data say about the state: filtered, smoothed and forecast."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._inference.data import Data, Table
from jaxll._inference.kalman import Belief, smoothed
from jaxll._inference.likelihood import DEFAULT_SCHEME, make_model, report_fault, summed
from jaxll._inference.statespace import Filtered, Model, StateSpace, linearised
from jaxll._linalg.basics import Scalar, diagonal, safe_sqrt
from jaxll._model.faults import nan_if
from jaxll._model.inputs import PyTree, compiled
from jaxll._model.layout import Layout, as_columns
from jaxll._model.observation import Observation
from jaxll._model.sde import SDE
from jaxll._schemes.base import Scheme


class Moments(eqx.Module):
    """A Gaussian for each time.

    Attributes:
        mean: Shape (n, *shape).
        std: The standard deviations, shaped like `mean`.
        covariance: Shape (n, *shape, *shape); for a PyTree, a matrix over its flattened leaves.
    """

    mean: PyTree
    std: PyTree
    covariance: Array


class Forecast(eqx.Module):
    """The future, given all the data.

    Attributes:
        ts: The times of `forecast_at`, in the model's unit.
        state: The state at those times.
        measurement: A measurement at those times, its error included.
    """

    ts: Array
    state: Moments
    measurement: Moments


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
    """

    ts: Array
    ys: PyTree
    filtered: Moments
    smoothed: Moments
    predicted: Moments
    residuals: PyTree
    log_likelihood: Scalar
    forecast: Forecast | None = None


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
) -> Any:
    """Run the LL filter and its smoother, and return `States`; for several series, a list.

    The other arguments are those of `log_likelihood`. For a `lamperti` model the moments reach
    the user's coordinates by linearisation, so each mean is the image of a median.

    Args:
        forecast_at: Sorted times, from the last of the data on, at which to forecast.
    """
    data = Data(ts, ys, time_unit, forecast_at)
    model, table = make_model(sde, observation, scheme, substeps, data), data.table(args)
    everything, row, faults = _all_rows(args, model, table)
    report_fault(data, table, row, faults)

    def part(first: int, last: int) -> States:
        return jax.tree.map(lambda leaf: leaf[first:last], everything)

    results, ends = [], np.cumsum([len(series.ts) for series in data.series])
    for first, last in zip([0, *ends], ends, strict=False):
        past, future = part(first, last - data.ahead), part(last - data.ahead, last)
        forecast = Forecast(future.ts, future.filtered, future.predicted) if data.ahead else None
        fields = {**vars(past), "log_likelihood": past.log_likelihood.sum(), "forecast": forecast}
        results.append(States(**fields))
    return results if data.is_several else results[0]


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


@compiled
def _all_rows(args: PyTree, model: Model, table: Table) -> tuple[States, Array, Array]:
    space = StateSpace(model, table, args)
    system, sensor, record = space.system, space.sensor, space.filter()
    densities, faults = space.totals(record)
    _, row, first_faults = summed(densities, faults)
    is_unknown = jnp.broadcast_to(first_faults != 0, faults.shape)
    counted = space.present
    if space.is_exact:
        is_unknown |= space.is_start & ~space.present.any(axis=1)
        counted &= ~space.is_start[:, None]

    def moments(layout: Layout, belief: Belief, is_void: Array) -> Moments:
        mean, covariance = (nan_if(is_void, each) for each in belief)
        std = safe_sqrt(jnp.maximum(diagonal(covariance), 0))
        return Moments(
            layout.unflatten(mean), layout.unflatten(std), layout.unflatten_covariance(covariance)
        )

    def state(belief: Belief, is_void: Array) -> Moments:
        return moments(system.layout, linearised(system.outward, belief), is_void)

    def measurement(t: Scalar, belief: Belief, is_void: Array) -> Moments:
        if space.is_exact:
            return state(belief, is_void)
        (mean, covariance), L = linearised(partial(sensor.measure, t), belief), sensor.noise(t)
        total = covariance + as_columns(L) @ as_columns(L).T
        return moments(sensor.layout, Belief(mean, total), is_void)

    residuals = nan_if(~counted | is_unknown[:, None], record.surprise.residual)
    states = States(
        ts=table.ts,
        ys=jax.vmap(sensor.layout.unflatten)(table.ys),
        filtered=jax.vmap(state)(record.filtered, is_unknown),
        smoothed=jax.vmap(state)(_smooth(record, space.is_start), is_unknown),
        predicted=jax.vmap(measurement)(table.ts, record.predicted, is_unknown),
        residuals=jax.vmap(sensor.layout.unflatten)(residuals),
        log_likelihood=nan_if(first_faults != 0, densities),
    )
    return states, row, first_faults
