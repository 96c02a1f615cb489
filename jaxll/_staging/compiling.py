"""`jit`, with the settings that suit a CPU, and a bound on the programs that it keeps."""

import enum
import gc
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxll._staging.closures import differences, note_bookkeeping, readings
from jaxll._staging.versions import get_opaque_trace_state, is_x64_on

# Each holds megabytes, and about a hundred of the 65,530 mappings that Linux allows a process.
MOST_PROGRAMS = 64
_MOST_REMEMBERED, _LARGEST_REMEMBERED = 16, 2**12
# The older emitters of loops take half the time to compile.
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}

with jax.core.eval_context():
    _OUTSIDE_ANY_TRACE = get_opaque_trace_state()


class Effort(enum.Enum):
    """How long to compile. Less suits a program of many small loops, which runs for less time."""

    FULL, LESS, LEAST = enum.auto(), enum.auto(), enum.auto()


_EFFORT = ContextVar("effort", default=Effort.FULL)


def longest_written_out(usual: int) -> int:
    """The longest loop to write out in the program being traced. Each line must be compiled."""
    return 1 if _EFFORT.get() is Effort.LEAST else usual


def is_outside_any_trace() -> bool:
    return get_opaque_trace_state() == _OUTSIDE_ANY_TRACE


@cache
def _options(effort: Effort) -> dict[str, Any]:
    wanted: dict[str, Any] = {} if effort is Effort.FULL else dict(_OLD_EMITTERS)
    if effort is Effort.LEAST:
        wanted["xla_backend_optimization_level"] = 0
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


@cache
def _is_known(option: str, value: Any) -> bool:
    """Another version of XLA may lack an option, and would refuse it."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Frame:
    """A tree without its arrays."""

    structure: Any
    leaves: tuple[tuple[type, Any] | None, ...]

    def filled(self, arrays: list[Any]) -> Any:
        supply = iter(arrays)
        leaves = [next(supply) if leaf is None else leaf[1] for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def _split(tree: Any) -> tuple[_Frame, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return _Frame(structure, others), list(filter(eqx.is_array, leaves))


def _code_in(tree: Any) -> list[Any]:
    """Its callable leaves, and the classes' own calls of its callable modules."""
    nodes = filter(callable, jax.tree.leaves(tree, is_leaf=callable))
    calls = [type(node).__call__ for node in nodes if isinstance(node, eqx.Module)]
    return [*filter(callable, jax.tree.leaves(tree)), *calls]


class _Entry:
    """One function on inputs of one frame and shapes. JAX frees its program with it."""

    def __init__(
        self, fn: Callable[..., Any], frame: _Frame, callables: list[Any], effort: Effort | None
    ) -> None:
        self._read = read = partial(readings, callables)
        self._frozen = frozen = read()

        def traced(arrays: list[Any]) -> Any:
            # Tracing makes many small objects, and collecting among them takes much of its time.
            was_enabled, token = gc.isenabled(), _EFFORT.set(effort or _EFFORT.get())
            gc.disable()
            try:
                return _split(fn(*frame.filled(arrays)))
            finally:
                _EFFORT.reset(token)
                note_bookkeeping(frozen, read())
                if was_enabled:
                    gc.enable()

        traced.__name__ = fn.__name__
        self._results: dict[Hashable, Any] = {}
        self.jitted = jax.jit(traced, compiler_options=effort and _options(effort))

    def remembered(self, arrays: list[Any]) -> Any:
        key = is_x64_on(), *(np.asarray(each).tobytes() for each in arrays)
        if key not in self._results:
            if len(self._results) >= _MOST_REMEMBERED:
                self._results.clear()
            self._results[key] = self.jitted(arrays)
        return self._results[key]

    def is_stale(self) -> bool:
        """Whether a variable that the user's functions read has changed since they were traced."""
        return bool(differences(self._frozen, self._read()))


def _is_small(array: Any) -> bool:
    is_plain = not jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    is_here = getattr(array, "is_fully_addressable", True)
    return is_plain and is_here and array.size <= _LARGEST_REMEMBERED


_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_lock = threading.Lock()


@dataclass(frozen=True)
class Program:
    """`fn` under `jit`, with all but its arrays static. Only an outermost one has an `effort`."""

    fn: Callable[..., Any]
    effort: Effort
    remembers: bool = False
    """Whether to keep its last few results, which must be small, and not run again for them."""

    def __call__(self, *inputs: Any) -> Any:
        entry, arrays = self._find(inputs)
        is_remembered = self.remembers and is_outside_any_trace() and all(map(_is_small, arrays))
        frame, results = (entry.remembered if is_remembered else entry.jitted)(arrays)
        return frame.filled(results)

    def working_bytes(self, *inputs: Any) -> int:
        """What the compiled program needs beside its inputs and results."""
        entry, arrays = self._find(inputs)
        jitted = entry.jitted
        if is_outside_any_trace():
            lowered = jitted.lower(arrays)
        else:
            # A user's function may close over a tracer, which must become an input.
            closed = jax.make_jaxpr(jitted)(arrays)
            shapes = jax.eval_shape(lambda: (closed.consts, *arrays))
            lowered = jax.jit(partial(jax.core.eval_jaxpr, closed.jaxpr)).lower(*shapes)
        analysis: Any = lowered.compile().memory_analysis()
        return analysis.temp_size_in_bytes

    def _find(self, inputs: tuple[Any, ...]) -> tuple[_Entry, list[Any]]:
        frame, arrays = _split(inputs)
        is_tuned = is_outside_any_trace() and jax.default_backend() == "cpu"
        key = self, is_tuned, frame, tuple((each.shape, each.dtype) for each in arrays)
        with _lock:
            entry = _entries.pop(key, None)
            if entry is None or entry.is_stale():
                entry = _Entry(self.fn, frame, _code_in(inputs), self.effort if is_tuned else None)
            _entries[key] = entry
            if len(_entries) > MOST_PROGRAMS:
                _entries.popitem(last=False)
        return entry, arrays
