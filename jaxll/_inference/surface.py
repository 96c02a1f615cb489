"""The log-likelihood as a function of a vector of all the parameters, from one compiled program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxll._data.table import Table
from jaxll._inference.gaussian import gaussian_scores
from jaxll._inference.likelihood import total_log_density
from jaxll._inference.model import Model, compiled_for_table
from jaxll._inference.optimise import Search
from jaxll._inference.parameters import Box, Parameters, Template
from jaxll._inference.statespace import StateSpace, Total
from jaxll._inference.study import Study
from jaxll._model.inputs import PyTree


@compiled_for_table
def _with_gradient(
    _: None, model: Model, table: Table, template: Template, values: Array
) -> tuple[Array, Total, bool]:
    """Then whether the transitions are exact at any length."""
    is_exact = []

    def total(values: Array) -> tuple[Array, Total]:
        space = StateSpace(model, table, template.filled(values))
        is_exact.append(space.has_exact_transitions)
        found = gaussian_scores(space).total()
        return found.value, found

    gradient, found = jax.grad(total, has_aux=True)(values)
    return gradient, found, is_exact[0]


class Surface:
    """Its methods must be called inside the study's `precision()`."""

    has_smooth_values = True

    def __init__(self, study: Study, parameters: Parameters) -> None:
        self.study, self.parameters = study, parameters
        self._table = jax.device_put(study.table)
        try:
            # With room for the fixed parameters too, freeing or fixing one compiles nothing.
            self._use(parameters.template(study.args, only_free=False))
        except (TypeError, IndexError, ValueError, NotImplementedError):
            # A fixed one may be a size or an index, or have no derivative.
            self._use(parameters.template(study.args, only_free=True))

    def _use(self, template: Template) -> None:
        self._template, self._entries, values = template, template.entries(), self.parameters.values
        self.has_exact_transitions = self._program_near(values, self.study.model)(values)[2]

    def _program_near(self, values: np.ndarray, model: Model) -> Callable[..., Any]:
        """`_with_gradient` as a function of all the values, which is smooth near these."""
        return lambda at: _with_gradient(
            None, model, self._table, self._template, at[self._entries]
        )

    def _spread_out(self, slopes: Array) -> np.ndarray:
        """With 0 for any parameter that the program holds constant."""
        gradient = np.zeros_like(self.parameters.values)
        gradient[self._entries] = slopes
        return gradient

    def at(self, values: np.ndarray, model: Model | None = None) -> tuple[Total, np.ndarray]:
        """With the gradient."""
        slopes, total, _ = self._program_near(values, model or self.study.model)(values)
        return total, self._spread_out(slopes)

    def climb(
        self, values: np.ndarray, run: Callable[[np.ndarray, int], Search], most: int
    ) -> Search:
        """To a maximum in at most so many steps, by `run(values, steps)`."""
        return run(values, most)

    def error_of(self, values: np.ndarray) -> float:
        """The Monte Carlo error in the log-likelihood."""
        return 0.0

    def args(self, values: Any) -> PyTree:
        return self._template.filled(values[self._entries])

    def value(self, values: Any, model: Model | None = None) -> Array:
        """Without the gradient. `values` may be traced."""
        return total_log_density(self.args(values), model or self.study.model, self._table).value

    def search(self, free: np.ndarray, values: np.ndarray) -> Search:
        """Over these parameters, from these values of them all."""
        box = Box(self.parameters.lower[free], self.parameters.upper[free])
        program = self._program_near(values, self.study.model)
        return Search(
            partial(self._objective, program, free, values, box), box, box.unbounded(values[free])
        )

    def _objective(
        self,
        program: Callable[..., Any],
        free: np.ndarray,
        values: np.ndarray,
        box: Box,
        u: np.ndarray,
    ) -> tuple[float, np.ndarray]:
        values = values.copy()
        values[free], slopes = box.bounded(u)
        found, total, _ = program(values)
        value, gradient = float(np.asarray(total.value)), -slopes * self._spread_out(found)[free]
        return (-value if np.isfinite(value) and np.isfinite(gradient).all() else np.inf), gradient
