"""Pictures of paths, convergence, fits, populations and posteriors. They need matplotlib.

Each function draws on the axes that it is given, or on new ones, and returns them. Where a state
has several components, `component` picks one: its place among the flattened entries, or a key.
"""

from collections.abc import Sequence
from itertools import pairwise
from math import ceil
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy.special import ndtri

from jaxll._base.names import as_names, places_of
from jaxll._base.tracers import PyTree
from jaxll._base.validation import as_count, check_instance
from jaxll._data.data import Series
from jaxll._data.reading import Form
from jaxll._inference.posterior.result import Posterior
from jaxll._inference.predictive.curves import fitted_curves
from jaxll._inference.predictive.design import in_data_form, objective_of
from jaxll._inference.replicates import reading_of, readings_as_fitted, replicated
from jaxll._inference.report import Fit
from jaxll._inference.states import Moments, Prediction, States
from jaxll._montecarlo.simulate import Paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "fit", "pairs", "paths", "predictive", "residuals", "subjects", "traces"]

_MOST_PARAMETERS = 8
_FAN = (0.95, 0.8, 0.5)
_FEWEST_TO_BIN, _FEWEST_IN_A_BIN, _MOST_BINS, _MOST_PANELS = 5, 12, 12, 16


def _new_axes(columns: int = 1, rows: int = 1, size: Any = None, **options: Any) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("jaxll.plot needs matplotlib. Run `pip install matplotlib`.") from error
    size = size or ((6.4, 4) if columns == 1 else (4 * columns, 3.2))
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]


def _component(tree: PyTree, leading_axes: int, component: int | str) -> np.ndarray:
    if isinstance(component, str) and isinstance(tree, dict) and component in tree:
        tree, component = tree[component], 0
    leaves = [np.reshape(leaf, (*leaf.shape[:leading_axes], -1)) for leaf in jax.tree.leaves(tree)]
    table = np.concatenate(leaves, axis=-1)
    if isinstance(component, str) or not -table.shape[-1] <= component < table.shape[-1]:
        raise ValueError(
            f"`component` = {component!r} is not there. Give a number below {table.shape[-1]}, "
            "or a key of a dictionary state."
        )
    return table[..., component]


def _fan(ax: "Axes", ts: np.ndarray, xs: np.ndarray) -> Any:
    """The median of the rows of `xs`, and their central parts. Return the colour."""
    # A quantile of the survivors would mislead, so the fan ends where the first path fails.
    fanned = np.where(np.isfinite(xs), xs, np.nan)
    (median,) = ax.plot(ts, np.median(fanned, axis=0), label="median", zorder=3)
    for i, level in enumerate(_FAN):
        low, high = np.quantile(fanned, [(1 - level) / 2, (1 + level) / 2], axis=0)
        style = {"color": median.get_color(), "alpha": 0.12 + 0.06 * i, "linewidth": 0}
        ax.fill_between(ts, low, high, label=f"{level:.0%}", **style)  # type: ignore[arg-type]
    return median.get_color()


def paths(
    result: Paths, ax: "Axes | None" = None, *, component: int | str = 0, shown: int = 5
) -> "Axes":
    """The median, the central 50, 80 and 95% of the paths, and the first `shown` of them."""
    check_instance("result", result, Paths, "the result of `simulate`")
    ts, xs = np.asarray(result.ts), _component(result.xs, 2, component)
    ax = ax or _new_axes()
    _fan(ax, ts, xs)
    if shown:
        ax.plot(ts, xs[:shown].T, color="0.25", linewidth=0.5)
    failed = np.count_nonzero(~np.asarray(result.ok))
    ax.legend(title=f"{failed} paths failed" if failed else None, fontsize="small")
    ax.set(xlabel="t", ylabel=component if isinstance(component, str) else "x")
    return ax


