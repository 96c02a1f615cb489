"""`dose_records`: a table in NONMEM's layout, as the arguments of `fit`.

The items are those of Beal, Boeckmann and Sheiner (2017), "NONMEM Users Guide, Part VI: PREDPP".
"""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxll._base.warnings import warn
from jaxll._data.cells import Cells, item_of, read_cells
from jaxll._data.instants import INSTANT_KEY, instant_for
from jaxll._data.limit_keys import LOWER_LIMIT, NO_LIMIT, UPPER_LIMIT
from jaxll._data.signals import Input, doses

_ITEMS = (
    *("ID", "TIME", "DV", "AMT", "EVID", "MDV", "CMT", "RATE", "II", "ADDL", "CENS"),
    *("SS", "DVID", "YTYPE", "LIMIT"),
)
_UNSUPPORTED = {
    "DATE|DAT[123]": "dates are not supported. Give TIME as the time elapsed, and drop the column",
    "PCMT|CALL|CONT|L2": "this item of NONMEM's is not supported. Drop or rename the column",
}
_MOST_LEVELS, _MOST_DOSES = 16, 10**7


def dose_records(table: Any) -> dict[str, Any]:
    """Read doses and readings in NONMEM's layout, for `fit(sde, **records, args=...)`.

    It reads ID, TIME, DV, AMT, EVID, MDV, CMT, RATE, II, ADDL, CENS and DVID, in either case, with
    `.` for an empty cell. Steady states, resets and modelled rates are refused, by row.

    Args:
        table: A frame, a dictionary of columns, a structured array, or the path of a CSV file.

    Returns:
        A dictionary of `ts`, `ys`, `series` and `covariates`, with a row for each subject and time.

        Rows at one time keep their order. One that must follow another, as a reading does a bolus,
        is later by 10⁻¹² of the table's greatest time. A dose from ADDL follows any reading.

        With several kinds of reading, by DVID or else CMT, `ys` has a key for each.

        The model adds `args["dose"](t)` to the drift of compartment 1, which also takes doses with
        no CMT. Those with CMT 2 are `args["dose2"]`, and with CMT "gut" `args["dose_gut"]`.

        Any other column is in `args` under its name, but "dose" as "DOSE". If it varies within a
        subject it is an `Input`, held from each row on. Text gives an indicator for each value,
        such as `args["sex=male"]`. CENS reaches the `Observation` as its limits.

    Only ID and TIME are required. The columns mean this:

    - TIME is a number that does not fall within a subject. Clock times and DATE are refused. In
      float32, a row that must follow another is later by 10⁻⁶ of the greatest time.
    - EVID is 0 for a reading, unless MDV is 1; 1 or 101 for a dose; and 2 for neither. Without
      EVID, a row with AMT is a dose. A reset after a subject's first row is refused.
    - AMT is a dose into compartment CMT, which may not be negative. A fit warns of any doses that
      the drift never reads.
    - RATE makes it an infusion, and ADDL repeats it at intervals of II, all in the same input. SS,
      and a RATE of −1 or −2, are refused.
    - DV is the reading, and may not be text such as `<0.1`. With several kinds, let `measure` give
      the same keys as `ys` has.
    - CENS is 1 for a reading below the limit in DV, and −1 for one above it. LIMIT is refused.
    """
    records = _Records(_without_comments(read_cells(table, ("ID", "TIME"))))
    columns = records.covariates()
    ts, moments = records.moments(list(columns.values()))
    count, first = moments[-1] + 1, np.flatnonzero(np.diff(moments, prepend=-1))
    rows = np.flatnonzero(records.is_reading)
    entries = moments[rows], records.kind[rows]

    def by_kind(values: np.ndarray, rest: Any) -> np.ndarray:
        spread = np.full((count, len(records.kinds)), rest)
        spread[entries] = values[rows]
        return spread

    ys = by_kind(records.dv, np.nan)
    columns = {name: values[first] for name, values in columns.items()}
    for name, (limits, usual) in records.limits.items():
        spread = by_kind(limits, usual)[:, np.argsort(records.kinds)]
        columns[name] = spread if len(records.kinds) > 1 else spread[:, 0]
    if (ts != records.time).any():
        columns[INSTANT_KEY] = np.full(count, instant_for(records.time))

    subjects = np.split(np.arange(count), np.flatnonzero(np.diff(records.subject[first])) + 1)
    covariates = records.doses(ts)
    for name, values in columns.items():
        is_constant = all((values[each] == values[each[0]]).all() for each in subjects)
        for own, each in zip(covariates, subjects, strict=True):
            own[name] = values[each[0]] if is_constant else _held(ts[first[each]], values[each])
    return {
        "ts": ts[first],
        "ys": dict(zip(records.kinds, ys.T, strict=True)) if ys.shape[1] > 1 else ys[:, 0],
        "series": records.labels[records.subject[first]],
        "covariates": covariates,
    }


