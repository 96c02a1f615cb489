"""Dates written as text."""

import re
from collections.abc import Iterable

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


def day_comes_first(name: str, texts: Iterable[str]) -> bool:
    """In dates such as 01/02/2024. Only a number over 12 in some row can tell."""
    found = list(filter(None, (_YEAR_LAST.fullmatch(text.strip()) for text in texts)))
    is_first, is_second = (any(int(each[part]) > 12 for each in found) for part in "ab")
    unclear = [each[0] for each in found if int(each["a"]) != int(each["b"])]
    if unclear and is_first == is_second:
        raise ValueError(
            f"`{name}` has dates such as {unclear[0]!r}, and they do not show whether the day or "
            "the month comes first. Parse them with `pandas.to_datetime` and its `format`."
        )
    return is_first


def read_date(text: str, is_day_first: bool) -> np.datetime64:
    """Raises `ValueError` if it is none."""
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
