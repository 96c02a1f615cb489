"""`Fit.simulate`: new data from a fitted model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxll._base.faults import FAILING, explain
from jaxll._base.memory import check_fits
from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import as_count
from jaxll._base.warnings import warn
from jaxll._compiler.cache.programs import is_outside_any_trace
from jaxll._compiler.surroundings import entry_point
from jaxll._inference.model import DEFAULT_SCHEME
from jaxll._inference.predictive.design import as_given, objective_of, redesigned
from jaxll._inference.predictive.programs import censored_data
from jaxll._inference.predictive.study import Study
from jaxll._inference.problem import FittingProblem
from jaxll._inference.trials.problem import TrialProblem
from jaxll._inference.trials.replicates import simulate_trials
from jaxll._random.bits import as_key, seed_of

if TYPE_CHECKING:
    from jaxll._inference.report import Fit


@entry_point
def simulate_fit(
    result: "Fit",
    key: Any,
    replicates: int | None = None,
    *,
    ts: Any = None,
    ys: Any = None,
    series: Any = None,
    covariates: Any = None,
    substeps: int | None = None,
) -> Any:
    """What `Fit.simulate` does."""
    objective = objective_of(result, "simulate from")
    if not is_outside_any_trace() or is_traced(key):
        raise TypeError(
            "`Fit.simulate` cannot be traced. For many sets of data, give `replicates`."
        )
    count = 1 if replicates is None else as_count("replicates", replicates)
    problem, design = objective.problem, {"ys": ys, "series": series, "covariates": covariates}
    if ts is None and any(each is not None for each in design.values()):
        raise TypeError(
            "`ys`, `series` and `covariates` belong to a new design. Give its `ts` too."
        )
    if isinstance(problem, TrialProblem):
        substeps = None if substeps is None else as_count("substeps", substeps)
        given = None if replicates is None else count
        return simulate_trials(objective, result._values, key, given, substeps, ts, **design)
    if ts is not None:
        problem = redesigned(problem, ts, **design)
    values = replicated(result, problem, key, count, substeps)
    return as_given(problem.data, values[0] if replicates is None else values, reading_of(result))


def reading_of(result: "Fit") -> PyTree:
    """Zeros, in the form of what the model measures at one time."""
    objective = objective_of(result, "plot")
    with objective.problem.precision():
        return Study(objective, result._values, objective.problem).form.reading


@entry_point
def readings_as_fitted(result: "Fit") -> np.ndarray:
    """The rows of all the series, with each censored value at its limit."""
    objective = objective_of(result, "plot")
    problem, ys = objective.problem, np.asarray(objective.problem.table.ys)
    if problem.has_limits:
        with problem.precision():
            values = objective.typical_values(result._values)
            censored = censored_data(None, problem.model, problem.table, objective.template, values)
            ys = np.where(np.isnan(ys), np.nan, censored)
    return ys[problem.tabulation.places]


@entry_point
def replicated(
    result: "Fit", problem: FittingProblem, key: Any, count: int, substeps: int | None = None
) -> np.ndarray:
    """With axes for the replicate, the rows of all the series and a flat reading."""
    seed, places = np.asarray(seed_of(as_key(key))), problem.tabulation.places
    is_missing = np.isnan(problem.table.ys[places])
    needed = 3 * 8 * count * is_missing.size
    check_fits(f"{count:,} replicates", needed, "Ask for fewer, in several calls with other keys.")
    with problem.precision():
        study = Study(objective_of(result, "simulate from"), result._values, problem)
        substeps = study.substeps(None if substeps is None else as_count("substeps", substeps))
        values, faults, failed = np.empty((count, *is_missing.shape)), 0, 0
        for first in range(0, count, study.width):
            rows = study.run(seed, first, substeps)
            values[first : first + study.width] = np.where(
                is_missing, np.nan, rows.ys[: count - first, places]
            )
            found = rows.faults[: count - first, : problem.tabulation.count]
            faults |= int(np.bitwise_or.reduce(found, None))
            failed += int((found & FAILING).any(axis=1).sum())
    if failed:
        cause = explain(faults & FAILING, "substeps", DEFAULT_SCHEME)
        cause = cause.replace("`fn`", "`measure` or `noise`")
        warn(f"In {failed:,} of {count:,} replicates, some values are not finite: {cause}.")
    elif faults:
        warn(f"The simulated data may be wrong: {explain(faults, 'substeps')}.")
    return values
