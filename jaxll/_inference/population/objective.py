"""The marginal log-likelihood as a function that an optimiser can climb.

The search goes in rounds, within each of which the sites are held still. Far from the maximum a
round takes a few steps on few nodes. Near it, a round climbs a coarse rule plus the tangent of its
difference from a fine one, and so finds the fine rule's maximum for one call of that.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxll._base.tracers import is_traced
from jaxll._data.table import Table
from jaxll._inference.fitting.diagnostics import listed
from jaxll._inference.fitting.objective import Filter, Form, Objective
from jaxll._inference.fitting.optimise import Search
from jaxll._inference.fitting.parameters import Box, Template
from jaxll._inference.model import Model, compiled_for_table
from jaxll._inference.population.batch import Batch
from jaxll._inference.population.modes import find_modes, highest_modes
from jaxll._inference.population.quadrature import Integrals, Quadrature
from jaxll._inference.population.rules import CENTRE, CROSS, FINEST, rule_for
from jaxll._inference.population.sites import Sites
from jaxll._inference.problem import FittingProblem
from jaxll._inference.statespace import StateSpace, Total

_COARSE, _FIRST_FINE = 1, 2
_MOST_FAR_ROUNDS, _MOST_NEAR_ROUNDS = 60, 8
_STEPS_WHEN_FAR, _STEPS_WHEN_NEAR = 5, 60
# Rises in the log-likelihood that go with moves of one standard error, and of half of one.
_FAR, _NEAR = 0.5, 0.125
# A finer rule is tried until the error is this small, or one call would take some seconds.
_WANTED_ERROR, _MOST_WORK = 0.01, 1e7
# An error that could change a likelihood-ratio test.
_NOTABLE_ERROR = 1.0
_NOTABLE_FAILURES = 1e-3


class _Anchor(NamedTuple):
    """A fine rule at one point, and how it differs from the coarse one there."""

    values: np.ndarray
    level: int
    integrals: Integrals
    offset: float
    slopes: np.ndarray


class _Method(NamedTuple):
    sites: Sites
    level: int
    anchor: _Anchor | None = None


class _Maximum(NamedTuple):
    values: np.ndarray
    method: _Method
    errors: np.ndarray
    """In each subject's log-likelihood, by the next coarser rule."""
    unreached: np.ndarray
    """What each lacks because of its other modes."""


@compiled_for_table
def _filtered(args: Template, model: Model, table: Table) -> tuple[Total, Form]:
    return Filter().total(StateSpace(model, table, args))


