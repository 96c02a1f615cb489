"""A small function as data, so that a result can keep it through `jit` and through a pickle.

The function itself would not do: a lambda cannot be pickled, and a global that it reads may change.
"""

import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Primitive, primitives
from jaxtyping import Array

from jaxll._base.tracers import is_traced
from jaxll._compiler.cache.guards import unfused_p
from jaxll._compiler.interpreter import interpret


class _Value(NamedTuple):
    """The argument, a held array, a number, or one result of an operation on earlier values."""

    kind: Any
    """"argument", "held", "number" or a primitive."""
    dtype: np.dtype
    detail: Any = 0
    """The number, or the place among the held arrays or the results."""
    operands: tuple[int, ...] = ()
    parameters: tuple[tuple[str, Any], ...] = ()


@dataclass(frozen=True)
class Recipe:
    """The operations of a function from one array to another. The last gives the result."""

    values: tuple[_Value, ...] | None
    """None if they did not survive a pickle."""

    def __call__(self, x: Array, held: Sequence[Array]) -> Array:
        found: list[Any] = []
        for kind, dtype, detail, operands, parameters in self.values or ():
            if isinstance(kind, Primitive):
                settings = {name: _available(each) for name, each in parameters}
                results = kind.bind(*(found[i] for i in operands), **settings)
                found.append(results[detail] if kind.multiple_results else results)
            else:
                given = x if kind == "argument" else held[detail] if kind == "held" else detail
                found.append(jnp.asarray(given).astype(_available(dtype)))
        return found[-1].astype(x.dtype)

    def is_usable(self, x: Array, held: Sequence[Array]) -> bool:
        """Whether this JAX, in its present setting, takes the operations."""
        with suppress(Exception):
            return jax.eval_shape(self, x, held) is not None
        return False

    def __reduce__(self) -> tuple[Any, ...]:
        # A loop holds a program, which has no pickle. The rest of the result must still be saved.
        with suppress(Exception):
            named = [(getattr(kind, "name", kind), *rest) for kind, *rest in self.values]  # type: ignore[union-attr]
            return _loaded, (pickle.dumps(named),)
        return Recipe, (None,)

    def __deepcopy__(self, _: Any) -> "Recipe":
        return self


def _loaded(data: bytes) -> Recipe:
    """Another version of JAX may lack an operation, or the class of one of its parameters."""
    known = (*vars(jax.lax).values(), *vars(primitives).values(), unfused_p)
    kinds: dict[str, Any] = {each.name: each for each in known if isinstance(each, Primitive)}
    kinds |= {name: name for name in ("argument", "held", "number")}
    with suppress(Exception):
        return Recipe(tuple(_Value(kinds[name], *rest) for name, *rest in pickle.loads(data)))
    return Recipe(None)


def _available(setting: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(setting) if isinstance(setting, np.dtype) else setting


def recipe_of(fn: Callable[[Array], Array], example: Array) -> tuple[Recipe, list[Array]]:
    """With the arrays to hold: of those that `fn` closes over, only the ones that it needs."""
    values = [_Value("argument", example.dtype)]

    def added(value: _Value) -> int:
        values.append(value)
        return len(values) - 1

    def constant(array: Any) -> int:
        if is_traced(array) or np.ndim(array):
            return added(_Value("held", array.dtype, array))
        return added(_Value("number", np.asarray(array).dtype, np.asarray(array).item()))

    def rule(equation: JaxprEqn, operands: list[int]) -> Sequence[int]:
        if "call_jaxpr" in equation.params:
            return interpret(equation.params["call_jaxpr"], operands, rule, constant)
        rest = tuple(operands), tuple(equation.params.items())
        return [
            added(_Value(equation.primitive, var.aval.dtype, i, *rest))  # type: ignore[attr-defined]
            for i, var in enumerate(equation.outvars)
        ]

    needed = set(interpret(jax.make_jaxpr(fn)(example), [0], rule, constant))
    for i in reversed(range(len(values))):
        needed.update(values[i].operands if i in needed else ())
    places, kept, held = {old: new for new, old in enumerate(sorted(needed))}, [], []
    for value in (values[i] for i in places):
        if value.kind == "held":
            held.append(value.detail)
            value = value._replace(detail=len(held) - 1)
        kept.append(value._replace(operands=tuple(places[i] for i in value.operands)))
    return Recipe(tuple(kept)), held
