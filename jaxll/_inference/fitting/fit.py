"""Maximum likelihood."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax

from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import as_count, check_instance
from jaxll._base.warnings import warn
from jaxll._compiler.internals import eval_context
from jaxll._compiler.surroundings import entry_point
from jaxll._data.data import Data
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
from jaxll._inference.fitting.priors import read_priors
from jaxll._inference.model import DEFAULT_SCHEME
from jaxll._inference.particles.likelihood import sampling_for
from jaxll._inference.particles.objective import SimulatedObjective
from jaxll._inference.population.objective import PopulationObjective
from jaxll._inference.population.result import random_effects
from jaxll._inference.problem import FittingProblem
from jaxll._inference.report import Fit, Row
from jaxll._model.emission import Emission
from jaxll._model.observation import Observation
from jaxll._model.sde import SDE
from jaxll._schemes.base import Scheme

_CLOSE_ENOUGH = 0.1
_MOST_IN_A_HESSIAN = 500
# A standard error of this many times the estimate may come from the slight bend of a plateau.
_VAGUE = 10.0
_MOST_PLATEAUS, _MOST_PROBED = 4, 40


@entry_point
def fit(
    sde: SDE,
    ts: Any,
    ys: Any,
    *,
    args: PyTree,
    bounds: dict[Any, tuple[Any, Any]] | None = None,
    fixed: Any = (),
    observation: Observation | Emission | None = None,
    scheme: Scheme = DEFAULT_SCHEME,
    substeps: int | None = None,
    time_unit: Any = None,
    optimizer: optax.GradientTransformation | optax.MultiSteps | None = None,
    max_steps: int = 1000,
    starts: int = 1,
    series: Any = None,
    covariates: Any = None,
    time_origin: Any = None,
    particles: int | float | None = None,
    key: Any = None,
    random: Any = None,
    priors: dict[Any, Any] | None = None,
) -> Fit:
    """Maximise `log_likelihood` over `args`, and find standard errors.

    It scales the parameters itself, and checks its result with more substeps. The errors come from
    the Hessian, and are sandwich errors where a Gaussian law only stands in for the true one. The
    other arguments are those of `log_likelihood`.

    Args:
        args: The starting point. Each float, float array and Python integer in it is a parameter,
            except within an `Input`.
        bounds: Limits by name, such as `{"kappa": (0, None)}`. A name is a key, a field or a
            position. Join nested ones with dots, and index an array as in `"theta[0]"`.
        fixed: The names of parameters to hold at their starting values.
        optimizer: Any optax optimiser, in place of L-BFGS.
        max_steps: The most steps that the optimiser may take from one start.
        starts: How many starts to try. After `args`, they are drawn from a fixed stream, within a
            factor of 10 of `args` or of the best maximum so far.
        particles: With `key`, maximise `simulated_log_likelihood` instead. That starts from the
            Gaussian fit, unless the model has jumps or an `Emission`.
        substeps: By default 1, or 4 with `particles`.
        random: Up to ten parameters of which each series has its own value, such as
            `["ka", ("CL", "V")]`. They are normal on the scale that `bounds` makes unbounded, and
            those in one tuple are correlated. `args` then holds the typical values, and the
            likelihood is the marginal one. The spreads are further parameters, named as in
            `"sd(ka)"` and `"corr(CL,V)"`. A dictionary gives each a standard deviation to start at.
        priors: By name, a function that gives a parameter's log density, or an object that has
            `log_prob`. The estimates are then the posterior's mode.
    """
    if is_traced((ts, ys, args, covariates)):
        raise TypeError("`fit` cannot be traced. Under `jit` or `vmap`, use `log_likelihood`.")
    if optimizer is not None:
        check_instance(
            "optimizer",
            optimizer,
            (optax.GradientTransformation, optax.MultiSteps),
            "optax.adam(0.01)",
        )
    max_steps, starts = as_count("max_steps", max_steps), as_count("starts", starts)
    data = Data(
        ts,
        ys,
        args,
        series=series,
        covariates=covariates,
        time_unit=time_unit,
        time_origin=time_origin,
    )
    with eval_context():
        is_simulated = particles is not None or key is not None
        problem = FittingProblem(
            sde, data, observation, scheme, substeps, is_simulated=is_simulated
        )
        parameters = Parameters(args, bounds, fixed, random)
        _check_effects(problem, parameters, is_simulated, optimizer)
        priors_read = read_priors(priors, parameters, problem.model.is_x64_off)
        observations = data.count_values(conditional=observation is None)
        with problem.precision(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            sampling = sampling_for(problem, key, particles) if is_simulated else None
            start, steps = parameters.values, 0
            priors_read.check_start(start)
            if not (sde.jumps or isinstance(observation, Emission)):
                kind = PopulationObjective if parameters.effects else Objective
                objective = kind(problem, parameters, priors_read)
                run = partial(_searched, objective, optimizer, max_steps)
                search, steps = _best_of(objective, run, start, starts)
                start, starts = _all_values(objective, search), 1
            if sampling is not None:
                objective = SimulatedObjective(problem, parameters, priors_read, sampling)
                run = partial(_searched, objective, optimizer, max_steps)
                search, steps = _best_of(objective, run, start, starts, steps)
            result = _report(
                objective, _beyond_plateaus(objective, run, search, steps), observations
            )
    for note in result.notes:
        warn(note)
    return result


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


Run = Callable[[np.ndarray], Search]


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


class _Outcome(NamedTuple):
    """The arrays are over the free parameters."""

    peak: Peak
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


def _assessed(objective: Objective, search: Search, steps: int) -> _Outcome:
    (u, value, gradient), at_bounds = search.point, search.at_bounds()
    peak = Peak(_all_values(objective, search), -value)
    covariance = np.full((len(u), len(u)), np.nan)
    if len(u) > _MOST_IN_A_HESSIAN:
        return _Outcome(peak, covariance, at_bounds, float(np.linalg.norm(gradient)), steps)
    inside = np.ix_(~at_bounds, ~at_bounds)
    curvature = analyse(search.hessian()[inside], search.units[~at_bounds])
    covariance[inside] = curvature.covariance()
    slopes = search.box.bounded(u)[1]
    distance = np.hypot(
        curvature.distance(gradient[~at_bounds]), np.linalg.norm(gradient[at_bounds])
    )
    outcome = _Outcome(peak, covariance * np.outer(slopes, slopes), at_bounds, distance, steps)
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


def _beyond_plateaus(objective: Objective, run: Run, search: Search, steps: int) -> _Outcome:
    """Where the likelihood is level in some direction, look further along it."""
    free = objective.parameters.free
    for _ in range(_MOST_PLATEAUS):
        outcome = _assessed(objective, search, steps)
        may_probe = objective.may_be_probed and len(free) <= _MOST_PROBED
        if not (may_probe and outcome.distance < _CLOSE_ENOUGH):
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


def _is_zero_spread(parameters: Parameters, outcome: _Outcome) -> np.ndarray:
    free, deviations = parameters.free, parameters.spreads[: len(parameters.effects)]
    is_open = (parameters.lower[free] == 0) & (
        outcome.peak.values[free] < parameters.upper[free] / 2
    )
    return outcome.at_bounds & np.isin(free, deviations) & is_open


def _notes(objective: Objective, outcome: _Outcome) -> list[str]:
    problem, parameters = objective.problem, objective.parameters
    peak, covariance, at_bounds, distance, steps, on_plateaus, _ = outcome
    names = np.array(parameters.names)[parameters.free]
    is_unknown = np.isnan(np.diag(covariance)) & ~at_bounds
    duplicates = note_on_duplicates(problem.data)
    notes = [duplicates]
    if not distance < _CLOSE_ENOUGH:
        remedy = (
            "Drop the duplicates."
            if duplicates
            else "Raise `max_steps` or `starts`, or add `bounds`."
        )
        notes.append(
            f"The fit did not converge in {steps} steps, so the estimates are not a maximum. "
            f"{remedy}"
        )
    is_zero = _is_zero_spread(parameters, outcome)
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
    elif is_unknown.any() and distance < _CLOSE_ENOUGH:
        notes.append(
            f"The Hessian is singular or indefinite: the data do not determine "
            f"{listed(list(names[is_unknown]))} here. Put a redundant parameter in `fixed`."
        )
    total, fitted = objective.at(peak.values)[0], objective.problem_at(peak.values)
    notes.append(fitted.note_on_time(fitted.args, total.surveyed))
    notes.append(note_on_linearisation(objective, peak.values, total))
    notes += objective.notes(peak.values)
    if distance < _CLOSE_ENOUGH:
        errors = np.zeros(len(names))
        if isinstance(objective, SimulatedObjective):
            errors = objective.errors_in_estimates(peak.values, covariance)
            notes.append(
                objective.note_on_errors(peak.values, np.sqrt(np.diag(covariance)), errors)
            )
        notes.append(note_on_substeps(objective, peak.values, covariance, errors))
        notes.append(note_on_outliers(problem, np.asarray(total.residuals)))
    return list(filter(None, notes))


def _report(objective: Objective, outcome: _Outcome, observations: int) -> Fit:
    parameters = objective.parameters
    values = outcome.peak.values
    stderr = np.sqrt(np.diag(outcome.reported))
    rows = [Row(*pair, 0.0, "fixed") for pair in zip(parameters.names, values, strict=True)]
    remarks = np.select(
        [_is_zero_spread(parameters, outcome), outcome.at_bounds, np.isnan(stderr)],
        ["is 0", "at a bound", "not determined"],
        "",
    ).tolist()
    for place, error, remark in zip(parameters.free, stderr, remarks, strict=True):
        limits = parameters.lower[place], parameters.upper[place]
        rows[place] = Row(parameters.names[place], values[place], error, remark, *limits)
    log_prior = float(objective.priors.with_gradient(values)[0]) if objective.priors else None
    is_population = isinstance(objective, PopulationObjective)
    return Fit(
        args=parameters.shaped(values[parameters.free]),
        stderr=parameters.shaped(stderr, fixed_value=0.0),
        covariance=outcome.reported,
        names=tuple(parameters.names[place] for place in parameters.free),
        log_likelihood=outcome.peak.height - (log_prior or 0),
        observations=observations,
        converged=bool(outcome.distance < _CLOSE_ENOUGH and not outcome.on_plateaus),
        steps=outcome.steps,
        notes=tuple(_notes(objective, outcome)),
        _rows=tuple(rows),
        time_origin=objective.problem.data.clock.origin,
        _objective=objective,
        monte_carlo_error=objective.error_of(values),
        is_sandwich=outcome.sandwich is not None,
        _widening=stderr / np.sqrt(np.diag(outcome.covariance)),
        random=random_effects(objective, values) if is_population else None,  # type: ignore[arg-type]
        log_prior=log_prior,
    )
