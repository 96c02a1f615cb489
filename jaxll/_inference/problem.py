"""What the fitting calls share: a model with its data, checked once."""

import copy
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._accuracy.time_error import FAINT_IN_A_FIT, scattered, survey, times_to_survey
from jaxll._base.arithmetic import in_dtype, working_dtype
from jaxll._base.faults import Fault, explain
from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import as_count, check_instance
from jaxll._base.warnings import report_nan, warn
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.precision import widest_precision
from jaxll._data.covariates import OWN_PARAMETERS, count_series
from jaxll._data.data import Data, repeated_time
from jaxll._data.instants import with_order_kept
from jaxll._data.signals import inputs_in, over_inputs
from jaxll._data.table import Table, Tabulation
from jaxll._inference.gaussian.filter import gaussian_scores
from jaxll._inference.gaussian.linearisation import Doubt, doubt_about
from jaxll._inference.gaussian.skewness import Skewness, skewness_of
from jaxll._inference.matching import match_columns
from jaxll._inference.model import SIMULATED_SUBSTEPS, Model, compiled_for_table
from jaxll._inference.statespace import StateSpace, Total
from jaxll._inference.unread import warn_of_unread_doses
from jaxll._model.emission import Emission
from jaxll._model.limits import recorded_in
from jaxll._model.observation import Observation, has_limits
from jaxll._model.passage import Passage
from jaxll._model.sde import SDE
from jaxll._model.stops import as_inputs, stops_for
from jaxll._schemes.base import Scheme

_OF_THE_PARAMETERS = Fault.STATE | Fault.EXPONENTIAL | Fault.ROUNDING
_OF_THE_PARAMETERS |= Fault.WEIGHT | Fault.EDGE | Fault.MANY_JUMPS | Fault.ROOT | Fault.OUTWARD
# Rounding the data by this share of their change from row to row may bias a likelihood.
_LARGEST_ROUNDING = 0.01


