"""What each series has of its own: constants and inputs, which the model sees in `args`."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxll._base.tracers import PyTree, is_traced, numpy_for
from jaxll._data.columns import Rows, as_mapping
from jaxll._data.numbers import as_floats
from jaxll._data.signals import Input, changed, columns_of, is_input

Covariates = dict[Any, Any]
OWN_PARAMETERS = "(own parameters)"
"""Under this key each series has a vector, and `args.filled(vector)` is its `args`."""

_FORMS = "a list with a dictionary for each series, or a table with a row for each row of the data"


def read_covariates(
    covariates: Any, rows: Rows, places: list[np.ndarray], times: list[Any], count: int
) -> list[Covariates]:
    """A dictionary for each series, whose `places` are its rows in a table of `count`."""
    if covariates is None:
        return [{}] * len(places)
    if isinstance(covariates, list | tuple):
        return _read_list(covariates, times)
    table = _as_table(covariates, rows)
    columns = {
        key: _read_column(f"covariates[{key!r}]", column, rows, places, times, count)
        for key, column in table.items()
    }
    return [{key: each[i] for key, each in columns.items()} for i in range(len(places))]


def covariates_by_row(
    covariates: Any, rows: Rows, places: list[np.ndarray], times: list[Any], count: int
) -> list[Covariates]:
    """The same for independent trials, where each has an entry for every row."""
    if covariates is None or isinstance(covariates, list | tuple):
        own = read_covariates(covariates, rows, places, times, count)
        return [
            {key: _repeated(key, entry, len(its)) for key, entry in each.items()}
            for each, its in zip(own, places, strict=True)
        ]

    def read(key: Any, column: Any) -> np.ndarray:
        name = f"covariates[{key!r}]"
        if is_input(column) or np.ndim(column) == 0:
            return _repeated(key, _read_entry(name, column), count)
        values = _in_order(name, column, rows, count)
        if not (is_given := np.isfinite(values).reshape(count, -1).all(axis=1)).all():
            row = np.argmin(is_given)
            raise ValueError(f"`{name}[{row}]` is {values[row]}. Fill it in, or drop that trial.")
        return values

    columns = {key: read(key, column) for key, column in _as_table(covariates, rows).items()}
    return [{key: column[each] for key, column in columns.items()} for each in places]


def _repeated(key: Any, entry: Any, count: int) -> Any:
    if is_input(entry):
        raise TypeError(
            f"The covariate {key!r} is an `Input`, and those of trials are numbers. Put one "
            "`Input` in `args`, with a column for each condition, and pick one by a covariate."
        )
    return numpy_for(entry).broadcast_to(entry, (count, *entry.shape))


def _as_table(covariates: Any, rows: Rows) -> Any:
    table = as_mapping(rows.first_in(covariates))
    if table is None and isinstance(getattr(covariates, "name", None), str):
        table = {covariates.name: covariates}
    if table is None:
        raise TypeError(f"`covariates` must be {_FORMS}, whose columns have names.")
    return table


def _read_list(covariates: Any, times: list[Any]) -> list[Covariates]:
    if len(covariates) != len(times) or not all(isinstance(each, Mapping) for each in covariates):
        raise ValueError(
            f"`covariates` lists {len(covariates)} items for {len(times)} series. Give {_FORMS}."
        )
    for i, each in enumerate(covariates):
        if each.keys() != covariates[0].keys():
            raise ValueError(
                f"`covariates[{i}]` has the keys {list(each)}, but `covariates[0]` has "
                f"{list(covariates[0])}. Give every series the same keys."
            )
    return [
        {key: _read_entry(f"covariates[{i}][{key!r}]", entry) for key, entry in each.items()}
        for i, each in enumerate(covariates)
    ]


def _read_entry(name: str, entry: Any) -> Any:
    if is_input(entry) or is_traced(entry):
        return entry
    values = _as_numbers(name, entry)
    if not np.isfinite(values).all():
        raise ValueError(f"`{name}` is {entry!r}. Give it a finite value, or leave the series out.")
    return values


def _as_numbers(name: str, column: Any) -> np.ndarray:
    """Read a column as floats, but keep integers, which may index a group's parameter."""
    values = as_floats(name, column)
    is_whole = np.asarray(column).dtype.kind in "iu"
    return np.asarray(column, np.int64) if is_whole else values


def _in_order(name: str, column: Any, rows: Rows, count: int) -> np.ndarray:
    if is_traced(column):
        raise TypeError(
            f"`{name}` is traced. Close over the table, or give a list of dictionaries."
        )
    column = rows.first_in(column)
    values, order = _as_numbers(name, column), rows.order_of(name, column)
    if order is not None:
        values = values[order] if (order >= 0).all() else np.append(values, np.nan)[order]
    if len(values) != count:
        raise ValueError(
            f"`{name}` has {len(values)} rows, and the data have {count}. Give {_FORMS}."
        )
    return values


