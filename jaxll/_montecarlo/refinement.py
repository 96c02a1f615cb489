"""Choosing steps and paths until an estimate meets its tolerance."""

from typing import NamedTuple

import numpy as np

from jaxll._montecarlo.bias import LEVELS, measure_bias, stderr_of
from jaxll._montecarlo.levels import Levels, OutOfBudget
from jaxll._montecarlo.results import student_quantile
from jaxll._random.sobol import SCRAMBLINGS

_WIDTH = student_quantile(0.95, SCRAMBLINGS)
_FEWEST_PATHS = 256
_MOST_STEPS = 2**22
_MOST_FAILING_STEPS = 2**14
# A function that has not varied may be the indicator of a rare event.
_MOST_PATHS_WITHOUT_VARIANCE = 2**20
# The relative error of a normal draw, which reaches a result in proportion to its spread.
_DRAW_ERROR = 1e-6
# Differences between levels below this share of the tolerance need not be seen to fall.
_NEGLIGIBLE_SHARE = 0.02


class Plan(NamedTuple):
    """The finest level's steps, and how many chunks go to all the levels and to the coarsest."""

    steps: int
    fine_chunks: int
    coarse_chunks: int


class Answer(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    steps: int
    paths: int


class Refinement:
    """The estimate is a coarse mean over many paths, plus a correction from the finest levels.

    `answer` is the latest complete one, and `failures` counts the latest run's failed paths.
    """

    def __init__(self, levels: Levels, order: int, tol: float, rtol: float, eps: float) -> None:
        self._levels, self._order = levels, order
        self._tol, self._rtol, self._eps = tol, rtol, eps
        self.answer = Answer(np.array(np.nan), np.array(np.nan), np.array(np.inf), 0, 0)
        self.failures: np.ndarray | None = None

    def _means(self, steps: int, chunks: int) -> np.ndarray:
        sample = self._levels.sample(steps, chunks)
        self.failures = sample.failures
        if self.answer.steps < steps and np.isinf(self.answer.bias).all():
            unchecked = sample.means.mean(axis=-1), stderr_of(sample.means), np.array(np.inf)
            self.answer = Answer(*unchecked, steps, chunks * self._levels.chunk)
        return sample.means

    def run(self, steps: int) -> None:
        """Return once the tolerance is met, and raise `OutOfBudget` if it cannot be."""
        fewest = 1 << (-(-_FEWEST_PATHS // self._levels.chunk) - 1).bit_length()
        plan, resolved = Plan(steps, fewest, fewest), self._levels.resolving_steps
        while plan.steps <= _MOST_STEPS:
            following = self._improved(plan)
            if following is None:
                if resolved <= 16 * plan.steps or not self._is_refuted(resolved, fewest):
                    return
                following = Plan(resolved, fewest, fewest)
            plan = following
        raise OutOfBudget(f"the bias has not settled at {_MOST_STEPS} steps")

    def _tolerance(self, value: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self._tol, self._rtol * abs(value)), np.finfo(float).tiny)

    def _improved(self, plan: Plan) -> Plan | None:
        """Carry out the plan. Return the next one, or None if its answer is good enough."""
        levels, (steps, fine_chunks, coarse_chunks) = self._levels, plan
        coarsest, refined = steps >> (LEVELS - 1), Plan(2 * steps, fine_chunks, fine_chunks)
        means = np.array([self._means(coarsest << i, fine_chunks) for i in range(LEVELS)])
        if steps >= _MOST_FAILING_STEPS and not np.isfinite(means[-1]).all():
            self.answer = self.answer._replace(value=np.array(np.nan), bias=np.array(np.inf))
            raise OutOfBudget(f"paths still fail with {steps} steps")
        coarse = self._means(coarsest, coarse_chunks)
        if not (np.isfinite(means).all() and np.isfinite(coarse).all()):
            return refined

        finest, variances = means[-1].mean(axis=-1), levels.sample(steps, fine_chunks).variances
        rounding = 4 * self._eps * abs(finest) + _DRAW_ERROR * np.sqrt(variances.mean(axis=-1))
        negligible = np.maximum(_NEGLIGIBLE_SHARE * self._tolerance(finest), 4 * rounding)
        bias = measure_bias(means, self._order, negligible)
        correction = bias.best - means[0]
        value, stderr = (coarse + correction).mean(axis=-1), stderr_of(coarse + correction)
        self.answer = Answer(
            value, stderr, bias.bound + rounding, steps, coarse_chunks * levels.chunk
        )

        tolerance = self._tolerance(value)
        excess = (self.answer.bias + _WIDTH * stderr) / tolerance
        if excess.max() <= 1:
            is_rare = self._may_be_rare(levels.sample(coarsest, coarse_chunks).variances)
            return plan._replace(coarse_chunks=2 * coarse_chunks) if is_rare else None
        if (rounding > 0.9 * self._tolerance(abs(value) + _WIDTH * stderr)).any():
            raise OutOfBudget("the tolerance is below rounding error. Raise it, or use float64")
        # A bias far below the sampling error can wait, which keeps an early answer cheap.
        if (bias.certain > np.maximum((tolerance - rounding) / 2, stderr / 8)).any():
            return refined

        i = np.argmax(excess)
        fine_error = stderr_of(correction)[i] + (bias.bound - bias.certain)[i] / (2 * _WIDTH)
        # Paths go where they remove the most variance for their cost.
        fine_gain = fine_error**2 / ((2**LEVELS - 1) * fine_chunks)
        if fine_error < stderr[i] / 2 and fine_gain < stderr_of(coarse)[i] ** 2 / coarse_chunks:
            return plan._replace(coarse_chunks=2 * coarse_chunks)
        return Plan(steps, 2 * fine_chunks, max(coarse_chunks, 2 * fine_chunks))

    def _may_be_rare(self, variances: np.ndarray) -> bool:
        """By the rule of three: an event unseen in n paths may have probability 3/n."""
        is_constant, paths = (variances == 0).all(axis=-1), self.answer.paths
        unseen = 3 / paths > self._tolerance(self.answer.value)
        limit = min(_MOST_PATHS_WITHOUT_VARIANCE, 128 * self._levels.chunk)
        return bool((is_constant & unseen).any()) and paths < limit

    def _is_refuted(self, resolved: int, chunks: int) -> bool:
        """On a stiff problem an error can stand still while the step halves, until the step
        resolves the fast variable. So spend as much work again on such steps, and compare."""
        levels, answer = self._levels, self.answer
        while 2 * chunks * resolved * levels.chunk <= levels.work:
            chunks *= 2
        # A false alarm is costly, so it must recur, more clearly, on four times the paths.
        for count, margin in ((chunks, 3), (4 * chunks, 4)):
            check = levels.sample(resolved, count).means
            gap = abs(check.mean(axis=-1) - answer.value)
            allowed = answer.bias + margin * np.hypot(stderr_of(check), answer.stderr)
            is_refuted = ~(gap <= np.maximum(allowed, self._tolerance(answer.value)))
            if not is_refuted.any():
                return False
        self.answer = answer._replace(bias=np.where(is_refuted, gap, answer.bias))
        return True
