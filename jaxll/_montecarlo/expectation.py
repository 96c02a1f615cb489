"""Monte Carlo expectations, in memory that grows with neither paths nor steps."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, ArrayLike

from jaxll._accuracy.choice import run_chosen
from jaxll._accuracy.long_steps import doubts_about
from jaxll._jax.surroundings import entry_point
from jaxll._model.inputs import PyTree, compiled
from jaxll._model.sde import SDE
from jaxll._model.signals import inputs_in
from jaxll._montecarlo.failures import Counts, warn_of_failures, with_doubts
from jaxll._montecarlo.groups import Groups
from jaxll._montecarlo.naming import method_of, names
from jaxll._montecarlo.results import Expectation
from jaxll._montecarlo.sampling import accumulate_chunks, check_fn, over_accumulators
from jaxll._montecarlo.switches import warning_of_jumps
from jaxll._paths.driver import Driver
from jaxll._paths.grid import Times
from jaxll._paths.job import Job, Method, make_job
from jaxll._paths.plan import Plan, Planner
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
    """
    check_fn(fn, track)
    job, size = make_job(
        sde,
        x0,
        Times(t0, t1, steps, ts, save_at, inputs=inputs_in(args)),
        paths=paths,
        key=key,
        scheme=scheme,
        noise=noise,
        track=track,
        chunk=chunk,
        devices=devices,
        progress=progress,
    )
    planner = Planner(_expectation, args, job, size, (fn,), traces_sizes=True)
    (value, stderr, seeds, failed, counts), choice = run_chosen(planner, scheme)
    warn_of_failures(counts, size.paths, "so `value` is NaN")
    return Expectation(
        warning_of_jumps(value, job, args, fn),
        stderr,
        size.paths,
        failed,
        Groups(job.noise).count(size.paths),
        method_of(job.grid.steps, scheme),
        seeds,
        **names(scheme, choice, counts),
    )


@compiled
def _expectation(
    args: PyTree, job: Job, method: Method, plan: Plan, fn: Callable[..., PyTree]
) -> tuple[PyTree, PyTree, Array, Array, Counts]:
    driver, groups = Driver(args, job, method, plan), Groups(job.noise)
    accumulators, counts, sample = accumulate_chunks(driver, fn)
    value, stderr = (over_accumulators(each, accumulators) for each in (groups.mean, groups.stderr))
    counts = with_doubts(counts, doubts_about(args, job, method, plan, sample), plan)
    return value, stderr, job.seed[None], counts[0], counts
