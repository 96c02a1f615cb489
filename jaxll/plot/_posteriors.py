"""Pictures of the draws from a posterior."""

from typing import Any

import numpy as np

from jaxll._base.names import as_names, places_of
from jaxll._base.validation import check_instance
from jaxll._inference.posterior.result import Posterior
from jaxll.plot._axes import new_axes

_MOST_PARAMETERS = 8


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
        axes = new_axes(shape[1], shape[0], size, squeeze=False)
        if names is None and shape[0] < len(result.by_name):
            axes[0, 0].figure.suptitle(f"the first {shape[0]} of {len(result.by_name)} parameters")
    return np.reshape(axes, shape)
