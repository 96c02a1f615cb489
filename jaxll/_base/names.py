"""The names by which a user picks numbers from a PyTree, as "k", "k[0]" and "noise.scale"."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np


def entry_names(path: Sequence[Any], shape: Sequence[int]) -> list[str]:
    """For each entry of the leaf at this path."""
    name = jax.tree_util.keystr(tuple(path), simple=True, separator=".") or "args"
    return [f"{name}{list(index)}" if index else name for index in np.ndindex(*shape)]


def as_names(given: Any) -> Iterable[Any]:
    """One name, or several."""
    return given if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def places_of(argument: str, name: Any, names: Sequence[str], within: str = "`args`") -> list[int]:
    """Those of the entry, leaf or branch with this name."""
    prefixes = (f"{name}.", f"{name}[")
    found = [
        i
        for i, each in enumerate(names)
        if each in (str(name), f"args[{name}]") or each.startswith(prefixes)
    ]
    if not found:
        known = list(dict.fromkeys(each.split("[")[0] for each in names))
        raise ValueError(
            f"`{argument}` names {name!r}, which is not in {within}. Use one of {known}."
        )
    return found
