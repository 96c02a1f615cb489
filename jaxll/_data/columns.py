"""The columns of a user's table, with their names and their rows' labels.

pandas, polars, xarray, Arrow and NumPy are told apart by what they offer, so none is imported.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from jaxll._base.tracers import is_traced
from jaxll._base.warnings import warn
from jaxll._data.date_labels import Dates, is_one_to_one
from jaxll._data.times import time_first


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

    def first_in(self, table: Any) -> Any:
        """The table, with the axis of these rows first."""
        return time_first(table, self._ts)

    def order_of(self, name: str, column: Any) -> np.ndarray | None:
        """The column's row for each of ours, with −1 where it has none; or None if they agree."""
        index = index_of(column)
        if index is None or is_traced(self._ts):
            return None
        if self._index is None:
            if (order := self._by_time(name, index)) is not None:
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
        if (order := self._by_time(name, index)) is not None:
            return order
        if len(index) == len(ours):
            if not self._is_of_times:
                orders = Dates(index).orders_for(Dates(ours))
                if len(orders) == 1:
                    return orders[0]
            self._report(name, index)
        return None

    @cached_property
    def _dates(self) -> Dates:
        return Dates(self._ts)

    def _by_time(self, name: str, index: Any) -> np.ndarray | None:
        """Match the column's rows to ours, if its labels are among the times."""
        if _counts_rows(index) or np.shape(self._ts)[1:] not in ((), (1,)):
            return None
        is_labelled = hasattr(self._ts, "is_unique")
        times = self._ts if is_labelled else np.asarray(self._ts).ravel()
        # Integers with no name are the numbers that the rows once had.
        if index.dtype.kind in "iu" and (index.name is None or times.dtype.kind not in "iu"):
            return None
        are_numbers = index.dtype.kind in "iuf" and times.dtype.kind in "iuf"
        if are_numbers or index.dtype == times.dtype:
            is_narrow = times.dtype == np.float32
            labels = index.astype(np.float32) if is_narrow else index
            if labels.is_unique and labels.nlevels == 1:
                order = labels.get_indexer(times)
                if is_one_to_one(order, len(index)):
                    return order
        return None if are_numbers else self._by_date(name, index)

    def _by_date(self, name: str, index: Any) -> np.ndarray | None:
        """Match rows by date. Dates that do not match go by position, and must be in order."""
        levels = [Dates(index.get_level_values(i)) for i in range(index.nlevels)]
        for dates in (each for each in levels if each.readings):
            orders = dates.orders_for(self._dates)
            if len(orders) == 1:
                return orders[0]
            if orders:
                raise ValueError(
                    f"Only one of `{name}` and the times has a time zone, and their dates match "
                    "both in that zone and in UTC. Give the other its zone, with `tz_localize`."
                )
            if disorder := dates.disorder(self._dates):
                row, are_alike = disorder
                message = (
                    f"The dates of `{name}` cannot be matched one to one with the times, and at "
                    f"row {row}, {index[row]!r}, they are in another order. Join them in one "
                    "frame, or give `.to_numpy()` of each to pair them by position."
                )
                if are_alike:
                    raise ValueError(message)
                warn(f"{message} They were paired by position.")
        return None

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