def _read_column(
    name: str,
    column: Any,
    rows: Rows,
    places: list[np.ndarray],
    times: list[Any],
    count: int,
) -> list[Any]:
    """A constant for each series; or, if it varies within any, an `Input` that is held."""
    if is_input(column) or np.ndim(column) == 0:
        return [_read_entry(name, column)] * len(places)
    values = _in_order(name, column, rows, count)
    is_given = np.isfinite(values).reshape(count, -1).all(axis=1)
    for each in places:
        if not is_given[each].any():
            raise ValueError(
                f"`{name}` has no value for the series that starts in row {each[0]}. Fill one in, "
                "or leave that series out."
            )
    given = [values[each[is_given[each]]] for each in places]
    # Empty rows make a column of integers one of floats.
    is_padded = sum(map(len, given)) == sum(map(len, places)) == is_given.sum() < count
    if is_padded and (values[is_given] % 1 == 0).all() and _is_index(values[is_given]):
        given = [each.astype(np.int64) for each in given]
    if all((each == each[0]).all() for each in given):
        return [each[0] for each in given]
    return [
        Input(ts[is_given[each]], some, hold="step")
        for ts, each, some in zip(times, places, given, strict=True)
    ]


def stacked(covariates: list[Covariates], dtype: Any) -> Covariates:
    """Each key's values over all the series. Inputs stand end to end."""
    return {key: _stacked(key, [each[key] for each in covariates], dtype) for key in covariates[0]}


def _stacked(key: Any, entries: list[Any], dtype: Any) -> Any:
    xp = numpy_for(entries)
    if all(is_input(each) and each.hold == "impulse" for each in entries):
        entries = _impulses_of_one_form(entries)
    forms = {(e.hold, e.values.shape[1:]) if is_input(e) else np.shape(e) for e in entries}
    if len(forms) > 1:
        raise ValueError(
            f"The covariate {key!r} differs in kind between series: {sorted(map(str, forms))}. "
            "Make it a constant of one shape in all of them, or an `Input` with one `hold` in all."
        )
    if not is_input(entries[0]):
        values = xp.asarray(entries)
        return values.astype(np.int32 if values.dtype.kind in "iu" and _is_index(values) else dtype)
    # Series may share one signal, which is then kept once.
    distinct = list({id(each): each for each in entries}.values())
    ends = np.cumsum([len(each.ts) for each in distinct], dtype=np.int32)
    end_of = dict(zip(map(id, distinct), ends, strict=True))
    last = np.array([end_of[id(each)] for each in entries])
    first = last - np.array([len(each.ts) for each in entries], np.int32)
    columns = {
        name: xp.concatenate([getattr(each, name) for each in distinct]).astype(dtype)
        for name in columns_of(entries[0])
    }
    crowd = max(each._crowd for each in distinct)
    return changed(entries[0], **columns, _rows=(first, last), _crowd=crowd)


def _impulses_of_one_form(signals: list[Input]) -> list[Input]:
    """A series with no doses takes the shape of the others', and one with no rates gets zeros."""
    shape = max((each.values.shape[1:] for each in signals), key=len)
    has_rates = any(each._rates is not None for each in signals)

    def filled_in(signal: Input) -> Input:
        if not is_traced(signal.ts) and np.isinf(signal.ts).all():
            signal = changed(signal, values=np.zeros((1, *shape)), _rates=None)
        lacks_rates = has_rates and signal._rates is None
        return changed(signal, _rates=np.zeros(signal.values.shape)) if lacks_rates else signal

    return list(map(filled_in, signals))


def _is_index(values: Any) -> bool:
    # A larger integer is surely a quantity.
    return is_traced(values) or abs(values).max(initial=0) < 2**15


def count_series(covariates: Covariates) -> int:
    """Count the series in stacked covariates. With no covariates the count is 1."""
    first: Any = next(iter(covariates.values()), [None])
    return len(first._rows[0] if is_input(first) else first)


def with_covariates(args: PyTree, covariates: Covariates, series: Any) -> PyTree:
    """The `args` that the model sees for this series."""
    if not covariates:
        return args

    def own(entry: Any) -> Any:
        if not is_input(entry):
            return jnp.asarray(entry)[series]
        return changed(entry, _rows=tuple(jnp.asarray(each)[series] for each in entry._rows))

    entries = {key: own(entry) for key, entry in covariates.items()}
    if OWN_PARAMETERS in entries:
        args = args.filled(entries.pop(OWN_PARAMETERS))
    return {**(args or {}), **entries} if entries else args


def check_room_in(args: PyTree, covariates: Covariates) -> None:
    if covariates and not isinstance(args, dict | None):
        raise TypeError(
            f"`covariates` become further keys of `args`, which is a {type(args).__name__}. Give "
            "`args` as a dictionary."
        )
    if shared := [key for key in covariates if key in (args or {})]:
        raise ValueError(f"{shared[0]!r} is a key of both `args` and `covariates`. Rename one.")
