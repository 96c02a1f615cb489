"""How often to resample, and how large a group should be, from a few trials.

The segments double until a typical path's share changes by about a factor of e within one.
"""

from dataclasses import replace

import numpy as np

from jaxll._base.faults import Fault, explain
from jaxll._execution.job import Job
from jaxll._execution.plan import is_on_an_accelerator
from jaxll._montecarlo.failures import faults_in
from jaxll._montecarlo.multilevel.bias import LEVELS, stderr_of
from jaxll._montecarlo.multilevel.estimator import Chosen, Estimator
from jaxll._montecarlo.multilevel.levels import OutOfBudget
from jaxll._montecarlo.splitting.event import Event
from jaxll._montecarlo.splitting.levels import SplitLevels, rough_answer
from jaxll._random.sobol import SCRAMBLINGS, Stratified

_FEWEST_STEPS = 1 << LEVELS - 1
_FEWEST_SEGMENTS = 32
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


def _in_segments(job: Job, segments: int) -> Job:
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
        levels = estimator.levels(kind, floored, _in_segments(job, segments), scheme, chunk)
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
    return levels, max(in_all // segments, _FEWEST_STEPS)
