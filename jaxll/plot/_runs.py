"""Pictures of paths, and of their convergence."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxll._base.tracers import PyTree
from jaxll._base.validation import check_instance
from jaxll._montecarlo.simulate import Paths
from jaxll.plot._axes import component_of, fan, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def paths(
    result: Paths, ax: "Axes | None" = None, *, component: int | str = 0, shown: int = 5
) -> "Axes":
    """The median, the central 50, 80 and 95% of the paths, and the first `shown` of them."""
    check_instance("result", result, Paths, "the result of `simulate`")
    ts, xs = np.asarray(result.ts), component_of(result.xs, 2, component)
    ax = ax or new_axes()
    fan(ax, ts, xs)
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
    errors = np.array([abs(component_of(gap, 0, component)) for gap in gaps])
    bars = 1.96 * np.array([component_of(each.stderr, 0, component) for each in results])
    is_clear = errors > 1.5 * bars
    if is_clear.sum() > 1:
        slope = np.polyfit(np.log(steps)[is_clear], np.log(errors[is_clear]), 1)[0]
        label = f"{label}: order {-slope:.2f}"
    ax = ax or new_axes()
    ax.errorbar(steps, errors, bars, fmt="o-", capsize=2, label=label)
    ax.set_xscale("log", base=2)
    ax.set(yscale="log", xlabel="steps", ylabel="weak error")
    ax.legend(fontsize="small")
    return ax
