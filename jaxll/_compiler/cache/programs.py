"""`jit`, with the settings that suit a CPU, and a bound on the programs that it keeps."""

import enum
import gc
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jaxlib
import numpy as np

from jaxll._base.versions import is_x64_on
from jaxll._compiler.cache.calls import Functions, Signature, is_inside_a_program, using
from jaxll._compiler.cache.frames import Frame, split
from jaxll._compiler.cpu.threads import may_share_cores, on_threads
from jaxll._compiler.internals import get_opaque_trace_state
from jaxll._compiler.plain import is_on, switched_off

# Each holds megabytes, and about a hundred of the 65,530 mappings that Linux allows a process.
MOST_PROGRAMS = 64
_MOST_REMEMBERED, _LARGEST_REMEMBERED = 16, 2**14
# The older emitters of loops take half the time to compile.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
# The library to which jaxlib 0.10.2 hands sums gets some wrong (jax#39103). Guards keep the user's
# sums from it under any trace, and this keeps the rest wherever an option can be given.
_NO_LIBRARY_SUMS = {
    "xla_cpu_experimental_ynn_fusion_type": (
        "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT,LIBRARY_FUSION_TYPE_INDIVIDUAL_CONVOLUTION"
    )
}

with jax.core.eval_context():
    _OUTSIDE_ANY_TRACE = get_opaque_trace_state()


class Effort(enum.Enum):
    """How long to compile. Less suits a program of many small loops, which runs for less time."""

    FULL, LESS, LEAST = enum.auto(), enum.auto(), enum.auto()


_EFFORT = ContextVar("effort", default=Effort.FULL)


def is_brief() -> bool:
    """Whether the program being traced will take longer to compile than to run."""
    return _EFFORT.get() is Effort.LEAST


def longest_written_out(usual: int) -> int:
    """The longest loop to write out in the program being traced. Each line must be compiled."""
    return 1 if is_brief() else usual


def is_outside_any_trace() -> bool:
    return get_opaque_trace_state() == _OUTSIDE_ANY_TRACE


@cache
def _options(effort: Effort) -> dict[str, Any]:
    wanted: dict[str, Any] = {} if effort is Effort.FULL else dict(_OLD_EMITTERS)
    if effort is Effort.LEAST:
        wanted["xla_backend_optimization_level"] = 0
    if jaxlib.__version__ == "0.10.2":
        wanted |= _NO_LIBRARY_SUMS
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this version of XLA accepts the option."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


class _Entry:
    """One function on inputs of one frame and shapes. JAX frees its program with it."""

    def __init__(
        self, key: Hashable, fn: Callable[..., Any], frame: Frame, effort: Effort | None
    ) -> None:
        def traced(arrays: list[Any]) -> Any:
            # Tracing makes many small objects, and collecting among them takes much of its time.
            was_enabled, token = gc.isenabled(), _EFFORT.set(effort or _EFFORT.get())
            gc.disable()
            try:
                return split(fn(*frame.filled(arrays)))
            finally:
                _EFFORT.reset(token)
                if was_enabled:
                    gc.enable()

        traced.__name__ = fn.__name__
        self.key, self.hash = key, hash(key)
        self.calls: dict[Signature, Hashable] = {}
        """What the user's functions computed in each call that the program makes of them."""
        self.holds_tracers = False
        self.compilation: threading.Thread | None = None
        self._results: dict[Hashable, Any] = {}
        self._executable: Any = None
        self.jitted = jax.jit(traced, compiler_options=effort and _options(effort))

    def remembered(self, arrays: list[Any]) -> Any:
        key = tuple(np.asarray(each).tobytes() for each in arrays)
        if key not in self._results:
            if len(self._results) >= _MOST_REMEMBERED:
                self._results.clear()
            self._results[key] = self.jitted(arrays)
        return self._results[key]

    def for_threads(self, arrays: list[Any]) -> Any:
        """The executable, if several threads may run it at once."""
        if self._executable is None:
            lowered = self.jitted.lower(arrays)
            self._executable = may_share_cores(lowered) and lowered.compile()
        return self._executable

    def suits(self, functions: Functions) -> bool:
        calls = list(self.calls.items())
        return all(functions.fingerprint(signature) == known for signature, known in calls)


def _is_small(array: Any) -> bool:
    is_numeric = not jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    is_here = getattr(array, "is_fully_addressable", True)
    return is_numeric and is_here and array.size <= _LARGEST_REMEMBERED


# From the least recently used.
_entries: list[_Entry] = []
_lock = threading.Lock()


def forget_tracers() -> None:
    """Drop the programs that closed over a tracer, which no later trace can use."""
    with _lock:
        _entries[:] = [each for each in _entries if not each.holds_tracers]


