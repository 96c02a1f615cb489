"""How a job is cut into chunks, and which form of its program suits the device."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import lax

from jaxll._jax.dependence import is_traced
from jaxll._jax.plain import is_on
from jaxll._jax.programs import is_outside_any_trace
from jaxll._model.inputs import PyTree, compiled
from jaxll._model.lamperti import bind
from jaxll._model.memory import capacity
from jaxll._model.sde import SDE
from jaxll._paths.job import Job, Method, Size, example_state
from jaxll._paths.step_sample import SampleSize, affordable_sample
from jaxll._schemes.base import Scheme
from jaxll._speed import chunks
from jaxll._speed.profiles import Profile, profile_of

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
_SAMPLE_FOR_ESTIMATE = SampleSize(steps=1024, windows=64, ends=256, times=2**14)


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

    def run(self, method: Method) -> Any:
        """Under the user's own trace, the program may yet be compiled for another platform."""

        def on(accelerator: bool) -> Any:
            return self.program(self.args, *self.inputs(method, accelerator), *self.rest)

        if is_on_an_accelerator(self.job) or is_outside_any_trace() or not _has_plugins():
            return on(is_on_an_accelerator(self.job))
        return lax.platform_dependent(cpu=partial(on, False), default=partial(on, True))

    def start_compiling(self, method: Method) -> None:
        if is_outside_any_trace() and not is_on_an_accelerator(self.job):
            self.program.start_compiling(self.args, *self.inputs(method, False), *self.rest)

    def profile(self, scheme: Scheme) -> tuple[Profile, int]:
        """With the size of the state."""
        return _profile.static_result(self.args, self.job.sde, self.job.x0, scheme)

    def inputs(self, method: Method, accelerator: bool) -> Inputs:
        (paths, chunk), job = self.size, self.job
        profile, d = self.profile(method.scheme)
        if accelerator:
            with_chunk = partial(self._fixed_sizes, method, profile, is_on("fused steps"))
            return with_chunk(chunk or self._fitting(with_chunk, min(paths, _ACCELERATOR_PATHS)))
        largest = chunk or chunks.largest_on_a_cpu(profile, self.tangents)
        fixed = self._fixed_sizes(method, profile, False, largest)
        if not (self.traces_sizes and is_outside_any_trace()):
            return fixed

        # A chunk of the usual size serves any number of paths, unless its padding costs too much.
        size, work = self._padded(largest), job.grid.steps * int(method.substeps) * profile.cost * d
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
            sample=affordable_sample(size * _NOMINAL_STEPS, profile),
        )
        return Inputs(job.with_steps(job.grid.steps) if job.grid.ts is None else job, method, plan)

    def inputs_for_estimate(self, method: Method, accelerator: bool) -> Inputs:
        """With whole chunks of a power of two of paths, whose range is an input."""
        job, chunk = self.job, self.size.chunk
        profile, d = self.profile(method.scheme)
        # On an accelerator, a traced choice between two steps would be a branch in each.
        expands = bool(method.expands) if accelerator else np.asarray(method.expands)

        def with_chunk(most: int) -> Inputs:
            size = max(1 << (most.bit_length() - 1), job.noise.replicates)
            fuses_steps, none = accelerator and is_on("fused steps"), np.int32(0)
            compensates = job.grid.t0.dtype == np.float32
            plan = Plan(size, none, size, _SAMPLE_FOR_ESTIMATE, compensates, fuses_steps, none)
            return Inputs(job, replace(method, expands=expands), plan)

        if chunk is None and accelerator:
            chunk = self._fitting(with_chunk, _ACCELERATOR_PATHS_FOR_ESTIMATE)
        return with_chunk(chunk or chunks.for_estimate_on_a_cpu(profile, d))

    def _fixed_sizes(
        self, method: Method, profile: Profile, fuses_steps: bool, most: int
    ) -> Inputs:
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
        sample = affordable_sample(paths * steps, profile)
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
def _profile(args: PyTree, sde: SDE, x0: PyTree, scheme: Scheme) -> tuple[Profile, int]:
    system = bind(sde, example_state(x0), args)
    return profile_of(scheme, system), system.d


@cache
def _has_plugins() -> bool:
    """Without one, tracing a second form would only waste time."""
    return find_spec("jax_plugins") is not None
