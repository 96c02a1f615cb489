"""The precision in which arrays are computed, Horner's rule, and the parts of a float."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.tracers import PyTree, is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def full_precision(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Trace `fn` with exact matrix products: a GPU's default, TF32, can spoil a covariance."""

    @wraps(fn)
    def precise(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return precise


def working_dtype(*values: Any) -> np.dtype:
    """The common dtype, with integers promoted to the default float and halves to float32."""
    dtype = jnp.result_type(*values, float)
    return jnp.promote_types(dtype, jnp.float32)


def in_dtype(tree: PyTree, dtype: np.dtype) -> PyTree:
    """The tree with its arrays of floats in this dtype."""

    def cast(leaf: Any) -> Any:
        if not (eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)):
            return leaf
        return leaf.astype(dtype) if is_traced(leaf) else np.array(leaf, dtype)

    return jax.tree.map(cast, tree)


def polynomial(coefficients: Any, x: Array) -> Array:
    """Σ coefficients[j] xʲ, by Horner's rule."""
    total: Any = float(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + float(coefficient)
    return total


def exponent_and_mantissa(x: Array) -> tuple[Array, Array]:
    """Of a positive, normal number, as floats. The mantissa is between √½ and √2."""
    info = jnp.finfo(x.dtype)
    lowest = np.array(0.5**0.5, x.dtype).view(f"int{info.bits}")
    bits = lax.bitcast_convert_type(x, lowest.dtype) - lowest
    mantissa = lax.bitcast_convert_type((bits & (2**info.nmant - 1)) + lowest, x.dtype)
    return (bits >> info.nmant).astype(jnp.int32).astype(x.dtype), mantissa
