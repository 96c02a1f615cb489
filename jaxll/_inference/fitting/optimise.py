"""Minimising a compiled objective from the host, so that it is compiled once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.optimize import LbfgsInvHessProduct

from jaxll._inference.fitting.curvature import Loss, analyse, hessian
from jaxll._inference.fitting.parameters import Box

# With more parameters than this, a Hessian costs more than it saves as a preconditioner.
_MOST_PRECONDITIONED = 40
_STEPS_IN_A_ROUND = 30
# A bounded parameter's logarithm moves at most this far in a step, since far out it is flat.
_LONGEST_MOVE = 2.0
# A change in log-likelihood that no data could show.
NEGLIGIBLE = 1e-6
_REMEMBERED_STEPS = 20
# A change that goes with a move of 1e-5 standard errors.
_UNMOVED = 1e-10


class Point(NamedTuple):
    u: np.ndarray
    value: float
    gradient: np.ndarray


def _lbfgs_move(gradient: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """From the latest moves and changes of gradient. SciPy's, unlike optax's, compiles nothing."""
    if not pairs:
        return -gradient / max(float(np.linalg.norm(gradient)), 1)
    moves, changes = map(np.array, zip(*pairs, strict=True))
    scale = moves[-1] @ changes[-1] / (changes[-1] @ changes[-1])
    return -scale * LbfgsInvHessProduct(moves, scale * changes).matvec(gradient)


class Search:
    """A search in the coordinates of `box`. `point` is the best so far."""

    small_gradient = 1e-7
    least_gain = 0.0
    """No smaller is sought, where the gradient is not exactly that of the values."""

    def __init__(self, objective: Loss, box: Box, start: np.ndarray) -> None:
        self._objective, self.box, self._start = objective, box, start
        self.point, self.steps = self._at(start), 0
        self.units = np.where(box.is_bounded | (start == 0), 1, abs(start))
        self._caps = np.where(box.is_bounded, 1, np.inf)
        self._latest: tuple[float, np.ndarray | None] = np.inf, None

    def _at(self, u: np.ndarray) -> Point:
        return Point(u, *self._objective(u))

    @property
    def values(self) -> np.ndarray:
        return self.box.bounded(self.point.u)[0]

    def hessian(self) -> np.ndarray:
        """The latest serves until the search moves."""
        value, matrix = self._latest
        if matrix is None or value - self.point.value > _UNMOVED:
            matrix = hessian(self._objective, self.point.u, self.units, self._caps)
            self._latest = self.point.value, matrix
        return matrix

    def whitening(self) -> np.ndarray:
        """The matrix that takes standard normals to about the spread of exp(−objective)."""
        return analyse(self.hessian(), self.units, self._caps).whitening(1e-4)

    def run_lbfgs(self, max_steps: int) -> None:
        """Rounds of L-BFGS, each in coordinates that the Hessian at its start makes round."""
        while self.steps < max_steps:
            before, basis, last = self.point.value, None, max_steps
            if len(self.units) <= _MOST_PRECONDITIONED:
                curvature = analyse(self.hessian(), self.units, self._caps)
                self.units, basis = curvature.units, curvature.whitening(1e-4)
                last = min(self.steps + _STEPS_IN_A_ROUND, max_steps)
            self._round(basis, last)
            has_stopped = before - self.point.value < max(NEGLIGIBLE, self.least_gain)
            if has_stopped and not self._leave_plateau():
                return

    def _round(self, basis: np.ndarray | None, last: int) -> None:
        def gradient() -> np.ndarray:
            return self.point.gradient if basis is None else self.point.gradient @ basis

        pairs: list[tuple[np.ndarray, np.ndarray]] = []
        while self.steps < last and np.linalg.norm(before := gradient()) >= self.small_gradient:
            move = _lbfgs_move(before, pairs[-_REMEMBERED_STEPS:])
            self.steps += 1
            value = self.point.value
            length = self._line_search(move if basis is None else basis @ move)
            if not length or max(value - self.point.value, 0) < self.least_gain:
                return
            if move @ (change := gradient() - before) > 0:
                pairs.append((length * move, change))

    def _line_search(self, direction: np.ndarray) -> float:
        """Move to a point that meets the weak Wolfe conditions, by doubling and bisection."""
        origin, slope = self.point, self.point.gradient @ direction
        if not slope < 0:
            return 0.0
        longest = _LONGEST_MOVE / abs(direction[self.box.is_bounded]).max(initial=1e-300)
        rounding = 1e-14 * abs(origin.value)
        low, high, length = 0.0, np.inf, min(1.0, longest)
        for _ in range(40):
            trial = self._at(origin.u + length * direction)
            if not trial.value <= origin.value + 1e-4 * length * slope + rounding:
                high = length
            else:
                low, self.point = length, trial
                if trial.gradient @ direction >= 0.9 * slope or length >= longest:
                    break
            if -slope * high < max(rounding, self.least_gain):
                break
            length = min(4 * low, longest) if high == np.inf else low + (high - low) / 3
        return low

    def _moved(self, i: int | np.integer, change: float) -> Point:
        u = self.point.u.copy()
        u[i] += change
        return self._at(u)

    def at_bounds(self) -> np.ndarray:
        return self.edges(self.box.is_bounded, NEGLIGIBLE)

    def edges(self, among: np.ndarray, negligible: float) -> np.ndarray:
        """Those that matter, yet lose nothing by moving far closer to a bound."""
        found, signs = np.zeros(len(self.units), bool), self.box.towards_edge(self.point.u)
        for i in np.flatnonzero(among):
            closer = self._moved(i, 10 * signs[i]).value - self.point.value
            has_run_off = signs[i] * (self.point.u[i] - self._start[i]) > 15
            if not np.isfinite(closer):
                found[i] = has_run_off
            elif closer < negligible:
                found[i] = self._moved(i, -40 * signs[i]).value != self.point.value
        return found

    def _on_plateaus(self) -> np.ndarray:
        """The parameters that may do better far from the bound that they are at."""
        return self.at_bounds()

    def _leave_plateau(self) -> bool:
        """Near a bound every gradient in u vanishes, so look further inside for a better value."""
        best, signs = self.point, self.box.towards_edge(self.point.u)
        for i in np.flatnonzero(self._on_plateaus()):
            for distance in range(2, 62, 2):
                trial = self._moved(i, -distance * signs[i])
                best = trial if trial.value < best.value - NEGLIGIBLE else best
                if not trial.value < self.point.value + 1:
                    break
        has_moved, self.point = best is not self.point, best
        return has_moved

    def run_optax(self, optimizer: Any, value_fn: Callable[[Any], Any], max_steps: int) -> None:
        """Any optax optimiser, on each parameter's change relative to its starting size.

        `value_fn` is the traceable objective of the values, for an optimiser with a line search.
        """
        if isinstance(optimizer, optax.MultiSteps):
            # Its own `gradient_transformation` would drop the arguments of a line search.
            optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
        optimizer = optax.with_extra_args_support(optimizer)
        units = self.units if len(self.units) <= _MOST_PRECONDITIONED else np.ones_like(self.units)

        def objective(z: Any) -> Any:
            return value_fn(self.box.bounded(units * z, jnp)[0])

        @jax.jit
        def update(params: Any, state: Any, value: Any, gradient: Any) -> Any:
            extra = {"value": value, "grad": gradient, "value_fn": objective}
            change, state = optimizer.update(gradient, state, params, **extra)
            return optax.apply_updates(params, change), state

        current, params = self.point, self.point.u / units
        state = optimizer.init(params)
        if any(map(_is_lookahead, jax.tree.leaves(state, _is_lookahead))):
            params = optax.LookaheadParams.init_synced(params)
        while self.steps < max_steps and np.isfinite(current.value):
            if np.linalg.norm(units * current.gradient) < self.small_gradient:
                return
            params, state = update(
                params, state, np.float64(current.value), units * current.gradient
            )
            z = np.asarray(getattr(params, "fast", params))
            current, self.steps = self._at(units * z), self.steps + 1
            self.point = current if current.value <= self.point.value else self.point


def _is_lookahead(node: Any) -> bool:
    return isinstance(node, optax.LookaheadState)
