"""A graph of scalar operations that folds constants and never builds a node twice."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import JaxprEqn

from jaxll._compiler.interpreter import ELEMENTWISE

_NUMPY_EQUIVALENTS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "convert_element_type": np.asarray,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "reciprocal": np.reciprocal,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
}
_COMMUTATIVE = {"add", "add_any", "and", "mul", "or"}
# Of the operations that become sums and products.
_SIZES = {"reciprocal": 12, "reciprocal_root": 14, "sine_and_cosine": 50, "erfc": 70}
_SIZES |= dict.fromkeys(("div", "exp", "log", "rsqrt", "sqrt"), 32)
_SIZES |= dict.fromkeys(("expm1", "log1p", "logistic", "tanh"), 64)
_ON_ENTRIES = ELEMENTWISE | {"reciprocal", "reciprocal_root"}
_ON_ENTRIES |= {"shift_left", "shift_right_arithmetic", "shift_right_logical"}


def acts_on_entries(equation: JaxprEqn) -> bool:
    """Whether its primitive can be given one entry of each operand at a time."""
    if equation.primitive.name == "bitcast_convert_type":
        atoms: list[Any] = [*equation.invars, *equation.outvars]
        return atoms[0].aval.shape == atoms[1].aval.shape
    return equation.primitive.name in _ON_ENTRIES


class Operation(NamedTuple):
    """A scalar function, under the name of its JAX primitive."""

    name: str
    fn: Callable[..., Any]
    params: tuple[tuple[str, Any], ...] = ()


class Graph:
    """Nodes are integers, each larger than its operands. Nothing is traced until `evaluate`."""

    def __init__(self) -> None:
        self._recipes: list[tuple[Callable[..., Any] | None, tuple[int, ...]]] = []
        self._known: dict[Hashable, int] = {}
        self.constants: dict[int, Any] = {}
        self._varying: set[int] = set()
        self._inputs: set[int] = set()
        self._sizes: dict[int, int] = {}
        self.loops: set[int] = set()
        """The nodes that are loops, through which XLA cannot fuse."""
        self._literals: set[int] = set()
        self.is_exact = False
        """Whether operations must give what IEEE 754 says, as those of a user's function must.

        A constant made then is a literal, and its product with NaN or infinity is NaN even if it is
        0. Other zeros are structural, as in a sparse Jacobian, and their products are dropped.
        """

    def __len__(self) -> int:
        return len(self._recipes)

    def node(
        self, fn: Callable[..., Any] | None, operands: Iterable[int] = (), key: Hashable = None
    ) -> int:
        """The node `fn(*operands)`. Equal keys on equal operands give the same node."""
        operands = tuple(map(int, operands))
        if key is not None and (key, operands) in self._known:
            return self._known[key, operands]
        self._recipes.append((fn, operands))
        self._known[key, operands] = len(self) - 1
        if not self._varying.isdisjoint(operands):
            self._varying.add(len(self) - 1)
        return len(self) - 1

    def source(self, fn: Callable[[], Any] | None = None) -> int:
        """A node that differs from path to path. Without `fn`, its value is given to `evaluate`."""
        self._varying.add(len(self))
        self._inputs.add(len(self))
        return self.node(fn)

    def part(self, fn: Callable[[Any], Any], whole: int, key: Hashable) -> int:
        """An entry of an array. That of a source is an input too."""
        node = self.node(fn, [whole], key)
        if whole in self._inputs:
            self._inputs.add(node)
        return node

    def operands(self, node: int) -> tuple[int, ...]:
        return self._recipes[node][1]

    def is_scalar(self, node: int) -> bool:
        """Whether it is an elementwise operation."""
        return node in self._sizes

    def size(self, node: int) -> int:
        """About how many of XLA's operations it adds to a loop over the paths."""
        return self._sizes.get(node, 0) if self.is_work(node) else 0

    def is_work(self, node: int) -> bool:
        """Whether each path must compute it."""
        return node in self._varying and node not in self._inputs

    def constant(self, value: Any, dtype: Any, is_structural: bool = False) -> int:
        scalar = np.asarray(value).astype(dtype)[()]
        is_zero = scalar.dtype.kind == "f" and scalar == 0
        is_literal = is_zero and self.is_exact and not is_structural
        node = self.node(lambda: scalar, key=(scalar.dtype, scalar.tobytes(), is_literal))
        self.constants[node] = scalar
        if is_literal:
            self._literals.add(node)
        return node

    def _is_structural_zero(self, node: int) -> bool:
        value = self.constants.get(node)
        return value == 0 and value.dtype.kind == "f" and node not in self._literals  # type: ignore[union-attr]

    def apply(self, operation: Operation, operands: Sequence[int], dtype: Any) -> int:
        """The node of an elementwise operation, simplified where an operand is known."""
        name, fn, params = operation
        nodes = [int(operand) for operand in operands]
        if name in _NUMPY_EQUIVALENTS and all(node in self.constants for node in nodes):
            with np.errstate(all="ignore"):
                value = _NUMPY_EQUIVALENTS[name](*(self.constants[node] for node in nodes))
                return self.constant(value, dtype, any(map(self._is_structural_zero, nodes)))
        shortcut = None if dict(params).get("out_dtype") else self._shortcut(name, nodes, dtype)
        if shortcut is not None:
            return shortcut
        if name in _COMMUTATIVE:
            nodes.sort()
        node = self.node(partial(fn, **dict(params)), nodes, (name, params))
        is_by_a_constant = name == "div" and nodes[1] in self.constants
        self._sizes[node] = 1 if is_by_a_constant else _SIZES.get(name, 1)
        return node

    def _shortcut(self, name: str, nodes: list[int], dtype: Any) -> int | None:
        known = [self.constants.get(node) for node in nodes]
        if name == "select_n":
            if known[0] is not None:
                return nodes[1 + int(known[0])]
            return nodes[1] if len(set(nodes[1:])) == 1 else None
        if self.is_exact:
            pairs = zip(nodes, known, strict=True)
            known = [None if node in self._literals else value for node, value in pairs]
        if name == "sub":
            return nodes[0] if known[1] == 0 else None
        if name == "div":
            return nodes[0] if known[0] == 0 or known[1] == 1 else None
        if name in _COMMUTATIVE:
            for this, other in ((0, 1), (1, 0)):
                if known[this] == 0:
                    return nodes[this] if name in ("mul", "and") else nodes[other]
                if known[this] == 1 and (name == "mul" or (name == "and" and dtype == np.bool_)):
                    return nodes[other]
        return None

    def ancestors(self, nodes: Iterable[int], is_given: Callable[[int], bool]) -> list[int]:
        """The nodes and all that they need, in order, looking no further than given ones."""
        found = set(map(int, nodes))
        pending = list(found)
        while pending:
            node = pending.pop()
            if not is_given(node):
                fresh = set(self._recipes[node][1]) - found
                found |= fresh
                pending += fresh
        return sorted(found)

    def evaluate(self, nodes: Sequence[int], values: dict[int, Any]) -> list[Any]:
        """Add to `values` all that the nodes need."""
        for node in self.ancestors(nodes, values.__contains__):
            fn, operands = self._recipes[node]
            if node not in values and fn is not None:
                values[node] = fn(*(values[operand] for operand in operands))
        return [values[node] for node in nodes]
