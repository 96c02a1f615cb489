"""The values that a function reads from outside itself, which tracing freezes into a program."""

import sys
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import islice
from types import CodeType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

_DEEPEST, _LONGEST_LIST = 6, 10_000
_LIBRARIES = sys.stdlib_module_names | {"equinox", "jax", "jaxlib", "jaxll", "numpy", "scipy"}

Readings = dict[tuple[Any, str], Hashable]
"""A digest of each variable, by the function that reads it and its name."""

# Variables that tracing itself changes, such as a count of calls, say nothing of the model.
_bookkeeping: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()


def _is_library(module: str | None) -> bool:
    return module != "__main__" and (module or "").partition(".")[0] in _LIBRARIES


@lru_cache(maxsize=256)
def _names(code: CodeType) -> tuple[str, ...]:
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return tuple(dict.fromkeys(sum(inner, code.co_names)))


def _variables(fn: FunctionType) -> dict[str, Any]:
    names = _names(fn.__code__)
    found = {name: fn.__globals__[name] for name in names if name in fn.__globals__}
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        with suppress(ValueError):
            found[name] = cell.cell_contents
    for name, owner in list(found.items()):
        if isinstance(owner, ModuleType | type):
            is_own = not _is_library(getattr(owner, "__module__", owner.__name__))
            found[name] = [vars(owner).get(each) for each in names] if is_own else None
    return {**found, "defaults": (fn.__defaults__, fn.__kwdefaults__)}


def reachable(
    node: Any, into: Callable[[FunctionType], Iterable[Any]], seen: set[int], depth: int = _DEEPEST
) -> Iterator[Any]:
    """The numbers, strings, arrays and functions in `node`, and in what `into(function)` gives."""
    if isinstance(node, int | float | complex | str | np.generic | jax.Array):
        yield node
        return
    if node is None or not depth or id(node) in seen or isinstance(node, ModuleType | type):
        return
    seen.add(id(node))
    children: Iterable[Any] = ()
    if hasattr(node, "__array__"):
        yield np.asarray(node)
    elif isinstance(node, FunctionType):
        yield node
        children = into(node)
    elif isinstance(node, CodeType):
        children = node.co_consts
    elif isinstance(node, partial):
        children = [node.func, node.args, node.keywords]
    elif isinstance(node, dict | list | tuple):
        children = islice(node.values() if isinstance(node, dict) else node, _LONGEST_LIST)
    elif hasattr(node, "__func__"):
        children = [node.__func__, node.__self__]
    elif not _is_library(type(node).__module__) or type(node).__name__ == "SimpleNamespace":
        children = [*getattr(node, "__dict__", {}).values(), vars(type(node)).get("__call__")]
    for child in list(children):
        yield from reachable(child, into, seen, depth - 1)


def constants_of(fn: Callable[..., Any]) -> Iterator[Any]:
    """All that `fn` can reach, its literals included."""
    return reachable(fn, lambda each: [*_variables(each).values(), each.__code__], set())


def _digest(value: Any) -> Hashable:
    if isinstance(value, np.ndarray):
        return value.shape, 0 if value.dtype.hasobject else zlib.crc32(value.tobytes())
    if isinstance(value, jax.Array | FunctionType):
        return _Identity(value)
    return repr(value)


class _Identity:
    """It keeps its object alive, so that no other can take the same `id`."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._value is other._value


def readings(callables: Iterable[Any]) -> Readings:
    """What these, and the functions that they call, would read now."""
    found: Readings = {}
    pending = [(None, str(i), each) for i, each in enumerate(callables)]
    visited: set[Any] = set()
    while pending:
        reader, name, value = pending.pop()
        leaves = list(reachable(value, lambda _: (), set()))
        found[reader, name] = tuple(map(_digest, leaves))
        for fn in leaves:
            if (
                isinstance(fn, FunctionType)
                and fn not in visited
                and not _is_library(fn.__module__)
            ):
                visited.add(fn)
                pending += [(fn, *pair) for pair in _variables(fn).items()]  # type: ignore[misc]
    return found


def differences(before: Readings, after: Readings) -> list[tuple[Any, str]]:
    changed = (key for key in before.keys() | after.keys() if before.get(key) != after.get(key))
    return [
        (fn, name) for fn, name in changed if fn is None or name not in _bookkeeping.get(fn, ())
    ]


def note_bookkeeping(before: Readings, after: Readings) -> None:
    """From the readings on either side of a trace."""
    for fn, name in differences(before, after):
        if fn is not None:
            _bookkeeping.setdefault(fn, set()).add(name)
