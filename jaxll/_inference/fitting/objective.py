"""The log-likelihood, plus any log prior, as a function of a vector of all the parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._data.table import Table
from jaxll._inference.dispatch import bound, smooth_scores
from jaxll._inference.fitting.optimise import Search
from jaxll._inference.fitting.parameters import Box, Parameters, Template
from jaxll._inference.fitting.priors import Priors
from jaxll._inference.model import Model, compiled_for_table, effort_for
from jaxll._inference.problem import FittingProblem
from jaxll._inference.statespace import StateSpace, Total
from jaxll._inference.trials.scores import Trials

_MANY_SERIES = 10
# With more free parameters, compiling a gradient is quicker than differences.
_MOST_BY_DIFFERENCES = 40


class Form(eqx.Module):
    """What the Gaussian filter knows of a model before it sees any number."""

    has_exact_transitions: bool = eqx.field(static=True)
    is_gaussian: bool = eqx.field(static=True)
    may_hide_noise: bool = eqx.field(static=True)
    size: int = eqx.field(static=True)
    """That of the state."""


class Filter(eqx.Module):
    """How the likelihood is found. This one is the extended Kalman filter, or else exact."""

    def total(self, space: StateSpace | Trials) -> tuple[Total, Any]:
        """With whatever else the filter reports: here, the model's `Form`."""
        # Trials have their true law, as a linear model has, and their grid is checked apart.
        flags = True, True, False
        if isinstance(space, StateSpace):
            flags = space.has_exact_transitions, space.is_gaussian, space.may_hide_noise
        return smooth_scores(space).total(), Form(*flags, space.system.d)

    def effort(self, table: Table) -> Effort:
        return effort_for(table)

    def takes_forward_mode(self, parameters: int) -> bool:
        return False


def _with_gradient(
    _: None, method: Filter, model: Model, table: Table, template: Template, values: Array
) -> tuple[Array, Total, Any]:
    static = []

    def total(values: Array) -> tuple[Array, Any]:
        found = method.total(bound(model, table, template.filled(values)))
        arrays, others = eqx.partition(found, eqx.is_array)
        static.append(others)
        return found[0].value, arrays

    differentiated = jax.jacfwd if method.takes_forward_mode(len(values)) else jax.grad
    gradient, arrays = differentiated(total, has_aux=True)(values)
    return gradient, *eqx.combine(arrays, static[0])


@compiled_for_table
def _log_likelihood(args: PyTree, model: Model, table: Table) -> Array:
    return smooth_scores(bound(model, table, args)).total().value


_PROGRAMS = {effort: compiled(_with_gradient, effort) for effort in Effort}


