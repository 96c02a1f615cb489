"""A search for which each call of the objective is dear, and rougher forms of it are cheap."""

import numpy as np

from jaxll._inference.fitting.curvature import Curvature, Loss, analyse, hessian
from jaxll._inference.fitting.optimise import NEGLIGIBLE, Search
from jaxll._inference.fitting.parameters import Box

# This curvature in a bounded parameter's logarithm keeps a step short where the data say little.
_DAMPING = 1.0
# A parameter whose logarithm is known better than this is far from its bound.
_VAGUE = 0.3
_STEPS_IN_A_ROUND = 30
# A Hessian serves until the search has moved by so many times its tolerance, and at least
# by this share of a standard error.
_UNMOVED, _SLIGHT = 5.0, 0.03


class CostlySearch(Search):
    """The `rough` objective preconditions, and the `coarse` one gives the Hessian."""

    small_gradient = 0.02

    def __init__(
        self, objective: Loss, box: Box, start: np.ndarray, rough: Loss, coarse: Loss
    ) -> None:
        super().__init__(objective, box, start)
        self._rough, self._coarse = rough, coarse

    def refine(self, objective: Loss, small_gradient: float) -> None:
        """Go on with a finer objective."""
        self._objective, self.small_gradient = objective, small_gradient
        self.point = self._at(self.point.u)

    def _has_moved_from(self, value: float) -> bool:
        return value - self.point.value > max(_UNMOVED * self.small_gradient, _SLIGHT) ** 2 / 2

    def _analysed(self, matrix: np.ndarray, places: np.ndarray | slice = slice(None)) -> Curvature:
        return analyse(matrix[places][:, places], self.units[places], self._caps[places])

    def run_rough(self, steps: int) -> None:
        found = self._analysed(hessian(self._rough, self.point.u, self.units, self._caps))
        self.units, inverse = found.units, np.linalg.inv(found.whitening(1e-4))
        damped = inverse.T @ inverse + np.diag(_DAMPING * self.box.is_bounded)
        self._round(analyse(damped, self.units).whitening(1e-4), self.steps + steps)

    def run_lbfgs(self, max_steps: int) -> None:
        self._try_bounds()
        while self.steps < max_steps:
            before = self.steps
            self.run_rough(min(_STEPS_IN_A_ROUND, max_steps - self.steps))
            has_ended = self.steps < before + _STEPS_IN_A_ROUND
            if not (self._try_bounds() or self._leave_plateau()) and has_ended:
                return

    def polish(self, max_steps: int) -> None:
        """Preconditioned by the Hessian itself, which knows where the data say little."""
        while self.steps < max_steps:
            inside, before = ~self.at_bounds(), self.point.value
            whitening = self._analysed(self.hessian(), inside).whitening(1e-3)
            last = min(self.steps + _STEPS_IN_A_ROUND, max_steps)
            self._round(np.eye(len(inside))[:, inside] @ whitening, last)
            if not (self._try_bounds() or self._has_moved_from(before)):
                return

    def hessian(self) -> np.ndarray:
        value, matrix = self._latest
        if matrix is None or self._has_moved_from(value):
            matrix = hessian(self._coarse, self.point.u, self.units, self._caps)
            self._latest = self.point.value, matrix
        return matrix

    def _outward_slopes(self) -> np.ndarray:
        """The objective's, towards each bound that is not far; and NaN for the other parameters."""
        is_near = self.box.is_bounded & (self.units > _VAGUE)
        return np.where(is_near, self.box.towards_edge(self.point.u) * self.point.gradient, np.nan)

    def _try_bounds(self) -> bool:
        """Steps in a logarithm approach a bound only slowly, so go most of the way at once."""
        start, moves = self.point, 10 * np.diag(self.box.towards_edge(self.point.u))
        for move in moves[self._outward_slopes() < -NEGLIGIBLE]:
            here, there = (self._rough(self.point.u + each)[0] for each in (0, move))
            if (
                there < here + 1
                and (trial := self._at(self.point.u + move)).value < self.point.value
            ):
                self.point = trial
        return self.point is not start

    def at_bounds(self) -> np.ndarray:
        """`_try_bounds` leaves these with hardly any slope."""
        among, slight = abs(self._outward_slopes()) < 10 * NEGLIGIBLE, 100 * NEGLIGIBLE
        if not among.any():
            return among
        return Search(self._rough, self.box, self.point.u).edges(among, slight)

    def _on_plateaus(self) -> np.ndarray:
        return self.at_bounds() & (self._outward_slopes() > 0)
