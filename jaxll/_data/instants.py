"""Rows that share a time but have an order, as a reading has after a dose.

The later row is put an instant on. In float64 that is too short to change any result, and long
enough to survive rounding. The covariate `INSTANT_KEY` holds its length, and marks such data.
"""

from typing import Any

import numpy as np

from jaxll._base.tracers import is_traced
from jaxll._data.data import Series
from jaxll._data.signals import changed, inputs_in, over_inputs

INSTANT_KEY = "jaxll.instant"
# In roundings of the greatest time. The first leaves room for substeps, and the second is beyond
# those within which a time is taken to be an impulse's.
_IN_FLOAT64, _IN_FLOAT32 = 4096, 8


def instant_for(times: np.ndarray) -> float:
    return _IN_FLOAT64 * float(np.finfo(float).eps) * float(abs(times).max() or 1)


def with_order_kept(series: Series, dtype: Any) -> Series:
    """The series, with each instant long enough for a program in this dtype."""
    if INSTANT_KEY not in series.covariates:
        return series
    times = [series.given_times, *(each.ts for each in inputs_in(series.covariates))]
    if any(each.dtype == np.float32 for each in times):
        raise ValueError(
            "These dose records have rows in order at one time, and their times were rounded to "
            "float32, which loses that order. Leave `ts` and `covariates` as they were given, and "
            "under `jit` close over them; or call jax.config.update('jax_enable_x64', True)."
        )
    if dtype != np.float32 or is_traced(times):
        return series
    old = np.unique(np.concatenate([series.ts, *times[1:]]))
    step = _IN_FLOAT32 * float(np.finfo(dtype).eps) * float(abs(series.ts).max() or 1)
    least = step * np.arange(len(old))
    new = old + np.maximum(np.maximum.accumulate(old - least) - (old - least), 0)

    def moved(ts: np.ndarray) -> np.ndarray:
        return new[np.searchsorted(old, ts)]

    covariates = over_inputs(lambda each: changed(each, ts=moved(each.ts)), series.covariates)
    return series._replace(ts=moved(series.ts), covariates=covariates)
