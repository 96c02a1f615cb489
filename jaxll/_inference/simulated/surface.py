"""The simulated log-likelihood as a function that an optimiser can climb.

Resampling and the number of jumps make it rough. So a search holds those choices as they fell at
its start, its *anchor*, and climbs the smooth function that the weights then give. That is right
near the anchor, so the search is anchored again until it stays near.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxll._data.table import Table
from jaxll._inference.diagnostics import listed
from jaxll._inference.model import Model
from jaxll._inference.optimise import Search
from jaxll._inference.parameters import Parameters, Template
from jaxll._inference.simulated.crossing import Sampling
from jaxll._inference.simulated.likelihood import Simulated, note_on_collapse, simulated_total
from jaxll._inference.simulated.particles import Anchor, run_particles
from jaxll._inference.statespace import StateSpace, Total
from jaxll._inference.study import Study
from jaxll._inference.surface import Surface
from jaxll._jax.programs import Effort
from jaxll._model.inputs import compiled

_MOST_ANCHORS, _STEPS_FROM_AN_ANCHOR = 40, 10
# A rise that goes with a move of half a standard error.
_NEAR = 0.125
_OTHER_KEYS = 6
# At this share of a standard error, an interval covers 94% in place of 95%.
_SMALL = 0.3
# The log of an estimate is too low by half its variance, and that varies with the parameters.
_LARGEST_ERROR = 2.0
# With no more particles over all rows, a better program would not repay its compilation.
_BRIEF = 2**16


def _with_gradient(
    _: None,
    model: Model,
    table: Table,
    template: Template,
    values: Array,
    sampling: Sampling,
    anchor: Anchor | None,
) -> tuple[Array, Total]:
    def total(values: Array) -> tuple[Array, Total]:
        space = StateSpace(model, table, template.filled(values))
        found = run_particles(space, sampling, anchor).scores.total()
        return found.value, found

    return jax.grad(total, has_aux=True)(values)


_at_length, _briefly = (compiled(_with_gradient, each) for each in (Effort.FULL, Effort.LESS))


class SimulatedSurface(Surface):
    def __init__(self, study: Study, parameters: Parameters, sampling: Sampling) -> None:
        self._sampling = sampling
        self.has_smooth_values = bool(study.table.is_complete) and not study.model.sde.jumps
        super().__init__(study, parameters)

    def _simulated(self, values: Any, sampling: Sampling, model: Model | None = None) -> Simulated:
        model = model or self.study.model
        return simulated_total(
            self.args(values), model, self._table, sampling, not self.has_smooth_values
        )

    def _anchor(self, values: np.ndarray, sampling: Sampling) -> Anchor | None:
        return None if self.has_smooth_values else self._simulated(values, sampling).anchor

    def _anchored(
        self, sampling: Sampling, anchor: Anchor | None, values: np.ndarray, model: Model
    ) -> tuple[Array, Total, bool]:
        inputs = self._table, self._template, values[self._entries], sampling, anchor
        is_long = sampling.particles * len(self._table.ts) > _BRIEF and model is self.study.model
        slopes, total = (_at_length if is_long else _briefly)(None, model, *inputs)
        return slopes, total, False

    def _program_near(self, values: np.ndarray, model: Model) -> Callable[..., Any]:
        # With other substeps the gradient is wanted once, and needs no anchor.
        anchor = self._anchor(values, self._sampling) if model is self.study.model else None
        return partial(self._anchored, self._sampling, anchor, model=model)

    def value(self, values: Any, model: Model | None = None) -> Array:
        return self._simulated(values, self._sampling, model).total.value

    def climb(
        self, values: np.ndarray, run: Callable[[np.ndarray, int], Search], most: int
    ) -> Search:
        if self.has_smooth_values:
            return run(values, most)
        values, steps, best, setbacks = values.copy(), 0, -np.inf, 0
        for _ in range(_MOST_ANCHORS):
            height, search = (
                float(self.value(values)),
                run(values, min(_STEPS_FROM_AN_ANCHOR, most - steps)),
            )
            steps, setbacks, best = (
                steps + search.steps,
                setbacks + (not height > best),
                max(best, height),
            )
            if not np.isfinite(search.point.value):
                break
            values[self.parameters.free] = search.values
            # Setbacks show that the moves are by now Monte Carlo error.
            if -search.point.value - height < _NEAR or setbacks > 2 or steps >= most:
                search = run(values, max(most - steps, 0))
                break
        search.steps += steps
        return search

    def error_of(self, values: np.ndarray) -> float:
        return float(self._simulated(values, self._sampling).stderr)

    def errors_in_estimates(self, values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """By one step of Newton's method with each of several other keys."""
        moves, is_known = [], np.diag(covariance) > 0
        for i in range(_OTHER_KEYS):
            other = replace(self._sampling, key=jax.random.fold_in(self._sampling.key, i))
            slopes = self._anchored(other, self._anchor(values, other), values, self.study.model)[0]
            gradient = self._spread_out(slopes)[self.parameters.free]
            moves.append(np.nan_to_num(covariance) @ (is_known * gradient))
        # This key's own error is in every move too.
        return np.sqrt(np.mean(np.square(moves), axis=0) / 2)

    def note_on_collapse(self, values: np.ndarray) -> str | None:
        return note_on_collapse(self.study, self._simulated(values, self._sampling))

    def note_on_errors(
        self, values: np.ndarray, stderr: np.ndarray, errors: np.ndarray
    ) -> str | None:
        shares, overall = np.where(stderr > 0, errors / stderr, 0), self.error_of(values)
        names = np.array(self.parameters.names)[self.parameters.free]
        large = [f"{names[i]} ({shares[i]:.1f})" for i in np.flatnonzero(~(shares <= _SMALL))]
        causes = [f"As a share of them it is: {listed(large)}."] if large else []
        if not overall <= _LARGEST_ERROR:
            causes.append(
                f"In the log-likelihood it is {overall:.2g}, which can bias the estimates by many "
                "standard errors."
            )
        if not causes:
            return None
        factor = max((np.nanmax(shares, initial=0) / _SMALL) ** 2, overall / _LARGEST_ERROR, 1)
        return (
            f"Monte Carlo error is not small beside the standard errors. {' '.join(causes)} Raise "
            f"`particles` to {2 * factor * self._sampling.particles:,.0f} or more."
        )
