"""The marginal log-likelihood as a function that an optimiser can climb."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxll._data.table import Table
from jaxll._inference.dispatch import bound
from jaxll._inference.fitting.curvature import Loss
from jaxll._inference.fitting.diagnostics import listed
from jaxll._inference.fitting.objective import Filter, Form, Objective, forward_differences
from jaxll._inference.fitting.optimise import Search
from jaxll._inference.fitting.parameters import Template
from jaxll._inference.model import Model, compiled_for_table
from jaxll._inference.population.batch import Batch
from jaxll._inference.population.climb import Climb, Maximum, Method
from jaxll._inference.population.modes import find_modes
from jaxll._inference.population.quadrature import ROUNDING, Integrals, Quadrature
from jaxll._inference.population.refinement import Levels, count_nodes, size_of
from jaxll._inference.population.rules import CENTRE, CROSS
from jaxll._inference.population.search import CostlySearch
from jaxll._inference.population.sites import Sites
from jaxll._inference.problem import FittingProblem
from jaxll._inference.statespace import Total

# A loss that goes with a move of half a standard error.
_NOTABLE_LOSS = 0.125
# An error that could change a likelihood-ratio test, and one for each of many subjects.
_NOTABLE_ERROR, _NOTABLE_EACH = 1.0, 0.01
_NOTABLE_FAILURES = 1e-3
_MOST_KEPT = 8


@compiled_for_table
def _filtered(args: Template, model: Model, table: Table) -> tuple[Total, Form]:
    return Filter().total(bound(model, table, args))


class PopulationObjective(Objective):
    may_be_probed = False

    def _use(self, template: Template) -> None:
        self.template, self._entries, values = template, template.entries(), self.parameters.values
        self._maxima: list[Maximum] = []
        self._latest: dict[tuple[int, bytes], tuple[Method, Integrals]] = {}
        self._first_total, self.form = self._total_for(super().own_values(values))
        batch = Batch(self.problem, self._table, template, self.form.size)
        self.quadrature = Quadrature(batch, self.parameters, self._entries)
        # The caller tries another template if this one has no derivatives.
        batch(np.zeros(1, int), self.typical_values(values)[None, None])

    def _total_for(self, vectors: np.ndarray) -> tuple[Total, Form]:
        """The filter's record for subjects whose values are known.

        With no noise in the state or its start, the filter is exact however nonlinear the model.
        """
        problem = self.problem.given(self.template, vectors)
        total, form = jax.device_get(_filtered(problem.args, problem.model, problem.table))
        is_certain = total.excerpt is not None and not total.excerpt.predicted.covariance.any()
        if is_certain:
            return total._replace(excerpt=None), replace(form, is_gaussian=True)
        return total, form

    def _nearest(self, values: np.ndarray) -> Maximum:
        return min(self._maxima, key=lambda each: np.linalg.norm(each.values - values))

    def sites_near(self, values: np.ndarray) -> Sites:
        return self._nearest(values).sites

    def integrals_by(self, method: Method, values: np.ndarray) -> Integrals:
        """The latest are kept, since a search ends with cheap calls about its best point."""
        # Each entry holds its method, so that no other takes that `id`.
        if (key := (id(method), values.tobytes())) not in self._latest:
            others = [each for each in self._latest.items() if each[1][0] is not method]
            own = [each for each in self._latest.items() if each[1][0] is method]
            self._latest = dict([*others[-_MOST_KEPT:], *own[-1:]])
            self._latest[key] = method, self.quadrature(*method, values)
        return self._latest[key][1]

    def _likelihood(
        self, method: Method, values: np.ndarray, model: Model | None = None
    ) -> tuple[np.ndarray, Total, Integrals]:
        found = self.integrals_by(method, values)
        gradient = np.zeros_like(values)
        gradient[self.quadrature.varied] = found.scores.sum(axis=0)
        return gradient, self._first_total._replace(value=found.values.sum()), found

    def loss_by(self, method: Method, free: np.ndarray, values: np.ndarray) -> Loss:
        return partial(self._loss, method, free, values, self.parameters.box(free))

    def search_by(
        self, sites: Sites, levels: Levels, free: np.ndarray, values: np.ndarray
    ) -> CostlySearch:
        uses: list[Any] = [levels.search, CENTRE, levels.hessian]
        loss, rough, coarse = (self.loss_by(Method(sites, each), free, values) for each in uses)
        box = self.parameters.box(free)
        search = CostlySearch(loss, box, box.unbounded(values[free], ROUNDING), rough, coarse)
        search.least_gain = self.problem.least_gain
        return search

    def search(self, free: np.ndarray, values: np.ndarray) -> Search:
        _, sites, levels, *_ = self._nearest(values)
        return self.search_by(sites, levels._replace(search=levels.check), free, values)

    def change_in_gradient(
        self, values: np.ndarray, model: Model, places: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        sites = self.sites_near(values)

        def change(values: np.ndarray) -> float:
            new, old = (self.quadrature(sites, CROSS, values, each) for each in (model, None))
            return (new.values - old.values).sum()

        return forward_differences(change, values, places, steps)

    def _integrals(self, values: np.ndarray) -> Integrals:
        """Those of the maximum at these values, or else rough ones."""
        if self._maxima and (found := self._nearest(values)).values.tobytes() == values.tobytes():
            return found.integrals
        sites = find_modes(self.quadrature, self.quadrature.flat_sites(values), values).sites
        return self.quadrature(sites, CROSS, values)

    def at(self, values: np.ndarray, model: Model | None = None) -> tuple[Total, np.ndarray]:
        """All but the value is the filter's record with each subject at its own values."""
        found, (density, gradient) = self._integrals(values), self.priors.with_gradient(values)
        gradient = gradient.copy()
        gradient[self.quadrature.varied] += found.scores.sum(axis=0)
        total = self._total_for(self._vectors(values, found))[0]
        return total._replace(value=found.values.sum() + density), gradient

    def scores(self, values: np.ndarray, places: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """One for each subject, if they are many enough."""
        found = np.zeros((self.quadrature.batch.count, len(values)))
        found[:, self.quadrature.varied] = self._integrals(values).scores
        return found[:, places] if self.has_many_series(len(places)) else np.full(1, np.nan)

    def _vectors(self, values: np.ndarray, found: Integrals) -> np.ndarray:
        """A subject that has no likelihood takes the typical values."""
        typical = self.quadrature.population(values).mean
        return self.quadrature.vectors(
            values, np.where(np.isnan(found.means), typical, found.means)
        )

    def effects_at(self, values: np.ndarray) -> np.ndarray:
        """Each subject's posterior mean."""
        return self._integrals(values).means

    def own_values(self, values: np.ndarray) -> np.ndarray:
        return self._vectors(values, self._integrals(values))

    def drawn_values(self, values: np.ndarray, normals: np.ndarray) -> np.ndarray:
        mean, _, spreads = self.quadrature.population(values)
        factor = self.parameters.effects.factor(spreads, np)
        return self.quadrature.vectors(values, mean + normals @ factor.T)

    def problem_at(self, values: np.ndarray) -> FittingProblem:
        return self.problem.given(self.template, self.own_values(values))

    def climb(
        self, values: np.ndarray, run: Callable[[np.ndarray, int], Search], most: int
    ) -> Search:
        """`run` is not used, since each round has a rule of its own."""
        climb = Climb(self, self.parameters.inside(values), most)
        self._maxima.append(found := climb.to_maximum())
        self.form = self._total_for(self.own_values(found.values))[1]
        return climb.search

    def error_of(self, values: np.ndarray) -> float:
        found = self._nearest(values)
        return size_of(found.errors) + float(found.unreached.sum())

    def nodes_at(self, values: np.ndarray) -> int:
        return round(count_nodes(self.effect_count, self._nearest(values).levels.check).mean())

    def notes(self, values: np.ndarray) -> list[str | None]:
        (*_, errors, unreached), notes = self._nearest(values), []
        error = self.error_of(values)

        def subjects(sizes: np.ndarray) -> str:
            labels, order = self.problem.data.labels, np.argsort(-sizes)
            return listed([repr(labels[i]) for i in order if sizes[i] >= sizes.max() / 3])

        if unreached.sum() > _NOTABLE_LOSS:
            notes.append(
                f"The effects of series {subjects(unreached)} have several modes, and the integral "
                f"covers the highest: the log-likelihood is up to {unreached.sum():.2g} too low. "
                "Use `bounds` or other parameters, so that no two values give the same data."
            )
        elif not error < max(_NOTABLE_ERROR, _NOTABLE_EACH * len(errors)):
            notes.append(
                f"The integral over the effects changed by {error:.2g} with more nodes, most for "
                f"series {subjects(abs(errors))}, whose effects are far from normal. Do not "
                "compare models by less. Make fewer parameters `random`."
            )
        if (failed := self._integrals(values).failed).max() > _NOTABLE_FAILURES:
            notes.append(
                f"The model has no likelihood at up to {failed.max():.1%} of the effects that "
                f"series {subjects(failed)} may have, and those count as impossible. Give "
                "`bounds` that keep the random parameters where it has, or raise `substeps`."
            )
        return list(notes)
