"""Compiled functions whose Python numbers are inputs, and not constants."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jaxll._base.arithmetic import full_precision
from jaxll._base.tracers import PyTree
from jaxll._base.validation import check_args
from jaxll._compiler.cache.programs import Effort, Program

_LARGEST_EXACT_IN_FLOAT32 = 2**24


class compiled:
    """A `Program` for `fn(args, *rest)`, which a new Python number does not compile again."""

    def __init__(self, fn: Callable[..., Any], effort: Effort = Effort.FULL) -> None:
        self._program = program = Program(full_precision(fn), effort)
        self.remembered = partial(_with_numbers_as_arrays, program.remembered)
        self.for_each = partial(_with_numbers_as_arrays, program.for_each)
        self.static_result = partial(_with_numbers_as_arrays, program.static_result)
        self.is_new = partial(_with_numbers_as_arrays, program.is_new)
        self.start_compiling = partial(_with_numbers_as_arrays, program.start_compiling)
        self.working_bytes = partial(_with_numbers_as_arrays, program.working_bytes)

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


def _float_as_array(leaf: Any) -> Any:
    return jnp.asarray(leaf) if type(leaf) is float else leaf


def _is_plain_integer(leaf: Any) -> bool:
    return type(leaf) is int and abs(leaf) <= _LARGEST_EXACT_IN_FLOAT32
