"""`jit`, with the settings that suit a CPU."""

import enum
import gc
from collections.abc import Callable
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

# By default XLA stops at 256 bits. A CPU without wider vectors is not affected.
_ON_A_CPU = {"xla_cpu_prefer_vector_width": 512}
# The older emitters of loops take half the time to compile.
_NEW_EMITTERS = "xla_cpu_use_fusion_emitters"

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
def _is_known(option: str) -> bool:
    """A later XLA may have dropped an option, and would refuse it."""
    try:
        jax.jit(lambda: 0, compiler_options={option: False}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def tuned_jit(fn: Callable[..., Any], effort: Effort) -> Callable[..., Any]:
    """As `equinox.filter_jit`. Only an outermost `jit` can set how it is compiled."""

    @wraps(fn)
    def traced(*args: Any) -> Any:
        # Tracing makes many small objects, and collecting among them takes much of its time.
        was_enabled, token = gc.isenabled(), _EFFORT.set(effort)
        gc.disable()
        try:
            return fn(*args)
        finally:
            _EFFORT.reset(token)
            if was_enabled:
                gc.enable()

    nested = eqx.filter_jit(fn)

    @cache
    def outermost() -> Callable[..., Any]:
        options = dict(_ON_A_CPU)
        if effort is not Effort.FULL and _is_known(_NEW_EMITTERS):
            options[_NEW_EMITTERS] = False
            if effort is Effort.LEAST:
                options["xla_backend_optimization_level"] = 0
        return eqx.filter_jit(traced, compiler_options=options)  # type: ignore[call-overload]

    def call(*args: Any) -> Any:
        is_tuned = is_outside_any_trace() and jax.default_backend() == "cpu"
        return (outermost() if is_tuned else nested)(*args)

    return call
