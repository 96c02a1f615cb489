"""A mean in the long run."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxll._base.tracers import PyTree
from jaxll._compiler.surroundings import entry_point
from jaxll._model.sde import SDE
from jaxll._montecarlo.long_run.agreement import (
    Gaps,
    PathsFailed,
    at_stable_steps,
    gaps_between,
    means_of,
)
from jaxll._montecarlo.long_run.average import AverageLevels, FlatValues, LateAverage, shapes_of
from jaxll._montecarlo.long_run.form import is_autonomous
from jaxll._montecarlo.long_run.survey import UNRESOLVED, Settled, Survey, with_start
from jaxll._montecarlo.multilevel.estimator import Estimator, Request
from jaxll._montecarlo.multilevel.levels import MOST_STEPS, OutOfBudget, unflattened
from jaxll._montecarlo.multilevel.refinement import Answer, unchecked
from jaxll._montecarlo.results import Estimate
from jaxll._montecarlo.sampling.totals import check_fn
from jaxll._schemes.base import Scheme

_IN_TIME = (
    "the model depends on time, so it has no stationary law. Use `estimate` with a `t1`; for a "
    "periodic forcing, track an `Integral` over whole periods"
)
_REMEMBERS = "the mean still depended on the start, however long the burn-in"
_COMPARING = (
    "It had not yet seen chains from different starts agree. Raise the tolerance, or "
    "`max_seconds` or `max_work`"
)
# The burn-in is between so many settling times, and is this share of a chain.
_BURN_IN, _SHARE = (2, 8), 0.25
_MOST_FAILING_STEPS = 2**18


@entry_point
def stationary(
    fn: Callable[..., PyTree],
    sde: SDE,
    x0: PyTree,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    key: Array,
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
    """The mean of `fn(x, args)` in the long run, to a tolerance, with 95% confidence.

    It finds its own burn-in, and averages over time along many independent chains. The error
    includes the bias of the steps, and any difference between chains from dispersed starts. It
    does not converge if the model depends on time, drifts off, or has wells that the chains do not
    mix between and that differ in `fn`. `fn` may give a histogram. The arguments are `estimate`'s.

    An angle of period 1, 2π or 360, and a total that nothing reads, need not settle. If the chains
    do not mix, or the pull far out is so weak that one does not return, shut them in with
    `Reflect`. If the other place cannot be reached, give `lower` or `upper`.
    """
    request = Request(
        tol, rtol, key, args, scheme, max_seconds, max_work, min_steps, devices, chunk, progress
    )
    estimator = Estimator("stationary", request, sde, x0, t0)
    check_fn(fn, None)
    job, watched = estimator.job_for(1.0), FlatValues(fn)
    shapes = shapes_of(args, job, fn)

    def solve() -> None:
        if not is_autonomous(args, job, watched):
            raise OutOfBudget(_IN_TIME)
        estimator.t0 = 0.0
        for settled in Survey(estimator, watched).rounds():
            estimator.rough = Answer(settled.values.mean(axis=0))
            if _is_solved(estimator, fn, settled):
                return
        raise OutOfBudget(_REMEMBERS)

    return estimator.result(solve, partial(unflattened, shapes))


def _is_solved(estimator: Estimator, fn: Callable[..., PyTree], settled: Settled) -> bool:
    """It is not, if chains from other starts give another mean."""
    target, values, (centre, outlier, strays) = estimator.target, settled.values, settled.starts
    # Each settling time leaves about e⁻² of a start's effect.
    ratio = (8 * values.std(axis=0) / target.around(values.mean(axis=0))).max()
    burn_in = settled.time * float(np.clip(np.log(ratio) / 2, *_BURN_IN))
    job = estimator.job_for(burn_in / _SHARE, LateAverage(fn, burn_in, burn_in / _SHARE))
    job = with_start(estimator.args, job, centre)
    chosen, given = estimator.choice(job, MOST_STEPS), estimator.request.scheme
    if not chosen.is_resolved and given is None:
        raise OutOfBudget(UNRESOLVED.format(span=burn_in / _SHARE))
    home = estimator.levels(AverageLevels, fn, job, given or chosen.scheme)
    steps = min(chosen.steps, MOST_STEPS)
    home.allow_for_jumps(steps)
    # Those steps are the default's, and a scheme that was named may need more.
    while given and steps < _MOST_FAILING_STEPS and home.sample(steps, 1).failures[0]:
        steps *= 2
    starts = [with_start(estimator.args, job, x) for x in (outlier, *strays)]
    others = [home.of(each) for each in starts]

    def compare(coarse: int) -> Gaps:
        def own(chunks: int) -> np.ndarray:
            means = means_of(home, coarse, chunks)
            estimator.rough = unchecked(home, coarse, chunks)
            return means

        rivals = [partial(means_of, each, coarse) for each in others]
        return gaps_between(own, rivals, home.fewest_chunks, target)

    estimator.obstacle = _COMPARING
    try:
        gaps = at_stable_steps(compare, steps, may_be_biased=True)
    except PathsFailed:
        # Chains from a stray that cannot be followed have not been seen to agree.
        if strays:
            return False
        raise
    if not gaps.are_narrow:
        return False
    home.allowance = gaps.bound
    # Without jumps, an exact step samples the very law at any length.
    is_exact = given is None and estimator.candidates(job).is_unbiased and not job.sde.jumps
    estimator.refine(home, steps, is_exact)
    return True
