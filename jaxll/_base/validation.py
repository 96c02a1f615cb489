"""Checks of the user's arguments, with messages that say what to change."""

import dataclasses
import enum
import inspect
from collections.abc import Callable
from numbers import Number
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxll._base.arithmetic import working_dtype
from jaxll._base.tracers import PyTree, is_traced


def check_args(args: PyTree) -> None:
    for leaf in jax.tree.leaves(args):
        _check_args_leaf(leaf)


def _check_args_leaf(leaf: Any) -> None:
    is_frozen = dataclasses.is_dataclass(leaf) and type(leaf).__hash__ is not None
    is_setting = isinstance(leaf, Number | str | bytes | enum.Enum | np.dtype | range | frozenset)
    if not (eqx.is_array(leaf) or callable(leaf) or is_setting or is_frozen):
        raise TypeError(
            f"`args` holds a {type(leaf).__name__}, which JAX cannot look inside, so a change "
            "to it would go unseen. Use arrays, in a dict, tuple, NamedTuple or equinox.Module."
        )


def _is_number_list(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, Number) or _is_number_list(item) or getattr(item, "shape", None) == ()
        for item in node
    )


def lists_as_arrays(tree: PyTree) -> PyTree:
    """Read a list of numbers, or of such lists, as one array."""

    def convert(node: Any) -> Any:
        if not _is_number_list(node):
            return node
        return jnp.asarray(node) if is_traced(node) else np.asarray(node)

    return jax.tree.map(convert, tree, is_leaf=_is_number_list)


def as_state(name: str, state: PyTree, dtype: Any = None) -> PyTree:
    """The state with every leaf a real array of one dtype."""
    leaves, structure = jax.tree.flatten(lists_as_arrays(state))
    if not all(eqx.is_array_like(leaf) for leaf in leaves) or not sum(map(np.size, leaves)):
        raise TypeError(f"`{name}` must be a number, an array or a PyTree of them, got {state!r}.")
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError(
            f"`{name}` is complex, and states must be real. "
            "Stack its real and imaginary parts as separate components."
        )
    if not all(is_traced(leaf) or np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError(f"`{name}` must be finite, got {state!r}. Remove the NaN or infinity.")
    dtype = dtype or working_dtype(*leaves)
    # `astype` also drops the weak type, which would be a second signature to compile.
    return jax.tree.unflatten(
        structure, [jnp.asarray(leaf, dtype).astype(dtype) for leaf in leaves]
    )


def as_count(name: str, value: Any) -> int:
    """A positive whole number, which may be written as 1e6."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` sets the shape of the program, so it cannot be traced. "
            "Close over it, or list it in `static_argnames`."
        )
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be a whole number such as 100, got {value!r}.")
    if not (np.isfinite(value) and value >= 1 and value == int(value)):
        raise ValueError(f"`{name}` must be a whole number of 1 or more, got {value}.")
    return int(value)


def accepts(fn: Callable[..., Any], count: int) -> bool:
    """Whether `fn` can be called with `count` positional arguments, as far as Python can tell."""
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def check_signature(name: str, fn: Any, *parameters: str) -> None:
    usage = f"{name}({', '.join(parameters)})"
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function {usage}, got {fn!r}.")
    if not accepts(fn, len(parameters)):
        raise TypeError(
            f"`{name}` takes {inspect.signature(fn)}, but it is called as {usage}. "
            "Give it those parameters, even the ones that it does not use."
        )


def check_instance(name: str, value: Any, kind: type | tuple[type, ...], example: str) -> None:
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(
            f"`{name}` was given the class {value.__name__}. Call it: {value.__name__}(...)."
        )
    if not isinstance(value, kind):
        shown = f"a `{type(value).__name__}`" if "\n" in repr(value) else repr(value)
        raise TypeError(f"`{name}` must be an object such as {example}, got {shown}.")
