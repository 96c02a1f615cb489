"""Whether values are known yet, or are being traced."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

PyTree = Any


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, and so has no value to inspect."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def numpy_for(tree: Any) -> Any:
    """NumPy, which compiles nothing and keeps float64; or JAX's, if any leaf is a tracer."""
    return jnp if is_traced(tree) else np


def without_derivatives(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree
    )
