"""Sample paths."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxll._accuracy.checked import checked_run
from jaxll._base.faults import FAILING, Fault, nan_if
from jaxll._base.memory import check_fits
from jaxll._base.tracers import PyTree, is_traced
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.refusals import refusing_derivatives
from jaxll._compiler.surroundings import entry_point
from jaxll._execution.devices import on_each_device, spread_evenly
from jaxll._execution.job import Job, make_job
from jaxll._execution.plan import Plan, Planner
from jaxll._execution.run import PathSample, Reached, Run
from jaxll._model.sde import SDE
from jaxll._montecarlo.failures import Counts, count_failures, warn_of_failures, with_doubts
from jaxll._montecarlo.naming import NamesScheme, names
from jaxll._montecarlo.sensitivity.switches import warning_of_jumps
from jaxll._paths.driver import Method
from jaxll._paths.grid.grid import Times
from jaxll._random.noise import Gaussian, Noise
from jaxll._schemes.base import Scheme

_NO_DERIVATIVE = (
    "`simulate` cannot be differentiated in a jump rate, or in the times of a model with jumps: a "
    "path does not show how the number of jumps changes. Use `expectation`, which adds that term, "
    "or put `jax.lax.stop_gradient` around the rate."
)


class Paths(NamesScheme):
    """What `simulate` returns.

    Attributes:
        ts: The saved times, shape (n,).
        xs: The states, shape (paths, n, *state).
        ok: False for each path that failed. Its states are not finite from then on.
        tracked: The values of `track` at the saved times, each of shape (paths, n, ...).
        scheme: The name of the scheme. If jaxll chose it, `substeps` of its steps make one of
            the grid's. `doubtful` counts the paths whose steps proved far too long.
    """

    ts: Float[Array, " n"]
    xs: PyTree
    ok: Bool[Array, " paths"]
    tracked: PyTree = None

    def __repr__(self) -> str:
        if not isinstance(self.ok, jax.Array) or is_traced(self) or self.ok.ndim != 1:
            return eqx.tree_pformat(self)
        # A sum over other processes' paths would wait for those to print too.
        shards = {str(each.index): np.asarray(each.data) for each in self.ok.addressable_shards}
        seen, ts = np.concatenate(list(shards.values())), np.asarray(self.ts)
        here = "" if len(seen) == len(self.ok) else f" of the {len(seen):,} here"
        return (
            f"Paths({len(self.ok):,} paths, {np.count_nonzero(~seen):,}{here} failed, at "
            f"{len(ts):,} times from {ts[0]:g} to {ts[-1]:g}; xs: {eqx.tree_pformat(self.xs)}"
            f"{self._chosen()})"
        )


@entry_point
def simulate(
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
) -> Paths:
    """Sample paths of an SDE.

    A path depends only on the key and its own number, so a larger run extends a smaller one.

    Args:
        sde: The model.
        x0: The initial state, or a function `x0(key)` that draws one. It sets the dtype.
        t1: The end of an even grid.
        steps: The number of steps from `t0` to `t1`.
        paths: The number of paths.
        key: A JAX random key.
        t0: The start of an even grid.
        ts: The times of an uneven grid, in place of `t0`, `t1` and `steps`.
        args: Parameters, passed to the model's functions.
        scheme: How a step is taken. `None` takes the cheapest scheme and substeps that resolve
            the model, by a small pilot run that depends on neither the key nor `paths`.
        noise: What drives a step.
        save_at: Sorted times to keep; by default every grid time, the first included.
            A time inside a step splits that step.
        track: An `Integral`, `Barrier`, `Maximum` or `Running` value, or a PyTree of them.
        devices: Devices to share the paths among, such as `jax.devices()`, or how many.
        chunk: The most paths that a device steps at once. It changes speed and memory, and the
            result only by rounding. By default it suits the platform and the size of the state.
        progress: Show a tqdm bar. This compiles a host callback in.

    **Keys.** Both `jax.random.key` and `PRNGKey` work. A key fixes the numbers within a release;
    across releases only their law is the same.

    **Failed paths** do not affect the others. Outside a trace a `RuntimeWarning` names the cause,
    and under `jax.debug_nans` it is a `FloatingPointError`. Under `jit` there is no warning, and
    bad times, which cannot be refused there, fail every path.

    **Long steps.** A local indicator, at a few hundred states, warns if the steps are far too long
    for the drift, the noise, a jump rate, or their dependence on time. Long steps that are right
    pass.

    **Chunks.** On a CPU a chunk has about 16,400 paths for a small state, or half that if each path
    has its own matrices, and it shrinks as the state grows. On an accelerator it has 2²⁰. If the
    program then needs over half the device's memory, or a thirty-second under your own trace, it is
    compiled again for fewer. The paths that are kept do not count against that.

    **Devices** may also be a mesh. Make `paths` a multiple of their number, or each will hold every
    path. To split a CPU into n devices, call `jax.config.update("jax_num_cpu_devices", n)` before
    any other use of JAX. A call also works under `jax.set_mesh`, under `vmap` over sharded
    parameters, and inside your own `shard_map`. There, pass what differs between devices as an
    argument, such as `args` or `key`; if the drift closes over it, give the `shard_map`
    `check_vma=False`. On a GPU, matrix products are at full precision, and not in TF32.
    """
    job, size = make_job(
        sde,
        x0,
        Times(t0, t1, steps, ts, save_at, saves_every_time=True),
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
    (parts, failures), doubts, choice, method = checked_run(
        Planner(_simulate, args, job, size), scheme
    )
    failures = with_doubts(failures, doubts, size.paths)
    warn_of_failures(
        failures, size.paths, "and are marked False in `ok`", scheme=method and method.scheme
    )
    ts, xs, ok, tracked = parts
    xs, tracked = warning_of_jumps((xs, tracked), job, args)
    return Paths(ts, xs, ok, tracked, **names(scheme, choice, failures))


@compiled
def _simulate(
    args: PyTree, job: Job, method: Method, plan: Plan
) -> tuple[tuple[tuple[Array, PyTree, Array, PyTree], Counts], PathSample]:
    run = Run(args, job, method, plan)
    paths = int((plan.count - 1) * plan.size + plan.in_last)
    _check_output_fits(run, paths)
    each = -(-plan.count // job.device_count)

    def record(at: Reached) -> Any:
        # An overflow is left as it is; any other fault may leave a plausible wrong number.
        is_wrong = at.faults & FAILING & ~(Fault.STATE | Fault.ROOT).value != 0
        return (jax.tree.map(partial(jax.vmap(nan_if), is_wrong), at.states), at.tracked), at.faults

    def run_chunk(number: Array) -> Any:
        chunk = run.chunk(jnp.minimum(number, plan.count - 1))
        saved, faults, seen = run.records(chunk, record)
        run.report_progress(jnp.where(number < plan.count, chunk.real, 0))
        return (jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), saved), faults), seen

    def run_device(device: Array) -> Any:
        return lax.map(run_chunk, device * each + jnp.arange(each, dtype=jnp.int32))

    by_path, seen = on_each_device(job.mesh, run_device, gather=False)
    (xs, tracked), faults = spread_evenly(
        job.mesh, jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 3)[:paths], by_path)
    )
    if run.arrivals is not None:
        clock = (run.arrivals.surveyed_rates, job.grid.stops().offset)
        xs, tracked = refusing_derivatives((xs, tracked), clock, _NO_DERIVATIVE)
    parts = job.grid.saved_times(), xs, faults & FAILING == 0, tracked
    return (parts, count_failures(faults)), jax.tree.map(lambda leaf: leaf[0, 0], seen)


def _check_output_fits(run: Run, paths: int) -> None:
    job, system = run.job, run.system
    times = int(job.grid.steps) + 1 if job.grid.save_at is None else len(job.grid.save_at)
    # Dropping the padding of the last chunk takes a second copy.
    needed = 2 * paths * (times * system.d * system.dtype.itemsize + 4)
    memories = job.device_count if job.device.platform != "cpu" else job.process_count
    remedy = "Use `expectation`, which keeps no paths, or keep fewer times with `save_at`."
    if paths % job.device_count:
        # JAX cannot share an array unevenly, so every device holds all of it.
        needed *= job.device_count
        remedy += (
            f" Make `paths` a multiple of the {job.device_count} devices, so that they share them."
        )
    check_fits(
        f"`simulate` with `paths` = {paths:,} at {times:,} times",
        needed / memories,
        remedy,
        job.device,
    )