class PopulationObjective(Objective):
    may_be_probed = False

    def _use(self, template: Template) -> None:
        self.template, self._entries, values = template, template.entries(), self.parameters.values
        self._maxima: list[_Maximum] = []
        self._in_round: _Method | None = None
        total, self.form = self._total_for(super().own_values(values))
        self._start = total
        batch = Batch(self.problem, self._table, template, self.form.size)
        self.quadrature = Quadrature(batch, self.parameters, self._entries)
        varied = self.quadrature.varied
        self._box = Box(self.parameters.lower[varied], self.parameters.upper[varied])

    def _total_for(self, vectors: np.ndarray) -> tuple[Total, Form]:
        """The filter's record for subjects whose values are known."""
        problem = self.problem.given(self.template, vectors)
        total, form = jax.device_get(_filtered(problem.args, problem.model, problem.table))
        is_certain = total.excerpt is not None and not total.excerpt.predicted.covariance.any()
        if is_certain:
            return total._replace(excerpt=None), replace(form, is_gaussian=True)
        return total, form

    def _nearest(self, values: np.ndarray) -> _Maximum:
        return min(self._maxima, key=lambda each: np.linalg.norm(each.values - values))

    def sites_near(self, values: np.ndarray) -> Sites:
        return self._nearest(values).method.sites

    def _filter_near(self, values: np.ndarray, model: Model | None = None) -> _Method:
        if self._in_round is not None:
            return self._in_round
        found = self._nearest(values)
        if found.values.tobytes() == values.tobytes():
            return found.method
        assert found.method.anchor is not None
        return self._anchored(found.method.sites, values, found.method.anchor.level)

    def _rough(self, method: _Method) -> _Method:
        return _Method(method.sites, CENTRE)

    def _anchored(
        self, sites: Sites, values: np.ndarray, level: int, refits: bool = False
    ) -> _Method:
        fine = self.quadrature(sites, values, level, refits=refits)
        coarse = self.quadrature(fine.sites, values, _COARSE)
        offset, slopes = ((a - b).sum(axis=0) for a, b in zip(fine[:2], coarse[:2], strict=True))
        return _Method(fine.sites, _COARSE, _Anchor(values.copy(), level, fine, offset, slopes))

    def _correction(self, anchor: _Anchor, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The tangent, which levels off as a bounded parameter goes far in either direction."""
        varied, is_bounded = self.quadrature.varied, self._box.is_bounded
        old, new = (self._box.unbounded(each[varied]) for each in (anchor.values, values))
        moves, slopes = new - old, anchor.slopes * self._box.bounded(old)[1]
        moves = np.where(is_bounded, np.tanh(moves), moves)
        bent = slopes * (1 - is_bounded * moves**2) / self._box.bounded(new)[1]
        return anchor.offset + slopes @ moves, bent

    def _likelihood(
        self, method: _Method, values: np.ndarray, model: Model | None = None
    ) -> tuple[np.ndarray, Total, Integrals]:
        found = self.quadrature(method.sites, values, method.level, model)
        more, slopes = self._correction(method.anchor, values) if method.anchor else (0, 0)
        gradient = np.zeros_like(values)
        gradient[self.quadrature.varied] = found.scores.sum(axis=0) + slopes
        return gradient, self._start._replace(value=found.values.sum() + more), found

    def _log_likelihood(self, values: Any, model: Model | None) -> Any:
        if is_traced(values):
            raise TypeError(
                "With `random`, `optimizer` cannot trace the likelihood for a line search. Leave "
                "it out, or give one with no line search."
            )
        return self._likelihood(self._nearest(values).method, values, model)[1].value

    def _method_for(self, values: np.ndarray) -> _Method:
        """That of the maximum at these values, or else a new one that costs little."""
        if self._maxima and (found := self._nearest(values)).values.tobytes() == values.tobytes():
            return found.method
        sites = find_modes(self.quadrature, self.quadrature.flat_sites(values), values).sites
        return _Method(sites, CROSS)

    def at(self, values: np.ndarray, model: Model | None = None) -> tuple[Total, np.ndarray]:
        """All but the value is the filter's record with each subject at its own values."""
        gradient, marginal, _ = self._evaluated(self._method_for(values), values, model)
        total = self._total_for(self.own_values(values))[0]
        return total._replace(value=marginal.value), gradient

    def scores(self, values: np.ndarray, places: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """One for each subject, if they are many enough."""
        found = np.zeros((self.quadrature.batch.count, len(values)))
        found[:, self.quadrature.varied] = self._integrals(values).scores
        return found[:, places] if self.has_many_series(len(places)) else np.full(1, np.nan)

    def _integrals(self, values: np.ndarray) -> Integrals:
        method = self._method_for(values)
        if method.anchor is None:
            return self.quadrature(method.sites, values, method.level)
        here, there = (
            self.quadrature(method.sites, each, _COARSE) for each in (values, method.anchor.values)
        )
        fine = method.anchor.integrals
        return fine._replace(
            means=fine.means + here.means - there.means,
            scores=fine.scores + here.scores - there.scores,
        )

    def effects_at(self, values: np.ndarray) -> np.ndarray:
        """Each subject's posterior mean, or the typical values for one that has no likelihood."""
        means = self._integrals(values).means
        return np.where(np.isnan(means), self.quadrature.population(values).mean, means)

    def own_values(self, values: np.ndarray) -> np.ndarray:
        return self.quadrature.vectors(values, self.effects_at(values))

    def drawn_values(self, values: np.ndarray, normals: np.ndarray) -> np.ndarray:
        mean, _, spreads = self.quadrature.population(values)
        factor = self.parameters.effects.factor(spreads, np)
        return self.quadrature.vectors(values, mean + normals @ factor.T)

    def problem_at(self, values: np.ndarray) -> FittingProblem:
        return self.problem.given(self.template, self.own_values(values))

    def climb(
        self, values: np.ndarray, run: Callable[[np.ndarray, int], Search], most: int
    ) -> Search:
        climb = _Climb(self, run, values, most)
        try:
            self._maxima.append(climb.to_maximum())
        finally:
            self._in_round = None
        climb.search.steps = climb.steps
        return climb.search

    def error_of(self, values: np.ndarray) -> float:
        _, _, errors, unreached = self._nearest(values)
        return float(max(abs(errors.sum()), np.linalg.norm(errors)) + unreached.sum())

    def nodes_at(self, values: np.ndarray) -> int:
        anchor = self._nearest(values).method.anchor
        return len(rule_for(self.effect_count, anchor.level if anchor else CROSS).weights)

    def notes(self, values: np.ndarray) -> list[str | None]:
        (_, _, errors, unreached), notes = self._nearest(values), []

        def subjects(sizes: np.ndarray) -> str:
            labels, order = self.problem.data.labels, np.argsort(-sizes)
            return listed([repr(labels[i]) for i in order if sizes[i] >= sizes.max() / 3])

        if unreached.sum() > _NEAR:
            notes.append(
                f"The effects of series {subjects(unreached)} have several modes, and the integral "
                f"covers the highest: the log-likelihood is about {unreached.sum():.2g} too low. "
                "Use `bounds` or other parameters, so that no two values give the same data."
            )
        elif not (error := self.error_of(values)) < _NOTABLE_ERROR:
            notes.append(
                f"The integral over the effects changed by {error:.2g} with more nodes, most for "
                f"series {subjects(abs(errors))}, whose effects are far from normal. Do not "
                "compare models by less. Make fewer parameters `random`, or use `posterior`."
            )
        if (failed := self._integrals(values).failed).max() > _NOTABLE_FAILURES:
            notes.append(
                f"The model has no likelihood at up to {failed.max():.1%} of the effects that "
                f"series {subjects(failed)} may have, and those count as impossible. Give "
                "`bounds` that keep the random parameters where it has, or raise `substeps`."
            )
        return list(notes)


class _Climb:
    """One search for a maximum."""

    search: Search

    def __init__(
        self,
        objective: PopulationObjective,
        run: Callable[[np.ndarray, int], Search],
        values: np.ndarray,
        most: int,
    ) -> None:
        self._objective, self._quadrature, self._run = objective, objective.quadrature, run
        self._values, self._most, self.steps = values.copy(), most, 0

    def _round(self, method: _Method, steps: int) -> float:
        """Return the rise."""
        self._objective._in_round = method
        self.search = search = self._run(self._values, max(min(steps, self._most - self.steps), 0))
        self.steps += search.steps
        if not np.isfinite(search.point.value):
            return 0.0
        self._values = self._values.copy()
        self._values[self._objective.parameters.free] = search.values
        return search.first.value - search.point.value

    def to_maximum(self) -> _Maximum:
        sites, quadrature = self._from_afar(), self._quadrature
        modes, unreached = highest_modes(
            quadrature, find_modes(quadrature, sites, self._values), self._values
        )
        sites = quadrature(modes.sites, self._values, _COARSE, refits=True).sites
        method, _ = self._settled(sites, _FIRST_FINE)
        errors = np.zeros(quadrature.batch.count)
        for level in range(_FIRST_FINE + 1, FINEST + 1):
            if not np.isfinite(self.search.point.value):
                break
            before = self._subjects_values(method)
            finer = self._objective._anchored(method.sites, self._values, level, refits=True)
            errors = self._subjects_values(finer) - before
            method, rounds = self._settled(method.sites, level, finer)
            nodes = len(rule_for(len(quadrature.places), min(level + 1, FINEST)).weights)
            is_dear = nodes * quadrature.batch.work > _MOST_WORK
            is_good = max(abs(errors.sum()), np.linalg.norm(errors)) < _WANTED_ERROR
            if is_good or (is_dear and rounds == 1) or self.steps >= self._most:
                break
        return _Maximum(self._values, method, errors, unreached)

    def _subjects_values(self, method: _Method) -> np.ndarray:
        """By the method's fine rule, carried to the present values by the coarse one."""
        assert method.anchor is not None
        fine, there = method.anchor.integrals.values, method.anchor.values
        if there.tobytes() == self._values.tobytes():
            return fine
        coarse = partial(self._quadrature, method.sites, level=_COARSE)
        return fine + coarse(self._values).values - coarse(there).values

    def _from_afar(self) -> Sites:
        """Climb until a round rises little, and return the sites."""
        objective, sites = self._objective, self._quadrature.flat_sites(self._values)
        best, highest, setbacks = (self._values, sites), -np.inf, 0
        for _ in range(_MOST_FAR_ROUNDS):
            sites = find_modes(self._quadrature, sites, self._values).sites
            method = _Method(sites, CROSS)
            height = float(objective._evaluated(method, self._values)[1].value)
            if height > highest - _FAR:
                best, highest = (self._values, sites), max(height, highest)
                if self._round(method, _STEPS_WHEN_FAR) < _FAR:
                    return sites
            elif (setbacks := setbacks + 1) > _MOST_NEAR_ROUNDS or np.isinf(highest):
                break
            else:
                # The round went beyond where its sites held.
                self._values, sites = self._halfway_to(best[0]), best[1]
        self._values = best[0]
        return best[1]

    def _halfway_to(self, other: np.ndarray) -> np.ndarray:
        values, free, box = other.copy(), self._objective.parameters.free, self.search.box
        ends = [box.unbounded(each[free]) for each in (self._values, other)]
        values[free] = box.bounded(np.mean(ends, axis=0))[0]
        return values

    def _settled(
        self, sites: Sites, level: int, first: _Method | None = None
    ) -> tuple[_Method, int]:
        """Climb until a round stays near its anchor. Return the last method, and the rounds."""
        anchored = self._objective._anchored
        method = first or anchored(sites, self._values, level, refits=True)
        for rounds in range(1, _MOST_NEAR_ROUNDS + 1):
            if self._round(method, _STEPS_WHEN_NEAR) < _NEAR:
                return method, rounds
            # New sites change the rule's error, which would keep the maximum moving.
            method = anchored(method.sites, self._values, level, rounds < _MOST_NEAR_ROUNDS / 2)
        # At the anchor the slope is the fine rule's own, which shows how far the maximum is.
        self._round(method, 0)
        return method, _MOST_NEAR_ROUNDS