def _held(ts: np.ndarray, values: np.ndarray) -> Input:
    is_new = np.append(True, (values[1:] != values[:-1]).any(axis=tuple(range(1, values.ndim))))
    return Input(ts[is_new], values[is_new], hold="step")


def _without_comments(cells: Cells) -> Cells:
    """NONMEM's users mark a row to ignore with a C in a column of that name."""
    marks = cells.columns.get("C", cells.columns.get("c", [0]))
    if not set(marks) <= {None, "C", "c"}:
        return cells
    if marked := [place for place, mark in zip(cells.places, marks, strict=True) if mark]:
        warn(
            f"Rows marked C were left out, as under IGNORE=C: {len(marked)}, from {marked[0]} on. "
            "To keep them, drop the column C."
        )
    kept = cells._replace(columns={k: v for k, v in cells.columns.items() if v is not marks})
    return kept.taken(i for i, mark in enumerate(marks) if not mark)


def _label(cell: Any) -> Any:
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _coded(cells: list[Any]) -> tuple[list[Any], np.ndarray]:
    """The distinct cells in the order in which they appear, and each one's place among them."""
    places: dict[Any, int] = {}
    codes = np.array([places.setdefault(_label(cell), len(places)) for cell in cells], int)
    return list(places), codes


def _are_misspelt(levels: Any) -> bool:
    """Whether two of these differ only in case, width or a last full stop."""
    spellings = {unicodedata.normalize("NFKC", str(each)).casefold().rstrip(".") for each in levels}
    return len(spellings) < len(levels)


