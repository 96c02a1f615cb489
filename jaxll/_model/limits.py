"""The limits at which measurements are censored."""

from math import inf
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import check_signature, lists_as_arrays
from jaxll._compiler.cache.calls import call_traced
from jaxll._data.limit_keys import LIMIT_KEYS, NO_LIMIT
from jaxll._data.signals import is_input
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.layout import Layout

_NONE = -inf, inf
# A datum and its limit may have been rounded apart, as when only one has passed through float32.
# That is taken to be so only where it is also negligible against the range of the data.
_ROUNDING, _SHARE_OF_THE_RANGE = 4 * float(np.finfo(np.float32).eps), 1e-4


def checked_limits(limits: Any) -> Any:
    """A function as it is, a pair with arrays of floats in it, or None if there is no limit."""
    if callable(limits):
        check_signature("limits", limits, "t", "args")
        return limits
    if limits is None or all(each is None for each in _as_pair(limits)):
        return None
    pair = jax.tree.map(lambda x: x if is_traced(x) else np.array(x, float), _as_pair(limits))
    if not is_traced(pair) and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(pair)):
        raise ValueError(f"`limits` holds NaN: {limits!r}. Use None or infinity for no limit.")
    return pair


def _as_pair(limits: Any) -> tuple[PyTree, PyTree]:
    is_pair = isinstance(limits, tuple | list) and len(limits) == 2
    pair = tuple(map(lists_as_arrays, limits)) if is_pair else ()
    leaves = jax.tree.leaves(pair)
    if not pair or not all(eqx.is_array_like(x) and not jnp.iscomplexobj(x) for x in leaves):
        raise TypeError(
            "`limits` must be a pair (low, high) of real numbers, such as (0.1, None), or a "
            f"function limits(t, args) that gives one; got {limits!r}."
        )
    return pair[0], pair[1]


def limits_at(limits: Any, layout: Layout, t: Scalar, args: PyTree) -> tuple[Vector, Vector]:
    """The tighter of an observation's limits and the data's own, with infinity for none."""
    if callable(limits):
        limits = _as_pair(call_traced("limits", limits, t, args))
    found = []
    for given, key, none, tighter in zip(
        limits or (None, None), LIMIT_KEYS, _NONE, (jnp.maximum, jnp.minimum), strict=True
    ):
        limit = _flat(given, none, layout)
        if key in recorded_in(args):
            limit = tighter(limit, _recorded(key, args[key], none, layout, t))
        found.append(limit)
    return found[0], found[1]


def recorded_in(args: PyTree) -> list[str]:
    """The keys of the data's own limits."""
    return [key for key in LIMIT_KEYS if key in args] if isinstance(args, dict) else []


def _flat(given: PyTree, none: float, layout: Layout) -> Vector:
    given = jax.tree.map(lambda x: none if x is None else x, given, is_leaf=lambda x: x is None)
    if eqx.is_array_like(given) and not np.ndim(given):
        return jnp.full(layout.size, given, layout.dtype)
    return layout.flatten("limits", given)


def _recorded(key: str, entry: Any, none: float, layout: Layout, t: Scalar) -> Vector:
    values = jnp.ravel(entry(t) if is_input(entry) else entry).astype(layout.dtype)
    if len(values) not in (1, layout.size):
        raise ValueError(
            f"The covariate {key!r} has {len(values)} limits, but `measure` gives {layout.size} "
            "values. Return one value for each column of the data."
        )
    return jnp.broadcast_to(jnp.where(abs(values) >= NO_LIMIT, none, values), layout.size)


def censored(ys: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The data with each censored value at its limit; and its side, −1 or 1, or else 0.

    All have a row for each time.
    """
    fixed = jax.lax.stop_gradient(ys)
    extent = jnp.nanmax(fixed, axis=0, keepdims=True) - jnp.nanmin(fixed, axis=0, keepdims=True)
    slack = jnp.minimum(
        _ROUNDING * abs(fixed), jnp.where(extent > 0, _SHARE_OF_THE_RANGE * extent, inf)
    )
    is_low, is_high = fixed - slack <= low, fixed + slack >= high
    sides = jnp.where(is_low, -1, jnp.where(is_high, 1, 0)).astype(ys.dtype)
    return jnp.where(is_low, low, jnp.where(is_high, high, ys)), sides
