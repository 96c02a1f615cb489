"""Time series as people have them, read into one form."""

import unicodedata
from typing import Any, NamedTuple

import numpy as np

from jaxll._base.tracers import PyTree, is_traced, numpy_for
from jaxll._base.validation import check_args
from jaxll._base.warnings import warn
from jaxll._data.columns import Rows, groups_of, is_grouped
from jaxll._data.covariates import Covariates, check_room_in, read_covariates
from jaxll._data.dates import zone_of
from jaxll._data.reading import in_form_of, read_values
from jaxll._data.signals import changed, given_times, inputs_in, over_inputs, warn_outside
from jaxll._data.times import Clock, as_times, check_times, is_missing, rows_in_use, time_first


class Series(NamedTuple):
    label: Any
    suffix: str
    """What follows `ts` or `ys` to name the table that holds this series."""
    rows: np.ndarray
    """Its rows in that table."""
    given_times: Any
    ys: Any
    ts: Any = None
    covariates: Covariates = {}  # noqa: RUF012

    def repeats(self) -> np.ndarray:
        """For each row but the first, whether it measures again what the last did, at its time."""
        present = ~np.isnan(self.ys)
        return (np.diff(self.ts) == 0) & (present[1:] & present[:-1]).any(axis=1)

    def place(self, row: int, name: str = "ys") -> str:
        return f"`{name}{self.suffix}[{self.rows[row]}]`"


