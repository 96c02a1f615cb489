"""The columns of a user's table, with their names and their rows' labels.

pandas, polars, xarray, Arrow and NumPy are told apart by what they offer, so none is imported.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxll._jax.dependence import is_traced
from jaxll._jax.surroundings import warn


def named_columns(table: Any) -> dict[Any, Any] | None:
    """Each column by its name, if this is a frame: a table that could also be read as an array."""
    if is_traced(table) or isinstance(table, dict):
        return None
    if hasattr(table, "dims") and hasattr(table, "indexes") and getattr(table, "ndim", 0) == 2:
        labels = table.indexes.get(table.dims[1])
        return None if labels is None else {name: table[:, i] for i, name in enumerate(labels)}
    names = getattr(getattr(table, "dtype", None), "names", None)
    for attribute in ("column_names", "columns", "data_vars"):
        if names is None and hasattr(type(table), attribute):
            names = list(getattr(table, attribute))
    if names is None or is_grouped(table):
        return None
    if len(set(names)) < len(names):
        # Columns that share a name can only be told apart by their places.
        return None
    return {name: table[name] for name in names}


def is_grouped(table: Any) -> bool:
    return type(table).__name__.endswith("GroupBy")


def groups_of(name: str, grouped: Any) -> dict[Any, Any]:
    """A groupby's tables by their labels."""
    if hasattr(grouped, "ngroup"):
        left_out = grouped.obj[grouped.ngroup().isna().to_numpy()]
        if left_out.notna().to_numpy().any():
            raise ValueError(
                f"`{name}` leaves out rows whose label is missing. Drop or label them."
            )
    return {
        label[0] if isinstance(label, tuple) and len(label) == 1 else label: part
        for label, part in iter(grouped)
    }


def index_of(column: Any) -> Any:
    """The labels of the rows, as a pandas index; or None."""
    if hasattr(column, "iloc"):
        return column.index
    if hasattr(column, "indexes") and getattr(column, "dims", None):
        return column.indexes.get(next(iter(column.dims)))
    return None


class Rows:
    """The order of a table's rows, which every labelled column is brought into.

    It is that of the times, if they have labels or are labels; otherwise the first column's.
    """

    def __init__(self, ts: Any, name: str) -> None:
        self._ts, self._index, self._source = ts, index_of(ts), name
        self._is_of_times = self._index is not None

    def order_of(self, name: str, column: Any) -> np.ndarray | None:
        """The column's row for each of ours, with −1 where it has none; or None if they agree."""
        index = index_of(column)
        if index is None or is_traced(self._ts):
            return None
        if self._index is None:
            if (order := self._by_time(index)) is not None:
                return order
            self._index, self._source = index, name
        ours = self._index
        if index is ours or index.equals(ours):
            return None
        if len(index) == len(ours) and index.is_unique and ours.is_unique:
            order = index.get_indexer(ours)
            if (order >= 0).all():
                if _counts_rows(index) and name.startswith("ys"):
                    warn(
                        f"`{name}` has a plain index, and `{self._source}` has the same labels in "
                        "another order. They were paired by label. To pair them by position, give "
                        "`.to_numpy()` of each."
                    )
                return order
        if (order := self._by_time(index)) is not None:
            return order
        if len(index) == len(ours):
            self._report(name, index)
        return None

    def _by_time(self, index: Any) -> np.ndarray | None:
        """Where the labels are themselves among the times."""
        if (
            _counts_rows(index)
            or not index.is_unique
            or np.ndim(self._ts) != 1
            or index.nlevels > 1
        ):
            return None
        times = (
            self._ts
            if hasattr(self._ts, "iloc") or hasattr(self._ts, "is_unique")
            else np.asarray(self._ts)
        )
        # Integers with no name are the numbers that the rows once had.
        if index.dtype.kind in "iu" and (index.name is None or times.dtype.kind not in "iu"):
            return None
        order = index.get_indexer(times)
        return order if np.array_equal(np.sort(order[order >= 0]), np.arange(len(index))) else None

    def _report(self, name: str, index: Any) -> None:
        ours = self._index
        is_unrelated = not index.isin(ours).any() if index.nlevels == ours.nlevels else True
        if is_unrelated and (_counts_rows(index) or _counts_rows(ours)):
            return
        row = next(i for i, (a, b) in enumerate(zip(index, ours, strict=True)) if a != b)
        message = (
            f"`{name}` and `{self._source}` have different indexes: row {row} is {index[row]!r} in "
            f"one and {ours[row]!r} in the other. Join them in one frame, or give `.to_numpy()` of "
            "each to pair them by position."
        )
        if not self._is_of_times and not (_counts_rows(index) or _counts_rows(ours)):
            raise ValueError(message)
        warn(f"{message} They were paired by position.")


def _counts_rows(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def as_mapping(table: Any) -> Mapping[Any, Any] | None:
    return table if isinstance(table, Mapping) else named_columns(table)
