"""Which form of a job's program runs, and on an accelerator, in what chunks."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from typing import Any

from jax import lax

from jaxll._jax.plain import is_plain
from jaxll._jax.programs import is_outside_any_trace
from jaxll._model.inputs import PyTree, compiled
from jaxll._model.memory import capacity
from jaxll._paths.job import Job

# Enough to keep every thread of a large GPU busy.
_MOST_PATHS, _PATHS_FOR_ESTIMATE = 2**20, 2**16
# Under the user's own trace, reverse mode may keep many states of each path.
_SHARE_OF_MEMORY, _SHARE_UNDER_A_TRACE = 1 / 2, 1 / 32


def takes_bursts(job: Job) -> bool:
    return job.device.platform != "cpu"


def for_its_device(program: compiled, args: PyTree, job: Job, *rest: Any) -> Job:
    """The job in the form that suits the device, for `program(args, job, *rest)`."""
    return for_accelerator(program, args, job, *rest) if takes_bursts(job) else job


def on_its_platform(program: compiled, args: PyTree, job: Job, *rest: Any) -> Any:
    """Call the program. Under the user's own trace, it may yet be compiled for another platform."""

    def in_form(form: Callable[..., Job]) -> Any:
        return program(args, form(program, args, job, *rest), *rest)

    if takes_bursts(job) or is_outside_any_trace() or not _has_plugins():
        return in_form(for_its_device)
    return lax.platform_dependent(
        cpu=partial(in_form, for_its_device), default=partial(in_form, for_accelerator)
    )


@cache
def _has_plugins() -> bool:
    """Without one, tracing a second form would only waste time."""
    return find_spec("jax_plugins") is not None


def for_accelerator(program: compiled, args: PyTree, job: Job, *rest: Any) -> Job:
    # A traced choice between two steps would be a branch in each.
    expands = None if job.expands is None else bool(job.expands)
    job = replace(job, in_bursts=not is_plain(), expands=expands)
    if job.chunk is not None:
        return job
    # `estimate` has no number of paths, and runs whole chunks.
    chunk = min(job.paths, _MOST_PATHS) if job.expands is None else _PATHS_FOR_ESTIMATE
    # A program that is exported from a CPU has no device to ask.
    if job.device.platform != "cpu":
        share = _SHARE_OF_MEMORY if is_outside_any_trace() else _SHARE_UNDER_A_TRACE
        chunk = chunk_that_fits(
            lambda chunk: program.working_bytes(args, replace(job, chunk=chunk), *rest),
            chunk,
            share * capacity(job.device),
        )
    return replace(job, chunk=chunk)


def chunk_that_fits(working_bytes: Callable[[int], float], wanted: int, room: float) -> int:
    """The first that fits is the program that then runs, so a job with room compiles once."""
    while wanted > 1 and (needed := working_bytes(wanted)) > room:
        wanted = max(1, min(wanted // 2, int(wanted * room / needed)))
    return wanted
