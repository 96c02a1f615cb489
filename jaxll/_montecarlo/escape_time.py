"""The mean time until an event, however long."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxll._base.tracers import PyTree
from jaxll._compiler.surroundings import entry_point
from jaxll._model.sde import SDE
from jaxll._montecarlo.long_run.agreement import (
    Gaps,
    Replicates,
    at_stable_steps,
    gaps_between,
    means_of,
)
from jaxll._montecarlo.long_run.form import is_autonomous
from jaxll._montecarlo.long_run.survey import Survey, first_guess, with_start
from jaxll._montecarlo.multilevel.estimator import Estimator, Request
from jaxll._montecarlo.multilevel.levels import OutOfBudget
from jaxll._montecarlo.results import Estimate
from jaxll._montecarlo.splitting.ensemble import Tally
from jaxll._montecarlo.splitting.event import Event, check_functions, distance_at_the_start
from jaxll._montecarlo.splitting.levels import SCORE, SplitLevels, as_scalar, rough_answer
from jaxll._montecarlo.splitting.refinement import SplitRefinement
from jaxll._montecarlo.splitting.tuning import tuned
from jaxll._schemes.base import Scheme

_UNSETTLED = (
    "the rate of escape was still changing at t = {span:.3g}, so the mean may be infinite. Some "
    "paths may drift away, or be absorbed elsewhere. Use `rare_event` for the chance by some time"
)
_IN_TIME = (
    "the model or `distance` depends on time, so the rate of escape so far need not go on, and "
    "many paths were left at t = {span:.3g}. Use `rare_event` for the chance by a given time"
)
_WITHIN_ROUNDING = "the start is within rounding of the event. Use float64, or start farther in"
_COMPARING = (
    "It had not yet seen the rate of escape settle. Raise the tolerance, or `max_seconds` or "
    f"`max_work`. {SCORE}"
)
_OF_ANOTHER_WELL = (
    "Paths can stay in another well, and it had not yet seen the rate of escape settle with both. "
    "Raise `max_seconds` or `max_work`; or for this well alone, shut it in with `Reflect`"
)
# The span of the ensemble, in settling times.
_SPAN = 16
# The rate is nearer its limit in the span's second half than to its value in the quarter before.
_NEARER = 3
# That fails for a rate that falls as a power of time, which may have all of its way yet to go.
_IF_IT_FALLS = 40
# Beyond this relative tolerance, even a rate that grows in proportion to time would pass.
_LOOSEST = 0.15
# Where the rate may yet change, the time that is left may be this many times what it seems.
_IF_IT_CHANGES = 10
_FEWEST_DOUBLINGS, _MOST_DOUBLINGS = 5, 24
# It then gives up if the mean seems this many times the span, and a doubling has not cut it so.
_HOPELESS, _FALLS = 2**10, 0.8

Spans = Iterator[tuple[float, list[np.ndarray]]]
"""Each to be tried in turn, with the other starts from which the rate must be the same."""


@entry_point
def escape_time(
    distance: Callable[..., Any],
    sde: SDE,
    x0: PyTree,
    *,
    rtol: float | None = None,
    key: Array,
    score: Callable[..., Any] | None = None,
    tol: float | None = None,
    t0: ArrayLike = 0.0,
    args: PyTree = None,
    scheme: Scheme | None = None,
    max_seconds: float | None = 600.0,
    max_work: float | None = None,
    min_steps: int = 16,
    devices: Any = None,
    chunk: int | None = None,
    progress: bool = False,
) -> Estimate:
    """The mean time until `distance` reaches 0, to a tolerance, with 95% confidence.

    It follows `rare_event`'s paths until the rate of escape has settled. The mean is then the
    integral of the survival so far, plus the survival over that rate. If the model depends on time,
    it follows them until hardly any is left. The arguments are those of `rare_event`.

    It does not converge if the mean wait is infinite, or if the model depends on time and it cannot
    follow nearly all paths to the event.
    """
    request = Request(
        tol, rtol, key, args, scheme, max_seconds, max_work, min_steps, devices, chunk, progress
    )
    estimator, event = Estimator("escape_time", request, sde, x0, t0), Event(distance, score, False)
    job = estimator.job_for(1.0, event.track)
    check_functions(args, job, event)

    def solve() -> None:
        is_steady, span, segments = is_autonomous(args, job, event), 0.0, 0
        for span, strays in (_settling if is_steady else _doubling)(estimator, event):
            own = estimator.job_for(span, event.track)
            home, steps = tuned(
                _EscapeLevels, estimator, event, own, estimator.choice(own), segments
            )
            if estimator.rough.value == 0:
                if distance_at_the_start(args, own, event) > 0:
                    raise OutOfBudget(_WITHIN_ROUNDING)
                estimator.rough = estimator.rough._replace(bias=np.array(0.0))
                return
            others = [home.of(with_start(args, home.job, x)) for x in strays] if is_steady else None
            estimator.obstacle, segments = _OF_ANOTHER_WELL if strays else _COMPARING, home.segments
            gaps = at_stable_steps(partial(_gaps, estimator, home, others), steps)
            if gaps.are_narrow:
                home.allowance = gaps.bound
                return estimator.refine(home, steps, kind=SplitRefinement)
        raise OutOfBudget((_UNSETTLED if is_steady else _IN_TIME).format(span=span))

    return estimator.result(solve, partial(as_scalar, job))


def _settling(estimator: Estimator, event: Event) -> Spans:
    estimator.t0 = 0.0
    for settled in Survey(estimator, event, event.track).rounds():
        yield min(_SPAN * settled.time, settled.lifetime), settled.starts.strays


def _doubling(estimator: Estimator, event: Event) -> Spans:
    """A model that depends on time has no law to settle in."""
    span, earlier = first_guess(estimator, estimator.job_for(1.0)), np.inf
    for doublings in range(_MOST_DOUBLINGS):
        yield span, []
        seems = float(np.squeeze(estimator.rough.value))
        is_hopeless = seems > _HOPELESS * span and not seems < _FALLS * earlier
        if is_hopeless and doublings >= _FEWEST_DOUBLINGS:
            return
        span, earlier = 2 * span, seems


def _time_left(survival: np.ndarray, time: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """The survival over the rate of escape, as each set's value in that ratio's linear part.

    The ratio of one set's own means would be biased.
    """
    if not survival.any():
        return survival
    left = survival.mean() * time.mean() / chance.mean()
    return left * (survival / survival.mean() + time / time.mean() - chance / chance.mean())


def _late(own: Tally, other: Tally) -> np.ndarray:
    """At the other's rate of escape. If none of its paths is left, that is infinite."""
    if not other.late_time.any():
        return 0 * own.survival
    return _time_left(own.survival, other.late_time, other.late_chance)