class FittingProblem:
    """`args`, `model` and `table` are what a program takes, inside `precision()`."""

    least_gain = 0.0
    """In the log-likelihood, that a search should seek."""

    def __init__(
        self,
        sde: SDE,
        data: Data,
        observation: Observation | Emission | None,
        scheme: Scheme,
        substeps: Any,
        *,
        is_simulated: bool = False,
        future: Any = None,
    ) -> None:
        _check_model(sde, observation, scheme, is_simulated)
        data.warn_outside_inputs(None if future is None else future[-1])
        dtype, is_x64_off = self._choose_precision(data)
        self.has_limits = _check_limits(data, observation)
        match_columns(data, sde, observation, self.result_dtype)
        if observation is None:
            data.check_exactly_observed()
        if dtype == np.float32:
            _warn_of_rounding(data)
        data.series = [with_order_kept(each, dtype) for each in data.series]

        if substeps is None:
            substeps = SIMULATED_SUBSTEPS if is_simulated else 1
        model = Model(sde, observation, scheme, as_count("substeps", substeps), is_x64_off)
        self._tabulate(model, dtype)
        with self.precision():
            called = _times_closed_over.static_result(self.args, self.model, self.table)
            warn_of_unread_doses(self.args, self.model, self.table)
        if stops := stops_for(inputs_in(sde), called):
            self._tabulate(replace(model, sde=sde.with_stops(stops)), dtype)

    def _choose_precision(self, data: Data) -> tuple[np.dtype, bool]:
        """The dtype of the programs, and whether it is wider than the user's setting allows."""
        self.data, self._precision = data, widest_precision()
        parameters = jax.tree.leaves(over_inputs(lambda _: None, data.args))
        given = {
            each.dtype
            for each in (*(s.ys for s in data.series), *filter(eqx.is_inexact_array, parameters))
        }
        self.result_dtype = working_dtype(*(np.zeros(0, each) for each in given))
        return self._precision.dtype, self._precision.is_x64_off

    def _tabulate(self, model: Model, dtype: np.dtype) -> None:
        name = jax.tree.structure(model) if self._precision.is_outermost else None
        is_exact, held = model.observation is None, as_inputs(model.sde.stops)
        self.tabulation = Tabulation(self.data, dtype, is_exact, name, held)
        self.table = self.tabulation.table
        self.args, self.model = (in_dtype(each, dtype) for each in (self.tabulation.args, model))

    def given(self, args: PyTree, vectors: np.ndarray | None = None) -> Self:
        """With other `args`; or with a template of them, and each series' vector to fill it."""
        other, table = copy.copy(self), self.table
        other.args = args
        if vectors is not None:
            count = max(count_series(table.covariates), len(vectors))
            own = {
                **table.covariates,
                OWN_PARAMETERS: np.resize(vectors, (count, vectors.shape[1])),
            }
            other.table = replace(table, covariates=own, distinct_gaps=None)
        return other

    def with_substeps(self, substeps: int) -> Self:
        other = copy.copy(self)
        other.model = replace(self.model, substeps=substeps)
        return other

    def substeps_needed(self) -> int:
        """At its `args`. For a time series that is the user's choice."""
        return self.model.substeps

    def bias(self) -> float:
        """What is known of the error that its substeps put in the log-likelihood, at its `args`."""
        return 0.0

    def work_of(self, length: Any, d: int) -> Any:
        """That of a series of this many rows, in units of about a fifth of a microsecond."""
        return length * self.model.substeps * (d**2 + 1.0) + 10

    def log_likelihood(self) -> Any:
        """At its `args`, with every check. Inside `precision()`."""
        total = _total(self.args, self.model, self.table)
        doubt = self.doubt(self.args, total)
        self.check(total, doubt and doubt.note())
        return total.value

    def precision(self) -> AbstractContextManager[Any]:
        return self._precision.applied()

    def as_result(self, value: Any) -> Array:
        """Outside `precision()`."""
        if is_traced(value):
            return value.astype(self.result_dtype)
        return jax.device_put(np.asarray(value, self.result_dtype))

    def place(self, row: Any) -> str:
        """A row of the table, as the user would index it."""
        return self.data.place(self.tabulation.data_row(row))

    def describe_fault(self, row: Any, faults: Any) -> str:
        row, place = int(row), self.place(row)
        if (
            faults == Fault.NO_DENSITY
            and self.table.gaps[row] == 0
            and not self.table.is_first[row]
        ):
            return repeated_time(f"of {place},")
        if faults == Fault.DATA and self.has_limits and not np.isinf(self.table.ys[row]).any():
            return (
                f"The limits of {place}, are NaN, or the lower is not below the upper. Give "
                "`limits=(low, high)`, with None or infinity where there is none."
            )
        if faults == Fault.STATE:
            return (
                f"The prediction of {place}, is not finite. Check `args`, and that the model is "
                "defined there, or raise `substeps`."
            )
        cause = explain(faults, "substeps", self.model.scheme)
        return f"There is no likelihood from {place}: {cause}."

    def check(self, total: Total, *notes: str | None) -> None:
        """Outside a trace, refuse a fault of the model or data, and warn of any other doubt."""
        if not is_traced((total.faults, self.table)) and total.faults:
            message = self.describe_fault(total.row, int(total.faults))
            if Fault(int(total.faults)) not in _OF_THE_PARAMETERS:
                raise ValueError(message)
            report_nan(f"The likelihood is NaN. {message}")
        for note in filter(None, (*notes, self.note_on_time(self.args, total.surveyed))):
            warn(note)

    @property
    def is_censored(self) -> np.ndarray:
        """For each value of the table, at its `args`. Inside `precision()`, and no trace."""
        if not self.has_limits:
            return np.zeros(self.table.ys.shape, bool)
        return np.asarray(_sides(self.args, self.model, self.table)) != 0

    def doubt(self, args: PyTree, total: Total, of_states: bool = False) -> Doubt | Skewness | None:
        """Why the Gaussian filter is too rough for the model, if it is."""
        inputs, excerpt = (args, self.model, self.table), total.excerpt
        if excerpt is None or is_traced((inputs, total)) or total.faults:
            return None
        if not self.has_limits:
            return doubt_about(*inputs, excerpt, of_states)
        is_censored = self.is_censored
        if not _is_gaussian.static_result(*inputs):
            # A limit that the prediction has passed says little, and is taken as missing.
            is_passed = is_censored & (np.asarray(total.residuals) == 0)
            table = replace(self.table, ys=jnp.where(is_passed, np.nan, self.table.ys))
            if doubt := doubt_about(args, self.model, table, excerpt, of_states):
                return doubt
        # A state that is known keeps no skewness, but correlated errors do within a row.
        if is_censored.sum(axis=1).max() > (0 if np.any(excerpt.predicted.covariance) else 1):
            return skewness_of(*inputs, excerpt, total.densities, of_states)
        return None

    def note_on_time(self, args: PyTree, states: Any) -> str | None:
        """What to say if the model varies in time between the rows, where no step sees it.

        `states` has one for each row, or is None if the model cannot vary so.
        """
        table = self.table
        if states is None or is_traced((args, self.model, table, states)):
            return None
        ends = np.cumsum(np.where(table.is_first, 0, table.gaps))
        if not ends[-1] > 0:
            return None
        elapsed = ends[-1] * scattered(times_to_survey(states.shape[1]))
        rows = np.searchsorted(ends, elapsed)
        offsets = (table.gaps[rows] - (ends[rows] - elapsed)).astype(states.dtype)
        if not _misses_time(args, self.model, table, states, rows, offsets):
            return None
        return (
            "The model varies in time between the observations, where its steps do not see it, so "
            "the result is wrong. Give a measured or switched signal as an `Input` in `args`, or "
            "raise `substeps`."
        )


