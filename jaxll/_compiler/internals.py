"""JAX's internal names that have moved among its versions, or that other packages need."""

from importlib import import_module
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.extend.random import define_prng_impl

__all__ = ["ClosedJaxpr", "Jaxpr", "SymbolicZero", "define_prng_impl"]

eval_context, eval_jaxpr = jax.core.eval_context, jax.core.eval_jaxpr


def _first(name: str, *modules: str) -> Any:
    return next(getattr(each, name) for each in map(import_module, modules) if hasattr(each, name))


DebugInfo, get_opaque_trace_state, jaxprs_in_params = (
    _first(name, "jax.extend.core", "jax.core")
    for name in ("DebugInfo", "get_opaque_trace_state", "jaxprs_in_params")
)