class Data:
    """One series or several, with `args`, on the model's clock."""

    def __init__(
        self,
        ts: Any,
        ys: Any,
        args: PyTree,
        *,
        series: Any,
        covariates: Any,
        time_unit: Any,
        time_origin: Any,
    ) -> None:
        check_args(args)
        labels = None
        if is_grouped(ts) or is_grouped(ys):
            labels, ts, ys = _ungrouped(ts, ys)
        is_listed = labels is not None or _lists_series(ts)
        self.is_several = is_listed or series is not None
        if is_listed:
            parts = self._read_list(ts, time_first(ys, ts), labels, series)
            ends = np.cumsum([len(each) for each in _by_row(ts)])
            places = [first + part.rows for first, part in zip([0, *ends], parts, strict=False)]
            count = ends[-1]
            is_indexed = labels is not None and hasattr(covariates, "iloc")
            rows = Rows(_joined_labels(ts) if is_indexed else _joined_times(ts), "ts")
        else:
            rows = Rows(ts, "ts")
            parts = self._read_long(ts, ys, series, rows)
            places, count = [part.rows for part in parts], len(ts)
        _warn_of_like_labels([part.label for part in parts])
        times = [part.given_times for part in parts]
        own = self._read_covariates(covariates, rows, places, times, count)
        check_room_in(args, own[0])
        self.clock = Clock(times, time_unit, time_origin)
        is_dated = self.clock.origin is not None
        self._zone = zone_of(_by_row(ts)[0] if is_listed else ts) if is_dated else None
        self._on_clock: dict[int, Any] = {}
        self.args = self._with_numbers(args)
        self.series = [
            part._replace(
                ts=self.clock.numbers(part.given_times),
                covariates=self._with_numbers(each, isinstance(covariates, list | tuple)),
            )
            for part, each in zip(parts, own, strict=True)
        ]

    def _rows_in_use(self, times: Any, table: Any) -> np.ndarray:
        return rows_in_use(times, table)

    def _check_times(self, name: str, times: Any, rows: np.ndarray, remedy: str | None) -> None:
        check_times(name, times, rows, remedy)

    def _read_covariates(
        self, covariates: Any, rows: Rows, places: list[np.ndarray], times: list[Any], count: int
    ) -> list[Covariates]:
        return read_covariates(covariates, rows, places, times, count)

    def _series(
        self,
        label: Any,
        suffix: str,
        rows: np.ndarray,
        times: Any,
        table: Any,
        remedy: str | None = None,
    ) -> Series:
        """Make a series of these rows of a table. `remedy` is the advice for unsorted times."""
        if len(rows) < len(times):
            times, table = times[rows], table[rows]
        self._check_times(f"ts{suffix}", times, rows, remedy)
        return Series(label, suffix, rows, times, table)

    def _read_list(self, ts: Any, ys: Any, labels: Any, series: Any) -> list[Series]:
        if series is not None:
            raise TypeError("`series` labels the rows of one long table, but `ts` lists several.")
        if not hasattr(ys, "__len__") or len(ys) != len(ts):
            raise ValueError(
                f"`ts` lists {len(ts)} series, so `ys` must be a list of {len(ts)} series too."
            )
        parts = []
        for i, (its_ts, its_ys) in enumerate(zip(_by_row(ts), _by_row(ys), strict=True)):
            suffix = f"[{i}]" if labels is None else f"[{labels[i]!r}]"
            times = as_times(f"ts{suffix}", its_ts)
            table, form = read_values(f"ys{suffix}", its_ys, Rows(its_ts, f"ts{suffix}"), times)
            if not i:
                self.form = form
            table = in_form_of(self.form, f"ys{suffix}", table, form)
            label = None if labels is None else labels[i]
            parts.append(self._series(label, suffix, self._rows_in_use(times, table), times, table))
        return parts

    def _read_long(self, ts: Any, ys: Any, series: Any, rows: Rows) -> list[Series]:
        times = as_times("ts", ts)
        table, self.form = read_values("ys", ys, rows, times)
        used = self._rows_in_use(times, table)
        if series is None:
            return [self._series(None, "", used, times, table)]
        return [
            self._series(
                label, "", places, times, table, f"Sort the rows of series {label!r} by time"
            )
            for label, places in _rows_by_label(series, rows, used, len(times)).items()
        ]

    def _with_numbers(self, tree: PyTree, is_given: bool = True) -> PyTree:
        """Convert the dates of each `Input` in the tree to numbers on the model's clock.

        One that was made from a column is not given, and has the data's own times.
        """

        def converted(signal: Any) -> Any:
            if signal._kind is None:
                return signal
            if id(signal) not in self._on_clock:
                ts = self.clock.numbers(given_times(signal))
                self._on_clock[id(signal)] = changed(signal, ts=ts, _kind=None, _zone=None)
                if is_given:
                    self.check_zone("an `Input`", signal._zone)
            return self._on_clock[id(signal)]

        return over_inputs(converted, tree) if inputs_in(tree) else tree

    def check_zone(self, name: str, zone: bool | None) -> None:
        if {zone, self._zone} == {True, None}:
            warn(
                f"Only one of `ts` and {name} has a time zone. Dates with a zone are moved to UTC, "
                "and those without are not, so they may be hours apart. Give both a zone, as with "
                "`tz_localize`, or neither."
            )

    @property
    def labels(self) -> tuple[Any, ...]:
        """Those of the series, or else their numbers."""
        return tuple(i if each.label is None else each.label for i, each in enumerate(self.series))

    def warn_outside_inputs(self, until: Any = None) -> None:
        shared = inputs_in(self.args)
        for each in self.series:
            signals = [*shared, *inputs_in(each.covariates)]
            if signals and warn_outside(
                signals, each.ts[0], each.ts[-1] if until is None else until
            ):
                return

    def row(self, row: int) -> tuple[Series, int]:
        """The series and its own row, for a row of all the series end to end."""
        for series in self.series:
            if row < len(series.ts):
                break
            row -= len(series.ts)
        return series, row

    def place(self, row: int) -> str:
        """That row, as the user would index it."""
        series, row = self.row(row)
        return f"{series.place(row)}, at time {series.given_times[row]}"

    def check_exactly_observed(self) -> None:
        """With no observation error, a series starts from a whole state and repeats no time."""
        for series in self.series:
            if is_traced(series.ys):
                continue
            present = ~np.isnan(series.ys)
            first = int(np.argmax(present.any(axis=1)))
            if not present[first].all():
                column = int(np.argmin(present[first]))
                named = (
                    f" in {self.form.names[column]!r}"
                    if self.form.is_frame and self.form.names
                    else ""
                )
                raise ValueError(
                    f"{series.place(first)} has a missing value{named}, but without an "
                    "`Observation` the likelihood is conditional on a series' first point, which "
                    "must be whole. Give an `Observation` with a prior; its `noise` may be 0."
                )
            if not is_traced(series.ts):
                repeats = series.repeats()
                if repeats.any():
                    i = int(np.argmax(repeats)) + 1
                    raise ValueError(
                        repeated_time(f"{series.place(i, 'ts')} = {series.given_times[i]}")
                    )

    def count_values(self, conditional: bool) -> int:
        """How many values have a density, which a conditional likelihood's first point has not."""
        given = self.series[0].ys.shape[1] if conditional else 0
        count = sum(int((~np.isnan(series.ys)).sum()) - given for series in self.series)
        if count < 1:
            raise ValueError("`ys` has no values to fit, beyond any first point. Give more data.")
        return count


