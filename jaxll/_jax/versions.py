"""Names that have moved among the supported versions of JAX."""

from importlib import import_module
from typing import Any

import jax


def _first(name: str, *modules: str) -> Any:
    return next(getattr(each, name) for each in map(import_module, modules) if hasattr(each, name))


DebugInfo, get_opaque_trace_state, jaxprs_in_params = (
    _first(name, "jax.extend.core", "jax.core")
    for name in ("DebugInfo", "get_opaque_trace_state", "jaxprs_in_params")
)
enable_x64 = _first("enable_x64", "jax", "jax.experimental")


def is_x64_on() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == "float64"


def made_varying(array: Any, axes: tuple[Any, ...]) -> Any:
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(array, axes, to="varying")
    return _first("pvary", "jax.lax")(array, axes)


def varying_axes(array: Any) -> frozenset[Any]:
    aval: Any = jax.typeof(array)
    return frozenset(aval.mat.varying if hasattr(aval, "mat") else aval.vma)