def convergence(
    steps: Sequence[int],
    results: Sequence[Any],
    truth: PyTree,
    ax: "Axes | None" = None,
    *,
    component: int | str = 0,
    label: str = "error",
) -> "Axes":
    """The error of each result of `expectation` against its steps, with 95% bars.

    The legend gives the order that fits the errors which stand clear of their bars.
    """
    if len(steps) != len(results):
        raise ValueError(
            f"`steps` has {len(steps)} entries and `results` {len(results)}. Pair them."
        )
    gaps = [jax.tree.map(lambda a, b: np.asarray(a) - b, each.value, truth) for each in results]
    errors = np.array([abs(_component(gap, 0, component)) for gap in gaps])
    bars = 1.96 * np.array([_component(each.stderr, 0, component) for each in results])
    is_clear = errors > 1.5 * bars
    if is_clear.sum() > 1:
        slope = np.polyfit(np.log(steps)[is_clear], np.log(errors[is_clear]), 1)[0]
        label = f"{label}: order {-slope:.2f}"
    ax = ax or _new_axes()
    ax.errorbar(steps, errors, bars, fmt="o-", capsize=2, label=label)
    ax.set_xscale("log", base=2)
    ax.set(yscale="log", xlabel="steps", ylabel="weak error")
    ax.legend(fontsize="small")
    return ax


def fit(
    states: States, ax: "Axes | None" = None, *, component: int | str = 0, hidden: bool = False
) -> "Axes":
    """The data, their one-step predictions and any forecast, with 95% bands.

    A forecast's line is its mean, and its band lies between its quantiles.

    With `hidden`, the smoothed state and its forecast instead. After `particles` it is always the
    state, as filtered.
    """
    check_instance("states", states, States, "the result of `filter_states` for one series")
    axes = ax or _new_axes()

    def band(ts: Any, moments: Moments, label: str, first: int = 0) -> None:
        mean, std = (_component(part, 1, component)[first:] for part in (moments.mean, moments.std))
        (line,) = axes.plot(ts[first:], mean, linewidth=1, label=label)
        low, high = mean - 1.96 * std, mean + 1.96 * std
        if isinstance(moments, Prediction):
            low, high = (_component(end, 1, component)[first:] for end in moments.interval())
        axes.fill_between(ts[first:], low, high, color=line.get_color(), alpha=0.2, linewidth=0)

    hidden = hidden or states.predicted is None
    if hidden or states.predicted is None:
        band(
            states.ts,
            states.smoothed or states.filtered,
            "smoothed" if states.smoothed else "filtered",
        )
    else:
        # The first prediction is the prior, whose width would hide the rest.
        band(states.ts, states.predicted, "one step ahead", first=1)
        axes.plot(states.ts, _component(states.ys, 1, component), "k.", markersize=3, label="data")
    if (ahead := states.forecast) is not None:
        band(ahead.ts, ahead.state if hidden else ahead.measurement or ahead.state, "forecast")
    axes.set(xlabel="t", ylabel="state" if hidden else "measurement")
    axes.legend(fontsize="small")
    return axes


def residuals(states: States, axes: Any = None, *, component: int | str = 0, lags: int = 20) -> Any:
    """On three axes: the standardised residuals in time, their quantiles and autocorrelation.

    Under the model they are independent N(0, 1). Dashes mark 95% limits.
    """
    check_instance("states", states, States, "the result of `filter_states` for one series")
    if states.residuals is None:
        raise ValueError("A particle filter gives no residuals. Leave out `particles` and `key`.")
    values = _component(states.residuals, 1, component)
    is_present = np.isfinite(values)
    n = int(is_present.sum())
    if n < 2 or (axes is not None and np.size(axes) != 3):
        raise ValueError(
            "This picture needs two or more residuals, and three axes if any are given."
        )
    axes = _new_axes(3) if axes is None else axes
    in_time, quantiles, correlations = np.ravel(axes)

    in_time.plot(states.ts, values, ".", markersize=3)
    in_time.set(xlabel="t", ylabel="residual")
    quantiles.plot(ndtri((np.arange(n) + 0.5) / n), np.sort(values[is_present]), ".", markersize=3)
    quantiles.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    quantiles.set(xlabel="normal quantile", ylabel="residual quantile")
    centred = np.where(is_present, values - values[is_present].mean(), 0)
    shifts = np.arange(1, min(lags, n - 1) + 1)
    correlations.bar(
        shifts, [centred[k:] @ centred[:-k] / (centred @ centred) for k in shifts], 0.4
    )
    correlations.set(xlabel="lag", ylabel="autocorrelation")
    for ax, limit in ((in_time, 1.96), (correlations, 1.96 / n**0.5)):
        for level in (-limit, limit):
            ax.axhline(level, color="0.5", linestyle="--", linewidth=0.8)
    return axes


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
    given, ys, owners, ax = given[rows], ys[rows], owners[rows], ax or _new_axes()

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
            colour = _fan(ax, given[each], new[:, each])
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
        axes = _new_axes(columns, rows, size, sharey=True, squeeze=False)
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
        return int(_component(columns, 0, component)), "measurement"
    leaves = jax.tree.leaves(columns)
    if form.is_frame:
        # A dictionary's leaves are in alphabetical order, and a frame's columns are not.
        leaves = [columns[name] for name in form.names] if isinstance(columns, dict) else columns
    named = dict(zip(form.names, map(np.ravel, leaves), strict=True))
    if str(component) in named:
        return int(named[str(component)][0]), str(component)
    column = int(_component(list(named.values()), 0, component))
    return column, next(name for name, own in named.items() if column in own)


