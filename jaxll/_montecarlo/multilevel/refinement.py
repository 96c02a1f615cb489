"""Multilevel quasi-Monte Carlo with one scheme: more steps and paths, until a tolerance is met.

Giles and Waterhouse (2009), "Multilevel quasi-Monte Carlo path simulation".
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxll._base.faults import Fault
from jaxll._montecarlo.failures import count_of
from jaxll._montecarlo.multilevel import obstacles
from jaxll._montecarlo.multilevel.bias import (
    LEVELS,
    Bias,
    Sample,
    has_blown_up,
    measure_bias,
    stderr_of,
)
from jaxll._montecarlo.multilevel.cross_check import Claim, CrossCheck
from jaxll._montecarlo.multilevel.levels import MOST_STEPS, Levels, OutOfBudget
from jaxll._montecarlo.multilevel.tails import largest_value, tail_index, unseen_mean
from jaxll._montecarlo.naming import name_of
from jaxll._montecarlo.results import student_quantile
from jaxll._random.sobol import SCRAMBLINGS

_WIDTH = student_quantile(0.95, SCRAMBLINGS)
# A level has at least this share of the last one's paths, so that a rare difference is not missed.
_STEEPEST = 4
_MOST_FAILING_STEPS = 2**14
# A function that has hardly varied may be the indicator of a rare event.
_MOST_PATHS_FOR_A_RARE_EVENT, _MOST_CHUNKS_FOR_A_RARE_EVENT = 2**20, 128
# With no event in so many chunks, it stops, unless the tolerance is nearly met.
_MOST_CHUNKS_WITH_NO_EVENT, _HOPELESS = 2**12, 16
# The relative error of a normal draw, which reaches a result in proportion to its spread.
_DRAW_ERROR = 1e-6
# Differences between levels below this share of the tolerance need not be seen to fall.
_NEGLIGIBLE_SHARE = 0.02
# The unresolved gain is about the bias that can hide, in standard deviations. The lower end is a
# few of the steps sampled, and the upper end is too much to pass at any tolerance.
_ALLOWED_GAIN = (0.004, 0.03)
_AT_ANY_STEP = {
    Fault.EDGE: "paths reach the edge of the transform",
    Fault.OUTSIDE: "paths are outside the bounds or walls",
    Fault.JUMP_COUNT: "paths have too many jumps",
    Fault.OUTWARD: "the drift points out of the bounds",
}


class Target(NamedTuple):
    tol: float
    rtol: float
    steps: int
    """The least for the finest level."""

    def around(self, value: np.ndarray) -> np.ndarray:
        return np.maximum(np.maximum(self.tol, self.rtol * abs(value)), np.finfo(float).tiny)


class Allocation(NamedTuple):
    """The finest level's steps, and each level's chunks, from the coarsest."""

    steps: int
    chunks: tuple[int, ...]

    @property
    def coarsest(self) -> int:
        return self.steps >> (LEVELS - 1)

    def refined(self, fewest: int) -> "Allocation":
        return Allocation(
            2 * self.steps, (*self.chunks[1:], max(self.chunks[-1] // _STEEPEST, fewest))
        )

    def doubled(self, level: int) -> "Allocation":
        """Twice the paths on this level, and as many on the others as that calls for."""
        count = 2 * self.chunks[level]
        least = (count // _STEEPEST ** max(i - level, 0) for i in range(LEVELS))
        return Allocation(self.steps, tuple(map(max, self.chunks, least)))


class Answer(NamedTuple):
    value: np.ndarray = np.array(np.nan)
    stderr: np.ndarray = np.array(np.nan)
    bias: np.ndarray = np.array(np.inf)
    steps: int = 0
    paths: int = 0
    scheme: str | None = None

    @property
    def error(self) -> np.ndarray:
        return self.bias + _WIDTH * self.stderr

    def rank(self) -> tuple[float, bool, int]:
        """Lower is better."""
        error = float(np.nan_to_num(self.error, nan=np.inf, posinf=np.inf).max())
        return error, not np.isfinite(self.value).all(), -self.steps


class Refinement:
    """The estimate is a coarse mean over many paths, plus each level's difference over fewer.

    `answer` is the latest complete one, and `obstacle` is what it still lacks. That is empty once
    paths fail in a way that no steps will mend. `failures` counts the latest run's failed paths.
    """

    def __init__(
        self,
        make_levels: Callable[[], Levels],
        make_second: Callable[[Levels], Levels] | None,
        target: Target,
    ) -> None:
        self._make_levels, self._make_second, self._target = make_levels, make_second, target
        self.answer, self.obstacle = Answer(), obstacles.UNFINISHED
        self.failures: np.ndarray | None = None

    @cached_property
    def levels(self) -> Levels:
        return self._make_levels()

    @cached_property
    def _cross_check(self) -> CrossCheck | None:
        return None if self._make_second is None else CrossCheck(self._make_second(self.levels))

    def attempts(self) -> Iterator[int]:
        """Yield the finest steps before each further attempt. End when the tolerance is met."""
        self.levels.allow_for_jumps(self._target.steps)
        fewest = self.levels.fewest_chunks
        allocation = Allocation(self._target.steps, (fewest,) * LEVELS)
        while allocation.steps <= MOST_STEPS:
            following = self._improved(allocation)
            if isinstance(following, Claim):
                if self._is_confirmed(following):
                    return
                following = allocation.refined(fewest)
            allocation = following
            yield allocation.steps
        raise OutOfBudget(f"{MOST_STEPS:,} steps were reached")

    def _is_confirmed(self, claim: Claim) -> bool:
        check, answer = self._cross_check, self.answer
        if check is None:
            return True
        self.obstacle = obstacles.UNCONFIRMED
        for _ in check.attempts(claim):
            if check.gap is not None:
                self.obstacle = obstacles.REFUTED.format(gap=abs(check.gap).max())
                self.answer = answer._replace(bias=np.maximum(answer.bias, abs(check.gap)))
        if check.confirms:
            self.answer = answer
        return check.confirms

    def _sample(self, steps: int, chunks: int) -> Sample:
        sample = self.levels.sample(steps, chunks)
        self.failures = sample.failures
        if self.answer.steps < steps and np.isinf(self.answer.bias).all():
            self.answer = self._answer(*unchecked(self.levels, steps, chunks)[:3], steps, chunks)
        for fault, reason in _AT_ANY_STEP.items():
            if count_of(fault, sample.failures):
                self.answer, self.obstacle = self.answer._replace(value=np.array(np.nan)), ""
                raise OutOfBudget(reason)
        return sample

    def _answer(
        self, value: np.ndarray, stderr: np.ndarray, bias: np.ndarray, steps: int, chunks: int
    ) -> Answer:
        paths = chunks * self.levels.chunk
        return Answer(value, stderr, bias, steps, paths, name_of(self.levels.scheme))

    def _improved(self, allocation: Allocation) -> Allocation | Claim:
        """Carry out the allocation. Return the next one, unless its answer seems good enough."""
        refined, terms = allocation.refined(self.levels.fewest_chunks), self._terms(allocation)
        if terms is None:
            return refined
        means, sample = terms.cumsum(axis=0), self._sample(allocation.steps, allocation.chunks[-1])
        finest, spread = means[-1].mean(axis=-1), np.sqrt(sample.variances.mean(axis=-1))
        evidence = self.levels.evidence(allocation.steps)
        rounding = 4 * self.levels.eps * abs(finest) + evidence.rounding
        rounding += (_DRAW_ERROR + evidence.coarseness**2 / 4) * spread
        negligible = np.maximum(_NEGLIGIBLE_SHARE * self._target.around(finest), 4 * rounding)
        bias = measure_bias(means, self.levels.order, negligible)
        value, stderr = bias.best.mean(axis=-1), stderr_of(bias.best)
        tolerance, (tail, may_be_rare) = self._target.around(value), self._tail(allocation, value)
        unseen = self._unseen_event(allocation, value)
        widest = self._target.around(abs(value) + _WIDTH * stderr)

        unresolved = self._unresolved(allocation, sample, float((widest / spread).min()))
        fixed = rounding + self.levels.allowance
        bound = np.full_like(value, np.inf) if unresolved else bias.bound + fixed + tail + unseen
        self.answer = self._answer(value, stderr, bound, allocation.steps, allocation.chunks[0])
        if unresolved:
            self.obstacle = unresolved
            return refined
        excess = self.answer.error / tolerance
        if excess.max() <= 1 and not may_be_rare:
            return Claim(self.levels, allocation.steps, value - finest, tolerance)
        if (fixed > 0.9 * widest).any():
            self.obstacle = obstacles.ROUNDING
            raise OutOfBudget("the tolerance is below rounding error")
        # A bias far below the sampling error can wait, which keeps an early answer cheap.
        if (bias.certain > np.maximum((tolerance - fixed) / 2, stderr / 8)).any():
            self.obstacle = obstacles.BIAS
            return refined
        i = np.argmax(excess)
        if unseen[i] > tolerance[i] / 2:
            self.obstacle = obstacles.NO_EVENT
            is_hopeless = unseen[i] > _HOPELESS * tolerance[i]
            if is_hopeless and allocation.chunks[0] >= _MOST_CHUNKS_WITH_NO_EVENT:
                raise OutOfBudget(f"no event occurred in {self.answer.paths:,} paths")
            return allocation.doubled(0)
        if excess[i] <= 1 or tail[i] > self.answer.error[i] / 3:
            self.obstacle = self._of_the_tail(bool(evidence.is_level[i]))
            return allocation.doubled(0)
        self.obstacle = obstacles.SAMPLING
        return allocation.doubled(self._neediest(allocation, terms[:, i], bias, i))

    def _terms(self, allocation: Allocation) -> np.ndarray | None:
        """The coarsest level's mean, then each other's difference from the one before.

        None if a level is too coarse to serve.
        """
        if allocation.steps >= _MOST_FAILING_STEPS:
            finest = self._sample(allocation.steps, self.levels.fewest_chunks)
            if not np.isfinite(finest.means).all():
                self.answer = self.answer._replace(value=np.array(np.nan), bias=np.array(np.inf))
                self.obstacle = ""
                raise OutOfBudget(f"paths still fail with {allocation.steps} steps")
        terms = []
        for level, chunks in enumerate(allocation.chunks):
            fine = self._sample(allocation.coarsest << level, chunks)
            coarse = self._sample(allocation.coarsest << level - 1, chunks) if level else fine
            if has_blown_up(coarse, fine, self._target.around(fine.means.mean(axis=-1))):
                has_failed = coarse.failures[0] or fine.failures[0]
                self.obstacle = obstacles.FAILING if has_failed else obstacles.UNRESOLVED
                return None
            terms.append(fine.means - coarse.means if level else fine.means)
        return np.array(terms)

    def _unresolved(
        self, allocation: Allocation, sample: Sample, relative_tolerance: float
    ) -> str | None:
        """What the finest steps have not been seen to resolve."""
        evidence = self.levels.evidence(allocation.steps)
        if not evidence.resolves_time:
            return obstacles.TIME
        if not evidence.unresolved_gain <= np.clip(relative_tolerance, *_ALLOWED_GAIN):
            return obstacles.UNRESOLVED
        return obstacles.BETWEEN if count_of(Fault.LONG_STEP, sample.failures) else None

    def _tail(self, allocation: Allocation, value: np.ndarray) -> tuple[np.ndarray, bool]:
        """What larger values than those seen may add, and whether there may be a rare event."""
        chunks, tolerance = allocation.chunks[0], self._target.around(value)
        variances = self.levels.sample(allocation.coarsest, chunks).variances
        paths = chunks * self.levels.chunk
        fewer = max(chunks // 4, 1)
        earlier = self.levels.sample(allocation.coarsest, fewer).variances
        index = tail_index(variances, earlier, chunks // fewer)
        # By the rule of three, an event unseen in n paths may have probability 3/n.
        is_constant = largest_value(variances, paths) < _DRAW_ERROR * tolerance
        may_be_rare = np.where(is_constant, 3 / paths > tolerance, index >= 1).any()
        has_room = paths < _MOST_PATHS_FOR_A_RARE_EVENT and chunks < _MOST_CHUNKS_FOR_A_RARE_EVENT
        return unseen_mean(variances, paths, index), bool(may_be_rare and has_room)

    def _of_the_tail(self, is_level: bool) -> str:
        return obstacles.RARE if is_level else obstacles.TAILS

    def _unseen_event(self, allocation: Allocation, value: np.ndarray) -> np.ndarray:
        """Where the sample is constant, what three more paths with an event of unit size would add.

        The unit is that constant, or 1 if it is 0 (Hanley and Lippman-Hand, 1983, "If nothing goes
        wrong, is everything all right?").
        """
        chunks, evidence = allocation.chunks[0], self.levels.evidence(allocation.steps)
        sample, paths = self.levels.sample(allocation.coarsest, chunks), chunks * self.levels.chunk
        constant, tolerance = abs(sample.means.mean(axis=-1)), self._target.around(value)
        is_constant = largest_value(sample.variances, paths) <= _DRAW_ERROR * tolerance
        may_differ = bool(evidence.is_random) & ((constant == 0) | bool(evidence.has_events))
        unit = np.where(constant == 0, 1, constant)
        return np.where(is_constant & may_differ, 3 * unit / paths, 0)

    def _neediest(self, allocation: Allocation, terms: np.ndarray, bias: Bias, i: np.intp) -> int:
        """The level whose paths remove the most of component i's error for their cost."""
        errors, ranks, stderr = stderr_of(terms), np.arange(LEVELS), self.answer.stderr[i]
        blame = np.where(ranks > 0, errors * 2.0 ** (self.levels.order * ranks), 0)
        blame += np.finfo(float).tiny
        doubt = np.nan_to_num((bias.bound - bias.certain)[i], posinf=stderr) / _WIDTH
        gains = errors**2 + 2 * stderr * doubt * blame / blame.sum()
        return int(np.argmax(gains / (np.array(allocation.chunks) * 2.0**ranks)))


def unchecked(levels: Levels, steps: int, chunks: int) -> Answer:
    """From one level, with no bound on its bias."""
    means, paths = levels.sample(steps, chunks).means, chunks * levels.chunk
    parts = means.mean(axis=-1), stderr_of(means), np.array(np.inf)
    return Answer(*parts, steps, paths, name_of(levels.scheme))
