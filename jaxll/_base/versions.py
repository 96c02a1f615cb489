"""Names that have moved among the supported versions of JAX."""

from importlib import import_module
from typing import Any

import jax

enable_x64 = (jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")).enable_x64


def is_x64_on() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == "float64"


def made_varying(array: Any, axes: tuple[Any, ...]) -> Any:
    if hasattr(jax.lax, "pcast"):
        return jax.lax.pcast(array, axes, to="varying")
    return import_module("jax.lax").pvary(array, axes)


def varying_axes(array: Any) -> frozenset[Any]:
    aval: Any = jax.typeof(array)
    return frozenset(aval.mat.varying if hasattr(aval, "mat") else aval.vma)
