"""The door: users' values become arrays, and their slips become messages."""

import dataclasses
import enum
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Number
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxll._jax.calls import call
from jaxll._jax.dependence import is_traced
from jaxll._jax.programs import Effort, Program
from jaxll._linalg.basics import full_precision, working_dtype

PyTree = Any

_LARGEST_EXACT_IN_FLOAT32 = 2**24


class compiled:
    """A `Program` for `fn(args, *rest)`, which a new Python number does not compile again."""

    def __init__(
        self, fn: Callable[..., Any], effort: Effort = Effort.FULL, remembers: bool = False
    ) -> None:
        self._program = program = Program(full_precision(fn), effort, remembers)
        self.static_result, self.is_new, self.start_compiling, self.working_bytes = (
            partial(_with_numbers_as_arrays, method)
            for method in (
                program.static_result,
                program.is_new,
                program.start_compiling,
                program.working_bytes,
            )
        )

    def __call__(self, args: PyTree, *rest: Any) -> Any:
        return _with_numbers_as_arrays(self._program, args, *rest)


def _with_numbers_as_arrays(fn: Callable[..., Any], args: PyTree, *rest: Any) -> Any:
    args, rest = jax.tree.map(_float_as_array, (args, rest))
    check_args(args)
    if any(map(_is_plain_integer, jax.tree.leaves(args))):
        promoted = jax.tree.map(
            lambda leaf: jnp.asarray(float(leaf)) if _is_plain_integer(leaf) else leaf, args
        )
        # An integer may be an index or a size. Any other fault is raised again below.
        with suppress(TypeError, ValueError, IndexError):
            return fn(promoted, *rest)
    return fn(args, *rest)


def without_derivatives(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def _float_as_array(leaf: Any) -> Any:
    return jnp.asarray(leaf) if type(leaf) is float else leaf


def _is_plain_integer(leaf: Any) -> bool:
    return type(leaf) is int and abs(leaf) <= _LARGEST_EXACT_IN_FLOAT32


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


def takes_state(fn: Any) -> bool:
    """Whether it is a function of (t, x, args), where one of (t, args) would be allowed too."""
    if not callable(fn) or not accepts(fn, 3):
        return False
    with suppress(TypeError, ValueError):
        return not accepts(fn, 2) or list(inspect.signature(fn).parameters)[1:3] == ["x", "args"]
    return False


def check_signature(name: str, fn: Any, *parameters: str) -> None:
    usage = f"{name}({', '.join(parameters)})"
    if not callable(fn):
        raise TypeError(f"`{name}` must be a function {usage}, got {fn!r}.")
    if not accepts(fn, len(parameters)):
        raise TypeError(
            f"`{name}` takes {inspect.signature(fn)}, but it is called as {usage}. "
            "Give it those parameters, even the ones that it does not use."
        )


def call_traced(name: str, fn: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function, and explain it if the function cannot be traced."""
    try:
        return call(fn, *arguments)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` passes a traced value to NumPy or SciPy. Use `jax.numpy` and "
            "`jax.scipy` inside it, and `jnp.asarray` on any table that it indexes."
        ) from error
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` branches in Python on the state, the time or a parameter. Use "
            "`jnp.where`, `jnp.maximum` or `jnp.minimum` in place of `if`, `max` and `min`."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"`{name}` needs a Python number where it has a traced value. Use `jax.numpy` "
            "in place of `math`, `float` and `int`, and close over any size."
        ) from error
