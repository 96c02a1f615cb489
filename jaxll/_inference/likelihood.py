"""The log-likelihood of time series."""

from typing import Any

from jaxll._base.tracers import PyTree
from jaxll._compiler.surroundings import entry_point
from jaxll._inference.dispatch import read_problem
from jaxll._inference.model import DEFAULT_SCHEME
from jaxll._linalg.basics import Scalar
from jaxll._model.observation import Observation
from jaxll._model.passage import Passage
from jaxll._model.sde import SDE
from jaxll._schemes.base import Scheme


@entry_point
def log_likelihood(
    sde: SDE,
    ts: Any,
    ys: Any,
    *,
    args: PyTree = None,
    observation: Observation | Passage | None = None,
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
            the likelihood is conditional on each series' first point. With a `Passage` the rows
            are trials, and `ts`, `ys` and `covariates` are as it describes.
        scheme: What gives the mean and covariance of a transition.
        substeps: Carry those moments through this many steps between two times.
        time_unit: For dates, the model's unit of time: "day", "year", "5min" and so on, or a
            timedelta.
        series: For one long table of several series, a label for each row.
        covariates: Constants or `Input`s of each series, which the model sees as further keys of
            `args`: a list of dictionaries, or a table with a row for each row of the data. A column
            that varies within a series becomes an `Input` with `hold="step"`.
        time_origin: With dates, the date at which t = 0. By default it is the earliest.

    **Data.** A time may repeat if there is observation error. Null counts as NaN, and a row with
    neither a time nor a value is skipped. An xarray may have its time on any axis, and a groupby
    may be given as both `ts` and `ys`. Without an `Observation`, each series' first point must have
    every component.

    Columns are matched by name with a dictionary state, with what `measure` gives, and across
    series. An array state takes them in order. Rows are matched by index, where both sides have
    one, or where the index holds the times as dates, periods or text. A mismatch is refused. A
    column that looks like a time or a label gets a warning, as do two labels that differ only in
    spaces or case.

    **Dates.** A year is 365.25 days, and dates with a zone are taken in UTC. Text may be written as
    `2021-01-31`, `2021/01/31`, `31 Jan 2021` or `January 31, 2021`, with or without a time and a
    zone such as `Z` or `+05:30`. `01/02/2021` is read only if another row shows which is the day.
    For a part of a dated series, give the fit's `time_origin`, so that t does not restart.

    **The filter** linearises the drift and the measurement about its mean, and updates in Joseph's
    form. It averages noise that depends on the state over what it does not know of the state, and
    with more `substeps` a transition reaches the true mean and covariance.

    Outside a trace, a nonlinear model is checked at plausible true states on up to 512 rows. A
    warning says if the log-likelihood loses over 0.5 there, and the predictions or a component's
    mean are typically off by a fifth of a standard deviation. The remedy is `particles`. Another
    warning says if the model varies in time between the observations, where no step sees it.

    **Precision.** Results come in the dtype of the inputs, unless that would round the states past
    their own error. Under a trace with float64 off, data that float32 would round by 1% of their
    changes get a warning, and by half their error give NaN.

    **Speed.** Close over `ts` and `ys` where you can. Traced times are rounded to the working
    precision before their gaps are taken, and traced data compile both the parallel path and the
    filter. On one CPU device, the filter of a state of up to about ten components is compiled as a
    single, faster function, unless the drift has a large network, a solve or a sort. That takes
    longer to compile, so outside `jit` it is done only for over 1,024 values.
    """
    layout = {"covariates": covariates, "time_unit": time_unit, "time_origin": time_origin}
    problem = read_problem(
        sde, ts, ys, args, observation, scheme, substeps, series=series, **layout
    )
    with problem.precision():
        value = problem.log_likelihood()
    return problem.as_result(value)