class _EscapeLevels(SplitLevels):
    def value_of(self, tally: Tally) -> np.ndarray:
        return tally.time + _late(tally, tally)


def _gaps(
    estimator: Estimator, home: SplitLevels, others: list[SplitLevels] | None, steps: int
) -> Gaps:
    """From the means at the rate of an earlier time, and at the rates from other starts.

    There are no `others` if the model depends on time.
    """

    def own(chunks: int) -> np.ndarray:
        means = means_of(home, steps, chunks)
        estimator.rough = rough_answer(home, steps, chunks)
        if home.tally(steps, chunks).chance.any():
            home.stop_if_outweighed(steps, chunks)
        return means

    def at_the_early_rate(chunks: int) -> np.ndarray:
        found = home.tally(steps, chunks)
        early = _time_left(found.survival, found.early_time, found.early_chance)
        late = _late(found, found)
        fall = max(1 - early.mean() / late.mean(), 0) if late.any() else 0
        return own(chunks) + (early - late) * (1 / _NEARER + _IF_IT_FALLS * fall**2)

    def at_the_rate_of(other: SplitLevels, chunks: int) -> np.ndarray:
        means_of(other, steps, chunks)
        found = home.tally(steps, chunks)
        return (found.time + _late(found, other.tally(steps, chunks)))[None]

    def if_the_rate_changes(chunks: int) -> np.ndarray:
        found = home.tally(steps, chunks)
        return own(chunks) + _IF_IT_CHANGES * _late(found, found)

    rivals: list[Replicates] = [if_the_rate_changes]
    if others is not None:
        rivals = [at_the_early_rate, *(partial(at_the_rate_of, each) for each in others)]
    value = own(1).mean()
    tolerance = min(float(estimator.target.around(value)), _LOOSEST * value)
    return gaps_between(own, rivals, 1, estimator.target._replace(tol=tolerance, rtol=0))
