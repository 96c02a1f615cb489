"""Monte Carlo expectations, in memory that grows with neither paths nor steps."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxll._jax.surroundings import entry_point
from jaxll._model.inputs import PyTree, compiled
from jaxll._model.sde import SDE
from jaxll._model.signals import inputs_in
from jaxll._montecarlo.failures import Counts, warn_of_failures
from jaxll._montecarlo.groups import Groups
from jaxll._montecarlo.long_steps import with_long_steps
from jaxll._montecarlo.naming import method_of, names
from jaxll._montecarlo.results import Expectation
from jaxll._montecarlo.sampling import accumulate_chunks, check_fn, over_accumulators
from jaxll._montecarlo.switches import warning_of_jumps
from jaxll._paths.choosing import run_chosen
from jaxll._paths.driver import Driver
from jaxll._paths.grid import Times
from jaxll._paths.job import Job, make_job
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
    job = make_job(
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
    (sample, failures), choice = run_chosen(_expectation, args, job, fn)
    warn_of_failures(failures, job.paths, "so `value` is NaN")
    value, stderr, seeds = sample
    return Expectation(
        warning_of_jumps(value, job, args, fn),
        stderr,
        job.paths,
        failures[0],
        Groups(job.noise, job.paths).count,
        method_of(job.grid.steps, scheme),
        seeds,
        **names(scheme, choice, failures),
    )


@compiled
def _expectation(
    args: PyTree, job: Job, fn: Callable[..., PyTree]
) -> tuple[tuple[PyTree, PyTree, Array], Counts]:
    driver, groups = Driver(job, args), Groups(job.noise, job.paths)
    accumulators, failures, seen = accumulate_chunks(driver, fn, 0, driver.chunks)
    value, stderr = (over_accumulators(each, accumulators) for each in (groups.mean, groups.stderr))
    return (value, stderr, jnp.stack(driver.root)[None]), with_long_steps(failures, job, args, seen)
