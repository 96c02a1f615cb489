"""What the pictures share."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxll._base.tracers import PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FAN = (0.95, 0.8, 0.5)


def new_axes(columns: int = 1, rows: int = 1, size: Any = None, **options: Any) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("jaxll.plot needs matplotlib. Run `pip install matplotlib`.") from error
    size = size or ((6.4, 4) if columns == 1 else (4 * columns, 3.2))
    return plt.subplots(rows, columns, figsize=size, layout="constrained", **options)[1]


def component_of(tree: PyTree, leading_axes: int, component: int | str) -> np.ndarray:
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


def fan(ax: "Axes", ts: np.ndarray, xs: np.ndarray) -> Any:
    """The median of the rows of `xs`, and their central parts. Return the colour."""
    # A quantile of the survivors would mislead, so the fan ends where the first path fails.
    fanned = np.where(np.isfinite(xs), xs, np.nan)
    (median,) = ax.plot(ts, np.median(fanned, axis=0), label="median", zorder=3)
    for i, level in enumerate(_FAN):
        low, high = np.quantile(fanned, [(1 - level) / 2, (1 + level) / 2], axis=0)
        style = {"color": median.get_color(), "alpha": 0.12 + 0.06 * i, "linewidth": 0}
        ax.fill_between(ts, low, high, label=f"{level:.0%}", **style)  # type: ignore[arg-type]
    return median.get_color()
