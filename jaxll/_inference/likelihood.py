"""The log-likelihood of time series."""

from typing import Any

from jaxll._base.tracers import PyTree
from jaxll._compiler.surroundings import entry_point
from jaxll._data.data import Data
from jaxll._data.table import Table
from jaxll._inference.gaussian.filter import gaussian_scores
from jaxll._inference.model import DEFAULT_SCHEME, Model, compiled_for_table
from jaxll._inference.problem import FittingProblem
from jaxll._inference.statespace import StateSpace, Total
from jaxll._linalg.basics import Scalar
from jaxll._model.observation import Observation
from jaxll._model.sde import SDE
from jaxll._schemes.base import Scheme


@entry_point
def log_likelihood(
    sde: SDE,
    ts: Any,
    ys: Any,
    *,
    args: PyTree = None,
    observation: Observation | None = None,
    scheme: Scheme = DEFAULT_SCHEME,
    substeps: int = 1,
    time_unit: Any = None,
    series: Any = None,
    covariates: Any = None,
    time_origin: Any = None,
) -> Scalar:
    """The log density of the data, from the scheme's Gaussian transitions.

    It is exact at any spacing for a linear model, whose forcing may be `Input`s. It computes in
    float64 whatever JAX's setting. It works under `jit`, `vmap`, `grad` and `hessian`; there it
    keeps to JAX's setting, and what would be refused gives NaN.

    Args:
        sde: The model. With jumps, use `simulated_log_likelihood`.
        ts: Sorted times, as numbers or dates. For several independent series, a list of them.
        ys: A row for each time, with NaN for what is missing: an array, a frame or a dictionary.
            Names and indexes are matched wherever both sides have them. For several series, a list.
        args: Parameters, passed to the model's functions.
        observation: How the state is measured. Without it the data are the state itself, and
            the likelihood is conditional on each series' first point.
        scheme: What gives the mean and covariance of a transition.
        substeps: Carry those moments through this many steps between two times.
        time_unit: For dates, the model's unit of time: "day", "year", "5min" and so on, or a
            timedelta.
        series: For one long table of several series, a label for each row.
        covariates: Constants or `Input`s of each series, which the model sees as further keys of
            `args`: a list of dictionaries, or a table with a row for each row of the data. A column
            that varies within a series becomes an `Input` with `hold="step"`.
        time_origin: With dates, the date at which t = 0. By default it is the earliest.
    """
    data = Data(
        ts,
        ys,
        args,
        series=series,
        covariates=covariates,
        time_unit=time_unit,
        time_origin=time_origin,
    )
    problem = FittingProblem(sde, data, observation, scheme, substeps)
    with problem.precision():
        total = total_log_density(problem.args, problem.model, problem.table)
        doubt = problem.doubt(problem.args, total)
        problem.check(total, doubt and doubt.note())
    return problem.as_result(total.value)


@compiled_for_table
def total_log_density(args: PyTree, model: Model, table: Table) -> Total:
    return gaussian_scores(StateSpace(model, table, args)).total()
