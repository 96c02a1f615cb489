"""All the series as the arrays that a program takes."""

from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxll._base.tracers import PyTree, is_traced, numpy_for
from jaxll._base.warnings import warn
from jaxll._data.covariates import Covariates, stacked
from jaxll._data.data import Data, Series, joined
from jaxll._data.impulse_times import aligned, note_on_early
from jaxll._data.signals import (
    Input,
    changed,
    columns_of,
    inputs_in,
    is_input,
    over_inputs,
    rows_of,
)

# Rounding gives an even grid about two gaps for each doubling of its length.
_MOST_DISTINCT_GAPS = 64
# A new program has room for this many more rows, and this share more.
_SPARE_ROWS, _SPARE_SHARE = 8, 1 / 16
_MOST_REMEMBERED = 1024

# The lengths that each model has been compiled for.
_lengths: dict[Hashable, list[int]] = {}


class Conditions(eqx.Module):
    """The distinct covariates of independent trials, in the order of their series."""

    of_row: Any
    """Each row's condition, or −1 for a spare row."""
    series: Any
    values: Covariates
    most: int = eqx.field(static=True)
    """Of one series."""


class Table(eqx.Module):
    """All the series, end to end. Row k is reached by a step of `gaps[k]` from `starts[k]`.

    It has a row with no values at each time of an `Input`. Spare rows repeat the first.
    """

    ts: Float[Array, " n"]
    starts: Float[Array, " n"]
    gaps: Float[Array, " n"]
    ys: Float[Array, "n p"]
    is_first: Bool[Array, " n"]
    series: Int[Array, " n"]
    covariates: Covariates
    distinct_gaps: tuple[Array, Array] | None
    """Where the gaps take few values: those values, and each row's index among them."""
    example: PyTree
    """One row in the user's shape: the first that is complete, if any is."""
    is_complete: bool | None = eqx.field(static=True)
    """Whether no value is missing, or None where the data are traced."""
    conditions: Conditions | None = None
    """Where the rows are independent trials."""


