"""The primitives that only move entries about, applied to NumPy arrays of node numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np


def _slice(x: np.ndarray, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _broadcast(x: np.ndarray, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    lengths = dict(zip(broadcast_dimensions, x.shape, strict=True))
    ordered = x.transpose(np.argsort(broadcast_dimensions).astype(int))
    return np.broadcast_to(ordered.reshape([lengths.get(i, 1) for i in range(len(shape))]), shape)


def _reshape(x: np.ndarray, new_sizes: Any, dimensions: Any, **_: Any) -> Any:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _pad(x: np.ndarray, filler: np.ndarray, padding_config: Any, **_: Any) -> Any:
    for axis, (before, after, between) in enumerate(padding_config):
        gaps = np.repeat(np.arange(1, x.shape[axis]), between)
        x = np.insert(x, gaps, filler, axis)
        margins = [(0, 0)] * x.ndim
        margins[axis] = (max(before, 0), max(after, 0))
        x = np.pad(x, margins, constant_values=filler)
        x = np.take(x, np.arange(max(-before, 0), x.shape[axis] - max(-after, 0)), axis)
    return x


def aligned_for_product(xp: Any, operands: Any, dimensions: Any) -> tuple[Any, Any]:
    """The operands of `dot_general`, so that it is their product summed over its first axes."""
    summed, shared = dimensions
    left, right = (
        xp.moveaxis(x, [*sums, *batch], range(len(sums) + len(batch)))
        for x, sums, batch in zip(operands, summed, shared, strict=True)
    )
    common = len(summed[0]) + len(shared[0])
    rows = left.reshape(left.shape + (1,) * (right.ndim - common))
    return rows, xp.expand_dims(right, tuple(range(common, left.ndim)))


REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, tuple(dimensions)),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "tile": lambda x, reps: np.tile(x, reps),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unfused": lambda x, **_: x,
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
}
