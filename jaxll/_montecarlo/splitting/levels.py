"""Weighted ensembles at any number of steps. Here, steps are counted within one segment."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxll._base.tracers import PyTree
from jaxll._execution.job import Job
from jaxll._montecarlo.multilevel.bias import Sample
from jaxll._montecarlo.multilevel.levels import Levels, OutOfBudget, unflattened
from jaxll._montecarlo.multilevel.refinement import Answer, unchecked
from jaxll._montecarlo.splitting.ensemble import Tally, tallies
from jaxll._montecarlo.splitting.single_jumps import chances_of_a_jump
from jaxll._random.sobol import SCRAMBLINGS

SCORE = (
    "Give a `score` that rises along the likeliest way to the event, and that includes whatever "
    "decides it, such as a velocity. No score helps if the event comes by one huge jump"
)
# One of the 32 sets outweighs the rest if it holds this share of the estimate.
_OUTWEIGHS = 0.25
# It stops if that is still so with this many chunks.
_MOST_CHUNKS_WITH_A_POOR_SCORE = 32
_MOST_STEPS_IN_ALL = 2**30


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
