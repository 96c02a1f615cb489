"""The numbers that a function can reach, whose last digits a trace in float32 loses."""

import dis
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

_DEEPEST, _LONGEST_LIST = 6, 10_000
_LOADS = ("LOAD_GLOBAL", "LOAD_NAME")
_LIBRARIES = sys.stdlib_module_names | {"equinox", "jax", "jaxlib", "jaxll", "numpy", "scipy"}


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
    """The floats, arrays and functions in `node`."""
    if isinstance(node, float | jax.Array | FunctionType):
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


def constants_of(fn: Any) -> list[Any]:
    """The literals of `fn` and of the functions that it calls, and the variables that they read."""
    wanted = {"__call__"}
    while True:
        found: list[Any] = []
        visited, pending = set(), [fn]
        while pending:
            contents = list(_contents(pending.pop(), wanted, set()))
            found += contents
            for each in contents:
                is_users = isinstance(each, FunctionType) and not _is_library(each.__module__)
                if is_users and each not in visited:
                    visited.add(each)
                    pending += [each.__code__, *_variables(each).values()]
        named = wanted.union(*(_names(each.__code__).everything for each in visited))
        if named == wanted:
            return found
        wanted = named
