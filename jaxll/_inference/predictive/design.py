"""Where a fitted model is read again: at the data's own times and covariates, or at others."""

from collections.abc import Sequence
from math import prod
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxll._base.tracers import PyTree
from jaxll._data.covariates import Covariates
from jaxll._data.data import Data, Series
from jaxll._data.reading import leaf_names
from jaxll._data.signals import Input, is_input
from jaxll._inference.fitting.objective import Objective
from jaxll._inference.problem import FittingProblem
from jaxll._model.emission import Emission

if TYPE_CHECKING:
    from jaxll._inference.report import Fit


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


def redesigned(
    fitted: FittingProblem, ts: Any, ys: Any, series: Any, covariates: Any
) -> FittingProblem:
    """The problem with these times, whose data are present wherever a value is wanted."""
    old, model, is_exact = fitted.data, fitted.model, fitted.model.observation is None
    ys = blank_like(ts) if ys is None else ys
    unit, origin = unit_of(old), old.clock.origin
    data = Data(
        ts, ys, old.args, series=series, covariates=covariates, time_unit=unit, time_origin=origin
    )
    counts = [(~np.isnan(each.ys)).any(axis=1).sum() for each in data.series]
    if not any(counts):
        data.form, width = old.form, old.series[0].ys.shape[1]
        data.series = [
            each._replace(
                ys=np.tile(_start(old, each) if is_exact else np.zeros(width), (len(each.ts), 1))
            )
            for each in data.series
        ]
    elif is_exact and max(counts) == 1:
        data.series = [each._replace(ys=_held(each.ys)) for each in data.series]
    data.series = [
        each._replace(covariates=_completed(each, old.series[0].covariates)) for each in data.series
    ]
    try:
        return FittingProblem(
            model.sde, data, model.observation, model.scheme, model.substeps, is_simulated=True
        )
    except KeyError as error:
        if error.args[0] not in old.series[0].covariates:
            raise
        raise ValueError(
            f"The model reads the covariate {error.args[0]!r}, which the new design lacks. Give it "
            "in `covariates`, or as a column of the dose records."
        ) from error


def unit_of(data: Data) -> str | None:
    if data.series[0].given_times.dtype.kind not in "Mm":
        return None
    return f"{np.format_float_positional(data.clock._seconds)} seconds"


def blank_like(ts: Any) -> Any:
    if isinstance(ts, list | tuple) and any(map(np.ndim, ts)):
        return list(map(blank_like, ts))
    return np.full(np.shape(ts), np.nan)


def _held(ys: np.ndarray) -> np.ndarray:
    """With its only row of values repeated from there on."""
    is_given = ~np.isnan(ys).all(axis=1)
    return np.where(is_given.cumsum()[:, None] > 0, ys[is_given.argmax()], np.nan)


def _start(old: Data, series: Series) -> np.ndarray:
    """The first values of the fit's only series, or of the one with this label."""
    same = [each for each in old.series if each.label == series.label is not None]
    if not same and len(old.series) > 1:
        raise ValueError(
            "With no `Observation`, a series starts from its first row of data, and the fit had "
            "several. Give `ys` with each new series' first row, and NaN in the others."
        )
    ys = (same or old.series)[0].ys
    return ys[np.isnan(ys).all(axis=1).argmin()]


def _completed(series: Series, fitted: Covariates) -> Covariates:
    """What a table of records leaves unsaid: no doses by a route, or no subject in a category."""
    own, start = dict(series.covariates), series.ts[:1]
    is_dosed = any(is_input(each) and each.hold == "impulse" for each in own.values())
    categories = {str(key).partition("=")[0] for key in own if "=" in str(key)}
    for key, entry in fitted.items():
        hold = entry.hold if is_input(entry) else None
        if key not in own and is_dosed and hold == "impulse":
            own[key] = Input(start, 0 * entry.values[:1], hold)
        elif key not in own and "=" in str(key) and str(key).partition("=")[0] in categories:
            own[key] = np.zeros(())
        # A column is an `Input` only where it varies, but the model calls it as it did in the fit.
        if key in own and hold in ("step", "linear") and not is_input(own[key]):
            own[key] = Input(start, np.asarray(own[key])[None], "step")
    return own


def in_data_form(data: Data, values: np.ndarray, reading: PyTree) -> PyTree:
    """Values whose last axis is a flat `reading` of the model's, arranged like a row of `ys`."""
    form, names = data.form, leaf_names(reading)
    if form.names is not None and sorted(form.names) == sorted(names):
        # The columns were paired by name. A frame's go back as a dictionary, which keeps that.
        parts = _split(values, [leaf.shape for leaf in jax.tree.leaves(reading)])
        by_name = dict(zip(names, parts, strict=True))
        if form.is_frame:
            return by_name
        values = np.concatenate(
            [by_name[n].reshape(*values.shape[:-1], -1) for n in form.names], -1
        )
    return jax.tree.unflatten(form.structure, _split(values, form.shapes))


def _split(values: np.ndarray, shapes: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
    parts = np.split(values, np.cumsum(list(map(prod, shapes)))[:-1], axis=-1)
    return [each.reshape(values.shape[:-1] + s) for each, s in zip(parts, shapes, strict=True)]


def as_given(data: Data, values: np.ndarray, reading: PyTree) -> Any:
    """The same, with the rows of all the series, on the last axis but one, put back as `ys` was."""

    def table(rows: np.ndarray, part: np.ndarray) -> PyTree:
        whole = np.full((*part.shape[:-2], rows.max() + 1, part.shape[-1]), np.nan)
        whole[..., rows, :] = part
        return in_data_form(data, whole, reading)

    rows = [each.rows for each in data.series]
    if not data.series[0].suffix:
        return table(np.concatenate(rows), values)
    return list(map(table, rows, np.split(values, np.cumsum(list(map(len, rows)))[:-1], axis=-2)))
