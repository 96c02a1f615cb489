"""Columns of numbers as people hold them, as NumPy floats."""

from typing import Any

import numpy as np


def as_floats(name: str, column: Any) -> np.ndarray:
    """Read floats, with NaN where missing. An error names the first entry that is no number."""
    try:
        if hasattr(column, "isna") and hasattr(column, "to_numpy"):
            values, is_missing = np.asarray(column.to_numpy()), np.asarray(column.isna())
            if values.dtype.kind == "O":
                values = np.where(is_missing, np.nan, values)
        else:
            values = np.ma.asarray(column) if np.ma.isMaskedArray(column) else np.asarray(column)
    except ValueError as error:
        raise TypeError(
            f"`{name}` must be a table of real numbers, but its rows differ in length. For several "
            "series, give lists as both `ts` and `ys`."
        ) from error
    if values.dtype.kind in "Mmc":
        raise TypeError(
            f"`{name}` holds {values.dtype}, and must hold real numbers. Leave out any column of "
            "dates, and give the times as `ts`."
        )
    try:
        return np.ma.filled(values if values.dtype.kind == "f" else values.astype(float), np.nan)
    except (TypeError, ValueError):
        place, item = next((i, x) for i, x in np.ndenumerate(values) if not _is_number(x))
    raise TypeError(
        f"`{name}{list(place)}` is {item!r}, and must be a real number, or NaN if it is missing. "
        "Leave out any column of dates or labels. For a file, see the `sep`, `decimal`, "
        "`thousands`, `skiprows` and `na_values` of `pandas.read_csv`."
    )


def _is_number(item: Any) -> bool:
    try:
        return np.array([item], object).astype(float).shape == (1,)
    except (TypeError, ValueError):
        return False