class Tabulation:
    """The data's `table` and `args`, and the `places` of the data's own rows in the table.

    With a `model`, arrays are padded to lengths that it has met, so that a few rows more or less
    compile nothing.
    """

    def __init__(
        self,
        data: Data,
        dtype: Any,
        is_exact: bool,
        model: Hashable | None,
        held: Sequence[Input] = (),
    ) -> None:
        """`held` are the inputs that the model holds for itself."""
        self._model, shared = model, inputs_in(data.args)
        times, values, places, notes = zip(
            *(_with_stops(each, [*shared, *held], dtype) for each in data.series), strict=True
        )
        if note := next(filter(None, notes), None):
            warn(note)
        lengths = np.array(list(map(len, times)))
        firsts = np.cumsum(lengths) - lengths
        self.places = joined([first + each for first, each in zip(firsts, places, strict=True)])
        ts, ys = joined(list(times)), joined(list(values))
        self.count = count = len(ts)

        # Gaps are taken before any rounding. A first row's step is not used, and repeats the
        # second's, where the model is defined.
        rows, series = np.arange(count), np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        is_first = np.isin(rows, firsts)
        starts, ends = ts[rows - ~is_first], ts[rows + (is_first & (lengths > 1)[series])]
        xp = numpy_for(ys)
        is_whole = xp.isfinite(ys).all(axis=1)
        is_complete = None if is_traced(ys) else is_exact and bool(is_whole.all())
        example = data.form.row(xp.nan_to_num(ys[xp.argmax(is_whole)]).astype(dtype))

        taken = np.pad(rows, (0, self._length("rows", count) - count))
        ts, starts, gaps, ys = (
            each[taken].astype(dtype) for each in (ts, starts, ends - starts, ys)
        )
        if len(taken) > count and not is_complete:
            ys[count:] = np.nan
        covariates = stacked([each.covariates for each in data.series], dtype)
        self.table = Table(
            ts,
            starts,
            gaps,
            ys,
            is_first[taken],  # type: ignore[arg-type]
            series[taken],  # type: ignore[arg-type]
            {key: self._padded_covariate(key, each) for key, each in covariates.items()},
            None if is_traced(gaps) or covariates else _few_distinct(gaps),
            example,
            is_complete,
        )
        self.args = over_inputs(self._padded_input, data.args) if shared else data.args

    def _length(self, kind: Hashable, count: int) -> int:
        if self._model is None:
            return count
        if len(_lengths) > _MOST_REMEMBERED:
            _lengths.clear()
        known, roomy = _lengths.setdefault((self._model, kind), []), int(count * (1 + _SPARE_SHARE))
        fitting = [each for each in known if count <= each <= 1.25 * roomy + 2 * _SPARE_ROWS]
        if not fitting:
            known.append(roomy + _SPARE_ROWS)
        return min(fitting or known[-1:])

    def _padded(self, kind: Hashable, array: Any) -> Any:
        extra = self._length(kind, len(array)) - len(array)
        return np.pad(array, [(0, extra)] + [(0, 0)] * (array.ndim - 1), "edge") if extra else array

    def _padded_input(self, signal: Input) -> Input:
        rows = jax.tree.map(lambda each: np.asarray(each, np.int32), rows_of(signal))
        padded = {name: self._padded("input", getattr(signal, name)) for name in columns_of(signal)}
        return changed(signal, **padded, _rows=rows)

    def _padded_covariate(self, key: Hashable, entry: Any) -> Any:
        if not is_input(entry):
            return self._padded("series", entry)
        rows = tuple(self._padded("series", each) for each in entry._rows)
        return self._padded_input(changed(entry, _rows=rows))

    def data_row(self, row: Any) -> int:
        """The data's row at this row of the table, or else the next."""
        return min(int(np.searchsorted(self.places, row)), len(self.places) - 1)


def _with_stops(series: Series, shared: list[Input], dtype: Any) -> tuple[Any, ...]:
    """Add a row for each time of an input.

    Return the times, the values, the original rows' places, and any note for the user.
    """
    ts, ys, note = series.ts, series.ys, None
    signals = [*shared, *inputs_in(series.covariates)]
    if not signals:
        return ts, ys, np.arange(len(ts)), note
    stops = joined([each.ts for each in signals])
    if any(each.hold == "impulse" for each in signals):
        # A reading and an impulse at one time must share a row, for the reading to come first.
        ts, note = aligned(ts, signals, dtype, series.given_times.dtype)
        stops = aligned(numpy_for((stops, ts)).clip(stops, ts[0], ts[-1]), signals, dtype).times
        note = note or note_on_early(signals, ts[0], dtype)
    xp = numpy_for((stops, ts))
    if xp is np:
        stops = np.setdiff1d(stops[(stops > ts[0]) & (stops < ts[-1])], ts)
    else:
        stops = jnp.clip(stops, ts[0], ts[-1])
    ts, ys = joined([ts, stops]), joined([ys, np.full((len(stops), ys.shape[1]), np.nan, ys.dtype)])
    order = xp.argsort(ts, stable=True)
    # Times out of order must still be seen as a fault.
    ts = ts if xp is np else jnp.where((jnp.diff(series.ts) >= 0).all(), ts, jnp.nan)
    return (
        ts[order],
        xp.asarray(ys)[order] if xp is jnp else ys[order],
        xp.argsort(order)[: len(series.ts)],
        note,
    )


def _few_distinct(gaps: np.ndarray) -> Any:
    """The distinct gaps, if few, and each row's index. Padding avoids a new compilation."""
    values, index = np.unique(gaps, return_inverse=True)
    if not len(values) <= _MOST_DISTINCT_GAPS < len(gaps) / 4:
        return None
    return np.resize(values, _MOST_DISTINCT_GAPS), index.astype(np.int32)
