"""The precision in which arrays are computed, and Horner's rule."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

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


def polynomial(coefficients: Any, x: Array) -> Array:
    """Σ coefficients[j] xʲ, by Horner's rule."""
    total: Any = float(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + float(coefficient)
    return total
