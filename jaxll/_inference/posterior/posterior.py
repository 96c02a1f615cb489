"""`posterior`: find the mode, sample about it, and judge the draws."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np

from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import as_count
from jaxll._base.warnings import warn
from jaxll._compiler.internals import eval_context
from jaxll._compiler.surroundings import entry_point
from jaxll._execution.progress import new_bar
from jaxll._inference.dispatch import read_problem
from jaxll._inference.fitting.diagnostics import listed, note_on_duplicates
from jaxll._inference.fitting.maximum import maximise, notes_on_model
from jaxll._inference.fitting.objective import Objective
from jaxll._inference.fitting.parameters import Parameters
from jaxll._inference.fitting.priors import read_priors
from jaxll._inference.model import DEFAULT_SCHEME
from jaxll._inference.population.result import random_effects
from jaxll._inference.posterior.density import target_for
from jaxll._inference.posterior.result import Posterior
from jaxll._inference.posterior.sampler import (
    MOST_DOUBLINGS,
    Record,
    Sampler,
    blackjax,
    convergence,
    warm_up_length,
)
from jaxll._model.emission import Emission
from jaxll._model.observation import Observation
from jaxll._model.passage import Passage
from jaxll._model.sde import SDE
from jaxll._random.bits import as_key
from jaxll._schemes.base import Scheme

# The limits that Vehtari and others advise.
_LARGEST_RHAT, _FEWEST_EFFECTIVE = 1.01, 400
# The largest R̂ of many subjects passes that by chance.
_LARGEST_RHAT_OF_A_SUBJECT = 1.05
_FEWEST_DRAWS = 10
_QUASI = "The likelihood is a Gaussian approximation, so the spreads may be too small."


@entry_point
def posterior(
    sde: SDE,
    ts: Any,
    ys: Any,
    *,
    args: PyTree,
    priors: dict[Any, Any] | None,
    key: Any,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 300,
    acceptance: float = 0.85,
    progress: bool | None = None,
    bounds: dict[Any, tuple[Any, Any]] | None = None,
    fixed: Any = (),
    random: Any = None,
    observation: Observation | Passage | None = None,
    scheme: Scheme = DEFAULT_SCHEME,
    substeps: int | None = None,
    time_unit: Any = None,
    optimizer: Any = None,
    max_steps: int = 1000,
    starts: int = 1,
    series: Any = None,
    covariates: Any = None,
    time_origin: Any = None,
    particles: None = None,
) -> Posterior:
    """Draw the parameters from their posterior, by blackjax's No-U-Turn sampler.

    The filter integrates the hidden state out, so only the parameters are sampled, and with
    `random` each series' own values. The chains start about the mode, and are scaled by the Hessian
    there. The other arguments are those of `fit`.

    Args:
        priors: As for `fit`. A parameter that has none is uniform within its `bounds`.
        key: A JAX random key.
        draws: How many each chain keeps.
        chains: How many chains. A CPU runs one on each core at a time.
        warmup: How many draws each chain first spends on tuning its steps.
        acceptance: The mean acceptance that the tuning aims at. A higher one shortens the steps.
        progress: Whether to show a bar. By default it does, if tqdm is installed.

    A prior is a density of the parameter itself, cut to its `bounds`. Name the prior of a spread as
    in the table, such as `"sd(CL)"` or `"corr(CL,V)"`. For a nonlinear model the likelihood is the
    Gaussian approximation, and `fit`'s notes on that are repeated.
    """
    if is_traced((ts, ys, args, covariates, key)):
        raise TypeError(
            "`posterior` cannot be traced. Under `jit`, sample `log_likelihood` itself."
        )
    has_jumps = isinstance(sde, SDE) and sde.jumps
    if particles is not None or has_jumps or isinstance(observation, Emission):
        raise ValueError(
            "`posterior` needs a smooth likelihood, which `particles`, jumps and an `Emission` do "
            "not give. For the mode, give `priors`, `particles` and `key` to `fit`; for draws, "
            "run a Metropolis sampler on `simulated_log_likelihood`."
        )
    counts = {"draws": draws, "chains": chains, "warmup": warmup}
    draws, chains, warmup = (as_count(*each) for each in counts.items())
    if draws < _FEWEST_DRAWS or not 0 < acceptance < 1:
        raise ValueError(
            f"`draws` must be {_FEWEST_DRAWS} or more, and `acceptance` between 0 and 1; got "
            f"{draws} and {acceptance}."
        )
    blackjax()
    layout = {"covariates": covariates, "time_unit": time_unit, "time_origin": time_origin}
    with eval_context():
        key, layout = as_key(key), {**layout, "series": series, "has_effects": random is not None}
        problem = read_problem(sde, ts, ys, args, observation, scheme, substeps, **layout)
        parameters = Parameters(args, bounds, fixed, random)
        # In the unbounded coordinates, the mode is never at a bound.
        density = read_priors(priors, parameters, problem.model.is_x64_off).unbounded(parameters)
        with problem.precision(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            objective, mode = maximise(
                problem, parameters, density, None, optimizer, max_steps, starts
            )
            target = target_for(objective, mode.peak.values, mode.search.whitening())
            with _bar(progress, warm_up_length(warmup) + draws) as report:
                sampler = Sampler(target, key, chains, acceptance, report)
                sampler.warm_up(warmup)
                record = sampler.draw(draws)
            notes = [note_on_duplicates(problem), *notes_on_model(objective, mode)]
            result = _report(objective, record, list(filter(None, notes)))
    for note in result.notes:
        warn(note)
    return result


@contextmanager
def _bar(progress: bool | None, total: int) -> Iterator[Callable[[int], Any]]:
    if not (find_spec("tqdm") if progress is None else progress):
        yield lambda _: None
        return
    with new_bar(total=total, unit=" draws", leave=False) as bar:
        yield bar.update


def _report(objective: Objective, record: Record, notes: list[str]) -> Posterior:
    parameters, shape = objective.parameters, record.is_divergent.shape
    free, names = parameters.free, [parameters.names[place] for place in parameters.free]
    values = np.tile(parameters.values, (*shape, 1))
    values[..., free] = record.values
    columns = np.concatenate([record.values, record.effects.reshape(*shape, -1)], axis=2)
    found = np.array(jax.device_get(convergence(columns)))
    judged = np.full((2, len(parameters.values)), np.nan)
    judged[:, free], of_subjects = np.split(found, [len(free)], axis=1)
    # An effect whose spread is fixed at 0 has none of its own.
    worst = np.nanmax(of_subjects[0], initial=1)

    flat = [parameters.names[place] for place in free if place not in objective.priors.places]
    remarks = [f"Uniform priors: {listed(flat)}."] if flat else []
    remarks += [] if objective.form is None or objective.form.is_gaussian else [_QUASI]
    labels = objective.problem.data.labels
    rhat, ess = judged
    return Posterior(
        draws=parameters.shaped_draws(values),
        rhat=parameters.shaped_draws(rhat),
        ess=parameters.shaped_draws(ess),
        divergences=int(record.is_divergent.sum()),
        by_name=dict(zip(names, np.moveaxis(record.values, 2, 0), strict=True)),
        random=random_effects(parameters, labels, values, record.effects)
        if parameters.effects
        else None,
        notes=(*_notes_on_draws(names, rhat[free], ess[free], worst, record), *notes),
        _convergence=judged[:, free].T,
        _is_divergent=record.is_divergent,
        _remarks=tuple(remarks),
    )


def _notes_on_draws(
    names: list[str], rhat: np.ndarray, ess: np.ndarray, of_subjects: float, record: Record
) -> Iterator[str]:
    apart = [f"{names[i]} ({rhat[i]:.3f})" for i in np.flatnonzero(~(rhat <= _LARGEST_RHAT))]
    if of_subjects > _LARGEST_RHAT_OF_A_SUBJECT:
        apart.append(f"some series' own values (up to {of_subjects:.3f})")
    if apart:
        yield (
            f"The chains disagree: R-hat passes {_LARGEST_RHAT} for {listed(apart)}. Raise `draws` "
            "and `warmup`. If it stays high, the posterior has several modes or no finite mass: "
            "narrow `priors` or `bounds`."
        )
    if few := [f"{names[i]} ({ess[i]:.0f})" for i in np.flatnonzero(~(ess >= _FEWEST_EFFECTIVE))]:
        yield (
            f"Under {_FEWEST_EFFECTIVE} draws are effective for {listed(few)}, so the means and "
            "quantiles are rough. Raise `draws`."
        )
    if divergent := record.is_divergent.sum():
        yield (
            f"{divergent:,} draws were divergent, so the chains may have missed a part of the "
            "posterior. Raise `acceptance` towards 1, and give `bounds` wherever a prior or the "
            "model ends."
        )
    if (longest := np.mean(record.doublings >= MOST_DOUBLINGS)) > 0.01:
        yield (
            f"{longest:.0%} of the trajectories were cut at {2**MOST_DOUBLINGS:,} steps. The "
            "data hardly determine some parameter: give it a prior, or put it in `fixed`."
        )
