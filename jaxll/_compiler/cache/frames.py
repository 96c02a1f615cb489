"""A tree as its arrays, which a program takes, and the rest, which picks the program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax


@jax.tree_util.register_static
@dataclass(frozen=True)
class Frame:
    """A tree without its arrays."""

    structure: Any
    leaves: tuple[tuple[type, Any] | None, ...]

    def filled(self, arrays: Sequence[Any]) -> Any:
        supply = iter(arrays)
        leaves = [next(supply) if leaf is None else leaf[1] for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)

    def mapped(self, fn: Callable[[Any], Any]) -> "Frame":
        """Apply `fn` to each leaf that is not an array."""
        held = (leaf and fn(leaf[1]) for leaf in self.leaves)
        pairs = zip(self.leaves, held, strict=True)
        return Frame(self.structure, tuple(old and (type(new), new) for old, new in pairs))


def split(tree: Any, is_array: Callable[[Any], bool] = eqx.is_array) -> tuple[Frame, list[Any]]:
    leaves, structure = jax.tree.flatten(tree)
    others = tuple(None if is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return Frame(structure, others), list(filter(is_array, leaves))
