"""Whether a noise or a rate is a function of (t, args) or of (t, x, args).

The number of its parameters says so, unless some have defaults or it was written as (t, x). Then
their names do, beside those of a function of the same model that always takes both.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax

from jaxll._base.tracers import PyTree
from jaxll._base.validation import accepts
from jaxll._base.warnings import warn

_STATES, _LIKELY_STATES = {"x", "X", "state"}, {"s", "u", "v", "y", "z"}
_ARGS = {"args", "params", "parameters"}
# It passes through `jit`, and no arithmetic takes it.
_NO_VALUE = (None,)


def with_optional_state(name: str, fn: Any, sibling: Any, count: int = 3) -> tuple[Any, bool]:
    """`fn` in a form to call, and whether that takes the state.

    `sibling` is called with `count` arguments: the time, the state, any others, and `args`.
    """
    if not callable(fn) or not accepts(fn, 2):
        return fn, callable(fn) and accepts(fn, 3)
    names, theirs = _names(fn), _names(sibling)
    second, third = (names + ["", "", ""])[1:3]
    states, args = (
        usual | {each for each in own if each[0] not in "_*"}
        for usual, own in ((_STATES, theirs[1:2]), (_ARGS, theirs[count - 1 : count]))
    )
    if second in args and second not in theirs[1:2]:
        return fn, False
    if accepts(fn, 3) and (third in args or (second in states and third.startswith("*"))):
        return fn, (second, third.lstrip("*")) == ("x", "args") or not _needs_only_time(fn, 3)
    is_unnamed = not second or "*" in names[0] + second
    is_suspect = is_unnamed or second in states or second.lower() in _LIKELY_STATES
    if not is_suspect or _needs_only_time(fn, 2):
        return fn, False

    if second in states:
        if accepts(fn, 3) or args.intersection(names):
            raise TypeError(
                f"`{name}` takes {inspect.signature(fn)}, so it is unclear where `args` belongs. "
                f"Write {name}(t, {second}, args), with any defaults after those."
            )
        return jax.tree_util.Partial(_without_args, fn), True
    if is_unnamed and (counts := [n for n in (2, 3) if _passes_on(fn, n)]) in ([2], [3]):
        return fn, counts == [3]
    warn(
        f"`{name}` is called as {name}(t, args), but its second parameter may be meant for the "
        f"state. If it is, write {name}(t, x, args). If not, name it `args`."
    )
    return fn, False


def _without_args(fn: Callable[..., PyTree], t: Any, x: PyTree, args: PyTree) -> PyTree:
    return fn(t, x)


def _names(fn: Any) -> list[str]:
    """List the names of `fn`'s parameters, with a star before that of `*args`."""
    with suppress(TypeError, ValueError):
        parameters = inspect.signature(fn).parameters.values()
        return ["*" * (each.kind is each.VAR_POSITIONAL) + each.name for each in parameters]
    return []


def _with_only_time(fn: Callable[..., PyTree], count: int) -> PyTree:
    return jax.eval_shape(lambda t: fn(t, *[_NO_VALUE] * (count - 1)), 0.0)


def _needs_only_time(fn: Callable[..., PyTree], count: int) -> bool:
    """Whether `fn` runs on the time alone, so that either signature gives the same result."""
    with suppress(Exception):
        return None not in jax.tree.leaves(_with_only_time(fn, count), lambda node: node is None)
    return False


def _passes_on(fn: Callable[..., PyTree], count: int) -> bool:
    """Whether the function inside a `*args` wrapper accepts `count` arguments."""
    try:
        _with_only_time(fn, count)
    except Exception as error:
        return "positional argument" not in str(error)
    return True
