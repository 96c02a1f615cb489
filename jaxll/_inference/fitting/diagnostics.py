"""Notes on a fit that its table does not show: outliers, duplicates and rough approximations."""

from dataclasses import replace

import numpy as np

from jaxll._inference.fitting.objective import Objective
from jaxll._inference.gaussian.linearisation import REMEDY, Doubt
from jaxll._inference.problem import FittingProblem
from jaxll._inference.statespace import Total

# An outlier swells the fitted noise, so residuals are also judged against their own median size.
_GROSS, _GROSS_AGAINST_THE_REST, _LEAST_GROSS = 8.0, 12.0, 2.5
_MEDIAN_SIZE = 0.6745
_MOST_NAMED = 3
_FINER, _STEP = 4, 1e-4
# A move of fewer standard errors than this is not worth a note.
_NOTABLE_MOVE = 0.5
# The filter's loss is known to about this factor.
_MARGIN = 2.0
# Sizes of residuals cluster if their mean autocorrelation passes so many of its standard errors.
_LAGS, _CLUSTERED = 20, 5.0


def listed(names: list[str], most: int = 8, separator: str = ", ") -> str:
    return separator.join(names[:most]) + (
        f" and {len(names) - most} more" if len(names) > most else ""
    )


def note_on_outliers(problem: FittingProblem, residuals: np.ndarray) -> str | None:
    """`residuals` has a row for each of the table's, with NaN where there is none."""
    sizes = abs(residuals[problem.tabulation.places])
    # A censored value has only the least residual that it could have.
    whole = np.where(problem.is_censored[problem.tabulation.places], np.nan, sizes)
    scales = np.array([np.median(each[each > 0]) if (each > 0).any() else 1 for each in whole.T])
    limits = np.clip(_GROSS_AGAINST_THE_REST * scales / _MEDIAN_SIZE, _LEAST_GROSS, _GROSS)
    excess = np.nan_to_num(sizes / limits).max(axis=1)
    # The step back from an outlier is as large as the step to it.
    rows = np.flatnonzero((excess > 1) & (np.append(0, excess[:-1]) <= 1))
    if not rows.size:
        return None
    rows = rows[np.argsort(-excess[rows])]
    places = [f"{problem.data.place(row)}" for row in rows[: _MOST_NAMED + 1]] + [""] * (
        len(rows) - _MOST_NAMED - 1
    )
    return (
        f"Far from what the model predicts: {listed(places, _MOST_NAMED, '; ')}. Such values can "
        "dominate the fit. If one is a slip or a code for a missing value, replace it with NaN. If "
        "they are jumps, give the model a `Jump`, and `fit` some `particles`."
    )


def note_on_duplicates(problem: FittingProblem) -> str | None:
    """Replicates may agree by chance, but if most do, the rows were copied."""
    if problem.table.conditions is not None:
        return None
    repeats, copies, first, every = 0, 0, "", problem.data.series
    ends = np.cumsum([len(series.ts) for series in every])
    flags = np.split(problem.is_censored[problem.tabulation.places], ends[:-1])
    for series, is_censored in zip(every, flags, strict=True):
        # Censored values agree because they share a limit.
        ys = np.where(is_censored, np.nan, series.ys)
        present, is_repeat = ~np.isnan(ys), series._replace(ys=ys).repeats()
        is_copy = is_repeat & ((ys[1:] == ys[:-1]) | ~(present[1:] | present[:-1])).all(axis=1)
        if is_copy.any() and not first:
            row = int(np.argmax(is_copy))
            first = f"{series.place(row + 1)} is a duplicate of {series.place(row)}"
        repeats, copies = repeats + is_repeat.sum(), copies + is_copy.sum()
    if not copies > repeats / 2:
        return None
    return (
        f"{first}, in time and in value, as are {copies} rows in all. Copies look like "
        "measurements with no error, and drive its estimate to 0. Drop the duplicated rows."
    )


def note_on_linearisation(objective: Objective, values: np.ndarray, total: Total) -> str | None:
    """A search is drawn to where the filter takes the state to be known, and so loses nothing.

    Hence the start is judged too, and so are the residuals.
    """
    if objective.form is None or total.excerpt is None:
        return None
    start, problem = objective.parameters.values, objective.problem_at(values)
    if doubt := problem.doubt(problem.args, total):
        return doubt.note()
    at_start, problem = objective.at(start)[0], objective.problem_at(start)
    doubt, gain = problem.doubt(problem.args, at_start), float(total.value) - float(at_start.value)
    if isinstance(doubt, Doubt) and _MARGIN * doubt.loss > gain:
        return doubt.note("at the starting `args`, which may truly fit better than the estimates")
    columns = np.where(problem.is_censored, np.nan, total.residuals).T
    if objective.form.may_hide_noise and max(map(_clustering, columns)) > _CLUSTERED:
        return (
            "The Gaussian approximation seems to matter: large residuals come in runs, as when the "
            f"noise depends on a hidden state, which the filter cannot see. {REMEDY}"
        )
    return None


def _clustering(residuals: np.ndarray) -> float:
    """The autocorrelation of the ranks of their sizes, summed over some lags, as a z score."""
    ranks = np.argsort(np.argsort(abs(residuals[abs(residuals) > 0])))
    if len(ranks) < 4 * _LAGS:
        return 0.0
    z = (ranks - ranks.mean()) / ranks.std()
    return sum(z[lag:] @ z[:-lag] for lag in range(1, _LAGS + 1)) / (_LAGS * len(z)) ** 0.5


def note_on_substeps(
    objective: Objective, values: np.ndarray, covariance: np.ndarray, errors: np.ndarray
) -> str | None:
    """By one step of Newton's method with more substeps. `errors` are those of Monte Carlo."""
    if objective.form is not None and objective.form.has_exact_transitions:
        return None
    model = objective.problem.model
    free = objective.parameters.free
    stderr = np.sqrt(np.diag(covariance))
    finer, known = replace(model, substeps=_FINER * model.substeps), np.flatnonzero(stderr > 0)
    if not known.size:
        return (
            "With no standard errors, it was not checked whether the transitions are too long. "
            f"Compare a fit with substeps={finer.substeps}."
        )
    covariance, stderr, places = covariance[np.ix_(known, known)], stderr[known], free[known]
    # The standard errors if the others were known, which are the smaller.
    units = stderr * np.diag(np.linalg.pinv(covariance / np.outer(stderr, stderr))) ** -0.5
    moves = covariance @ objective.change_in_gradient(values, finer, places, _STEP * units)
    if not np.isfinite(moves).all():
        return (
            f"With substeps={finer.substeps} these estimates have no finite likelihood, so the "
            "transitions are too long for the model. Fit again with more `substeps`."
        )
    notable = _NOTABLE_MOVE * stderr + 3 * errors[known]
    order = [i for i in np.argsort(-abs(moves) / stderr) if abs(moves[i]) > notable[i]]
    if not order:
        return None
    names = objective.parameters.names
    beyond = "" if errors.any() else " Over long gaps, also give `particles` and `key`."
    changes = [
        f"{names[places[i]]} by {moves[i]:+.2g} ({abs(moves[i]) / stderr[i]:.1f} stderr)"
        for i in order
    ]
    return (
        f"The transitions are too long: substeps={finer.substeps} would move {listed(changes)}, "
        f"roughly. Raise `substeps` until the estimates stop moving.{beyond}"
    )
