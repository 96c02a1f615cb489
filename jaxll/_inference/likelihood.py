"""The log-likelihood of time series."""

import warnings
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxll._inference.data import Data, Table, repeated_time
from jaxll._inference.statespace import Model, StateSpace
from jaxll._linalg.basics import Scalar
from jaxll._linalg.pade import Pade
from jaxll._model.faults import Fault, explain, nan_if
from jaxll._model.inputs import PyTree, as_count, check_instance, compiled
from jaxll._model.observation import Observation
from jaxll._model.sde import SDE
from jaxll._schemes.base import Scheme
from jaxll._schemes.moment import MomentLL
from jaxll._staging.dependence import is_traced

# These degrees solve a linear model to about 1e-13.
DEFAULT_SCHEME = MomentLL(Pade(5, 5))

_OF_THE_PARAMETERS = Fault.STATE | Fault.SINGULAR | Fault.KRYLOV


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
) -> Scalar:
    """The log density of the data, from the scheme's Gaussian transitions.

    It is exact for a linear model at any spacing, and works under `jit`, `vmap`, `grad` and
    `hessian`. What would be refused outside a trace gives NaN inside one.

    Args:
        sde: The model, without jumps.
        ts: Sorted times, as numbers or dates. For several independent series, a list of them.
        ys: A row for each time, with NaN for what is missing. For several series, a list.
        args: Parameters, passed to the model's functions.
        observation: How the state is measured. Without it the data are the state itself, and
            the likelihood is conditional on each series' first point.
        scheme: What gives the mean and covariance of a transition.
        substeps: Carry those moments through this many steps between two times.
        time_unit: For dates, the model's unit of time: "day", "year" and so on, or a
            timedelta. The model's t then counts from the earliest date.
    """
    data = Data(ts, ys, time_unit)
    model, table = make_model(sde, observation, scheme, substeps, data), data.table(args)
    value, row, faults = total_log_density(args, model, table)
    report_fault(data, table, row, faults)
    return value


def make_model(sde: SDE, observation: Any, scheme: Scheme, substeps: Any, data: Data) -> Model:
    check_instance("sde", sde, SDE, "jaxll.SDE(drift, diffusion)")
    check_instance("scheme", scheme, Scheme, "jaxll.MomentLL()")
    if sde.jumps:
        raise ValueError(
            "`sde` has jumps, and the likelihood has no term for them: a transition with jumps "
            "is not Gaussian. Fit SDE(sde.drift, sde.diffusion), or match moments by `expectation`."
        )
    if observation is None:
        data.check_exactly_observed()
    else:
        check_instance(
            "observation", observation, Observation, "Observation(measure, noise, prior)"
        )
    return Model(sde, observation, scheme, as_count("substeps", substeps))


def summed(densities: Array, faults: Array) -> tuple[Scalar, Array, Array]:
    """The total, the first row with a fault, and that fault."""
    row = jnp.argmax(faults != 0)
    return nan_if(faults[row] != 0, densities.sum()), row, faults[row]


@compiled
def total_log_density(args: PyTree, model: Model, table: Table) -> tuple[Scalar, Array, Array]:
    return summed(*StateSpace(model, table, args).log_densities())


def describe_fault(data: Data, table: Table, row: Array, faults: Array) -> str:
    place = data.place(int(row))
    if faults == Fault.NO_DENSITY and table.gaps[row] == 0 and not table.is_first[int(row)]:
        return repeated_time(f"of {place},")
    if faults == Fault.STATE:
        return (
            f"The prediction of {place}, is not finite. Check `args`, and that the model is "
            "defined there, or raise `substeps`."
        )
    return f"There is no likelihood from {place}: {explain(faults)}."


def report_fault(data: Data, table: Table, row: Array, faults: Array) -> None:
    """Outside a trace, refuse a fault of the model or data, and warn of a numerical one."""
    if is_traced(faults) or not faults:
        return
    message = describe_fault(data, table, row, faults)
    if Fault(int(faults)) not in _OF_THE_PARAMETERS:
        raise ValueError(message)
    warnings.warn(f"The likelihood is NaN. {message}", RuntimeWarning, stacklevel=3)
