"""Refusing a derivative that would be wrong."""

from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

Tree = TypeVar("Tree")


def refusing_derivatives(values: Tree, watched: Any, message: str) -> Tree:
    """Return the values, but raise the message if anything in `watched` is differentiated."""
    return _unchanged(message, values, watched)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unchanged(message: str, values: Any, watched: Any) -> Any:
    return values


@partial(_unchanged.defjvp, symbolic_zeros=True)
def _refuse(message: str, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    for leaf in jax.tree.leaves(tangents[1]):
        if not isinstance(leaf, SymbolicZero) and jnp.issubdtype(leaf.dtype, jnp.inexact):
            raise TypeError(message)
    return primals[0], tangents[0]
