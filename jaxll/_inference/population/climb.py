"""The search for the marginal likelihood's maximum.

It goes in rounds, within each of which the sites are held still. Far from the maximum a round takes
a few steps on few nodes. Near it, each subject gets the rule that it needs, and the next finer one
checks that and gives the result.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxll._inference.population.modes import find_modes, highest_modes
from jaxll._inference.population.quadrature import Integrals
from jaxll._inference.population.refinement import Levels, count_nodes, refined
from jaxll._inference.population.rules import CROSS
from jaxll._inference.population.search import CostlySearch
from jaxll._inference.population.sites import Sites

if TYPE_CHECKING:
    from jaxll._inference.population.objective import PopulationObjective

_MOST_FAR_ROUNDS, _MOST_SETBACKS, _MOST_NEAR_ROUNDS = 60, 8, 4
_STEPS_WHEN_FAR = 5
# Rises in the log-likelihood that go with moves of two standard errors, and of one.
_FAR, _NEAR = 2.0, 0.5
# The last rule is climbed to within this many standard errors of its maximum.
_CLOSE = 0.06
# A call of this much takes about a second.
_MUCH_WORK = 4e6


class Method(NamedTuple):
    sites: Sites
    levels: np.ndarray | int


class Maximum(NamedTuple):
    values: np.ndarray
    sites: Sites
    levels: Levels
    integrals: Integrals
    errors: np.ndarray
    """In each subject's log-likelihood, by the next coarser rule."""
    unreached: np.ndarray
    """What each lacks because of its other modes."""


class Climb:
    """One search for a maximum."""

    search: CostlySearch

    def __init__(self, objective: "PopulationObjective", values: np.ndarray, most: int) -> None:
        self._objective, self._quadrature = objective, objective.quadrature
        self._first, self._free, self._most = values, objective.parameters.free, most

    def _begin(self, sites: Sites, levels: Levels, values: np.ndarray) -> float:
        """Start a round, and return its height."""
        earlier = getattr(self, "search", None)
        self.search = self._objective.search_by(sites, levels, self._free, values)
        if earlier is not None:
            self.search.steps, self.search.units = earlier.steps, earlier.units
        return self._height

    @property
    def _height(self) -> float:
        return -self.search.point.value

    @property
    def _values(self) -> np.ndarray:
        values = self._first.copy()
        values[self._free] = self.search.values
        return values

    def to_maximum(self) -> Maximum:
        quadrature, sites = self._quadrature, self._from_afar()
        for _ in range(_MOST_NEAR_ROUNDS):
            modes = find_modes(quadrature, sites, values := self._values)
            modes, unreached = highest_modes(quadrature, modes, values)
            sites, levels = refined(quadrature, modes.sites, values)
            work = count_nodes(len(quadrature.places), levels.check) @ quadrature.batch.work
            # Where calls are cheap, every tolerance is tighter.
            slack = np.clip(work / _MUCH_WORK, 0.01, 1)
            if np.isfinite(start := self._begin(sites, levels, values)):
                self.search.small_gradient = 2 * slack * _CLOSE
                self.search.run_lbfgs(self._most)
            if not self._height - start > slack * _FAR:
                break
        last = Method(sites, levels.check)
        if np.isfinite(start):
            loss = self._objective.loss_by(last, self._free, self._first)
            self.search.refine(loss, slack * _CLOSE)
            self.search.polish(self._most)
        found = self._objective.integrals_by(last, values := self._values)
        errors = found.values - quadrature(sites, levels.search, values).values
        return Maximum(values, sites, levels, found, errors, unreached)

    def _from_afar(self) -> Sites:
        """Climb until a round rises little, and return the sites."""
        values, setbacks = self._first, 0
        fewest = Levels(*np.full((2, self._quadrature.batch.count), CROSS))
        best, sites, highest = values, self._quadrature.flat_sites(values), -np.inf
        for _ in range(_MOST_FAR_ROUNDS):
            trial = find_modes(self._quadrature, sites, values).sites
            if (start := self._begin(trial, fewest, values)) > highest - _NEAR:
                best, sites, highest = values, trial, max(start, highest)
                self.search.run_rough(min(_STEPS_WHEN_FAR, self._most - self.search.steps))
                if self._height - start < _NEAR:
                    return sites
                values = self._values
            elif (setbacks := setbacks + 1) > _MOST_SETBACKS or np.isinf(highest):
                break
            else:
                # The round went beyond where its sites held, so half of it is taken back.
                ends = [self.search.box.unbounded(each[self._free]) for each in (values, best)]
                values = best.copy()
                values[self._free] = self.search.box.bounded(np.mean(ends, axis=0))[0]
        self._begin(sites, fewest, best)
        return sites
