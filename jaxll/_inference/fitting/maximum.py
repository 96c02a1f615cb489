"""The search for the highest maximum, and what the curvature there says."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax

from jaxll._base.validation import as_count, check_instance
from jaxll._inference.fitting.curvature import analyse
from jaxll._inference.fitting.diagnostics import (
    listed,
    note_on_duplicates,
    note_on_linearisation,
    note_on_outliers,
    note_on_substeps,
)
from jaxll._inference.fitting.exploring import Peak, other_start, probe_flats
from jaxll._inference.fitting.objective import Objective
from jaxll._inference.fitting.optimise import Search
from jaxll._inference.fitting.parameters import Parameters
from jaxll._inference.fitting.priors import Priors
from jaxll._inference.particles.objective import SimulatedObjective
from jaxll._inference.particles.proposal import Sampling
from jaxll._inference.population.objective import PopulationObjective
from jaxll._inference.problem import FittingProblem
from jaxll._model.emission import Emission

Run = Callable[[np.ndarray], Search]

_CLOSE_ENOUGH = 0.1
_MOST_IN_A_HESSIAN = 500
# A standard error of this many times the estimate may come from the slight bend of a plateau.
_VAGUE = 10.0
_MOST_PLATEAUS, _MOST_PROBED = 4, 40


def maximise(
    problem: FittingProblem,
    parameters: Parameters,
    priors: Priors,
    sampling: Sampling | None,
    optimizer: Any,
    max_steps: Any,
    starts: Any,
) -> tuple[Objective, "Outcome"]:
    """Inside the problem's `precision()`. Particles start from any Gaussian fit."""
    if optimizer is not None:
        kinds = optax.GradientTransformation, optax.MultiSteps
        check_instance("optimizer", optimizer, kinds, "optax.adam(0.01)")
    max_steps, starts = as_count("max_steps", max_steps), as_count("starts", starts)
    _check_effects(problem, parameters, sampling is not None, optimizer)
    start, steps = parameters.values, 0
    priors.check_start(parameters.inside(start))
    if not (problem.model.sde.jumps or isinstance(problem.model.observation, Emission)):
        kind = PopulationObjective if parameters.effects else Objective
        # Trials choose their own grid: the search goes on from its end until that is fine enough.
        while True:
            objective = kind(problem, parameters, priors)
            run = partial(_searched, objective, optimizer, max_steps)
            search, steps = _best_of(objective, run, start, starts, steps)
            start, starts = _all_values(objective, search), 1
            if (needed := objective.problem_at(start).substeps_needed()) <= problem.model.substeps:
                break
            problem = problem.with_substeps(needed)
    if sampling is not None:
        objective = SimulatedObjective(problem, parameters, priors, sampling)
        run = partial(_searched, objective, optimizer, max_steps)
        search, steps = _best_of(objective, run, start, starts, steps)
    return objective, _beyond_plateaus(objective, run, search, steps)


def _check_effects(
    problem: FittingProblem, parameters: Parameters, is_simulated: bool, optimizer: Any
) -> None:
    if parameters.effects and optimizer is not None:
        raise ValueError(
            "`random` cannot be used with `optimizer`, since the search moves its nodes every few "
            "steps. Leave out `optimizer`."
        )
    if parameters.effects and is_simulated:
        raise ValueError(
            "`random` cannot be used with `particles`: the integral over the effects needs a "
            "smooth likelihood at hundreds of nodes for each series. Leave out `particles` and "
            "`key`; or, with jumps or an `Emission`, fit each series by itself."
        )
    if len(problem.data.series) < 2 and np.isin(parameters.spreads, parameters.free).any():
        raise ValueError(
            "`random` parameters vary between series, and the data are one series. Give a label "
            "for each row as `series`."
        )


def _all_values(objective: Objective, search: Search) -> np.ndarray:
    values = objective.parameters.values.copy()
    values[objective.parameters.free] = search.values
    return values


def _searched(objective: Objective, optimizer: Any, max_steps: int, values: np.ndarray) -> Search:
    free = objective.parameters.free

    def run(values: np.ndarray, steps: int) -> Search:
        def value(x: Any) -> Any:
            return -objective.value(jnp.asarray(values).at[free].set(x))

        search = objective.search(free, values)
        if np.isfinite(search.point.value) and optimizer is None:
            search.run_lbfgs(steps)
        elif np.isfinite(search.point.value):
            search.run_optax(optimizer, value, steps)
        return search

    return objective.climb(values, run, max_steps)


