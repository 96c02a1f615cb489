"""Find the numbers that a function can reach, whose last digits a trace in float32 loses."""

import dis
import gc
import sys
from functools import lru_cache, partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

_LONGEST_LIST, _MOST_ATTRIBUTES_IN_A_CHAIN = 10_000, 32
_CONTAINERS = dict | list | tuple | partial | property | CellType | MethodType
_LIBRARIES = sys.stdlib_module_names | {"equinox", "jax", "jaxlib", "jaxll", "numpy", "scipy"}


def constants_of(fn: Any) -> list[np.ndarray | float]:
    """Collect the floats and NumPy arrays that `fn`, or any function that it calls, may read.

    An attribute is followed only if some function names it, since an object may keep long records.
    """
    found: list[np.ndarray | float] = []
    namespaces: list[Any] = []
    names, pending, seen = {"__call__"}, [fn], {}
    for _ in range(_MOST_ATTRIBUTES_IN_A_CHAIN):
        while pending:
            node = pending.pop()
            if id(node) in seen or isinstance(node, jax.Array):
                continue
            seen[id(node)] = node
            if isinstance(node, float) or hasattr(type(node), "__array__"):
                found.append(node if isinstance(node, float) else np.asarray(node))
            elif isinstance(node, _CONTAINERS):
                pending += gc.get_referents(node)[:_LONGEST_LIST]
            elif isinstance(node, CodeType):
                names.update(node.co_names)
                pending += node.co_consts
            elif _is_from_a_library(node):
                pending.append(getattr(node, "__dict__", {}).get("__wrapped__"))
            elif isinstance(node, FunctionType):
                pending += [node.__code__, node.__closure__, node.__defaults__, node.__kwdefaults__]
                pending.append(vars(node).get("__wrapped__"))
                pending += map(node.__globals__.get, _globals_read_by(node.__code__))
            else:
                namespaces += [getattr(x, "__dict__", {}) for x in (node, *type(node).__mro__)]
        named = (space[name] for space in namespaces for name in names.intersection(space))
        if not (pending := [each for each in named if id(each) not in seen]):
            break
    return found


def _is_from_a_library(node: Any) -> bool:
    owner = node if isinstance(node, ModuleType | FunctionType | type) else type(node)
    package = (getattr(owner, "__module__", owner.__name__) or "").partition(".")[0]
    return package != "__main__" and package in _LIBRARIES and owner is not SimpleNamespace


@lru_cache(maxsize=256)
def _globals_read_by(code: CodeType) -> frozenset[str]:
    loads = (x for x in dis.get_instructions(code) if x.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    inner = (_globals_read_by(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(each.argval for each in loads).union(*inner)
