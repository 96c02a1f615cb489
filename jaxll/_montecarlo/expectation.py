"""Monte Carlo expectations, in memory that grows with neither paths nor steps."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxll._accuracy.checked import checked_run
from jaxll._base.tracers import PyTree
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.surroundings import entry_point
from jaxll._execution.job import Job, Size, make_job
from jaxll._execution.plan import Plan, Planner
from jaxll._execution.run import PathSample, Run
from jaxll._model.sde import SDE
from jaxll._montecarlo.failures import Counts, warn_of_failures, with_doubts
from jaxll._montecarlo.naming import method_of, names
from jaxll._montecarlo.results import Expectation
from jaxll._montecarlo.sampling.groups import Groups
from jaxll._montecarlo.sampling.second_run import after_a_second_run
from jaxll._montecarlo.sampling.totals import accumulate_chunks, check_fn, over_accumulators
from jaxll._montecarlo.sensitivity.switches import warning_of_jumps
from jaxll._paths.driver import Method
from jaxll._paths.grid.grid import Times
from jaxll._random.noise import Gaussian, Noise
from jaxll._schemes.base import Scheme


@entry_point
def expectation(
    fn: Callable[..., PyTree],
    sde: SDE,
    x0: PyTree,
    *,
    t1: ArrayLike | None = None,
    steps: int | float | None = None,
    paths: int | float,
    key: Array,
    t0: ArrayLike = 0.0,
    ts: Any = None,
    args: PyTree = None,
    scheme: Scheme | None = None,
    noise: Noise = Gaussian(),
    save_at: Any = None,
    track: PyTree = None,
    devices: Any = None,
    chunk: int | None = None,
    progress: bool = False,
) -> Expectation:
    """Estimate E fn(x, args) at the last time, as one XLA program.

    The other arguments are those of `simulate`, and one key gives both the same paths.

    Args:
        fn: `fn(x, args)`, which gives any PyTree of arrays. With `track` it is called as
            `fn(x, tracked, args)`.
        save_at: Sorted times at which to estimate. They become the first axis of the results.

    **Long steps.** Beside the indicator of `simulate`, a second run at twice the steps is made
    outside a trace. It warns if the mean moves by more than chance allows, and by over 5% of the
    spread of `fn` and 0.1% of its size. That run takes one path in 32 and at most 32,768, or a
    whole chunk if it is brief, and is left out if it would have under 256 paths. Its key is its
    own, so it is not repeated for the same problem. Neither check bounds the bias.

    **Compilation.** A new key, `x0`, `t1` or number in `args` compiles nothing, unless another
    scheme is then chosen. On a CPU the same holds for `paths`, once they fill a chunk, unless
    padding the last chunk would take longer than compiling. It also holds for `steps`, unless the
    model has an `Input`. They compile once more when they pass 1,024 in float32, since longer runs
    carry their rounding errors, and once when the default's pilot grows long enough to be worth
    optimising. In `simulate`, on an accelerator, and under your own `jit`, `vmap` or `grad`, new
    `steps` or `paths` always compile. Under a trace the default compiles every scheme that it might
    choose, so give `scheme` there if you can.

    **Gradients** by `jax.grad` are taken along each path. They miss what a jump in a function
    contributes, and a second derivative misses a kink; a warning says so, with or without `jit`.
    Reverse mode holds one batch of paths at a time, and about 2√steps of its states.
    """
    check_fn(fn, track)
    job, size = make_job(
        sde,
        x0,
        Times(t0, t1, steps, ts, save_at),
        paths=paths,
        key=key,
        args=args,
        scheme=scheme,
        noise=noise,
        track=track,
        chunk=chunk,
        devices=devices,
        progress=progress,
    )
    planner = planner_for(fn, args, job, size)
    (value, stderr, _, counts, seeds), doubts, choice, method = checked_run(planner, scheme)
    counts = with_doubts(counts, doubts, size.paths)
    warn_of_failures(counts, size.paths, "so `value` is NaN", scheme=method and method.scheme)
    value = warning_of_jumps(value, job, args, fn)
    result = expectation_of(value, stderr, seeds, job, size.paths, scheme, choice, counts)
    return after_a_second_run(planner, method, result)


def planner_for(fn: Callable[..., PyTree], args: PyTree, job: Job, size: Size) -> Planner:
    return Planner(_expectation, args, job, size, (fn,), traces_sizes=True)


def expectation_of(
    value: PyTree,
    stderr: PyTree,
    seeds: Array,
    job: Job,
    paths: int,
    scheme: Scheme | None,
    choice: Any,
    counts: Counts,
) -> Expectation:
    failed = jnp.asarray(counts[0])
    groups, method = Groups(job.noise).count(paths), method_of(job.grid.steps, scheme)
    return Expectation(
        value, stderr, paths, failed, groups, method, seeds, **names(scheme, choice, counts)
    )


@compiled
def _expectation(
    args: PyTree, job: Job, method: Method, plan: Plan, fn: Callable[..., PyTree]
) -> tuple[tuple[Any, ...], PathSample]:
    """The means, their standard errors, the spreads of `fn`, the counts of faults and the seed."""
    groups = Groups(job.noise)
    accumulators, counts, sample = accumulate_chunks(Run(args, job, method, plan), fn)
    parts = (
        over_accumulators(each, accumulators)
        for each in (groups.mean, groups.stderr, groups.spread)
    )
    return (*parts, counts, job.seed[None]), sample
