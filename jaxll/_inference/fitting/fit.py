"""Maximum likelihood."""

from typing import Any

import numpy as np
import optax

from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.warnings import warn
from jaxll._compiler.internals import eval_context
from jaxll._compiler.surroundings import entry_point
from jaxll._inference.dispatch import read_problem
from jaxll._inference.fitting.maximum import Outcome, maximise, notes_on_model, notes_on_search
from jaxll._inference.fitting.objective import Objective
from jaxll._inference.fitting.parameters import Parameters
from jaxll._inference.fitting.priors import read_priors
from jaxll._inference.model import DEFAULT_SCHEME
from jaxll._inference.particles.likelihood import sampling_for
from jaxll._inference.population.objective import PopulationObjective
from jaxll._inference.population.result import random_effects
from jaxll._inference.report import Fit, Row
from jaxll._model.emission import Emission
from jaxll._model.observation import Observation
from jaxll._model.passage import Passage
from jaxll._model.sde import SDE
from jaxll._schemes.base import Scheme


@entry_point
def fit(
    sde: SDE,
    ts: Any,
    ys: Any,
    *,
    args: PyTree,
    bounds: dict[Any, tuple[Any, Any]] | None = None,
    fixed: Any = (),
    observation: Observation | Emission | Passage | None = None,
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

    `Fit` explains the errors and the notes. With over 500 parameters no standard errors are
    computed, and with over 40 no plateau is searched. A change of `fixed`, of bounds or of a few
    rows compiles nothing. `bounds`, `fixed`, `priors` and `Fit.profile` also take the names of
    spreads. `random` is refused with `particles` or an `optimizer`.

    With `particles`, a note says if Monte Carlo error moves an estimate by over 0.3 standard
    errors, judged from six other keys, or passes 2 in the log-likelihood. The memory of a fit by
    the particle filter also holds 2d + 4 numbers for each particle and row.
    """
    if is_traced((ts, ys, args, covariates)):
        raise TypeError("`fit` cannot be traced. Under `jit` or `vmap`, use `log_likelihood`.")
    layout = {"covariates": covariates, "time_unit": time_unit, "time_origin": time_origin}
    with eval_context():
        is_simulated = particles is not None or key is not None
        kind = {"is_simulated": is_simulated, "has_effects": random is not None}
        problem = read_problem(
            sde, ts, ys, args, observation, scheme, substeps, series=series, **layout, **kind
        )
        parameters = Parameters(args, bounds, fixed, random)
        priors_read = read_priors(priors, parameters, problem.model.is_x64_off)
        observations = problem.data.count_values(conditional=observation is None)
        with problem.precision(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            sampling = sampling_for(problem, key, particles) if is_simulated else None
            found = maximise(
                problem, parameters, priors_read, sampling, optimizer, max_steps, starts
            )
            result = _report(*found, observations)
    for note in result.notes:
        warn(note)
    return result


def _report(objective: Objective, outcome: Outcome, observations: int) -> Fit:
    parameters = objective.parameters
    values = outcome.peak.values
    stderr = np.sqrt(np.diag(outcome.reported))
    rows = [Row(*pair, 0.0, "fixed") for pair in zip(parameters.names, values, strict=True)]
    remarks = np.select(
        [outcome.is_zero(parameters), outcome.at_bounds, np.isnan(stderr)],
        ["is 0", "at a bound", "not determined"],
        "",
    ).tolist()
    for place, error, remark in zip(parameters.free, stderr, remarks, strict=True):
        limits = parameters.lower[place], parameters.upper[place]
        rows[place] = Row(parameters.names[place], values[place], error, remark, *limits)
    log_prior = float(objective.priors.with_gradient(values)[0]) if objective.priors else None
    random, bias = None, objective.problem_at(values).bias()
    if isinstance(objective, PopulationObjective):
        own, labels = objective.effects_at(values), objective.problem.data.labels
        random = random_effects(parameters, labels, values, own, objective.nodes_at(values))
    return Fit(
        args=parameters.shaped(values[parameters.free]),
        stderr=parameters.shaped(stderr, fixed_value=0.0),
        covariance=outcome.reported,
        names=tuple(parameters.names[place] for place in parameters.free),
        log_likelihood=outcome.peak.height - (log_prior or 0) - bias,
        observations=observations,
        converged=outcome.is_close and not outcome.on_plateaus,
        steps=outcome.steps,
        notes=(*notes_on_search(objective, outcome), *notes_on_model(objective, outcome)),
        _rows=tuple(rows),
        time_origin=objective.problem.data.clock.origin,
        _objective=objective,
        monte_carlo_error=objective.error_of(values),
        is_sandwich=outcome.sandwich is not None,
        _widening=stderr / np.sqrt(np.diag(outcome.covariance)),
        random=random,
        log_prior=log_prior,
        _bias=bias,
    )
