"""The picture of a fit to times of first passage."""

from math import ceil
from typing import Any

import numpy as np

from jaxll._base.validation import as_count, check_instance
from jaxll._data.table import Conditions
from jaxll._inference.predictive.design import objective_of
from jaxll._inference.report import Fit
from jaxll._inference.trials.replicates import laws_as_fitted
from jaxll.plot._axes import new_axes

_MOST_PANELS, _POINTS = 16, 400


def passage(result: Fit, axes: Any = None, *, bins: int = 30) -> Any:
    """The fitted densities of a `Passage`, over the histograms of its trials.

    There is a panel for each value of the covariates, which pools the series. With over 16 values,
    or with one of `axes`, all the trials are pooled. Of two walls, wall 0 is drawn downwards. Where
    trials did not end, the bars are Aalen and Johansen's estimate, which allows for them.
    """
    check_instance("result", result, Fit, "the result of `fit`")
    objective = objective_of(result, "plot")
    table, count = objective.problem.table, objective.problem.tabulation.count
    if table.conditions is None:
        raise ValueError("This fit has no `Passage`. For a time series, use `plot.predictive`.")
    ts, walls = np.asarray(table.ts)[:count], np.asarray(table.ys)[:count, 0]
    of_row = table.conditions.of_row[:count]
    titles = _titles(table.conditions)
    if len(set(titles)) > _MOST_PANELS or (axes is not None and np.size(axes) == 1):
        titles = np.full(len(titles), "")
    panels = list(dict.fromkeys(titles))
    if axes is None:
        columns = ceil(len(panels) ** 0.5)
        rows = ceil(len(panels) / columns)
        size = max(3.0 * columns, 6.4), max(2.4 * rows, 4)
        axes = new_axes(columns, rows, size, sharex=True, squeeze=False)
        axes[0, 0].figure.supxlabel("t"), axes[0, 0].figure.supylabel("density")
        for ax in axes.flat[len(panels) :]:
            ax.set_visible(False)
    elif np.size(axes) < len(panels):
        raise ValueError(f"This picture needs {len(panels)} axes, or one; got {np.size(axes)}.")

    laws, grid = laws_as_fitted(objective, result._values), np.linspace(0, ts.max(), _POINTS)
    edges = np.linspace(0, ts.max(), as_count("bins", bins) + 1)
    for ax, title in zip(np.ravel(axes), panels, strict=False):
        is_shown = titles[of_row] == title
        conditions, counts = np.unique(of_row[is_shown], return_counts=True)
        curves = np.average([laws.densities(each, grid) for each in conditions], 0, counts)
        weights = _weights(ts[is_shown], walls[is_shown]) / edges[1]
        for wall, curve in enumerate(curves.T):
            sign, colour = (-1 if wall < curves.shape[1] - 1 else 1), f"C{wall}"
            own = sign * weights * (walls[is_shown] == wall)
            ax.hist(ts[is_shown], edges, weights=own, color=colour, alpha=0.35)
            ax.plot(grid, sign * curve, color=colour, linewidth=1.2, label=f"wall {wall}")
        unfinished = np.isnan(walls[is_shown]).mean()
        ax.set_title(
            f"{title}\n{unfinished:.0%} unfinished" if unfinished else title, fontsize="medium"
        )
        ax.tick_params(labelbottom=True)
    np.ravel(axes)[0].legend(fontsize="x-small")
    return axes


def _titles(conditions: Conditions) -> np.ndarray:
    return np.array(
        [
            ", ".join(f"{key} = {column[i]}" for key, column in conditions.values.items())
            for i in range(len(conditions.series))
        ]
    )


def _weights(ts: np.ndarray, walls: np.ndarray) -> np.ndarray:
    """Each trial's share. An unfinished one hands its own to those that outlast it."""
    order = np.lexsort((np.isnan(walls), ts))
    at_risk, has_ended = np.arange(len(ts), 0, -1), ~np.isnan(walls[order])
    surviving = np.cumprod(np.append(1, 1 - has_ended / at_risk))[:-1]
    return (surviving * has_ended / at_risk)[np.argsort(order)]