def forward_differences(
    fn: Callable[[np.ndarray], Any], values: np.ndarray, places: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    points = np.tile(values, (1 + len(places), 1))
    points[1 + np.arange(len(places)), places] += steps
    here, *moved = (np.asarray(fn(each)) for each in points)
    return (np.array(moved) - here) / steps


class Objective:
    """Its methods must be called inside the problem's `precision()`."""

    has_smooth_values = True
    may_be_probed = True
    """Whether heights far apart can be compared to a thousandth, and soon."""

    def __init__(self, problem: FittingProblem, parameters: Parameters, priors: Priors) -> None:
        self.problem, self.parameters, self.priors = problem, parameters, priors
        self._table = jax.device_put(problem.table)
        try:
            # With room for the fixed parameters too, freeing or fixing one compiles nothing.
            self._use(parameters.template(problem.args, only_free=False))
        except (TypeError, IndexError, ValueError, NotImplementedError):
            # A fixed one may be a size or an index, or have no derivative.
            self._use(parameters.template(problem.args, only_free=True))

    def _use(self, template: Template) -> None:
        self.template, self._entries, values = template, template.entries(), self.parameters.values
        reported = self._likelihood(self._filter_near(values), values)[2]
        self.form = reported if isinstance(reported, Form) else None

    def _filter_near(self, values: np.ndarray, model: Model | None = None) -> Any:
        """One whose likelihood is smooth near these values."""
        return Filter()

    def _likelihood(
        self, method: Any, values: np.ndarray, model: Model | None = None
    ) -> tuple[np.ndarray, Total, Any]:
        """The gradient has 0 for any parameter that the program holds constant."""
        inputs = model or self.problem.model, self._table, self.template, values[self._entries]
        slopes, total, reported = _PROGRAMS[method.effort(self._table)](None, method, *inputs)
        gradient = np.zeros_like(self.parameters.values)
        gradient[self._entries] = slopes
        return gradient, total, reported

    def _evaluated(
        self, method: Any, values: np.ndarray, model: Model | None = None
    ) -> tuple[np.ndarray, Total, Any]:
        """The same, with the priors."""
        gradient, total, reported = self._likelihood(method, values, model)
        if not self.priors:
            return gradient, total, reported
        density, slopes = self.priors.with_gradient(values)
        return gradient + slopes, total._replace(value=np.asarray(total.value) + density), reported

    def at(self, values: np.ndarray, model: Model | None = None) -> tuple[Total, np.ndarray]:
        """With the gradient."""
        gradient, total, _ = self._evaluated(self._filter_near(values, model), values, model)
        return total, gradient

    def scores(self, values: np.ndarray, places: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Each row's slope in these parameters, by central differences, which compile nothing.

        A filter that errs makes its rows' slopes correlated, so many series give one each instead.
        """

        def slopes(place: int, step: float) -> np.ndarray:
            ends = np.tile(values, (2, 1))
            ends[:, place] += (step, -step)
            ahead, behind = (np.asarray(self.at(each)[0].densities) for each in ends)
            return (ahead - behind) / (ends[0, place] - ends[1, place])

        scores = np.stack(list(map(slopes, places, steps)), 1)
        if self.problem.table.is_complete or not self.has_many_series(len(places)):
            return scores
        return np.stack([np.bincount(self.problem.table.series, each) for each in scores.T], 1)

    def change_in_gradient(
        self, values: np.ndarray, model: Model, places: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """In these parameters, when this model is used. Differences take these steps."""
        if len(places) > _MOST_BY_DIFFERENCES or not self.has_smooth_values:
            gradient = self.at(values, model)[1][places]
        else:
            gradient = forward_differences(partial(self.value, model=model), values, places, steps)
        return gradient - self.at(values)[1][places]

    def has_many_series(self, parameters: int) -> bool:
        """Whether their slopes are enough to estimate a covariance."""
        return len(self.problem.data.series) >= max(_MANY_SERIES, 2 * parameters)

    def climb(
        self, values: np.ndarray, run: Callable[[np.ndarray, int], Search], most: int
    ) -> Search:
        """To a maximum in at most so many steps, by `run(values, steps)`."""
        return run(values, most)

    def error_of(self, values: np.ndarray) -> float:
        """The Monte Carlo error in the log-likelihood."""
        return 0.0

    def notes(self, values: np.ndarray) -> list[str | None]:
        """On the method itself, at the estimates."""
        return []

    def args(self, values: Any) -> PyTree:
        return self.template.filled(values[self._entries])

    def problem_at(self, values: np.ndarray) -> FittingProblem:
        """With each series' `args` as these values make them."""
        return self.problem.given(self.args(values))

    @property
    def effect_count(self) -> int:
        return len(self.parameters.effects)

    def typical_values(self, values: np.ndarray) -> np.ndarray:
        """The vector that fills `template`."""
        return values[self._entries]

    def own_values(self, values: np.ndarray) -> np.ndarray:
        """That vector for each series, given its data."""
        return np.tile(self.typical_values(values), (len(self.problem.data.series), 1))

    def drawn_values(self, values: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """That vector for new series, from a standard normal draw for each effect."""
        return np.tile(self.typical_values(values), (*normals.shape[:-1], 1))

    def value(self, values: Any, model: Model | None = None) -> Array:
        """Without the gradient. `values` may be traced."""
        value = self._log_likelihood(values, model)
        return value + self.priors.with_gradient(values)[0] if self.priors else value

    def _log_likelihood(self, values: Any, model: Model | None) -> Array:
        return _log_likelihood(self.args(values), model or self.problem.model, self._table)

    def search(self, free: np.ndarray, values: np.ndarray) -> Search:
        """Over these parameters, from these values of them all."""
        box = self.parameters.box(free)
        loss = partial(self._loss, self._filter_near(values), free, values, box)
        search = Search(loss, box, box.unbounded(values[free]))
        search.least_gain = self.problem.least_gain
        return search

    def _loss(
        self, method: Any, free: np.ndarray, values: np.ndarray, box: Box, u: np.ndarray
    ) -> tuple[float, np.ndarray]:
        values = values.copy()
        values[free], slopes = box.bounded(u)
        found, total, _ = self._evaluated(method, values)
        value, gradient = float(np.asarray(total.value)), -slopes * found[free]
        return (-value if np.isfinite(value) and np.isfinite(gradient).all() else np.inf), gradient
