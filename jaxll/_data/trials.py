"""Independent trials: rows in any order, each with covariates of its own."""

from typing import Any

import jax
import numpy as np

from jaxll._base.tracers import is_traced
from jaxll._data.columns import Rows
from jaxll._data.covariates import Covariates, covariates_by_row, stacked
from jaxll._data.data import Data, Series, joined
from jaxll._data.reading import Form
from jaxll._data.signals import inputs_in, warn_outside
from jaxll._data.table import Conditions, Table, Tabulation


class TrialData(Data):
    """Each covariate of a series has an entry for each of its rows."""

    def _rows_in_use(self, times: Any, table: Any) -> np.ndarray:
        # A row with neither a time nor a wall may be a trial with no response, which counts.
        return np.arange(len(times))

    def _check_times(self, name: str, times: Any, rows: np.ndarray, remedy: str | None) -> None:
        if times.dtype.kind == "M":
            raise TypeError(
                f"`{name}` holds dates, and a trial's time counts from its own start. Subtract "
                "each start, and give `time_unit`."
            )
        if (
            not is_traced(times)
            and not (is_sound := np.isfinite(times) & (times >= np.zeros_like(times))).all()
        ):
            i = int(np.argmin(is_sound))
            raise ValueError(
                f"`{name}[{rows[i]}]` is {times[i]}, and the time of a trial must be finite and 0 "
                "or more. For one that did not end, give how long it was watched, and NaN in `ys`."
            )

    def _read_covariates(
        self, covariates: Any, rows: Rows, places: list[np.ndarray], times: list[Any], count: int
    ) -> list[Covariates]:
        return covariates_by_row(covariates, rows, places, times, count)

    def check_walls(self, count: int) -> None:
        for series in self.series:
            if series.ys.shape[1] != 1:
                raise ValueError(
                    f"`ys` has {series.ys.shape[1]} columns. With `Passage` it has one: the number "
                    "of the wall that each trial touched."
                )
            if is_traced(walls := series.ys[:, 0]):
                continue
            if not (is_known := np.isnan(walls) | np.isin(walls, range(count))).all():
                row = int(np.argmin(is_known))
                known = "0 or 1, in the order of the distances" if count == 2 else "0 for a touch"
                raise ValueError(
                    f"{series.place(row)} is {walls[row]:g}, which is no wall of `sde`. Give "
                    f"{known}; or NaN for a trial that did not end."
                )
        self.form = Form(jax.tree.structure(0), ((),), None)

    def warn_outside_inputs(self, until: Any = None) -> None:
        warn_outside(inputs_in(self.args), 0.0, joined([each.ts for each in self.series]).max())

    def count_values(self, conditional: bool) -> int:
        return sum(len(each.ts) for each in self.series)


class TrialTabulation(Tabulation):
    """Trials with equal covariates share a condition; with `by_series`, only within a series."""

    def __init__(self, data: Data, dtype: Any, model: Any, by_series: bool) -> None:
        self._model, self.args = model, data.args
        ts, ys = (joined([getattr(each, name) for each in data.series]) for name in ("ts", "ys"))
        lengths = [len(each.ts) for each in data.series]
        series = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        self.count, self.places = len(ts), np.arange(len(ts))
        firsts, of_row, values = _distinct(data.series, series * by_series, dtype)

        spare = self._length("trials", self.count) - self.count
        taken = np.pad(self.places, (0, spare))
        ts, is_first = ts[taken].astype(dtype), np.diff(series, prepend=-1)[taken] != 0
        conditions = Conditions(
            np.pad(of_row, (0, spare), constant_values=-1),
            series[firsts],
            values,
            int(np.bincount(series[firsts]).max()),
        )
        self.table = Table(
            *(ts, 0 * ts, ts, ys[taken].astype(dtype), is_first, series[taken]),  # type: ignore[arg-type]
            covariates={},
            distinct_gaps=None,
            example=None,
            is_complete=None if is_traced(ys) else not np.isnan(ys).any(),
            conditions=conditions,
        )


def _distinct(
    every: list[Series], groups: np.ndarray, dtype: Any
) -> tuple[np.ndarray, np.ndarray, Covariates]:
    """Each condition's first row, each row's condition, and the conditions' covariates."""
    columns = {key: joined([each.covariates[key] for each in every]) for key in every[0].covariates}
    flat = [each.reshape(len(groups), -1) for each in (groups, *columns.values())]
    # Values that are not known yet cannot be compared.
    keys = np.arange(len(groups))[:, None] if is_traced(flat) else np.concatenate(flat, axis=1)
    _, firsts, of_row = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    values = stacked([{key: each[i] for key, each in columns.items()} for i in firsts], dtype)
    return firsts, of_row.ravel().astype(np.int32), values
