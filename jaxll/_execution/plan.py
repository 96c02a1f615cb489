"""How a job is cut into chunks, and which form of its program suits the device."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import lax

from jaxll._base.faults import MOST_JUMPS
from jaxll._base.memory import capacity
from jaxll._base.tracers import PyTree, is_traced
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import is_outside_any_trace
from jaxll._compiler.plain import is_on
from jaxll._execution import chunks
from jaxll._execution.job import Job, Size, example_state
from jaxll._linalg.factor import LARGEST_UNPIVOTED
from jaxll._model.lamperti import bind
from jaxll._model.sde import SDE
from jaxll._paths.driver import Method
from jaxll._schemes.base import Scheme
from jaxll._schemes.profiles import Profile, profile_of

# Beyond this, the rounding of many small float32 increments would add up to a bias.
_MOST_UNCOMPENSATED_STEPS = 1024
# Enough to keep every thread of a large GPU busy.
_ACCELERATOR_PATHS, _ACCELERATOR_PATHS_FOR_ESTIMATE = 2**20, 2**16
# Under the user's own trace, reverse mode may keep many states of each path.
_SHARE_OF_MEMORY, _SHARE_UNDER_A_TRACE = 1 / 2, 1 / 32
# Heun's method updates about this many numbers in the time that a program takes to compile.
_WORK_IN_A_COMPILATION = 2**29
# A program whose steps are an input checks them as one of this many steps could afford to.
_NOMINAL_STEPS = 64
# Examining a step costs as much as taking about ten.
_PATH_STEPS_FOR_ONE_EXAMINED, _MOST_EXAMINED_NUMBERS = 256, 2**17
# A second run takes this share of the paths. More than the most would show nothing that matters.
_SECOND_SHARE, _FEWEST_SECOND_PATHS, _MOST_SECOND_PATHS = 1 / 32, 2**8, 2**15
# It takes a whole chunk, and so compiles nothing, if that updates no more numbers than this.
_WORK_IN_A_MOMENT = 2**27


class SampleSize(NamedTuple):
    """The snapshots to take, if there are any `windows`; and the paths whose ends to keep."""

    windows: int
    paths: int
    ends: int


def _sample_of(count: int, d: int, most_windows: int = 16, ends: int = 1) -> SampleSize:
    count = min(count, _MOST_EXAMINED_NUMBERS // d)
    windows = min(most_windows, max(count, 2))
    return SampleSize(windows, max(count // windows, 1), ends)


class Form(NamedTuple):
    """Of a scheme's steps on a model."""

    profile: Profile
    d: int
    is_exact: bool
    """Whether nothing that the indicator looks for can make them too long."""

    def affordable_sample(self, method: Method, path_steps: int) -> SampleSize:
        """One that adds little to a run of this size. The pilot has examined a step with limits."""
        if self.is_exact or method.limits is not None:
            return SampleSize(0, 0, 1)
        fewest = 256 if self.d <= LARGEST_UNPIVOTED else 1 if self.profile.has_own_matrices else 64
        return _sample_of(min(max(path_steps // _PATH_STEPS_FOR_ONE_EXAMINED, fewest), 256), self.d)


class Plan(eqx.Module):
    """`count` chunks of `size` paths, from number `first`. The last has `in_last` real paths.

    Each of those three is a Python integer, or an array so that one program serves every value.
    """

    size: int = eqx.field(static=True)
    count: Any
    in_last: Any
    sample: SampleSize = eqx.field(static=True)
    compensates: bool = eqx.field(static=True)
    """Whether the states are summed by Kahan's method."""
    fuses_steps: bool = eqx.field(static=True)
    first: Any = 0
    most_jumps: Any = MOST_JUMPS
    """A path with more fails."""
    is_reported: Any = True
    """Whether its paths count towards the progress bar."""


class Inputs(NamedTuple):
    """What follows `args` among the inputs of a program."""

    job: Job
    method: Method
    plan: Plan


def is_on_an_accelerator(job: Job) -> bool:
    return job.device.platform != "cpu"


class Planner(NamedTuple):
    """For `program(args, job, method, plan, *rest)`."""

    program: compiled
    args: PyTree
    job: Job
    size: Size
    rest: tuple[Any, ...] = ()
    traces_sizes: bool = False
    """Whether the program can take its steps and chunks as inputs, and so serve any number."""
    tangents: int = 0
    """How many derivatives each path carries."""
    fewest_chunks: int = 1

    def run(self, method: Method, finish: Callable[[Inputs, Any], Any]) -> Any:
        """`finish(inputs, outputs)`. Under a trace, the program may yet go to another platform."""

        def on(accelerator: bool) -> Any:
            inputs = self.inputs(method, accelerator)
            return finish(inputs, self.program(self.args, *inputs, *self.rest))

        if is_on_an_accelerator(self.job) or is_outside_any_trace() or not _has_plugins():
            return on(is_on_an_accelerator(self.job))
        return lax.platform_dependent(cpu=partial(on, False), default=partial(on, True))

    def start_compiling(self, method: Method) -> None:
        if is_outside_any_trace() and not is_on_an_accelerator(self.job):
            self.program.start_compiling(self.args, *self.inputs(method, False), *self.rest)

    def form(self, scheme: Scheme) -> Form:
        return _form.static_result(self.args, self.job.sde, self.job.x0, scheme)

    def inputs(self, method: Method, accelerator: bool) -> Inputs:
        (paths, chunk), job, form = self.size, self.job, self.form(method.scheme)
        if accelerator:
            with_chunk = partial(self._fixed_sizes, method, form, is_on("fused steps"))
            return with_chunk(chunk or self._fitting(with_chunk, min(paths, _ACCELERATOR_PATHS)))
        largest = chunk or chunks.largest_on_a_cpu(form.profile, self.tangents)
        if self.fewest_chunks > 1:
            largest = min(largest, -(-paths // self.fewest_chunks))
        fixed = self._fixed_sizes(method, form, False, largest)
        if not (self.traces_sizes and is_outside_any_trace()):
            return fixed

        # A chunk of the usual size serves any number of paths, unless its padding costs too much.
        size, work = self._padded(largest), self._work(method)
        padding = -paths % (size * job.device_count)
        is_wasteful = padding > paths / 8 and padding * work > _WORK_IN_A_COMPILATION
        has_enough = paths >= (chunk or min(largest, chunks.CPU_PATHS)) * job.device_count
        size = size if has_enough and not is_wasteful else fixed.plan.size
        count, rest = divmod(paths - 1, size)
        plan = replace(
            fixed.plan,
            size=size,
            count=np.int32(count + 1) if has_enough else count + 1,
            in_last=np.int32(rest + 1),
            sample=form.affordable_sample(method, size * _NOMINAL_STEPS),
        )
        job = job.with_steps(job.grid.steps) if job.grid.ts is None else job
        return Inputs(job, replace(method, substeps=np.int32(method.substeps)), plan)

    def _work(self, method: Method) -> float:
        """For one path."""
        form = self.form(method.scheme)
        return self.job.grid.steps * int(method.substeps) * form.profile.cost * form.d

    def inputs_at_twice_the_steps(self, method: Method) -> Inputs | None:
        """For a few paths, by the program of a first run on a CPU unless its chunk is too dear.

        None if too few paths could be afforded to show anything.
        """
        job, method, plan = self.inputs(method, False)
        paths = min(int(self.size.paths * _SECOND_SHARE), _MOST_SECOND_PATHS)
        method = replace(method, substeps=np.int32(2 * method.substeps))
        is_dear = plan.size * self._work(method) > _WORK_IN_A_MOMENT
        if (paths if is_dear else self.size.paths) < _FEWEST_SECOND_PATHS:
            return None
        if is_dear and plan.size > 1.25 * paths:
            return self._replace(size=Size(paths, self.size.chunk)).inputs(method, False)
        if plan.count > 1:
            count = type(plan.count)(max(paths // plan.size, 1))
            plan = replace(plan, count=count, in_last=np.int32(plan.size))
        return Inputs(job, method, plan)

    def inputs_for_estimate(self, method: Method, accelerator: bool) -> Inputs:
        """With whole chunks of a power of two of paths, whose range is an input."""
        job, chunk = self.job, self.size.chunk
        profile, d, _ = self.form(method.scheme)
        sample = _sample_of(1024, d, most_windows=64, ends=256)
        if accelerator:
            # There, a traced choice between two steps would be a branch in each.
            method = replace(method, expands=bool(method.expands))

        def with_chunk(most: int) -> Inputs:
            size = max(1 << (most.bit_length() - 1), job.noise.replicates)
            fuses_steps, none = accelerator and is_on("fused steps"), np.int32(0)
            compensates = job.grid.t0.dtype == np.float32
            plan = Plan(size, none, size, sample, compensates, fuses_steps, none)
            return Inputs(job, method, replace(plan, most_jumps=np.int32(MOST_JUMPS)))

        if chunk is None and accelerator:
            chunk = self._fitting(with_chunk, _ACCELERATOR_PATHS_FOR_ESTIMATE)
        return with_chunk(chunk or chunks.for_estimate_on_a_cpu(profile, d))

    def _fixed_sizes(self, method: Method, form: Form, fuses_steps: bool, most: int) -> Inputs:
        """With the paths shared evenly among the fewest chunks of at most this many."""
        paths, job = self.size.paths, self.job
        most = min(most, -(-paths // self.fewest_chunks))
        rounds = -(-paths // (most * job.device_count))
        size = self._padded(-(-paths // (rounds * job.device_count)), most if fuses_steps else None)
        (count, rest), steps = divmod(paths - 1, size), int(job.grid.steps)
        is_long = (
            is_traced(method.substeps) or steps * int(method.substeps) > _MOST_UNCOMPENSATED_STEPS
        )
        compensates = is_long and job.grid.t0.dtype == np.float32
        sample = form.affordable_sample(method, paths * steps)
        return Inputs(
            job, method, Plan(size, count + 1, rest + 1, sample, compensates, fuses_steps)
        )

    def _padded(self, size: int, limit: int | None = None) -> int:
        # No antithetic pair, and no round of scramblings, is split between chunks.
        multiple = self.job.noise.pairing * self.job.noise.replicates
        return chunks.padded(size, multiple, limit or self.size.chunk)

    def _fitting(self, with_chunk: Callable[[int], Inputs], wanted: int) -> int:
        """The chunk whose compiled program fits in an accelerator's memory."""
        # A program that is exported from a CPU has no device to ask.
        if self.job.device.platform == "cpu":
            return wanted
        share = _SHARE_OF_MEMORY if is_outside_any_trace() else _SHARE_UNDER_A_TRACE
        return chunks.chunk_that_fits(
            lambda chunk: self.program.working_bytes(self.args, *with_chunk(chunk), *self.rest),
            wanted,
            share * capacity(self.job.device),
        )


@compiled
def _form(args: PyTree, sde: SDE, x0: PyTree, scheme: Scheme) -> Form:
    system = bind(sde, example_state(x0), args)
    is_exact = scheme.solves_linear(system) and system.is_steady and not sde.has_state_rates
    return Form(profile_of(scheme, system), system.d, is_exact)


@cache
def _has_plugins() -> bool:
    """Without one, tracing a second form would only waste time."""
    return find_spec("jax_plugins") is not None