@compiled_for_table
def _total(args: PyTree, model: Model, table: Table) -> Total:
    return gaussian_scores(StateSpace(model, table, args)).total()


@compiled
def _times_closed_over(args: PyTree, model: Model, table: Table) -> list[Any]:
    return StateSpace(model, table, args).system.times_closed_over()


@compiled
def _is_gaussian(args: PyTree, model: Model, table: Table) -> bool:
    return StateSpace(model, table, args).is_gaussian


@compiled_for_table
def _sides(args: PyTree, model: Model, table: Table) -> Array | None:
    return StateSpace(model, table, args).sides


@compiled_for_table
def _misses_time(
    args: PyTree, model: Model, table: Table, states: Array, rows: Array, offsets: Array
) -> Array:
    starts, width = table.starts[rows], table.gaps[rows] / model.substeps
    begin = starts + width * jnp.floor(offsets / width)
    system_of, span = StateSpace(model, table, args).system_of, table.ts.max() - table.ts.min()
    found = survey(
        system_of,
        table.series[rows],
        states[rows],
        starts + offsets,
        begin[None],
        width[None],
        span,
    )
    return found.is_far_too_long(FAINT_IN_A_FIT)


def refuse_trials(observation: Any) -> None:
    if isinstance(observation, Passage):
        raise ValueError(
            "The rows of a `Passage` are trials, with no state to filter and an exact likelihood. "
            "Use `log_likelihood`, `fit` or `posterior`."
        )


def refuse_events(sde: Any) -> None:
    if isinstance(sde, SDE) and (sde.walls or sde.has_state_rates):
        cause = "walls" if sde.walls else "a jump rate that takes the state"
        raise ValueError(
            f"`sde` has {cause}, and no likelihood here allows for that. Match statistics of the "
            "data to those of `expectation`, or fit a model without it to data that it does not "
            "affect. For the times at which walls were touched, give `observation=Passage(start)`."
        )


def _check_model(sde: SDE, observation: Any, scheme: Scheme, is_simulated: bool) -> None:
    check_instance("sde", sde, SDE, "jaxll.SDE(drift, diffusion)")
    check_instance("scheme", scheme, Scheme, "jaxll.MomentLL()")
    if observation is not None:
        example = "Observation(measure, noise, prior) or Emission(log_density, prior)"
        check_instance("observation", observation, (Observation, Emission), example)
    refuse_events(sde)
    if not is_simulated and (sde.jumps or isinstance(observation, Emission)):
        cause = "`sde` has jumps" if sde.jumps else "`observation` is an `Emission`"
        raise ValueError(
            f"{cause}, so the likelihood is not Gaussian. Use `simulated_log_likelihood`, or give "
            "`particles` and `key` to `fit` or `filter_states`."
        )


def _check_limits(data: Data, observation: Observation | Emission | None) -> bool:
    """Whether any value may be censored."""
    covariates = data.series[0].covariates
    if recorded_in(covariates) and not isinstance(observation, Observation):
        raise ValueError(
            "These data have censored values, which only an `Observation` allows for. Give "
            "`observation=Observation(measure, noise, prior)`; its `noise` may be 0."
        )
    return has_limits(observation, covariates) or has_limits(observation, data.args)


def _warn_of_rounding(data: Data) -> None:
    for series in data.series:
        if is_traced(series.ys) or series.ys.dtype != np.float64:
            continue
        for column in series.ys.T:
            values = column[np.isfinite(column)]
            changes, lost = abs(np.diff(values)), abs(values.astype(np.float32) - values)
            if changes.any() and lost.max() > _LARGEST_ROUNDING * changes.mean():
                warn(
                    f"Inside `jit`, `grad` or `vmap`, `ys{series.suffix}` is rounded to float32, "
                    f"by up to {lost.max():.2g}, though it moves by about {changes.mean():.2g} a "
                    "row. Subtract "
                    "an origin from it, or call jax.config.update('jax_enable_x64', True)."
                )
                return
