"""The two kinds of data that have a smooth likelihood: time series, and trials."""

from typing import Any

from jaxll._base.tracers import PyTree
from jaxll._data.data import Data
from jaxll._data.table import Table
from jaxll._data.trials import TrialData
from jaxll._inference.gaussian.filter import gaussian_scores
from jaxll._inference.model import Model
from jaxll._inference.problem import FittingProblem, refuse_events
from jaxll._inference.statespace import Scores, StateSpace
from jaxll._inference.trials.problem import TrialProblem
from jaxll._inference.trials.scores import Trials
from jaxll._model.passage import Passage
from jaxll._model.sde import SDE


def read_problem(
    sde: SDE,
    ts: Any,
    ys: Any,
    args: PyTree,
    observation: Any,
    scheme: Any,
    substeps: Any,
    *,
    is_simulated: bool = False,
    has_effects: bool = False,
    **layout: Any,
) -> FittingProblem:
    """`layout` holds the keywords of `Data`."""
    if not isinstance(observation, Passage):
        refuse_events(sde)
        data = Data(ts, ys, args, **layout)
        return FittingProblem(sde, data, observation, scheme, substeps, is_simulated=is_simulated)
    if is_simulated:
        raise ValueError("`Passage` has an exact likelihood. Leave out `particles` and `key`.")
    trials = TrialData(ts, ys, args, **layout)
    return TrialProblem(sde, trials, observation, scheme, substeps, has_effects)


def bound(model: Model, table: Table, args: PyTree) -> StateSpace | Trials:
    return (Trials if isinstance(model.observation, Passage) else StateSpace)(model, table, args)


def smooth_scores(space: StateSpace | Trials) -> Scores:
    return space.scores() if isinstance(space, Trials) else gaussian_scores(space)