def _best_of(
    objective: Objective, run: Run, given: np.ndarray, starts: int, steps: int = 0
) -> tuple[Search, int]:
    """The best search, and the steps of them all on top of those given."""
    searches = [run(given)]
    for number in range(1, starts):
        best = min(searches, key=lambda each: each.point.value)
        # A poor maximum may still have some parameters right, or may have run off.
        centre = given if number % 2 or np.isinf(best.point.value) else _all_values(objective, best)
        searches.append(run(other_start(objective, centre, number)))
    best = min(searches, key=lambda each: each.point.value)
    if np.isinf(best.point.value):
        _refuse_start(objective, _all_values(objective, searches[0]))
    return best, steps + sum(each.steps for each in searches)


def _refuse_start(objective: Objective, values: np.ndarray) -> None:
    (total, gradient), parameters = objective.at(values), objective.parameters
    if not np.isfinite(total.value):
        cause = (
            objective.problem.describe_fault(total.row, int(total.faults))
            if total.faults
            else "Start elsewhere."
        )
        raise ValueError(f"The starting point `args` has no finite likelihood. {cause}")
    name = parameters.names[parameters.free[np.argmin(np.isfinite(gradient[parameters.free]))]]
    raise ValueError(
        f"The likelihood has no finite derivative in {name!r} at the starting point `args`. "
        "Start it away from 0 and from any other edge of the model's domain."
    )


class Outcome(NamedTuple):
    """The arrays are over the free parameters."""

    peak: Peak
    search: Search
    covariance: np.ndarray
    """The inverse Hessian."""
    at_bounds: np.ndarray
    distance: float
    """From a maximum, in standard errors."""
    steps: int
    on_plateaus: tuple[int, ...] = ()
    sandwich: np.ndarray | None = None
    """The covariance of the estimates, if the inverse Hessian is not."""

    @property
    def reported(self) -> np.ndarray:
        return self.covariance if self.sandwich is None else self.sandwich

    @property
    def is_close(self) -> bool:
        return bool(self.distance < _CLOSE_ENOUGH)

    def is_zero(self, parameters: Parameters) -> np.ndarray:
        """The standard deviations of effects that are estimated as 0."""
        free, deviations = parameters.free, parameters.spreads[: len(parameters.effects)]
        is_low = (parameters.lower == 0) & (self.peak.values < parameters.upper / 2)
        return self.at_bounds & np.isin(free, deviations) & is_low[free]


def _assessed(objective: Objective, search: Search, steps: int) -> Outcome:
    (u, value, gradient), at_bounds = search.point, search.at_bounds()
    peak = Peak(_all_values(objective, search), -value)
    covariance = np.full((len(u), len(u)), np.nan)
    if len(u) > _MOST_IN_A_HESSIAN:
        return Outcome(peak, search, covariance, at_bounds, float(np.linalg.norm(gradient)), steps)
    inside = np.ix_(~at_bounds, ~at_bounds)
    curvature = analyse(search.hessian()[inside], search.units[~at_bounds])
    covariance[inside] = curvature.covariance()
    slopes = search.box.bounded(u)[1]
    distance = np.hypot(
        curvature.distance(gradient[~at_bounds]), np.linalg.norm(gradient[at_bounds])
    )
    outcome = Outcome(
        peak, search, covariance * np.outer(slopes, slopes), at_bounds, distance, steps
    )
    if objective.form is None or objective.form.is_gaussian or np.isnan(covariance).all():
        return outcome
    places, changes = objective.parameters.free[~at_bounds], curvature.steps(u[~at_bounds])
    # Near a bound a level direction has a vast unit, which must not carry a parameter past it.
    changes = np.where(search.box.is_bounded[~at_bounds], np.minimum(changes, 0.1), changes)
    scores = objective.scores(peak.values, places, changes * slopes[~at_bounds])
    if not np.isfinite(scores).all():
        return outcome
    covariance[inside] = curvature.covariance(scores * slopes[~at_bounds])
    return outcome._replace(sandwich=covariance * np.outer(slopes, slopes))


