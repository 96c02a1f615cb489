"""The simulated log-likelihood as a function that an optimiser can climb.

Resampling and the number of jumps make it rough. So each round of the search freezes those draws as
they fell at its start, and climbs the smooth function that importance weights then give. That is
accurate near the start, so rounds are repeated until one stays near.

Hürzeler and Künsch (2001), "Approximating and maximising the likelihood for a general state-space
model".
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxll._base.tracers import is_traced
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._data.table import Table
from jaxll._inference.fitting.diagnostics import listed
from jaxll._inference.fitting.objective import Filter, Objective
from jaxll._inference.fitting.optimise import Search
from jaxll._inference.fitting.parameters import Parameters
from jaxll._inference.fitting.priors import Priors
from jaxll._inference.model import Model
from jaxll._inference.particles.filter import FrozenDraws, run_particles
from jaxll._inference.particles.likelihood import (
    Simulated,
    check_particles_fit,
    note_on_collapse,
    simulated,
    summed,
)
from jaxll._inference.particles.proposal import Sampling
from jaxll._inference.problem import FittingProblem
from jaxll._inference.statespace import Total

_MOST_ROUNDS, _STEPS_IN_A_ROUND = 40, 10
# A rise that goes with a move of half a standard error.
_NEAR = 0.125
_OTHER_KEYS = 6
# At this share of a standard error, an interval covers 94% in place of 95%.
_SMALL = 0.3
# Curvatures under so many other keys may differ by this share, which is twice a standard error's.
_KEYS_FOR_CURVATURE, _ROUGHEST, _STEP = 3, 0.3, 1e-3
# The log of an estimate is too low by half its variance, and that varies with the parameters.
_LARGEST_ERROR = 2.0
# With no more particles over all rows, a better program would not repay its compilation.
_BRIEF = 2**16
# For so few parameters, forward mode compiles in a third of the time, and runs about as fast.
_MOST_IN_FORWARD_MODE = 6


class _ParticleFilter(Filter):
    sampling: Sampling
    frozen: FrozenDraws | None
    is_run_once: bool = eqx.field(static=True, default=False)

    def total(self, space: Any) -> tuple[Total, Simulated]:
        check_particles_fit(space, self.sampling, keeps_rows=True)
        found = summed(space, self.sampling, run_particles(space, self.sampling, self.frozen))
        return found.total, found._replace(frozen=None)

    def effort(self, table: Table) -> Effort:
        is_brief = self.is_run_once or self.sampling.particles * len(table.ts) <= _BRIEF
        return Effort.LESS if is_brief else Effort.FULL

    def takes_forward_mode(self, parameters: int) -> bool:
        return parameters <= _MOST_IN_FORWARD_MODE


_values_only = compiled(simulated, Effort.LESS)


class SimulatedObjective(Objective):
    def __init__(
        self, problem: FittingProblem, parameters: Parameters, priors: Priors, sampling: Sampling
    ) -> None:
        self._sampling = sampling
        self.has_smooth_values = bool(problem.table.is_complete) and not problem.model.sde.jumps
        super().__init__(problem, parameters, priors)

    def _fresh(self, values: Any, sampling: Sampling, model: Model | None = None) -> Simulated:
        """A run that makes its own choices."""
        if self.has_smooth_values and model is None and not is_traced(values):
            # The gradient's program gives the same, and is compiled already.
            return self._evaluated(_ParticleFilter(sampling, None), values)[2]
        inputs = self.args(values), model or self.problem.model, self._table, sampling
        return _values_only(*inputs, not self.has_smooth_values)

    def _filter_near(
        self, values: np.ndarray, model: Model | None = None, sampling: Sampling | None = None
    ) -> Filter:
        # With other substeps the gradient is wanted once, and needs no frozen draws.
        sampling, is_own = sampling or self._sampling, model is None
        freezes = is_own and not self.has_smooth_values
        frozen = self._fresh(values, sampling).frozen if freezes else None
        return _ParticleFilter(sampling, frozen, is_run_once=not is_own)

    def _log_likelihood(self, values: Any, model: Model | None) -> Array:
        return self._fresh(values, self._sampling, model).total.value

    def climb(
        self, values: np.ndarray, run: Callable[[np.ndarray, int], Search], most: int
    ) -> Search:
        if self.has_smooth_values:
            return run(values, most)
        values, steps, best, setbacks = values.copy(), 0, -np.inf, 0
        for _ in range(_MOST_ROUNDS):
            height = float(self.value(values))
            search = run(values, min(_STEPS_IN_A_ROUND, most - steps))
            steps = steps + search.steps
            setbacks = setbacks + (not height > best)
            best = max(best, height)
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
        return float(self._fresh(values, self._sampling).stderr)

    def errors_in_estimates(self, values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """By one step of Newton's method with each of several other keys."""
        moves, is_known = [], np.diag(covariance) > 0
        for i in range(_OTHER_KEYS):
            other = replace(self._sampling, key=jax.random.fold_in(self._sampling.key, i))
            method = self._filter_near(values, sampling=other)
            gradient = self._evaluated(method, values)[0][self.parameters.free]
            moves.append(np.nan_to_num(covariance) @ (is_known * gradient))
        # This key's own error is in every move too.
        return np.sqrt(np.mean(np.square(moves), axis=0) / 2)

    def note_on_curvature(self, values: np.ndarray, covariance: np.ndarray) -> str | None:
        """Only the particles near a limit feel it, so it makes second derivatives noisy."""
        stderr, free = np.sqrt(np.diag(covariance)), self.parameters.free
        if not self.problem.has_limits or not (stderr > 0).any():
            return None
        # Along each of these, the curvature under the fit's own key is 1.
        directions = np.nan_to_num(covariance)[stderr > 0] / stderr[stderr > 0, None]
        curvatures = np.empty((_KEYS_FOR_CURVATURE, len(directions)))
        for i, row in enumerate(curvatures):
            other = replace(self._sampling, key=jax.random.fold_in(self._sampling.key, i))
            method = self._filter_near(values, sampling=other)
            points = np.tile(values, (1 + len(directions), 1))
            points[1:, free] += _STEP * directions
            here, *moved = (self._evaluated(method, each)[0][free] for each in points)
            row[:] = ((here - np.array(moved)) * directions).sum(axis=1) / _STEP
        is_rough = ~(((curvatures - 1) ** 2).mean(axis=0) <= _ROUGHEST**2)
        if not is_rough.any():
            return None
        names = np.array(self.parameters.names)[free][stderr > 0][is_rough]
        return (
            f"The standard errors of {listed(list(names))} change much with `key`, since few "
            "particles feel the limits. Raise `particles` tenfold or more. It is far better to "
            "give a linear `measure`, with independent errors that do not take the state."
        )

    def notes(self, values: np.ndarray) -> list[str | None]:
        return [note_on_collapse(self.problem, self._fresh(values, self._sampling))]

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