def _for_an_axis(series: Series) -> np.ndarray:
    """Its dates, if it has any, or else its times on the model's clock."""
    is_dated = series.given_times.dtype.kind == "M"
    return series.given_times.astype("datetime64[us]") if is_dated else series.ts


def _draws_of(result: Posterior, names: Any) -> dict[str, np.ndarray]:
    check_instance("result", result, Posterior, "the result of `posterior`")
    known = list(result.by_name)
    if names is None:
        return {name: result.by_name[name] for name in known[:_MOST_PARAMETERS]}
    places = [i for name in as_names(names) for i in places_of("names", name, known, "the table")]
    return {known[i]: result.by_name[known[i]] for i in places}


def _grid_for(result: Posterior, axes: Any, names: Any, shape: tuple[int, int], size: Any) -> Any:
    if axes is not None and np.size(axes) != shape[0] * shape[1]:
        raise ValueError(f"This picture needs {shape[0]} × {shape[1]} axes, got {np.size(axes)}.")
    if axes is None:
        axes = _new_axes(shape[1], shape[0], size, squeeze=False)
        if names is None and shape[0] < len(result.by_name):
            axes[0, 0].figure.suptitle(f"the first {shape[0]} of {len(result.by_name)} parameters")
    return np.reshape(axes, shape)


def traces(result: Posterior, axes: Any = None, *, names: Any = None) -> Any:
    """For each parameter, a row of two axes: each chain's draws in order, and their histograms.

    The chains should overlap, and show no drift. Ticks mark divergent draws.

    Args:
        names: Those of the parameters to show, as in the table. By default, the first eight.
    """
    shown, divergent = _draws_of(result, names), np.nonzero(result._is_divergent)[1]
    axes = _grid_for(result, axes, names, (len(shown), 2), (8, 0.5 + 1.2 * len(shown)))
    for (name, draws), (in_order, overall) in zip(shown.items(), axes, strict=True):
        in_order.plot(draws.T, linewidth=0.4, alpha=0.8)
        in_order.plot(divergent, np.full(len(divergent), draws.min()), "k|")
        in_order.set(ylabel=name)
        overall.hist(draws.T, 30, density=True, histtype="step")
        overall.set(yticks=[])
    axes[-1, 0].set(xlabel="draw")
    return axes


def pairs(result: Posterior, axes: Any = None, *, names: Any = None) -> Any:
    """A square of axes: each parameter's histogram, and below those each pair's draws.

    Divergent draws are red. `names` is as for `traces`.
    """
    shown = list(_draws_of(result, names).items())
    count, divergent = len(shown), result._is_divergent.ravel()
    axes = _grid_for(result, axes, names, (count, count), (1 + 1.5 * count,) * 2)
    for (i, j), ax in np.ndenumerate(axes):
        (across, x), (up, y) = shown[j], shown[i]
        x, y = x.ravel(), y.ravel()
        ax.set_visible(j <= i)
        if j == i:
            ax.hist(x, 30, density=True)
            ax.set(yticks=[])
        elif j < i:
            ax.plot(x, y, ".", markersize=1.5, alpha=0.25, rasterized=True)
            ax.plot(x[divergent], y[divergent], ".", markersize=3, color="C3")
        ax.set(xlabel=across if i == count - 1 else "", ylabel=up if j == 0 < i else "")
        ax.tick_params(labelbottom=i == count - 1, labelleft=j == 0, labelsize="small")
    return axes