def _beyond_plateaus(objective: Objective, run: Run, search: Search, steps: int) -> Outcome:
    """Where the likelihood is level in some direction, look further along it."""
    free = objective.parameters.free
    for _ in range(_MOST_PLATEAUS):
        outcome = _assessed(objective, search, steps)
        may_probe = objective.may_be_probed and len(free) <= _MOST_PROBED
        if not (may_probe and outcome.is_close):
            return outcome
        u, stderr = search.point.u, np.sqrt(np.diag(outcome.covariance))
        scales = np.where(search.box.is_bounded, abs(search.box.bounded(u)[1]), abs(u))
        is_unknown = np.isnan(stderr) & ~outcome.at_bounds
        is_flat = is_unknown | (stderr > _VAGUE * scales)
        higher, on_plateaus = probe_flats(objective, outcome.peak, free[is_flat])
        if higher is None:
            return outcome._replace(
                on_plateaus=tuple(i for i in on_plateaus if i in free[is_unknown])
            )
        search = run(higher.values)
        steps += search.steps
    return _assessed(objective, search, steps)._replace(distance=np.inf)


def notes_on_search(objective: Objective, outcome: Outcome) -> list[str]:
    problem, parameters = objective.problem, objective.parameters
    _, _, covariance, at_bounds, _, steps, on_plateaus, _ = outcome
    names = np.array(parameters.names)[parameters.free]
    is_unknown = np.isnan(np.diag(covariance)) & ~at_bounds
    duplicates = note_on_duplicates(problem)
    notes = [duplicates]
    if not outcome.is_close:
        remedy = (
            "Drop the duplicates."
            if duplicates
            else "Raise `max_steps` or `starts`, or add `bounds`."
        )
        notes.append(
            f"The fit did not converge in {steps} steps, so the estimates are not a maximum. "
            f"{remedy}"
        )
    is_zero = outcome.is_zero(parameters)
    if is_zero.any():
        notes.append(
            f"Estimated as 0: {listed(list(names[is_zero]))}. The series differ in this by no more "
            "than chance, so it can be left out of `random`. `profile` gives its upper limit."
        )
    if (at_bounds := at_bounds & ~is_zero).any():
        notes.append(
            f"At a bound: {listed(list(names[at_bounds]))}. Such an estimate has no standard "
            "error, and the others are conditional on it."
        )
    if len(names) > _MOST_IN_A_HESSIAN:
        notes.append(f"With over {_MOST_IN_A_HESSIAN} parameters, no standard errors are computed.")
    elif on_plateaus:
        notes.append(
            "The fit stopped on a plateau, where the Hessian is singular: the likelihood is level "
            f"as {listed([parameters.names[i] for i in on_plateaus])} run off. Raise `starts`. If "
            "that finds nothing higher, the data cannot tell this model from a simpler one."
        )
    elif is_unknown.any() and outcome.is_close:
        notes.append(
            f"The Hessian is singular or indefinite: the data do not determine "
            f"{listed(list(names[is_unknown]))} here. Put a redundant parameter in `fixed`."
        )
    return list(filter(None, notes))


def notes_on_model(objective: Objective, outcome: Outcome) -> list[str]:
    """On how well the likelihood is found, and suits the data."""
    peak, covariance, problem = outcome.peak, outcome.covariance, objective.problem
    total, fitted = objective.at(peak.values)[0], objective.problem_at(peak.values)
    notes = [fitted.note_on_time(fitted.args, total.surveyed)]
    notes.append(note_on_linearisation(objective, peak.values, total))
    notes += objective.notes(peak.values)
    if outcome.is_close:
        errors = np.zeros(len(covariance))
        if isinstance(objective, SimulatedObjective):
            errors = objective.errors_in_estimates(peak.values, covariance)
            notes.append(objective.note_on_curvature(peak.values, covariance))
            notes.append(
                objective.note_on_errors(peak.values, np.sqrt(np.diag(covariance)), errors)
            )
        notes.append(note_on_substeps(objective, peak.values, covariance, errors))
        notes.append(note_on_outliers(problem, np.asarray(total.residuals)))
    alone = " With `particles`, leave out `random` and fit each series by itself."
    has_effects = bool(objective.parameters.effects)
    return [each + alone * (has_effects and "`particles`" in each) for each in notes if each]
