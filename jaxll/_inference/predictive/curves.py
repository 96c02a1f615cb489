"""What a fitted model measures between the data's times, for pictures."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.faults import FAILING, explain
from jaxll._base.warnings import warn
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._compiler.surroundings import entry_point
from jaxll._data.data import Series
from jaxll._data.table import Table, Tabulation
from jaxll._inference.fitting.parameters import Template
from jaxll._inference.gaussian.filter import run_filter
from jaxll._inference.gaussian.smoother import smooth
from jaxll._inference.model import Model
from jaxll._inference.predictive.design import objective_of
from jaxll._inference.statespace import StateSpace
from jaxll._inference.subjects import Extents, extents_of, one_series
from jaxll._model.stops import as_inputs

if TYPE_CHECKING:
    from jaxll._inference.report import Fit

_TIMES = 256


class Curves(NamedTuple):
    """With a column for each measured value."""

    ts: np.ndarray
    own: np.ndarray
    """At the smoothed state, with the series' own parameters."""
    typical: np.ndarray
    """At the predicted state, with the typical parameters and none of its readings."""


@entry_point
def fitted_curves(result: "Fit", chosen: Sequence[int]) -> list[Curves]:
    """For the series with these numbers."""
    objective = objective_of(result, "plot")
    problem, model = objective.problem, objective.problem.model
    if model.sde.jumps:
        raise ValueError(
            "A subject's own fit comes from the Gaussian smoother, and this model has jumps. Use "
            "`plot.predictive`, or `plot.fit` after `filter_states` with `particles`."
        )
    data = copy.copy(problem.data)
    data.series = [_with_more_times(data.series[i]) for i in chosen]
    tabulation = Tabulation(data, np.dtype(float), False, None, as_inputs(model.sde.stops))
    table, extents = tabulation.table, extents_of(tabulation)
    with problem.precision():
        own = np.asarray(objective.own_values(result._values))[list(chosen)]
        typical = np.broadcast_to(objective.typical_values(result._values), own.shape)
        cases = (
            np.concatenate([own, typical]),
            jax.tree.map(partial(np.tile, reps=2), extents),
            np.repeat([True, False], len(own)),
        )
        room = np.zeros(2 ** int(extents.length.max()).bit_length())
        means, faults = jax.device_get(_means(None, model, table, objective.template, cases, room))
    if failed := np.bitwise_or.reduce(faults, None) & FAILING:
        warn(f"Some curves may be wrong: {explain(failed, 'substeps', model.scheme)}.")
    return [
        Curves(np.asarray(table.ts[first : first + count]), *means[i :: len(own), :count])
        for i, (first, count) in enumerate(zip(*extents, strict=True))
    ]


def _with_more_times(series: Series) -> Series:
    ts = np.append(series.ts, np.linspace(series.ts[0], series.ts[-1], _TIMES)[1:-1])
    ys = np.pad(series.ys.astype(float), ((0, _TIMES - 2), (0, 0)), constant_values=np.nan)
    order = np.argsort(ts, kind="stable")
    return series._replace(ts=ts[order], ys=ys[order])


def _means_of(
    _: None,
    model: Model,
    table: Table,
    template: Template,
    cases: tuple[Array, Extents, Array],
    room: Array,
) -> tuple[Array, Array]:
    """`room` has the length of the result."""

    def one(case: tuple[Array, Extents, Array]) -> tuple[Array, Array]:
        values, extent, is_read = case
        args, own = one_series(template.filled(values), table, extent, len(room))
        # Exact data have no prior, so even the typical curve starts from their first row.
        is_kept = is_read | (
            model.observation is None and StateSpace(model, own, args).is_start[:, None]
        )
        space = StateSpace(model, replace(own, ys=jnp.where(is_kept, own.ys, jnp.nan)), args)
        system, record = space.system, run_filter(space)
        x = jnp.where(is_read, smooth(record, space.is_start)[0].mean, record.filtered.mean)
        if space.is_exact:
            means = jnp.where(space.is_unknown[:, None], jnp.nan, jax.vmap(system.outward)(x))
        else:
            means = jax.vmap(partial(space.sensor.measure, system))(own.ts, x)
        return means, jnp.where(space.is_start, 0, record.law.faults)

    return lax.map(one, cases)


_means = compiled(_means_of, Effort.LEAST)
