"""The NumPy arrays in a trace, as they are now.

With float64 off, JAX rounds such an array once. It hands out that copy for as long as any program
holds it, even if the array has changed since.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr

from jaxll._compiler.cache.closures import constants_of
from jaxll._compiler.cache.fingerprints import is_on_the_host, unchanging


def copied(constant: Any) -> Any:
    """Copy an array, so that our program holds neither JAX's copy nor a view that can change."""
    if isinstance(constant, jax.Array) and not isinstance(constant, jax.core.Tracer):
        return unchanging(constant)
    is_array = is_on_the_host(constant) and not hasattr(constant, "iloc")
    return np.array(constant) if is_array and np.ndim(constant) else constant


def traced_afresh(fn: Callable[..., Any], inputs: Sequence[Any], owner: Any) -> ClosedJaxpr:
    """The program of `fn`, with copies of its constants. `owner` holds the user's functions."""
    program = jax.make_jaxpr(fn)(*inputs)
    jaxpr, copies = program.jaxpr, list(map(copied, program.consts))
    watched = {i: weakref.ref(x) for i, x in enumerate(program.consts) if isinstance(x, np.ndarray)}
    del program
    # Only a copy that outlives this trace can be older than it.
    held = {id(ref()): i for i, ref in watched.items() if ref() is not None}
    shapes = {copies[i].shape for i in held.values()}
    for array in constants_of(owner) if held else ():
        if isinstance(array, np.ndarray) and array.shape in shapes and array.dtype.kind in "fic":
            for i in (held[id(each)] for each in as_traced(array) if id(each) in held):
                copies[i] = array.astype(copies[i].dtype)
    return ClosedJaxpr(jaxpr, copies)


def as_traced(array: np.ndarray) -> list[Any]:
    """Get JAX's copy of the array. While it is alive, every trace is given that same copy."""
    return jax.make_jaxpr(lambda: lax.eq(array, array))().consts
