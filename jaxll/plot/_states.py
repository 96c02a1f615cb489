"""Pictures of a filtered series."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from jaxll._base.validation import check_instance
from jaxll._inference.states import Moments, Prediction, States
from jaxll.plot._axes import component_of, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATES = (
    "the result of `filter_states` for one series (for a `Fit`, see `predictive` and `passage`)"
)


def fit(
    states: States, ax: "Axes | None" = None, *, component: int | str = 0, hidden: bool = False
) -> "Axes":
    """The data, their one-step predictions and any forecast, with 95% bands.

    A forecast's line is its mean, and its band lies between its quantiles.

    With `hidden`, the smoothed state and its forecast instead. After `particles` it is always the
    state, as filtered.
    """
    check_instance("states", states, States, _STATES)
    axes = ax or new_axes()

    def band(ts: Any, moments: Moments, label: str, first: int = 0) -> None:
        mean, std = (
            component_of(part, 1, component)[first:] for part in (moments.mean, moments.std)
        )
        (line,) = axes.plot(ts[first:], mean, linewidth=1, label=label)
        low, high = mean - 1.96 * std, mean + 1.96 * std
        if isinstance(moments, Prediction):
            low, high = (component_of(end, 1, component)[first:] for end in moments.interval())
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
        axes.plot(
            states.ts, component_of(states.ys, 1, component), "k.", markersize=3, label="data"
        )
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
    values = component_of(states.residuals, 1, component)
    is_present = np.isfinite(values)
    n = int(is_present.sum())
    if n < 2 or (axes is not None and np.size(axes) != 3):
        raise ValueError(
            "This picture needs two or more residuals, and three axes if any are given."
        )
    axes = new_axes(3) if axes is None else axes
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
