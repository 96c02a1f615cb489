"""Matching rows by their dates, which two tables may hold as instants, periods or text."""

from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from jaxll._data.times import as_times

_DAY = np.timedelta64(1, "D")


class Dates:
    """A column's dates or durations. It has no `readings` if it holds neither."""

    def __init__(self, column: Any) -> None:
        self._items = items = np.asarray(column)
        self._first = first = next((x for x in items.flat if x is not None and x == x), None)
        forms: list[Any] = [items] if items.dtype.kind in "MmOUS" else []
        # A date with no zone may be meant in UTC, or in the other table's zone.
        if getattr(first, "tzinfo", None) is not None:
            forms.append(
                [x.replace(tzinfo=None) if hasattr(x, "tzinfo") else x for x in items.flat]
            )
        self.readings: list[np.ndarray] = []
        with suppress(TypeError, ValueError):
            found = (as_times("", each) for each in forms)
            self.readings = [
                x.astype(f"{x.dtype.kind}8[us]") for x in found if x.dtype.kind in "Mm"
            ]

    def holding(self, dates: np.ndarray) -> np.ndarray:
        """Replace each date that falls in one of these periods by that period's start."""
        if not hasattr(self._first, "end_time"):
            return dates
        order = np.argsort(self.readings[0])
        starts = self.readings[0][order]
        ends = np.array([getattr(x, "end_time", None) for x in self._items[order]], starts.dtype)
        rows = np.searchsorted(starts, dates, "right") - 1
        return np.where((rows >= 0) & (dates <= ends[rows]), starts[rows], dates)

    def _beside(self, other: "Dates") -> list[tuple[np.ndarray, np.ndarray]]:
        """List the ways to put these dates and `other` on one clock, as pairs of arrays."""
        pairs = list(product(self.readings, other.readings))
        if len(self.readings) == len(other.readings):
            pairs = pairs[:1]
        return [(other.holding(a), self.holding(b)) for a, b in pairs if a.dtype == b.dtype]

    def orders_for(self, other: "Dates") -> list[np.ndarray]:
        """Each way to give every one of these rows its own row of `other`, which may have more."""
        found = {}
        for mine, theirs in self._beside(other):
            place = {date: row for row, date in enumerate(mine.view(np.int64).tolist())}
            order = np.array([place.get(date, -1) for date in theirs.view(np.int64).tolist()])
            if is_one_to_one(order, len(mine)):
                found[order.tobytes()] = order
        return list(found.values())

    def disorder(self, other: "Dates") -> tuple[int, bool] | None:
        """A row at which these go back in time as `other` goes on, or the reverse.

        With it comes whether both would hold the same dates, to a day, once they were sorted.
        """
        for mine, theirs in self._beside(other)[:1]:
            if len(mine) == len(theirs):
                is_opposed = (mine[1:] < mine[:-1]) & (theirs[1:] >= theirs[:-1])
                is_opposed |= (theirs[1:] < theirs[:-1]) & (mine[1:] >= mine[:-1])
                if is_opposed.any():
                    are_alike = not (abs(np.sort(mine) - np.sort(theirs)) >= _DAY).any()
                    return int(np.argmax(is_opposed)) + 1, are_alike
        return None


def is_one_to_one(order: np.ndarray, count: int) -> bool:
    """Whether `order` names each of `count` rows once, apart from any entries of −1."""
    return np.array_equal(np.sort(order[order >= 0]), np.arange(count))
