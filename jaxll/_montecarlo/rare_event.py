"""The chance of an event, however small."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxll._base.tracers import PyTree
from jaxll._compiler.surroundings import entry_point
from jaxll._model.sde import SDE
from jaxll._montecarlo.multilevel.estimator import Estimator, Request
from jaxll._montecarlo.multilevel.levels import Levels
from jaxll._montecarlo.results import Estimate
from jaxll._montecarlo.splitting.event import Event, check_functions
from jaxll._montecarlo.splitting.levels import SplitLevels, as_scalar
from jaxll._montecarlo.splitting.refinement import SplitRefinement
from jaxll._montecarlo.splitting.tuning import tuned
from jaxll._schemes.base import Scheme

# From this chance on, `estimate`'s coupled Sobol paths are the faster.
_COMMON = 0.005


@entry_point
def rare_event(
    distance: Callable[..., Any],
    sde: SDE,
    x0: PyTree,
    *,
    t1: ArrayLike,
    rtol: float | None = None,
    key: Array,
    at_end: bool = False,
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
    """The chance that `distance` reaches 0 by `t1`, to a tolerance, with 95% confidence.

    Paths that come nearer the event are split, and the others thinned, with weights that keep the
    estimate unbiased. Its error comes from independent groups, and includes the bias of the steps.
    It sees touches between the steps. The other arguments are those of `estimate`.

    Args:
        distance: `distance(t, x, args)`, positive until the event, with an entry for each wall.
        at_end: Ask instead whether a distance is below 0 at `t1`.
        score: `score(t, x, args)`, one number that is higher nearer the event. It leads paths
            there beside the distances themselves.

    Each entry of the distance leads paths of its own, so give separate walls as separate entries.
    If one group of paths outweighs the rest, it does not converge, and needs a `score`. Splitting
    makes no jump likelier: if one rare or huge jump may bring the event, use `estimate` with a
    `Barrier`.
    """
    request = Request(
        tol, rtol, key, args, scheme, max_seconds, max_work, min_steps, devices, chunk, progress
    )
    if not isinstance(at_end, bool | np.bool_):
        raise TypeError(f"`at_end` must be True or False, got {at_end!r}.")
    estimator = Estimator("rare_event", request, sde, x0, t0, t1)
    event = Event(distance, score, bool(at_end))
    job = estimator.job(t1, event.track)
    check_functions(args, job, event)

    def solve() -> None:
        chosen = estimator.choice(job)
        fn = event.on_a_path(job.grid.t1)
        plain = estimator.levels(Levels, fn, job, scheme or chosen.scheme)
        steps = max(chosen.steps // job.grid.blocks, estimator.target.steps)
        is_exact = scheme is None and event.at_end and estimator.candidates(job).is_unbiased
        plain.allow_for_jumps(steps)
        if plain.sample(steps, plain.fewest_chunks).means.mean() >= _COMMON:
            estimator.refine(plain, steps, is_exact)
        else:
            levels, steps = tuned(SplitLevels, estimator, event, job, chosen)
            estimator.refine(levels, steps, is_exact, SplitRefinement)

    return estimator.result(solve, partial(as_scalar, job))
