"""Pictures of a fitted model over its data."""

from collections.abc import Sequence
from itertools import pairwise
from math import ceil
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxll._base.tracers import PyTree
from jaxll._base.validation import as_count, check_instance
from jaxll._data.data import Series
from jaxll._data.reading import Form
from jaxll._inference.predictive.curves import fitted_curves
from jaxll._inference.predictive.design import in_data_form, objective_of
from jaxll._inference.replicates import reading_of, readings_as_fitted, replicated
from jaxll._inference.report import Fit
from jaxll.plot._axes import component_of, fan, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_TO_BIN, _FEWEST_IN_A_BIN, _MOST_BINS, _MOST_PANELS = 5, 12, 12, 16


def predictive(
    result: Fit,
    ax: "Axes | None" = None,
    *,
    component: int | str = 0,
    key: Any = None,
    replicates: int = 200,
    bins: int | Sequence[float] | None = None,
    quantiles: Sequence[float] = (0.1, 0.5, 0.9),
) -> "Axes":
    """The visual predictive check: the data, over what `Fit.simulate` gives on their design.

    With five series or more, or with `bins`, each line is a quantile of the data in bins of time.
    Its band holds 95% of the same quantile of the replicates, so it should mostly stay inside. With
    fewer, each series lies over the central 50, 80 and 95% of its replicates. A censored reading
    counts at its limit, in both.

    Args:
        key: By default, a fixed one.
        bins: Their number; or the times that divide them, in the model's unit.
    """
    series, column, label = _readings_of(result, component)
    if np.ndim(quantiles) != 1 or not all(0 <= each <= 1 for each in quantiles):
        raise ValueError(f"`quantiles` must list numbers from 0 to 1, got {quantiles!r}.")
    parts = [(each.ts, each.given_times, each.ys[:, column]) for each in series]
    ts, given, ys = map(np.concatenate, zip(*parts, strict=True))
    owners = np.repeat(np.arange(len(series)), [len(each.ts) for each in series])
    rows = np.flatnonzero(~np.isnan(ys))
    rows = rows[np.argsort(ts[rows], kind="stable")]
    is_binned = bins is not None or len(series) >= _FEWEST_TO_BIN
    groups = _binned(ts[rows], bins) if is_binned else []
    problem, key = objective_of(result, "plot").problem, jax.random.key(0) if key is None else key
    new = replicated(result, problem, key, as_count("replicates", replicates))[:, rows, column]
    given, ys, owners, ax = given[rows], ys[rows], owners[rows], ax or new_axes()

    if is_binned:
        ax.plot(given, ys, ".", color="0.6", markersize=3, label="data")
        centres = given[[each[len(each) // 2] for each in groups]]
        for level in quantiles:
            colour = "C3" if level == 0.5 else "C0"
            found = np.stack([np.quantile(new[:, each], level, axis=1) for each in groups], 1)
            low, high = np.quantile(found, [0.025, 0.975], axis=0)
            ax.fill_between(centres, low, high, color=colour, alpha=0.2, linewidth=0)
            real = [np.quantile(ys[each], level) for each in groups]
            style = "o-" if level == 0.5 else "o--"
            ax.plot(centres, real, style, color=colour, markersize=3, label=f"{100 * level:g}%")
    else:
        for each in (owners == i for i in np.unique(owners)):
            colour = fan(ax, given[each], new[:, each])
            colour = colour if len(series) > 1 else "k"
            ax.plot(given[each], ys[each], ".", color=colour, markersize=3, label="data")
    # Each series has drawn the same labels.
    handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    title = "bands: the model's 95%" if is_binned else None
    ax.legend(handles.values(), handles, title=title, fontsize="small", title_fontsize="small")
    ax.set(xlabel="t", ylabel=label)
    return ax


def _binned(ts: np.ndarray, bins: Any) -> list[np.ndarray]:
    """The places of sorted times, in groups."""
    if np.ndim(bins):
        cuts = np.searchsorted(ts, np.sort(np.asarray(bins, float)))
    else:
        usual = min(max(len(ts) // _FEWEST_IN_A_BIN, 1), _MOST_BINS)
        count, gaps = min(usual if bins is None else as_count("bins", bins), len(ts)), np.diff(ts)
        # Each cut is at the widest gap near an equal share, so as not to split a visit's readings.
        edges = ((np.arange(count) + 0.5) * len(gaps) / count).round().astype(int)
        cuts = np.array([a + gaps[a:b].argmax() for a, b in pairwise(edges) if a < b], int)
        cuts = cuts[gaps[cuts] > 0] + 1
    return [each for each in np.split(np.arange(len(ts)), cuts) if len(each)]


def subjects(
    result: Fit, axes: Any = None, *, component: int | str = 0, series: Sequence[Any] | None = None
) -> Any:
    """A panel for each subject: its data, its own fit, and the typical one.

    Its own is the smoothed measurement, with its own values of any random parameters. The typical
    one has its doses and covariates, but none of its readings.

    Args:
        series: The labels of those to show, or their places if they have none. By default, the
            first 16.
    """
    everyone, column, label = _readings_of(result, component)
    labels = [i if each.label is None else each.label for i, each in enumerate(everyone)]
    wanted = labels[:_MOST_PANELS] if series is None else list(series)
    if not wanted or any(each not in labels for each in wanted):
        raise ValueError(
            f"`series` must list some of the labels, which begin {labels[:5]}; got {series!r}."
        )
    if axes is not None and np.size(axes) < len(wanted):
        raise ValueError(
            f"There are {len(wanted)} subjects and {np.size(axes)} axes. Choose some with `series`."
        )
    chosen = list(map(labels.index, wanted))
    curves = fitted_curves(result, chosen)
    if axes is None:
        columns = ceil(len(chosen) ** 0.5)
        rows = ceil(len(chosen) / columns)
        size = max(2.4 * columns, 6.4), max(1.9 * rows + 0.5, 4)
        axes = new_axes(columns, rows, size, sharey=True, squeeze=False)
        figure = axes[0, 0].figure
        figure.supxlabel("t"), figure.supylabel(label)
        if series is None and len(chosen) < len(labels):
            figure.suptitle(f"the first {len(chosen)} of {len(labels)} subjects")
        for ax in axes.flat[len(chosen) :]:
            ax.set_visible(False)
    for ax, i, (ts, own, typical) in zip(np.ravel(axes), chosen, curves, strict=False):
        given = everyone[i].given_times
        if given.dtype.kind == "M":
            ts = np.interp(ts, everyone[i].ts, given.astype(np.int64)).astype(given.dtype)
        ax.plot(ts, own[:, column], linewidth=1.2, label="own")
        ax.plot(ts, typical[:, column], "--", color="0.5", linewidth=1, label="typical")
        ax.plot(given, everyone[i].ys[:, column], "k.", markersize=4, label="data")
        ax.set_title(str(labels[i]), fontsize="medium")
    np.ravel(axes)[0].legend(fontsize="x-small")
    return axes


def _readings_of(result: Fit, component: int | str) -> tuple[list[Series], int, str]:
    """The series as they were fitted, the component's column in their values, and its name."""
    check_instance("result", result, Fit, "the result of `fit`")
    if objective_of(result, "plot").problem.table.conditions is not None:
        raise ValueError("This is a fit of trials, which have no readings. Use `plot.passage`.")
    data, ys = objective_of(result, "plot").problem.data, readings_as_fitted(result)
    columns = in_data_form(data, np.arange(ys.shape[1]), reading_of(result))
    column, label = _column_of(data.form, columns, component)
    if np.isnan(ys[:, column]).all():
        raise ValueError(f"`component` = {component!r} has no data. Choose another.")
    parts = np.split(ys, np.cumsum([len(each.ts) for each in data.series])[:-1])
    series = [
        each._replace(ys=part, given_times=_for_an_axis(each))
        for each, part in zip(data.series, parts, strict=True)
    ]
    return series, column, label


def _column_of(form: Form, columns: PyTree, component: int | str) -> tuple[int, str]:
    """Pick from the columns' numbers, which are arranged like a row of `ys`. Give its name too."""
    if form.names is None:
        return int(component_of(columns, 0, component)), "measurement"
    leaves = jax.tree.leaves(columns)
    if form.is_frame:
        # A dictionary's leaves are in alphabetical order, and a frame's columns are not.
        leaves = [columns[name] for name in form.names] if isinstance(columns, dict) else columns
    named = dict(zip(form.names, map(np.ravel, leaves), strict=True))
    if str(component) in named:
        return int(named[str(component)][0]), str(component)
    column = int(component_of(list(named.values()), 0, component))
    return column, next(name for name, own in named.items() if column in own)


def _for_an_axis(series: Series) -> np.ndarray:
    """Its dates, if it has any, or else its times on the model's clock."""
    is_dated = series.given_times.dtype.kind == "M"
    return series.given_times.astype("datetime64[us]") if is_dated else series.ts
