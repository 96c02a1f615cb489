"""The values that a function reads from outside itself, which tracing freezes into a program."""

import dis
import sys
import zlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np

_DEEPEST, _LONGEST_LIST = 6, 10_000
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME")
_LIBRARIES = sys.stdlib_module_names | {"equinox", "jax", "jaxlib", "jaxll", "numpy", "scipy"}

Readings = dict[tuple[Any, str], Hashable]
"""A digest of each variable, by the function that reads it and its name."""

# Variables that tracing itself changes, such as a count of calls, say nothing of the model.
_bookkeeping: WeakKeyDictionary[Any, set[str]] = WeakKeyDictionary()


def _is_library(module: str | None) -> bool:
    return module != "__main__" and (module or "").partition(".")[0] in _LIBRARIES


class _Names(NamedTuple):
    globals: frozenset[str]
    everything: frozenset[str]
    """With those of attributes."""


@lru_cache(maxsize=256)
def _names(code: CodeType) -> _Names:
    loaded = {each.argval for each in dis.get_instructions(code) if each.opname in _LOADS}
    inner = [_names(each) for each in code.co_consts if isinstance(each, CodeType)]
    return _Names(
        frozenset(loaded).union(*(each.globals for each in inner)),
        frozenset(code.co_names).union(*(each.everything for each in inner)),
    )


def _variables(fn: FunctionType) -> dict[str, Any]:
    found = {name: fn.__globals__.get(name) for name in _names(fn.__code__).globals}
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        with suppress(ValueError):
            found[name] = cell.cell_contents
    return {**found, "defaults": (fn.__defaults__, fn.__kwdefaults__)}


def _attributes(node: Any, wanted: set[str]) -> list[Any]:
    """Only those that some function names, since an object may also keep records."""
    is_namespace = isinstance(node, ModuleType | type)
    home = getattr(node, "__module__", node.__name__) if is_namespace else type(node).__module__
    if _is_library(home) and not isinstance(node, SimpleNamespace):
        return [getattr(node, "__dict__", {}).get("__wrapped__")]
    owners = [node] if is_namespace else [node, *type(node).__mro__]
    spaces = [getattr(owner, "__dict__", {}) for owner in owners]
    return [space[name] for space in spaces for name in sorted(wanted.intersection(space))]


def _contents(node: Any, wanted: set[str], seen: set[int], depth: int = _DEEPEST) -> Iterator[Any]:
    """The numbers, strings, arrays and functions in `node`."""
    if isinstance(node, int | float | complex | str | np.generic | jax.Array | FunctionType):
        yield node
        return
    if node is None or not depth or id(node) in seen:
        return
    seen.add(id(node))
    children: Iterable[Any] = ()
    if hasattr(type(node), "__array__"):
        yield np.asarray(node)
    elif isinstance(node, CodeType):
        children = node.co_consts
    elif isinstance(node, partial):
        children = [node.func, *node.args, *node.keywords.values()]
    elif isinstance(node, dict | list | tuple):
        children = islice(node.values() if isinstance(node, dict) else node, _LONGEST_LIST)
    elif isinstance(node, MethodType | property):
        children = [node.__func__, node.__self__] if isinstance(node, MethodType) else [node.fget]
    else:
        children = _attributes(node, wanted)
    for child in list(children):
        yield from _contents(child, wanted, seen, depth - 1)


def _reach(callables: Sequence[Any]) -> dict[tuple[Any, str], list[Any]]:
    """The contents of each variable that these, and the functions that they call, read."""
    wanted = {"__call__"}
    while True:
        found, visited = {}, set()
        pending: list[tuple[Any, str, Any]] = [(None, str(i), fn) for i, fn in enumerate(callables)]
        while pending:
            reader, name, value = pending.pop()
            found[reader, name] = list(_contents(value, wanted, set()))
            for fn in found[reader, name]:
                if isinstance(fn, FunctionType) and not (
                    fn in visited or _is_library(fn.__module__)
                ):
                    visited.add(fn)
                    pending += [(fn, *pair) for pair in _variables(fn).items()]
        named = wanted.union(*(_names(fn.__code__).everything for fn in visited))
        if named == wanted:
            return found
        wanted = named


def constants_of(fn: Callable[..., Any]) -> list[Any]:
    """All that `fn` can reach, its literals included."""
    found = [each for contents in _reach([fn]).values() for each in contents]
    codes = [each.__code__ for each in found if isinstance(each, FunctionType)]
    return [*found, *_contents(codes, set(), set())]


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


def readings(callables: Sequence[Any]) -> Readings:
    return {key: tuple(map(_digest, contents)) for key, contents in _reach(callables).items()}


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
