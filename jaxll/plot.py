"""Pictures of paths, convergence, fits and residuals. They need matplotlib.

Each function draws on the axes that it is given, or on new ones, and returns them. Where a state
has several components, `component` picks one: its place among the flattened entries, or a key.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scipy.special import ndtri

from jaxll._base.tracers import PyTree
from jaxll._base.validation import check_instance
from jaxll._inference.states import Moments, Prediction, States
from jaxll._montecarlo.simulate import Paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "fit", "paths", "residuals"]

_FAN = (0.95, 0.8, 0.5)


def _new_axes(columns: int = 1) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("jaxll.plot needs matplotlib. Run `pip install matplotlib`.") from error
    size = (6.4, 4) if columns == 1 else (4 * columns, 3.2)
    return plt.subplots(1, columns, figsize=size, layout="constrained")[1]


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


def paths(
    result: Paths, ax: "Axes | None" = None, *, component: int | str = 0, shown: int = 5
) -> "Axes":
    """The median, the central 50, 80 and 95% of the paths, and the first `shown` of them."""
    check_instance("result", result, Paths, "the result of `simulate`")
    ts, xs = np.asarray(result.ts), _component(result.xs, 2, component)
    ax = ax or _new_axes()
    # A quantile of the survivors would mislead, so the fan ends where the first path fails.
    fanned = np.where(np.isfinite(xs), xs, np.nan)
    (median,) = ax.plot(ts, np.median(fanned, axis=0), label="median", zorder=3)
    for i, level in enumerate(_FAN):
        low, high = np.quantile(fanned, [(1 - level) / 2, (1 + level) / 2], axis=0)
        style = {"color": median.get_color(), "alpha": 0.12 + 0.06 * i, "linewidth": 0}
        ax.fill_between(ts, low, high, label=f"{level:.0%}", **style)  # type: ignore[arg-type]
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
