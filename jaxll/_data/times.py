"""Times as people have them: numbers, dates or durations."""

import datetime
import re
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxll._base.tracers import is_traced
from jaxll._data.dates import day_comes_first, read_date

_DAY = 86400.0
_SECONDS = {
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": _DAY,
    "week": 7 * _DAY,
    "month": 365.25 * _DAY / 12,
    "quarter": 365.25 * _DAY / 4,
    "year": 365.25 * _DAY,
}
_ABBREVIATIONS = dict(zip(("ms", "s", "min", "h", "D", "W", "M", "Q", "Y"), _SECONDS, strict=True))
CLOCK_NAMES = re.compile(r"t|ts|times?|date|day|hour|month|week|year|timestamp", re.IGNORECASE)


def read_times(name: str, times: Any) -> Any:
    """A traced vector, or a sorted NumPy vector of numbers, dates or durations."""
    values = as_times(name, times)
    check_times(name, values, np.arange(len(values)))
    return values


def as_times(name: str, times: Any) -> Any:
    """Read times in any order, with NaN or NaT for one that is missing."""
    if is_traced(times):
        values: Any = jnp.asarray(times)
    else:
        values = np.asarray(times)
        if values.dtype.kind in "OUS":
            values = _parsed(name, values)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or not len(values) or values.dtype.kind not in "iufMm":
        raise ValueError(
            f"`{name}` must list one or more times, got {values.dtype} of shape {values.shape}."
        )
    return values


def time_first(table: Any, ts: Any) -> Any:
    """An xarray with the axes of `ts` first, since it names its own. Any other table as it is."""
    if not hasattr(table, "indexes") or len(getattr(table, "dims", ())) < 2:
        return table
    own = getattr(ts, "dims", None) or (getattr(ts, "name", None),)
    if all(dim in table.dims for dim in own):
        return table.transpose(*own, ...)
    if np.ndim(ts) != 1:
        return table

    def evidence(dim: Any) -> tuple[bool, ...]:
        labels = np.asarray(table.indexes.get(dim, ()))
        is_dated = labels.dtype.kind in "Mm"
        is_named = bool(CLOCK_NAMES.fullmatch(str(dim)))
        are_times = not is_traced(ts) and np.array_equal(labels, ts)
        return is_dated, is_named, are_times, table.sizes[dim] == len(ts)

    return table.transpose(max(table.dims, key=evidence), ...)


def rows_in_use(times: Any, values: Any) -> np.ndarray:
    """All but those with neither a time nor a value, as a spreadsheet's empty rows are."""
    if is_traced((times, values)):
        return np.arange(len(times))
    is_empty = np.isnan(times) & np.isnan(values).reshape(len(times), -1).all(axis=1)
    return np.flatnonzero(~is_empty | is_empty.all())


def check_times(name: str, values: Any, rows: np.ndarray, remedy: str | None = None) -> None:
    """Check that times are finite and sorted. `rows` are their places in the user's table."""
    if is_traced(values):
        return
    if not np.isfinite(values).all():
        i = int(np.argmin(np.isfinite(values)))
        raise ValueError(
            f"`{name}[{rows[i]}]` is {values[i]}, and times must be finite. Drop that row."
        )
    if (is_early := values[1:] < values[:-1]).any():
        if remedy is None:
            remedy = "Sort the rows by time"
            if name.startswith("ts") and not (values[1:] <= values[:-1]).all():
                remedy += "; or, if they are of several subjects, give their labels as `series`"
        i = int(np.argmax(is_early)) + 1
        raise ValueError(
            f"`{name}[{rows[i]}]` = {values[i]} is before `{name}[{rows[i - 1]}]` = "
            f"{values[i - 1]}. {remedy}."
        )


def is_missing(item: Any) -> bool:
    """None, NaN, NaT, or pandas' NA, which is not even unequal to itself."""
    is_itself = item == item
    return item is None or not (isinstance(is_itself, bool | np.bool_) and is_itself)


