"""Weighted ensembles at any number of steps. Here, steps are counted within one segment."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxll._base.faults import Fault, explain
from jaxll._base.tracers import PyTree
from jaxll._execution.job import Job
from jaxll._execution.plan import is_on_an_accelerator
from jaxll._montecarlo.failures import faults_in
from jaxll._montecarlo.multilevel.bias import LEVELS, Sample, stderr_of
from jaxll._montecarlo.multilevel.estimator import Chosen, Estimator
from jaxll._montecarlo.multilevel.levels import Levels, OutOfBudget, unflattened
from jaxll._montecarlo.multilevel.refinement import Answer, unchecked
from jaxll._montecarlo.splitting.ensemble import Tally, tallies
from jaxll._montecarlo.splitting.event import Event
from jaxll._montecarlo.splitting.single_jumps import chances_of_a_jump
from jaxll._random.sobol import SCRAMBLINGS, Stratified

SCORE = (
    "Give a `score` that rises along the likeliest way to the event, and that includes whatever "
    "decides it, such as a velocity. No score helps if the event comes by one huge jump"
)
# One of the 32 sets outweighs the rest if it holds this share of the estimate.
_OUTWEIGHS = 0.25
# It stops if that is still so with this many chunks.
_MOST_CHUNKS_WITH_A_POOR_SCORE = 32
FEWEST_STEPS = 1 << LEVELS - 1
_FEWEST_SEGMENTS, _MOST_STEPS_IN_ALL = 32, 2**30
# Resampling less often than this `mixing` allows loses more in variance than it saves in time.
_MIXING = 1.15
# More segments must bring it down by this factor, as they do unless the score is mere noise.
_LESS_MIXING = 0.9
# A group's error falls nearly in proportion to its paths, but a chunk is the least that can be run.
_SMALL_GROUP = 256
# One chunk of small groups will about do if the tolerance is so many of its standard errors.
_MARGIN = 2.5
# Steps are shortened up to this many in all for the faults that they may cause.
_MOST_FAILING_STEPS = 2**18
_OF_LONG_STEPS = Fault.STATE | Fault.ROOT | Fault.EXPONENTIAL | Fault.RATE | Fault.RESET
# Beside a wall the order is ½, which counts if this share of the touches come there.
_BESIDE_A_WALL = 0.05


class SplitLevels(Levels):
    """Its one component is the chance of the event."""

    program = tallies
    _scale = 0.0
    _chances: np.ndarray | None = None

    @property
    def segments(self) -> int:
        return int(self.job.noise.segments)  # type: ignore[attr-defined]

    def _job_with(self, steps: int) -> Job:
        if steps * self.segments > _MOST_STEPS_IN_ALL:
            raise OutOfBudget(f"{_MOST_STEPS_IN_ALL:,} steps were reached")
        return self.job.with_steps(steps * self.segments // self.job.grid.blocks)

    @property
    def _judged_fn(self) -> Callable[..., PyTree]:
        return _nothing

    def unflatten(self, components: Any) -> PyTree:
        return as_scalar(self.job, components)

    def tally(self, steps: int, chunks: int) -> Tally:
        """With a column for each of 32 independent sets of groups."""
        return _named(self._measured(steps, chunks).means)

    def value_of(self, tally: Tally) -> np.ndarray:
        return tally.chance

    def sample(self, steps: int, chunks: int) -> Sample:
        values = self.value_of(self.tally(steps, chunks))[None]
        # Errors are relative here, so the first value serves as the spread of every level.
        self._scale = self._scale or float(np.nan_to_num(values.mean(), posinf=0))
        spread = 0 * values + self._scale**2
        return Sample(values, spread, self._measured(steps, chunks).failures)

    def is_outweighed(self, steps: int, chunks: int) -> bool:
        chances = self.tally(steps, chunks).chance
        return bool(chances.max() >= _OUTWEIGHS * chances.sum())

    def stop_if_outweighed(self, steps: int, chunks: int, remedy: str = f". {SCORE}") -> None:
        if chunks >= _MOST_CHUNKS_WITH_A_POOR_SCORE and self.is_outweighed(steps, chunks):
            is_reached = self.tally(steps, chunks).chance.any()
            cause = "one group of paths outweighs the rest" if is_reached else "no path got there"
            raise OutOfBudget(cause + remedy)

    def chances_of_a_jump(self, steps: int) -> np.ndarray:
        """That one jump from each source goes the whole way."""
        if self._chances is None and self.job.sde.jumps:
            # This path is among the farthest from the event, which hold most of the weight.
            typical = self._seen[steps].ends[min(SCRAMBLINGS, self.chunk // SCRAMBLINGS) - 1]
            self._chances = chances_of_a_jump(self._args, self.job, self._fn, typical)
        return np.zeros(0) if self._chances is None else self._chances

    def variances(self, steps: int, chunks: int) -> np.ndarray:
        """Of the chance, among the groups of each set."""
        return _named(self._measured(steps, chunks).variances).chance[None]


def _nothing(*_: Any) -> float:
    return 0.0


def _named(rows: np.ndarray) -> Tally:
    first = Tally._fields.index("jumps")
    return Tally(*rows[:first], *np.split(rows[first:], 2))


def as_scalar(job: Job, components: Any) -> PyTree:
    return unflattened(jax.ShapeDtypeStruct((), job.grid.t0.dtype), components)


def rough_answer(levels: SplitLevels, steps: int, chunks: int) -> Answer:
    answer = unchecked(levels, steps, chunks)
    return answer._replace(steps=steps * levels.segments // levels.job.grid.blocks)


def in_segments(job: Job, segments: int) -> Job:
    return replace(job, noise=Stratified(np.int32(max(segments, job.grid.blocks))))


def tuned(
    kind: type[SplitLevels],
    estimator: Estimator,
    event: Event,
    job: Job,
    chosen: Chosen,
    segments: int = 0,
) -> tuple[SplitLevels, int]:
    """Levels with as many segments as the score needs, and the steps in each to begin with.

    The trials have draws of their own, so that the choice cannot bias the estimate.
    """
    scheme, in_all = estimator.request.scheme or chosen.scheme, chosen.steps
    in_all = max(in_all, estimator.target.steps)
    segments, before, chance = max(segments, _FEWEST_SEGMENTS), np.inf, 0.0
    trial: SplitLevels | None = None

    def levels_of(job: Job, size: int) -> SplitLevels:
        chunk = None if is_on_an_accelerator(job) else size * SCRAMBLINGS
        # A segment's own touches set the floor, unless the event is so common as to need no lead.
        floored = replace(event, floor=chance * (1 / segments + chance))
        levels = estimator.levels(kind, floored, in_segments(job, segments), scheme, chunk)
        levels.keep_pace_of(trial or levels)
        return levels

    while True:
        trial = levels_of(replace(job, seed=~job.seed), _SMALL_GROUP)
        segments, steps = trial.segments, max(in_all // trial.segments // 4, 1)
        found = trial.tally(steps, 1)
        chance, mixing = float(np.nan_to_num(found.chance.mean())), found.mixing.mean()
        if (failures := trial.sample(steps, 1).failures)[0]:
            in_all, faults = 16 * steps * segments, faults_in(failures)
            if in_all > (_MOST_FAILING_STEPS if faults & _OF_LONG_STEPS else 64 * chosen.steps):
                cause = explain(faults, "min_steps", scheme).replace(
                    "`fn`", "`distance` or `score`"
                )
                raise OutOfBudget(f"paths failed: {cause}")
        elif _MIXING < mixing < _LESS_MIXING * before:
            # It goes as the root of a segment's length.
            segments, before = segments * (4 if mixing > 1.5 * _MIXING else 2), mixing
        else:
            break
    values = trial.sample(steps, 1).means
    estimator.rough = rough_answer(trial, steps, 1)
    excess = _MARGIN * stderr_of(values) / estimator.target.around(values.mean())
    levels = levels_of(job, _SMALL_GROUP * (1 if excess <= 1 else 2 if excess <= 2 else 4))
    if job.sde.walls and not event.at_end:
        levels.is_beside_a_wall = bool(found.beside_a_wall.mean() > _BESIDE_A_WALL * chance)
    return levels, max(in_all // segments, FEWEST_STEPS)