@dataclass(frozen=True)
class Program:
    """`fn` under `jit`, with all but its arrays static. Only an outermost one has an `effort`."""

    fn: Callable[..., Any]
    effort: Effort

    def __call__(self, *inputs: Any) -> Any:
        return self._run(inputs, False)

    def remembered(self, *inputs: Any) -> Any:
        """As a call, but its last few results are kept, and not found again. They must be small."""
        return self._run(inputs, is_outside_any_trace())

    def _run(self, inputs: tuple[Any, ...], may_keep: bool) -> Any:
        if is_inside_a_program():
            return self.fn(*inputs)
        with self._entry_for(inputs) as (entry, arrays, functions):
            if entry.compilation is not None:
                entry.compilation.join()
            is_kept = may_keep and all(map(_is_small, arrays))
            frame, results = (entry.remembered if is_kept else entry.jitted)(arrays)
        return frame.mapped(functions.revealed).filled(results)

    def for_each(self, *inputs: Any) -> list[Any]:
        """A call for each item of the last input. The items are trees of arrays, all of one shape.

        XLA runs a loop of small operations on one core, so a CPU takes several calls at once.
        """
        *shared, items = inputs
        with self._entry_for((*shared, items[0])) as (entry, arrays, functions):
            common = jax.device_put(arrays[: len(arrays) - len(jax.tree.leaves(items[0]))])
            calls = [[*common, *jax.tree.leaves(item)] for item in items]
            if len(calls) > 1 and is_on("threads") and (executable := entry.for_threads(calls[0])):
                found = on_threads(executable, calls)
            else:
                found = list(map(entry.jitted, calls))
        return [frame.mapped(functions.revealed).filled(results) for frame, results in found]

    def static_result(self, *inputs: Any) -> Any:
        """A result that holds no array. Tracing finds it, and nothing is compiled."""
        if is_inside_a_program():
            return self.fn(*inputs)
        with self._entry_for(inputs) as (entry, arrays, _):
            return entry.jitted.eval_shape(arrays)[0].filled([])

    def is_new(self, *inputs: Any) -> bool:
        """Whether a call with these inputs would have to be traced."""
        return self._looked_up(inputs)[0] not in _entries

    def start_compiling(self, *inputs: Any) -> None:
        """Trace now, and compile on another thread, for a call that is likely to follow."""
        with self._entry_for(inputs) as (entry, arrays, _):
            if entry not in _entries:
                lowered = entry.jitted.lower(arrays)
                entry.compilation = threading.Thread(target=_compile, args=[lowered])
                entry.compilation.start()

    def working_bytes(self, *inputs: Any) -> int:
        """What the compiled program needs beside its inputs and results."""
        with self._entry_for(inputs) as (entry, arrays, _):
            if is_outside_any_trace():
                lowered = entry.jitted.lower(arrays)
            else:
                # A user's function may close over a tracer, which must become an input.
                closed = jax.make_jaxpr(entry.jitted)(arrays)
                shapes = jax.eval_shape(lambda: (closed.consts, *arrays))
                lowered = jax.jit(partial(jax.core.eval_jaxpr, closed.jaxpr)).lower(*shapes)
        analysis: Any = lowered.compile().memory_analysis()
        return analysis.temp_size_in_bytes

    def _looked_up(self, inputs: tuple[Any, ...]) -> tuple[_Entry, list[Any], Functions]:
        (frame, arrays), functions = split(inputs), Functions()
        frame = frame.mapped(functions.hidden)
        # JAX may hold an old float32 copy of a NumPy array, but has none of a new view of it.
        arrays = [each.view() if type(each) is np.ndarray else each for each in arrays]
        is_tuned = is_outside_any_trace() and jax.default_backend() == "cpu"
        is_tuned &= is_on("compiler options")
        shapes = tuple((each.shape, each.dtype) for each in arrays)
        key = self, is_tuned, switched_off(), is_x64_on(), frame, shapes
        number = hash(key)
        alike = (each for each in _entries[::-1] if each.hash == number and each.key == key)
        entry = next((each for each in alike if each.suits(functions)), None)
        entry = entry or _Entry(key, self.fn, frame, self.effort if is_tuned else None)
        return entry, arrays, functions

    @contextmanager
    def _entry_for(self, inputs: tuple[Any, ...]) -> Iterator[tuple[_Entry, list[Any], Functions]]:
        """Find or make the entry for these inputs, and cache it once its calls are known."""
        entry, arrays, functions = self._looked_up(inputs)
        try:
            with using(functions):
                yield entry, arrays, functions
        finally:
            entry.calls.update(functions.calls_made())
            entry.holds_tracers |= functions.close_over_tracers
        with _lock:
            others = [each for each in _entries if each is not entry]
            _entries[:] = [*others, entry][-MOST_PROGRAMS:]


def _compile(lowered: Any) -> None:
    # The call itself would meet the same error, and raise it where the user can see it.
    with suppress(jax.errors.JaxRuntimeError):
        lowered.compile()