def _parsed(name: str, values: np.ndarray) -> np.ndarray:
    texts = [item for item in values.flat if isinstance(item, str)]
    is_day_first = day_comes_first(name, texts)

    def parse(item: Any) -> Any:
        item = (item.strip() or None) if isinstance(item, str) else item
        if hasattr(item, "to_timestamp"):
            item = item.to_timestamp()
        if getattr(item, "tzinfo", None) is not None:
            item = item.astimezone(datetime.UTC).replace(tzinfo=None)
        if is_missing(item):
            return None
        if isinstance(item, datetime.timedelta):
            return np.timedelta64(item, "us")
        if isinstance(item, str):
            return read_date(item, is_day_first)
        return np.datetime64(item, "us") if isinstance(item, datetime.date) else float(item)

    items = []
    for i, item in enumerate(values.flat):
        try:
            items.append(parse(item))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`{name}[{i}]` is {item!r}, which is neither a number nor a date such as "
                "2024-01-31 or 31 Jan 2024. Parse it first, with `pandas.to_datetime` or `float`."
            ) from error
    dtype = np.asarray([item for item in items if item is not None]).dtype
    return np.array(items, dtype).reshape(values.shape)


def _seconds_in(unit: Any) -> float:
    if isinstance(unit, np.timedelta64) and np.datetime_data(unit.dtype)[0] in "MY":
        return int(unit.astype(int)) * _seconds_in(np.datetime_data(unit.dtype)[0])
    if isinstance(unit, np.timedelta64 | datetime.timedelta):
        seconds = float(np.timedelta64(unit) / np.timedelta64(1, "s"))
    else:
        count, word = re.fullmatch(r"\s*(\d+\.?\d*)?\s*(.*?)\s*", str(unit), re.DOTALL).groups()  # type: ignore[union-attr]
        seconds = float(count or 1) * _SECONDS.get(
            _ABBREVIATIONS.get(word, word.lower().removesuffix("s")), 0
        )
    if not seconds > 0:
        raise ValueError(
            f"The times are dates or durations, so `time_unit` must say what the model's unit "
            f"of time is; got {unit!r}. Give a timedelta, or one of {', '.join(_SECONDS)}, "
            "perhaps after a number, as in '5min'."
        )
    return seconds


def _kind(times: Any) -> str:
    return times.dtype.kind if times.dtype.kind in "Mm" else "f"


class Clock:
    """The model's time, for data with these times. Dates count from `origin`."""

    def __init__(self, all_times: list[Any], unit: Any, origin: Any) -> None:
        self._kind = _kind(all_times[0])
        self.origin: Any = None
        for times in all_times:
            self._check_kind(times)
        if self._kind == "f" and unit is not None:
            raise TypeError(
                f"`time_unit` = {unit!r} applies to dates, and `ts` holds numbers, which are "
                "used as they are. Leave it out."
            )
        if self._kind != "M" and origin is not None:
            raise TypeError(
                f"`time_origin` = {origin!r} applies to dates, and `ts` holds none. Leave it out, "
                "or subtract it from `ts`."
            )
        self._seconds = 1.0 if self._kind == "f" else _seconds_in(unit)
        if self._kind == "M":
            firsts = all_times if origin is None else [read_times("time_origin", [origin])]
            if _kind(firsts[0]) != "M":
                raise TypeError(
                    f"`time_origin` must be a date, as `ts` holds dates; got {origin!r}."
                )
            self.origin = min(times[0] for times in firsts)

    def _check_kind(self, times: Any) -> None:
        if _kind(times) != self._kind:
            raise TypeError("The times mix dates, durations and numbers. Use one kind throughout.")

    def numbers(self, times: Any) -> Any:
        self._check_kind(times)
        if self._kind == "f":
            return times if is_traced(times) else times.astype(np.float64)
        if self._kind == "M":
            # Adding no seconds turns months and years, whose lengths vary, into a fixed unit.
            times = (times + np.timedelta64(0, "s")) - (self.origin + np.timedelta64(0, "s"))
        return times / np.timedelta64(1, "s") / self._seconds
