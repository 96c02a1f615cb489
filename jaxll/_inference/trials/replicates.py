"""The fitted law of each condition's trials, and new trials drawn from it."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.memory import check_fits
from jaxll._base.tracers import PyTree
from jaxll._base.warnings import warn
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._compiler.surroundings import entry_point
from jaxll._data.table import Table
from jaxll._data.trials import TrialData
from jaxll._inference.fitting.objective import Objective
from jaxll._inference.model import DEFAULT_SCHEME, Model
from jaxll._inference.predictive.design import as_given, blank_like, unit_of
from jaxll._inference.trials.problem import TrialProblem
from jaxll._inference.trials.scores import Trials
from jaxll._model.passage import Settings
from jaxll._passage.refusals import Refusal, reason_for
from jaxll._passage.resolution import CHECKING_SUBSTEPS, Accuracy, Found, resolved
from jaxll._passage.solution import Solution, log_density_at, log_survival_at
from jaxll._random.bits import as_key, seed_of

# The edges of the bins of a passage's time, as shares of the horizon. Each spans about 1% of it.
_EDGES = np.expm1(np.linspace(0, 14, 1025)) / np.expm1(14)
# A trial with no deadline is followed for this many times the longest in the data.
_FOLLOWED = 8.0


def _gap(coarse: Any, fine: Any) -> Any:
    return abs((coarse - fine).cumsum(axis=1)).max()


_ACCURACY = Accuracy(
    _gap, 0.003, 0.01, "The chance of a passage may be off by {:.2g}, even on the finest grid."
)


class Laws(NamedTuple):
    """With a first axis for the condition."""

    masses: Any
    """The chance of a touch in each bin of time, for each wall."""
    horizon: Any
    delay: Any
    share: Any
    longest: Any

    def densities(self, condition: int, ts: np.ndarray) -> np.ndarray:
        """Of a trial's end, with a column for each wall."""
        masses, horizon, delay, share, longest = (each[condition] for each in self)
        edges = delay + horizon * _EDGES
        middles, heights = (edges[1:] + edges[:-1]) / 2, masses.T / np.diff(edges)
        own = np.stack([np.interp(ts, middles, each, left=0) for each in heights], axis=1)
        return (1 - share) * own + share * (ts <= longest)[:, None] / (longest * len(heights))

    def drawn(self, condition: int, uniforms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Times and walls, from three rows of uniforms. A time beyond the horizon is infinite."""
        masses, horizon, delay, share, longest = (each[condition] for each in self)
        (pick, within, stray), walls = uniforms, masses.shape[1]
        bins, wall = np.divmod(np.searchsorted(masses.ravel().cumsum(), pick), walls)
        ts = delay + horizon * np.interp(
            bins + within, np.arange(len(_EDGES)), _EDGES, right=np.inf
        )
        ts = np.where(stray < share, within * longest, ts)
        wall = np.where(stray < share, np.floor(pick * walls), wall)
        return np.where(np.isnan(masses).any(), np.nan, ts), wall


@partial(compiled, effort=Effort.LESS)
def _laws(args: PyTree, model: Model, table: Table, end: Array) -> tuple[Laws, Array, Array]:
    trials = Trials(model, replace(table, is_complete=False), args)

    def law(settings: Settings, solution: Solution) -> tuple[Laws, Array, Array]:
        stack, horizon = jax.tree.map(lambda each: each[None], solution), solution.times.edges[-1]
        edges = horizon * _EDGES
        at = jax.vmap(jax.vmap(partial(log_density_at, stack, 0), (None, 0)), (0, None))
        logs = at((edges[1:] + edges[:-1]) / 2, jnp.arange(trials.walls))
        masses = jnp.exp(logs) * jnp.diff(edges)[:, None]
        # Of the chances of a touch and of none, the smaller is known the better.
        survival = jnp.exp(log_survival_at(stack, 0, horizon))
        masses *= jnp.where(survival < 0.5, (1 - survival) / masses.sum(), 1)
        refusals = solution.refusals | Refusal.UNSOLVED.where(~jnp.isfinite(masses).all())
        masses = jnp.where(refusals != 0, jnp.nan, masses)
        return Laws(masses, horizon, *settings[1:]), refusals, solution.is_abrupt

    return trials.solved(jnp.full(len(trials.conditions.series), end), law)


def fitted_laws(problem: TrialProblem, end: float) -> tuple[Laws, int]:
    """Up to this time, with the substeps that are enough. Inside the problem's `precision()`."""
    laws = {}

    def at(substeps: int) -> Found:
        model = replace(problem.model, substeps=substeps)
        laws[substeps], refusals, is_abrupt = _laws(problem.args, model, problem.table, end)
        return Found(laws[substeps].masses, refusals, is_abrupt.any())

    size = problem.grid_size()._replace(is_exact=False)
    first = max(problem.model.substeps, CHECKING_SUBSTEPS // 2)
    substeps, found, note = resolved(at, first, size, problem.solves, _ACCURACY)
    if refusals := np.bitwise_or.reduce(found.refusals):
        warn(f"Some trials have no law, and give NaN: {reason_for(refusals)}.")
    if note:
        warn(note)
    return jax.device_get(laws[max(laws)]), substeps


def simulate_trials(
    objective: Objective,
    values: np.ndarray,
    key: Any,
    replicates: int | None,
    substeps: int | None,
    ts: Any,
    **design: Any,
) -> tuple[Any, Any]:
    """`Fit.simulate` for a `Passage`, by inverting the fitted distribution function."""
    problem: Any = objective.problem if ts is None else _redesigned(objective.problem, ts, **design)
    problem = problem.with_substeps(substeps or objective.problem.model.substeps)
    table, count = problem.table, problem.tabulation.count
    check_fits("The new trials", 4 * 8 * count * (replicates or 1), "Ask for fewer replicates.")
    times, is_unfinished = table.ts[:count], np.isnan(table.ys[:count, 0])
    end = float(times.max()) * (1 if is_unfinished[times == times.max()].all() else _FOLLOWED)
    order = np.argsort(table.conditions.of_row[:count], kind="stable")
    groups = np.split(order, np.bincount(table.conditions.of_row[:count]).cumsum()[:-1])
    rng = np.random.default_rng(np.asarray(seed_of(as_key(key))))
    found, laws = np.empty((2, replicates or 1, count)), None
    for new_ts, walls in zip(*found, strict=True):
        if laws is None or objective.effect_count:
            normals = rng.standard_normal((len(problem.data.series), objective.effect_count))
            own = problem.given(objective.template, objective.drawn_values(values, normals))
            with problem.precision():
                laws, enough = fitted_laws(own, end)
            problem = problem.with_substeps(enough)
        for condition, rows in enumerate(groups):
            new_ts[rows], walls[rows] = laws.drawn(condition, rng.random((3, len(rows))))
        deadlines = np.minimum(_deadlines(times, is_unfinished, rng.random(count)), end)
        walls[~(new_ts <= deadlines)] = np.nan
        np.minimum(new_ts, deadlines, out=new_ts)
    found = found[:, 0] if replicates is None else found
    new_ts, walls = (as_given(problem.data, each[..., None], np.zeros(())) for each in found)
    return new_ts, walls


def _deadlines(ts: np.ndarray, is_unfinished: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """How long each trial is watched. That is hidden for one that ended, and is drawn.

    It is the conditional bootstrap of Davison and Hinkley (1997), "Bootstrap Methods and their
    Application", from Kaplan and Meier's estimate of the deadlines' law.
    """
    stops, counts = np.unique(ts[is_unfinished], return_counts=True)
    at_risk = len(ts) - np.searchsorted(np.sort(ts), stops, "right") + counts
    kept = np.cumprod(np.append(1, 1 - counts / at_risk))
    picks = np.searchsorted(-kept[1:], -uniforms * kept[np.searchsorted(stops, ts)])
    return np.where(is_unfinished, ts, np.append(stops, np.inf)[picks])


def _redesigned(fitted: Any, ts: Any, ys: Any, series: Any, covariates: Any) -> TrialProblem:
    if ys is not None:
        raise TypeError(
            "New trials need only `ts`, which is how long each is watched, and no `ys`."
        )
    old, model = fitted.data, fitted.model
    layout = {"series": series, "covariates": covariates, "time_origin": None}
    data = TrialData(ts, blank_like(ts), old.args, time_unit=unit_of(old), **layout)
    if missing := [key for key in old.series[0].covariates if key not in data.series[0].covariates]:
        raise ValueError(f"The fit had the covariate {missing[0]!r}. Give it in `covariates` too.")
    return TrialProblem(
        model.sde, data, model.observation, DEFAULT_SCHEME, model.substeps, fitted.by_series
    )


@entry_point
def laws_as_fitted(objective: Objective, values: np.ndarray) -> Laws:
    """Beyond the longest trial, with each series at its own values."""
    with objective.problem.precision():
        problem: Any = objective.problem_at(values)
        return fitted_laws(problem, 1.02 * float(problem.table.ts.max()))[0]
