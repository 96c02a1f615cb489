"""Dates written as text."""

import re
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import numpy as np

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_CLOCK = r"(?:[T\s,]+(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?)\s*(?P<half>[ap]m)?)?"
_YEAR, _DAY, _NAME = r"(?P<year>\d{4})", r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,})"
_GAP = r"[-/.,\s]+"
_FORMS = [
    re.compile(_GAP.join(parts) + _CLOCK, re.IGNORECASE)
    for parts in (
        (_YEAR, r"(?P<month>\d\d?|[a-z]{3,})", _DAY),
        (_DAY, _NAME, _YEAR),
        (_NAME, _DAY, _YEAR),
        (_NAME, _YEAR),
    )
]
_YEAR_LAST = re.compile(rf"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.]{_YEAR}{_CLOCK}", re.IGNORECASE)
_ZONED = re.compile(
    r"(?P<local>.*(?:\dT\d[\d:.]*|\d:\d\d[\d:.]*(?:\s*[ap]m)?))\s*(?=\S)(?:Z|UTC|GMT)?"
    r"(?:(?P<sign>[-+])(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"\d{8}T[\d.]+")


def _without_zone(text: str) -> tuple[str, np.timedelta64]:
    """The local time, and how far that is ahead of UTC."""
    if not (found := _ZONED.fullmatch(text)):
        return text, np.timedelta64(0, "m")
    minutes = 60 * int(found["hours"] or 0) + int(found["minutes"] or 0)
    return found["local"], np.timedelta64(-minutes if found["sign"] == "-" else minutes, "m")


def zone_of(times: Any) -> bool | None:
    """Whether dates are in a zone other than UTC; or None if they have no zone."""
    if zone := getattr(getattr(times, "dtype", None), "time_zone", None):
        return zone != "UTC"
    for item in np.ravel(times):
        if getattr(item, "tzinfo", None) is not None:
            return bool(item.utcoffset())
        if isinstance(item, str) and _ZONED.fullmatch(item.strip()):
            return bool(_without_zone(item.strip())[1])
    return None


def day_comes_first(name: str, texts: Iterable[str]) -> bool:
    """Whether dates such as 01/02/2024 begin with the day. Only a number over 12 can tell."""
    local = (_without_zone(text.strip())[0] for text in texts)
    found = list(filter(None, map(_YEAR_LAST.fullmatch, local)))
    is_first, is_second = (any(int(each[part]) > 12 for each in found) for part in "ab")
    unclear = [each[0] for each in found if int(each["a"]) != int(each["b"])]
    if unclear and is_first == is_second:
        raise ValueError(
            f"`{name}` has dates such as {unclear[0]!r}, and they do not show whether the day or "
            "the month comes first. Parse them with `pandas.to_datetime` and its `format`."
        )
    return is_first


def read_date(text: str, is_day_first: bool) -> np.datetime64:
    """Parse a date, in UTC if it has a zone. Raises `ValueError` if the text is no date."""
    local, ahead = _without_zone(text)
    return _read_local(local, is_day_first) - ahead


def _read_local(text: str, is_day_first: bool) -> np.datetime64:
    if _COMPACT.fullmatch(text):
        return np.datetime64(datetime.fromisoformat(text), "us")
    if text.isdigit() and len(text) != 4:
        raise ValueError("NumPy would read it as a year")
    if found := _YEAR_LAST.fullmatch(text):
        day, month = found.group("a", "b") if is_day_first else found.group("b", "a")
    elif found := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None):
        day, month = found.groupdict().get("day", "1"), found["month"]
    else:
        return np.datetime64(text, "us")
    if not month.isdigit():
        month = 1 + [each.startswith(month.lower()) for each in _MONTHS].index(True)
    hour = int(found["hour"] or 0)
    if found["half"] and hour <= 12:
        hour = hour % 12 + 12 * (found["half"].lower() == "pm")
    date = f"{found['year']}-{int(month):02}-{int(day):02}"
    return np.datetime64(f"{date}T{hour:02}{found['rest'] or ''}", "us")
