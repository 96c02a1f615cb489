"""A model with trials as its data, and the grid that their likelihood needs."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxll._base.arithmetic import in_dtype
from jaxll._base.faults import nan_if
from jaxll._base.tracers import PyTree, numpy_for
from jaxll._base.validation import as_count
from jaxll._base.warnings import warn
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._data.signals import inputs_in
from jaxll._data.table import Table
from jaxll._data.trials import TrialData, TrialTabulation
from jaxll._inference.model import DEFAULT_SCHEME, Model
from jaxll._inference.problem import FittingProblem
from jaxll._inference.trials.scores import Trials
from jaxll._model.passage import Passage
from jaxll._model.sde import SDE
from jaxll._model.stops import stops_for
from jaxll._passage.forward import GridSize
from jaxll._passage.refusals import check_sde, reason_for
from jaxll._passage.resolution import (
    CHECKING_SUBSTEPS,
    Accuracy,
    Found,
    Resolution,
    resolved,
    traced,
)

# With more conditions, a search on a coarse grid saves more than it costs to compile another.
_FEW_CONDITIONS = 32


def _change(coarse: Any, fine: Any) -> Any:
    """In the sum, or in the root of the sum of squares, which bounds a move in standard errors."""
    changes = fine - coarse
    return numpy_for(changes).maximum(abs(changes.sum()) / 3, (changes**2).sum() ** 0.5)


# At order 2, the finer grid's error is a third of the change.
_OF_A_VALUE = Accuracy(
    _change, 0.05, 0.1, "The log-likelihood may be off by {:.2g} or more, even on the finest grid."
)
# An error that all the trials share hardly moves the estimates, and a search takes many gradients.
_OF_A_SEARCH = Accuracy(
    _change, 0.2, 0.5, "The grid is too coarse: it may move the estimates by {:.2g} stderr.", 2**21
)


class TrialProblem(FittingProblem):
    """With `by_series`, each series may later be given parameters of its own."""

    data: TrialData
    # The grid follows the parameters, which the gradient rightly ignores and the values do not.
    least_gain = 1e-5

    def __init__(
        self,
        sde: SDE,
        data: TrialData,
        passage: Passage,
        scheme: Any,
        substeps: Any,
        by_series: bool,
    ) -> None:
        check_sde(sde)
        if scheme != DEFAULT_SCHEME:
            raise ValueError(
                "With `Passage` the forward equation is solved on a grid, and no `scheme` is used. "
                "Leave it out."
            )
        data.warn_outside_inputs()
        dtype, is_x64_off = self._choose_precision(data)
        substeps = 1 if substeps is None else as_count("substeps", substeps)
        model = Model(sde, passage, DEFAULT_SCHEME, substeps, is_x64_off)
        name = jax.tree.structure(model) if self._precision.is_outermost else None
        self.tabulation = TrialTabulation(data, dtype, name, by_series)
        self.table, self.has_limits, self.by_series = self.tabulation.table, False, by_series
        self.args, self.model = in_dtype((data.args, model), dtype)
        with self.precision():
            walls, called = _surveyed.static_result(self.args, self.model, self.table)
        data.check_walls(walls)
        stops = in_dtype(stops_for(inputs_in(sde), called), dtype)
        self.model = replace(self.model, sde=self.model.sde.with_stops(stops))
        if not by_series and self.solves <= _FEW_CONDITIONS:
            self.model = replace(self.model, substeps=max(substeps, CHECKING_SUBSTEPS))

    @property
    def solves(self) -> int:
        assert self.table.conditions is not None
        return len(self.table.conditions.series)

    def grid_size(self) -> GridSize:
        return GridSize(*_grid_size.static_result(self.args, self.model, self.table))

    def _found(self, substeps: int) -> Found:
        return _densities(self.args, replace(self.model, substeps=substeps), self.table)

    def _resolution(self, accuracy: Accuracy) -> Resolution:
        problem = self
        if accuracy is _OF_A_VALUE and self.solves <= _FEW_CONDITIONS:
            problem = self.with_substeps(max(self.model.substeps, 2 * CHECKING_SUBSTEPS))
        size = problem.grid_size()
        return resolved(self._found, problem.model.substeps, size, self.solves, accuracy)

    def log_likelihood(self) -> Any:
        if not self._precision.is_outermost:
            found = traced(self._found, self.model.substeps, self.grid_size(), _OF_A_VALUE)
            return found.values.sum()
        _, found, note = self._resolution(_OF_A_VALUE)
        if found.refusals.any():
            row = np.argmax(found.refusals != 0)
            raise ValueError(self.describe_fault(row, found.refusals[row]))
        if note:
            warn(note)
        return found.values.sum()

    def substeps_needed(self) -> int:
        return self._resolution(_OF_A_SEARCH).substeps

    def bias(self) -> float:
        own = np.asarray(self._found(self.model.substeps).values)
        return float(np.nan_to_num((own - self._resolution(_OF_A_VALUE).found.values).sum()))

    def note_on_time(self, args: PyTree, states: Any) -> str | None:
        """Here that is on the grid, in space too."""
        problem = self.given(args)
        return problem._resolution(_OF_A_SEARCH).note or problem._resolution(_OF_A_VALUE).note

    def describe_fault(self, row: Any, faults: Any) -> str:
        return f"There is no likelihood of {self.place(int(row))}: {reason_for(faults)}."

    def work_of(self, length: Any, d: int) -> Any:
        assert self.table.conditions is not None
        return length + self.table.conditions.most * self.grid_size().work / 2


@compiled
def _surveyed(args: PyTree, model: Model, table: Table) -> tuple[int, list[Any]]:
    trials = Trials(model, table, args)
    return trials.walls, trials.system.times_closed_over()


@compiled
def _grid_size(args: PyTree, model: Model, table: Table) -> GridSize:
    return Trials(model, table, args).size


@partial(compiled, effort=Effort.LESS)
def _densities(args: PyTree, model: Model, table: Table) -> Found:
    scores, is_abrupt = Trials(model, table, args).checked_scores()
    values = nan_if(scores.faults != 0, scores.densities)
    return Found(values, scores.faults, is_abrupt)
