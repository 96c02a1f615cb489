"""Choosing steps and paths until an estimate meets its tolerance."""

from typing import NamedTuple

import numpy as np

from jaxll._model.faults import Fault
from jaxll._montecarlo.bias import LEVELS, measure_bias, stderr_of
from jaxll._montecarlo.contest import Contest
from jaxll._montecarlo.failures import count_of
from jaxll._montecarlo.levels import Levels, OutOfBudget
from jaxll._montecarlo.naming import name_of
from jaxll._montecarlo.results import student_quantile
from jaxll._random.sobol import SCRAMBLINGS

_WIDTH = student_quantile(0.95, SCRAMBLINGS)
_FEWEST_PATHS = 256
# A level has at least this share of the last one's paths, so that a rare difference is not missed.
_STEEPEST = 4
_MOST_STEPS = 2**22
_MOST_FAILING_STEPS = 2**14
# A function that has not varied may be the indicator of a rare event.
_MOST_PATHS_WITHOUT_VARIANCE = 2**20
# The relative error of a normal draw, which reaches a result in proportion to its spread.
_DRAW_ERROR = 1e-6
# Differences between levels below this share of the tolerance need not be seen to fall.
_NEGLIGIBLE_SHARE = 0.02


class Plan(NamedTuple):
    """The finest level's steps, and each level's chunks, from the coarsest."""

    steps: int
    chunks: tuple[int, ...]

    def refined(self, fewest: int) -> "Plan":
        return Plan(2 * self.steps, (*self.chunks[1:], max(self.chunks[-1] // _STEEPEST, fewest)))

    def doubled(self, level: int) -> "Plan":
        """Twice the paths on this level, and as many on the others as that calls for."""
        count = 2 * self.chunks[level]
        least = (count // _STEEPEST ** max(i - level, 0) for i in range(LEVELS))
        return Plan(self.steps, tuple(map(max, self.chunks, least)))


class Answer(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    steps: int
    paths: int
    scheme: str | None = None


class Refinement:
    """The estimate is a coarse mean over many paths, plus each level's difference over fewer.

    `answer` is the latest complete one, and `failures` counts the latest run's failed paths.
    """

    def __init__(self, contest: Contest, tol: float, rtol: float, eps: float) -> None:
        self._contest = contest
        self._tol, self._rtol, self._eps = tol, rtol, eps
        self.answer = Answer(np.array(np.nan), np.array(np.nan), np.array(np.inf), 0, 0)
        self.failures: np.ndarray | None = None

    @property
    def _levels(self) -> Levels:
        return self._contest.levels

    def _means(self, steps: int, chunks: int) -> np.ndarray:
        sample = self._levels.sample(steps, chunks)
        self.failures = sample.failures
        if count_of(Fault.EDGE, sample.failures):
            self.answer = Answer(
                np.array(np.nan),
                np.array(np.nan),
                np.array(np.inf),
                steps,
                chunks * self._levels.chunk,
            )
            raise OutOfBudget("paths reach the edge of the transform")
        if self.answer.steps < steps and np.isinf(self.answer.bias).all():
            unchecked = sample.means.mean(axis=-1), stderr_of(sample.means), np.array(np.inf)
            self.answer = Answer(
                *unchecked, steps, chunks * self._levels.chunk, name_of(self._levels.scheme)
            )
        return sample.means

    def _opening(self, steps: int) -> Plan:
        fewest = 1 << (-(-_FEWEST_PATHS // self._levels.chunk) - 1).bit_length()
        return Plan(steps, (fewest,) * LEVELS)

    def run(self) -> None:
        """Return once the tolerance is met, and raise `OutOfBudget` if it cannot be."""
        plan = self._opening(self._contest.steps)
        while plan.steps <= _MOST_STEPS:
            following = self._improved(plan)
            if following is None:
                resolved = self._opening(self._levels.resolving_steps)
                if resolved.steps <= 16 * plan.steps or not self._is_refuted(
                    resolved.steps, resolved.chunks[0]
                ):
                    return
                following = resolved
            if following.steps > plan.steps and self._contest.changes_scheme(following.steps):
                following = self._opening(self._contest.steps)
            plan = following
        raise OutOfBudget(f"the bias has not settled at {_MOST_STEPS} steps")

    def _tolerance(self, value: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self._tol, self._rtol * abs(value)), np.finfo(float).tiny)

    def _improved(self, plan: Plan) -> Plan | None:
        """Carry out the plan. Return the next one, or None if its answer is good enough."""
        levels, (steps, chunks) = self._levels, plan
        coarsest, refined = steps >> (LEVELS - 1), plan.refined(self._opening(steps).chunks[0])
        terms = np.array([self._term(coarsest, i, count) for i, count in enumerate(chunks)])
        if steps >= _MOST_FAILING_STEPS and not np.isfinite(self._means(steps, chunks[-1])).all():
            self.answer = self.answer._replace(value=np.array(np.nan), bias=np.array(np.inf))
            raise OutOfBudget(f"paths still fail with {steps} steps")
        is_unresolved = count_of(Fault.LONG_STEP, levels.sample(2 * coarsest, chunks[1]).failures)
        if is_unresolved or not np.isfinite(terms).all():
            return refined

        means, variances = terms.cumsum(axis=0), levels.sample(steps, chunks[-1]).variances
        finest, order = means[-1].mean(axis=-1), levels.scheme.weak_order
        rounding = 4 * self._eps * abs(finest) + _DRAW_ERROR * np.sqrt(variances.mean(axis=-1))
        negligible = np.maximum(_NEGLIGIBLE_SHARE * self._tolerance(finest), 4 * rounding)
        bias = measure_bias(means, order, negligible)
        value, stderr = bias.best.mean(axis=-1), stderr_of(bias.best)
        paths, name = chunks[0] * levels.chunk, name_of(levels.scheme)
        self.answer = Answer(value, stderr, bias.bound + rounding, steps, paths, name)

        tolerance = self._tolerance(value)
        excess = (self.answer.bias + _WIDTH * stderr) / tolerance
        if excess.max() <= 1:
            is_rare = self._may_be_rare(levels.sample(coarsest, chunks[0]).variances)
            return plan.doubled(0) if is_rare else None
        if (rounding > 0.9 * self._tolerance(abs(value) + _WIDTH * stderr)).any():
            raise OutOfBudget("the tolerance is below rounding error. Raise it, or use float64")
        # A bias far below the sampling error can wait, which keeps an early answer cheap.
        if (bias.certain > np.maximum((tolerance - rounding) / 2, stderr / 8)).any():
            return refined

        # Paths go where they remove the most error for their cost.
        i = np.argmax(excess)
        errors, ranks = stderr_of(terms[:, i]), np.arange(LEVELS)
        blame = np.where(ranks > 0, errors * 2.0 ** (order * ranks), 0) + np.finfo(float).tiny
        doubt = np.nan_to_num((bias.bound - bias.certain)[i], posinf=stderr[i]) / _WIDTH
        gains = errors**2 + 2 * stderr[i] * doubt * blame / blame.sum()
        return plan.doubled(int(np.argmax(gains / (np.array(chunks) * 2.0**ranks))))

    def _term(self, coarsest: int, level: int, chunks: int) -> np.ndarray:
        """The coarsest level's mean, or another's difference from the one before."""
        means = self._means(coarsest << level, chunks)
        return means - self._means(coarsest << level - 1, chunks) if level else means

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
        while 2 * chunks * resolved * levels.chunk <= levels.budget.work:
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