def _warn_of_like_labels(labels: list[Any]) -> None:
    def spelling(label: Any) -> Any:
        if isinstance(label, tuple):
            return tuple(map(spelling, label))
        text = unicodedata.normalize("NFKC", str(label)).casefold()
        return "".join(each for each in text if each.isprintable() and not each.isspace())

    first: dict[Any, Any] = {}
    for label in labels:
        if label is not None and (other := first.setdefault(spelling(label), label)) is not label:
            warn(
                f"The labels {other!r} and {label!r} differ only in spaces, case or type, and are "
                "taken as two series. If they are one, clean the column, as with `.str.strip()`."
            )
            return


def repeated_time(place: str) -> str:
    return (
        f"The time {place} is repeated, and two exact observations at one time have no density. "
        "If the rows are of several subjects, give their labels as `series`. Otherwise drop one of "
        "them, or give an `Observation` with error."
    )


def joined(arrays: list[Any]) -> Any:
    return numpy_for(arrays).concatenate(arrays)


def _lists_series(ts: Any) -> bool:
    if isinstance(ts, list | tuple):
        return len(ts) > 0 and any(np.ndim(each) and len(each) != 1 for each in ts)
    return np.ndim(ts) == 2 and np.shape(ts)[1] > 1


def _by_row(table: Any) -> Any:
    """Turn a wide frame into an array, so that iterating gives its rows and not its names."""
    return table.to_numpy() if hasattr(table, "columns") else table


def _ungrouped(ts: Any, ys: Any) -> tuple[list[Any], list[Any], list[Any]]:
    if not (is_grouped(ts) and is_grouped(ys)):
        raise TypeError(
            "Only one of `ts` and `ys` is a groupby. Group both, as in table.groupby('id')['t'], "
            "or give the columns as they are, with `series=table['id']`."
        )
    times, values = groups_of("ts", ts), groups_of("ys", ys)
    if times.keys() != values.keys():
        label = next(iter(times.keys() ^ values.keys()))
        raise ValueError(f"Only one of `ts` and `ys` has the group {label!r}. Group both alike.")
    return list(times), list(times.values()), [values[label] for label in times]


def _joined_labels(groups: list[Any]) -> Any:
    """A column with the row labels of all the groups in turn."""
    return groups[0].index.append([each.index for each in groups[1:]]).to_series()


def _joined_times(ts: Any) -> np.ndarray | None:
    """Join the times of all the series, or give None if they are traced or of mixed kinds."""
    if is_traced(ts):
        return None
    times = [np.asarray(each).ravel() for each in _by_row(ts)]
    return np.concatenate(times) if len({each.dtype.kind for each in times}) == 1 else None


def _rows_by_label(series: Any, rows: Rows, used: np.ndarray, count: int) -> dict[Any, np.ndarray]:
    """Group the rows by series, in the order in which the labels first appear."""
    if is_traced(series):
        raise TypeError(
            "`series` sets the shape of the program, so it cannot be traced. Close over it."
        )
    labels, order = np.asarray(series), rows.order_of("series", series)
    if order is not None and (order >= 0).all():
        labels = labels[order]
    if labels.shape[:1] != (count,):
        raise ValueError(
            f"`series` has shape {labels.shape}, but there are {count} rows. Give a label for each "
            "row, such as table['subject']."
        )
    places: dict[Any, list[int]] = {}
    for row, label in zip(used, labels[used].tolist(), strict=True):
        if is_missing(label):
            raise ValueError(f"`series[{row}]` is missing. Label that row, or drop it.")
        places.setdefault(tuple(label) if isinstance(label, list) else label, []).append(row)
    return {label: np.array(each) for label, each in places.items()}
