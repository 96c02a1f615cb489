"""`jit`, with the widest vectors that a CPU has."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

# By default XLA stops at 256 bits. A CPU without wider vectors is not affected.
_ON_A_CPU = {"xla_cpu_prefer_vector_width": 512}

with jax.core.eval_context():
    _OUTSIDE_ANY_TRACE = get_opaque_trace_state()


def jit_with_wide_vectors(fn: Callable[..., Any]) -> Callable[..., Any]:
    """As `equinox.filter_jit`. Only an outermost `jit` can set how it is compiled."""
    nested = eqx.filter_jit(fn)
    outermost = eqx.filter_jit(fn, compiler_options=_ON_A_CPU)  # type: ignore[call-overload]

    def call(*args: Any) -> Any:
        is_outermost = get_opaque_trace_state() == _OUTSIDE_ANY_TRACE
        return (outermost if is_outermost and jax.default_backend() == "cpu" else nested)(*args)

    return call
