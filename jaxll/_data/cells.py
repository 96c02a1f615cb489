"""A table of records, from a frame or a file, as columns of numbers and words."""

import csv
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxll._data.columns import as_mapping, index_of
from jaxll._data.times import is_missing

_EMPTY = ("", ".", "na", "nan", "n/a", "#n/a", "null")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_WHOLE = re.compile(r"[-+]?\d+", re.ASCII)
_WITH_COMMA = re.compile(r"[-+]?\d*,\d+(e[-+]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


class Cells(NamedTuple):
    columns: dict[str, list[Any]]
    """Each cell is an int, a float, text, or None if it is empty."""
    places: list[str]
    """Each row, as the user would find it."""

    def taken(self, rows: Iterable[int]) -> "Cells":
        rows = list(rows)
        columns = {name: [cells[i] for i in rows] for name, cells in self.columns.items()}
        return Cells(columns, [self.places[i] for i in rows])


def read_cells(table: Any, required: tuple[str, ...]) -> Cells:
    """Every row that is not empty. `required` are the names, in capitals, that mark a header."""
    is_file = isinstance(table, str | os.PathLike)
    names, columns, places = _of_file(Path(table), required) if is_file else _of_frame(table)
    named: dict[str, list[Any]] = {}
    for i, (given, cells) in enumerate(zip(names, columns, strict=True)):
        name = _heading(given)
        if name in named:
            raise ValueError(f"`table` has two columns named {name!r}. Rename or drop one.")
        # R and pandas write the rows' numbers first, under no name.
        if name:
            named[name] = cells
        elif i and any(cell is not None for cell in cells):
            raise ValueError(f"Column {i + 1} of `table` has values and no name. Name or drop it.")
    if absent := [name for name in required if name not in map(item_of, named)]:
        raise ValueError(
            f"`table` has no column {absent[0]}, in either case, among {list(named)}. Add it, or "
            "rename the column that holds it."
        )
    rows = enumerate(zip(*named.values(), strict=True))
    return Cells(named, places).taken(i for i, row in rows if row.count(None) < len(row))


def _heading(name: Any) -> str:
    # NONMEM's users hide the header from it behind # or @.
    return str(name).strip().lstrip("#@").strip()


def item_of(name: str) -> str:
    """A column's name in capitals, without any unit in brackets after it."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", _heading(name)).upper()


def _cell(item: Any) -> Any:
    if isinstance(item, bool | int):
        return int(item)
    if is_missing(item):
        return None
    if isinstance(item, float):
        return item
    text = unicodedata.normalize(
        "NFC", item.decode() if isinstance(item, bytes) else str(item)
    ).strip()
    if text.lower() in _EMPTY:
        return None
    if not _NUMBER.fullmatch(signed := text.replace("\N{MINUS SIGN}", "-")):
        return text
    return int(signed) if _WHOLE.fullmatch(signed) else float(signed)


def _of_frame(table: Any) -> tuple[list[Any], list[list[Any]], list[str]]:
    mapping = as_mapping(table)
    if mapping is None:
        raise TypeError(
            "`table` must be a frame, a dictionary of columns, a structured array or the path of "
            f"a CSV file, with a different name for each column; got a {type(table).__name__}."
        )
    indexes = [index for index in map(index_of, mapping.values()) if index is not None]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError("The columns of `table` have different indexes. Join them in one frame.")
    arrays = {name: _as_array(column) for name, column in mapping.items()}
    count = max((len(each) for each in arrays.values() if each.ndim), default=1)
    for name, each in arrays.items():
        if each.shape not in ((), (count,)):
            raise ValueError(
                f"`table[{name!r}]` has shape {each.shape}, and the table has {count} rows. Give "
                "one value for each row, or one for all."
            )
    columns = [
        list(map(_cell, np.broadcast_to(each, (count,)).tolist())) for each in arrays.values()
    ]
    return list(arrays), columns, [f"row {i}" for i in (indexes[0] if indexes else range(count))]


def _as_array(column: Any) -> np.ndarray:
    values = np.asarray(column, object if isinstance(column, list | tuple) else None)
    # As text, a narrow 0.1 stays 0.1, and a date does not become a count of nanoseconds.
    if values.dtype.kind in "Mm" or values.dtype in (np.float16, np.float32):
        values = values.astype(str)
    return np.where(column.mask, None, values) if np.ma.isMaskedArray(column) else values  # type: ignore[call-overload]


def _of_file(path: Path, required: tuple[str, ...]) -> tuple[list[Any], list[list[Any]], list[str]]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            lines = file.readlines()
    except UnicodeDecodeError as error:
        raise ValueError(
            f"{path} is not text in UTF-8. Save it so, or read it with pandas and give the frame."
        ) from error
    first, separator = _header_in(path, lines, required)
    reader, rows, places = _split(lines[first:], separator), [], []
    try:
        names = next(reader)
        for row in reader:
            if not "".join(row).strip() or row[0].lstrip().startswith("#"):
                continue
            places.append(f"line {first + reader.line_num}")
            if "".join(row[len(names) :]).strip() or "".join(names[len(row) :]).strip():
                raise ValueError(
                    f"In {path}, {places[-1]} has {len(row)} cells, and the header has "
                    f"{len(names)}. Write . in an empty cell, and begin a comment with #."
                )
            rows.append((row + [""] * len(names))[: len(names)])
    except csv.Error as error:
        raise ValueError(
            f"In {path}, line {first + reader.line_num} is not CSV: {error}. Check its quotes."
        ) from error
    if separator != "," and _has_decimal_commas(rows):
        rows = [[c.replace(",", ".") if _WITH_COMMA.fullmatch(c) else c for c in r] for r in rows]
    return names, [[_cell(row[i]) for row in rows] for i in range(len(names))], places


def _split(lines: list[str], separator: str) -> Any:
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=len(lines) > 1)


def _header_in(path: Path, lines: list[str], required: tuple[str, ...]) -> tuple[int, str]:
    """The first line that names the required columns, and what separates them."""
    for separator in ",;\t| ":
        for i, line in enumerate(lines[:100]):
            names: list[str] = next(_split([line[: csv.field_size_limit()]], separator), [])
            if set(required) <= set(map(item_of, names)):
                return i, separator
    raise ValueError(
        f"{path} has no header that names {' and '.join(required)}, in either case. It begins "
        f"{''.join(lines[:1]).strip()[:80]!r}. Add a line of names, or rename the columns."
    )


def _has_decimal_commas(rows: list[list[str]]) -> bool:
    """Whether some number shows it, as 1,250 does not, and none has a point."""
    cells = {cell for row in rows for cell in row}
    has_points = any("." in cell and _NUMBER.fullmatch(cell) for cell in cells)
    return not has_points and any(
        _WITH_COMMA.fullmatch(cell) and not _GROUPED.fullmatch(cell) for cell in cells
    )