class _Records:
    """The rows, checked, with each subject's together."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._names: dict[str, str] = {}
        for name in cells.columns:
            if item_of(name) in _ITEMS and self._names.setdefault(item_of(name), name) != name:
                raise ValueError(
                    f"`table` has both {self._names[item_of(name)]!r} and {name!r}. Rename one."
                )
        if not cells.places:
            raise ValueError("`table` has no rows. Give one for each dose and each reading.")
        self._refuse("ID", self._is_empty("ID"), "each row needs one")
        labels, subject = _coded(self._column("ID"))
        if (
            (is_text := self._where("ID", lambda cell: isinstance(cell, str))).sum()
            == 1
            < len(is_text)
        ):
            warn(
                f"{self._describe('ID', is_text.argmax())}, and a number in all the others. It is "
                "taken as a subject. If the row holds totals or units, drop it."
            )
        self.labels = np.array(labels, None if len(set(map(type, labels))) == 1 else object)
        self._cells, self.subject = cells.taken(subject.argsort(kind="stable")), np.sort(subject)
        self._is_first = np.diff(self.subject, prepend=-1) > 0
        self.time = self._numbers("TIME")
        self._refuse("TIME", np.isnan(self.time), "each row needs one")
        self._instant = instant_for(self.time)
        self._refuse_what_is_unsupported()
        self._read_events()
        self._refuse(
            "TIME",
            (np.diff(self.time, prepend=0) < 0) & ~self._is_first,
            "that is before the subject's previous row. Sort the rows by ID and TIME, with a "
            "stable sort; or, if this is another subject, give it an ID of its own",
        )
        self._read_doses()
        self._read_kinds()
        self._read_limits()

    def _column(self, item: str) -> list[Any]:
        return self._cells.columns.get(
            self._names.get(item, item), [None] * len(self._cells.places)
        )

    def _where(self, item: str, test: Callable[[Any], bool]) -> np.ndarray:
        return np.fromiter(map(test, self._column(item)), bool)

    def _is_empty(self, item: str) -> np.ndarray:
        return self._where(item, lambda cell: cell is None)

    def _describe(self, item: str, row: Any) -> str:
        cell, label = (_label(self._column(each)[row]) for each in (item, "ID"))
        subject = "" if item == "ID" else f" (ID {label})"
        shown = "empty" if cell is None else repr(cell)
        return f"{self._names.get(item, item)} is {shown} in {self._cells.places[row]}{subject}"

    def _refuse(self, item: str, is_bad: np.ndarray, reason: str) -> None:
        if is_bad.any():
            others = f", and {is_bad.sum() - 1} more rows are like it" if is_bad.sum() > 1 else ""
            raise ValueError(f"{self._describe(item, is_bad.argmax())}{others}: {reason}.")

    def _numbers(self, item: str, empty: float = np.nan, used: Any = True) -> np.ndarray:
        """The item in the rows where it is `used`. Elsewhere it counts as empty."""
        is_text = self._where(item, lambda cell: isinstance(cell, str))
        advice = {
            "DV": ". For a reading below a limit, give the limit as DV, with CENS = 1",
            "TIME": ". Give the time elapsed, in the model's unit",
        }
        reason = "it must be a plain number, such as 1250.5, or . for none"
        self._refuse(item, is_text & used, reason + advice.get(item, ""))
        values = np.where(is_text, None, np.array(self._column(item), object)).astype(float)  # type: ignore[call-overload]
        self._refuse(item, np.isinf(values) & used, "it must be finite")
        return np.where(np.isnan(values) | np.logical_not(used), empty, values)

    def _refuse_what_is_unsupported(self) -> None:
        self._refuse(
            "SS",
            self._numbers("SS", 0) != 0,
            "steady states are not supported. Begin some half-lives earlier, with ADDL and II",
        )
        for name in self._cells.columns:
            for pattern, reason in _UNSUPPORTED.items():
                if re.fullmatch(pattern, item_of(name)):
                    self._refuse(name, self._where(name, bool), reason)

    def _like(self, pattern: str) -> list[str]:
        return [name for name in self._cells.columns if re.fullmatch(pattern, item_of(name))]

    def _read_events(self) -> None:
        self._amount, mdv = self._numbers("AMT", 0), self._numbers("MDV")
        self._refuse("MDV", ~np.isin(mdv, (0, 1)) & ~np.isnan(mdv), "it must be 0 or 1")
        self._refuse("AMT", self._amount < 0, "a dose cannot be negative")
        evid = self._numbers("EVID")
        is_implied = np.isnan(evid)
        evid = np.where(is_implied, self._amount > 0, evid)
        # Older nlmixr writes a bolus into compartment c as 100c + 1.
        self._old_compartment = np.where((evid % 100 == 1) & (evid < 10**4), evid // 100, 0)
        evid = np.where(self._old_compartment > 0, 1, evid)
        self._refuse(
            "EVID",
            ~np.isin(evid, range(5)),
            "it must be 0 for a reading, 1 for a dose or 2 for neither. Give an infusion a RATE",
        )
        # Before a subject's first row there is nothing to reset.
        self._refuse(
            "EVID",
            (evid > 2) & ~self._is_first,
            "resets are not supported. Give the rows from there on an ID of their own",
        )
        self._is_dose = np.isin(evid, (1, 4))
        self._refuse("AMT", self._is_dose & self._is_empty("AMT"), "a dose needs an amount")
        self._refuse(
            "AMT",
            ~self._is_dose & (self._amount > 0),
            "by its EVID the row is no dose. Give a dose a row of its own, with EVID = 1",
        )
        is_unsure = self._is_dose & ((mdv == 0) | (np.isnan(mdv) & is_implied))
        self._refuse(
            "DV",
            is_unsure & self._where("DV", bool),
            "the row is also a dose. Give a reading a row of its own, before or after the dose; or "
            "set MDV = 1 if it is none",
        )
        is_read = (evid == 0) & (mdv != 1)
        self.dv, self._cens = self._numbers("DV", used=is_read), self._numbers("CENS", 0, is_read)
        self.is_reading = ~np.isnan(self.dv)

    def _read_doses(self) -> None:
        is_dose = self._is_dose
        self._rate, self._interval, self._further = (
            self._numbers(item, 0, is_dose) for item in ("RATE", "II", "ADDL")
        )
        self._refuse(
            "RATE",
            self._rate < 0,
            "a rate or duration that the model sets is not supported. Give RATE in amount per time",
        )
        self._refuse(
            "RATE",
            (self._amount > 0) & (self._amount < 2**10 * self._instant * self._rate),
            "the infusion would end within the rounding of the times. Give RATE = 0, for a bolus",
        )
        for name in self._like("DUR|TINF"):
            self._refuse(
                name,
                is_dose & self._where(name, bool) & (self._rate == 0),
                "an infusion is read from RATE alone. Give it as AMT over the duration, or rename "
                "this column",
            )
        for name in self._like("ADM"):
            self._refuse(
                name,
                is_dose & self._is_empty("CMT") & self._where(name, lambda c: c not in (None, 1)),
                "a dose's route is read from CMT alone. Give the compartment there",
            )
        further = self._further
        self._refuse("ADDL", (further < 0) | (further % 1 != 0), "it must count further doses")
        self._refuse(
            "ADDL", further.cumsum() > _MOST_DOSES, f"that makes over {_MOST_DOSES:,} doses"
        )
        self._refuse("II", (further > 0) & (self._interval <= 0), "ADDL needs an interval above 0")
        self._refuse(
            "CMT",
            self._where("CMT", lambda c: isinstance(c, int | float) and (c < 0 or c % 1 != 0)),
            "it must be a compartment's number or name. Turning one off is not supported",
        )
        given = np.array([_label(cell) or 0 for cell in self._column("CMT")], object)
        old = self._old_compartment.astype(int)
        self._refuse(
            "CMT", (old > 0) & (given != 0) & (given != old), "its EVID names another compartment"
        )
        self._route = np.array(
            [
                "dose" if c in (0, 1) else f"dose_{c}" if isinstance(c, str) else f"dose{c}"
                for c in np.where(old > 0, old, given)
            ]
        )

    def _read_kinds(self) -> None:
        rows = np.flatnonzero(self.is_reading)
        self.kinds: list[Any] = [None]
        self.kind = np.zeros(len(self.dv), int)
        for item in ("DVID", "YTYPE", "CMT"):
            kinds, codes = _coded([self._column(item)[i] for i in rows])
            if len(kinds) < 2:
                continue
            self._refuse(item, self.is_reading & self._is_empty(item), "other readings have one")
            if _are_misspelt(kinds):
                raise ValueError(
                    f"{self._names[item]} spells a kind in two ways: {kinds}. Use one."
                )
            if len(self.kinds) == 1:
                are_numbers = not any(isinstance(each, str) for each in kinds)
                self.kinds = sorted(kinds) if are_numbers else list(map(str, kinds))
                self.kind[rows] = np.argsort(np.argsort(kinds))[codes] if are_numbers else codes
                continue
            firsts = np.unique(self.kind[rows], return_index=True)[1]
            is_mixed = np.zeros_like(self.is_reading)
            is_mixed[rows] = codes != codes[firsts][self.kind[rows]]
            reason = "other readings of its kind have another. Give these a DVID of their own"
            self._refuse(item, is_mixed, reason)

    def _read_limits(self) -> None:
        """For each side with censored readings: each row's limit, and each kind's usual one."""
        cens = self._cens
        self._refuse("DV", (cens != 0) & ~self.is_reading, "a censored row needs its limit as DV")
        self._refuse("CENS", ~np.isin(cens, (-1, 0, 1)), "it must be 1 for below DV, −1 or 0")
        self._refuse(
            "LIMIT",
            (cens != 0) & ~self._is_empty("LIMIT"),
            "censoring to an interval is not supported. Drop the column, to censor on one side",
        )
        for name in self._like("BLQ|BQL|BLOQ"):
            is_flagged = self._where(name, lambda c: str(_label(c)).lower() in ("1", "y", "yes"))
            if (is_flagged := is_flagged & self.is_reading & (cens == 0)).any():
                warn(
                    f"{self._describe(name, is_flagged.argmax())}, but its DV counts as a plain "
                    "reading. To censor it, give the limit as DV, with CENS = 1."
                )
        self.limits = {}
        for name, sign in ((LOWER_LIMIT, 1), (UPPER_LIMIT, -1)):
            if (is_censored := cens == sign).any():
                found = [
                    set(self.dv[is_censored & (self.kind == k)]) for k in range(len(self.kinds))
                ]
                # A kind's only limit is its assay's, and so also holds for new data at other rows.
                none = -sign * NO_LIMIT
                usual = np.array([each.pop() if len(each) == 1 else none for each in found])
                others = np.where(sign * (self.dv - usual[self.kind]) > 0, usual[self.kind], none)
                self.limits[name] = np.where(is_censored, self.dv, others), usual

    def covariates(self) -> dict[str, np.ndarray]:
        """The other columns, as numbers in every row."""
        columns: dict[str, np.ndarray] = {}
        taken = {"dose", *self._route[self._is_dose]}
        for name, cells in self._cells.columns.items():
            if item_of(name) in _ITEMS or re.fullmatch(r"Unnamed: \d+", name):
                continue
            key = "DOSE" if name == "dose" and "DOSE" not in self._cells.columns else name
            if key in taken:
                raise ValueError(
                    f"`table` has a column {name!r}, a name that `args` needs. Rename it."
                )
            if all(cell is None for cell in cells):
                continue
            if flaw := self._flaw_in(name):
                warn(f"The column {name!r} is left out of the covariates, since {flaw}.")
                continue
            filled = [cells[i] for i in self._nearest_given(name)]
            if isinstance(filled[0], str):
                levels, codes = _coded(filled)
                columns |= {f"{key}={each}": 1.0 * (codes == i) for i, each in enumerate(levels)}
            else:
                columns[key] = np.array(filled)
        return columns

    def _flaw_in(self, name: str) -> str | None:
        is_given, is_text = ~self._is_empty(name), self._where(name, lambda c: isinstance(c, str))
        is_odd = self._where(name, lambda c: isinstance(c, int | float) and not abs(c) < 2**63)
        if is_odd.any() or (is_text.any() and (is_given & ~is_text).any()):
            return f"it has numbers, but {self._describe(name, (is_text | is_odd).argmax())}"
        if not (counts := np.bincount(self.subject, is_given)).all():
            return f"it has no value for ID {self.labels[counts.argmin()]}. Fill one in, or drop it"
        levels = set(self._column(name)) - {None} if is_text.any() else set()
        if len(levels) > _MOST_LEVELS:
            return f"it has over {_MOST_LEVELS} different texts. Code it as numbers, or drop it"
        if _are_misspelt(levels):
            return f"it spells a value in two ways: {sorted(levels)}. Use one"
        return None

    def _nearest_given(self, name: str) -> np.ndarray:
        """For each row, the subject's latest that has a value, or else its first that has."""
        given = np.flatnonzero(~self._is_empty(name))
        latest = np.searchsorted(given, np.arange(len(self.subject)), "right") - 1
        return given[np.maximum(latest, np.searchsorted(self.subject[given], self.subject))]

    def moments(self, covariates: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Each row's time, with its order kept; and the row of the result that it goes to."""
        is_later = self._is_first | (np.diff(self.time, prepend=0) != 0)
        is_changed = np.zeros_like(is_later)
        for each in covariates:
            is_changed[1:] |= each[1:] != each[:-1]
        is_bolus = (self._amount > 0) & (self._rate == 0)
        instants, is_new = np.zeros(len(is_later)), is_later.copy()
        limits = [each for each, _ in self.limits.values()]
        # The rows that share the latest time: whether one is a bolus, and each kind's last reading.
        is_dosed = False
        read: dict[int, int] = {}
        for i, kind in enumerate(self.kind):
            is_repeat = self.is_reading[i] and kind in read
            must_follow = (
                is_changed[i]
                or (is_dosed and not self._is_dose[i])
                or (is_repeat and any(each[i] != each[read[kind]] for each in limits))
            )
            if is_later[i] or must_follow:
                is_dosed, read = False, {}
            if not is_later[i]:
                instants[i], is_new[i] = instants[i - 1] + must_follow, must_follow or is_repeat
            is_dosed |= is_bolus[i]
            if self.is_reading[i]:
                read[kind] = i
        ts = self.time + instants * self._instant
        self._refuse(
            "TIME",
            is_later & ~self._is_first & (np.diff(ts, prepend=0) <= 0),
            "that differs from the previous row's only by rounding. Round the times",
        )
        return ts, np.cumsum(is_new) - 1

    def doses(self, ts: np.ndarray) -> list[dict[str, Any]]:
        """Each subject's input to each compartment that any is dosed in."""
        routes = sorted(set(self._route[self._is_dose].tolist())) or ["dose"] * (
            "AMT" in self._names
        )
        return [
            {
                route: self._signal(
                    rows[self._is_dose[rows] & (self._route[rows] == route)], rows, ts
                )
                for route in routes
            }
            for rows in np.split(np.arange(len(ts)), np.flatnonzero(self._is_first)[1:])
        ]

    def _signal(self, dosed: np.ndarray, rows: np.ndarray, ts: np.ndarray) -> Input:
        """From the `dosed` rows among a subject's."""

        def aligned(times: np.ndarray) -> np.ndarray:
            """Where a sum falls on a row's time but for rounding, the last instant of that time."""
            near = rows[np.searchsorted(self.time[rows], times + self._instant, "right") - 1]
            return np.where(times - self.time[near] < self._instant, ts[near], times)

        counts = self._further[dosed].astype(int) + 1
        each = np.repeat(dosed, counts)
        number = np.arange(len(each)) - np.repeat(np.cumsum(counts) - counts, counts)
        starts = np.where(
            number, aligned(self.time[each] + number * self._interval[each]), ts[each]
        )
        amounts, rates = self._amount[each], self._rate[each]
        durations = amounts / np.where(rates > 0, rates, np.inf)
        ends = starts + durations
        is_bolus = rates == 0
        times, place = np.unique([ts[rows[0]], *starts, *ends], return_inverse=True)
        begin, end = place[1:].reshape(2, -1)

        def held(values: np.ndarray) -> np.ndarray:
            changes = np.bincount(begin, values, len(times)) - np.bincount(end, values, len(times))
            return np.cumsum(changes)

        # Counting the infusions leaves no rounding of their rates behind when the last has ended.
        running = np.where(held(1.0 * ~is_bolus) > 0, held(rates), 0)
        return doses(times, np.bincount(begin, amounts * is_bolus, len(times)), running)
