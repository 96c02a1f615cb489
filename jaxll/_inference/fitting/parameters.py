"""`args` as a vector of named free numbers, and its bounds as a change of coordinates."""

from collections.abc import Mapping
from math import prod
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxll._base.names import as_names, entry_names, places_of
from jaxll._base.tracers import PyTree
from jaxll._data.signals import is_input
from jaxll._inference.fitting.effects import read_effects

# A start on a bound moves this far inside, as a share of the interval or of max(|bound|, 1).
_INSET = 1e-3
_LARGEST_FIXED_LEAF = 64
_USUAL_SPREAD = 0.5


def _is_parameter(leaf: Any) -> bool:
    return type(leaf) in (int, float) or eqx.is_inexact_array(leaf)


class Template(eqx.Module):
    """`args` with room for a vector of values. Fits of one model share a compiled program."""

    others: list[Any]
    structure: Any = eqx.field(static=True)
    places: tuple[tuple[int, int, tuple[int, ...]], ...] = eqx.field(static=True)
    """For each leaf that the vector fills: its number, its first parameter's, and its shape."""

    def entries(self) -> np.ndarray:
        """The parameters that make up the vector."""
        return np.concatenate([first + np.arange(prod(shape)) for _, first, shape in self.places])

    def filled(self, values: Any) -> PyTree:
        leaves, start = list(self.others), 0
        for i, _, shape in self.places:
            leaves[i] = values[start : start + prod(shape)].reshape(shape)
            start = start + prod(shape)
        return jax.tree.unflatten(self.structure, leaves)


class Parameters:
    """Every float and Python integer in `args`, in order, and then the spreads of any effects.

    `free` indexes the unfixed ones, and `spreads` those last ones.
    """

    def __init__(self, args: PyTree, bounds: Any, fixed: Any, random: Any = None) -> None:
        pairs, self._structure = jax.tree.flatten_with_path(args, is_leaf=is_input)
        self._leaves = [leaf for _, leaf in pairs]
        self._slices: dict[int, slice] = {}
        self.names: list[str] = []
        for i, (path, leaf) in enumerate(pairs):
            if _is_parameter(leaf):
                self._slices[i] = slice(len(self.names), len(self.names) + np.size(leaf))
                self.names += entry_names(path, np.shape(leaf))
        values = [np.ravel(self._leaves[i]).astype(float) for i in self._slices]
        self.effects, deviations = read_effects(random, self.names)
        spreads = np.append(deviations, np.zeros(len(self.effects.pairs)))
        self.spreads = len(self.names) + np.arange(len(spreads))
        self.names += self.effects.spread_names(self.names)
        self.values = np.concatenate([*values, spreads])

        is_free = np.ones(len(self.names), bool)
        for name in as_names(fixed):
            is_free[self.named("fixed", name)] = False
        self.free = np.flatnonzero(is_free)
        if not self.free.size:
            raise ValueError(
                "`args` has no free parameter. Give starting values as floats or float arrays, "
                "and leave at least one out of `fixed`."
            )
        self.lower, self.upper = self._read_bounds(bounds)
        self._start_spreads()
        self._check_start()

    def named(self, argument: str, name: Any) -> list[int]:
        return places_of(argument, name, self.names)

    def box(self, places: Any) -> "Box":
        return Box(self.lower[places], self.upper[places])

    def inside(self, values: np.ndarray) -> np.ndarray:
        """With any free one that is on a bound just inside it, where a search begins."""
        box, values = self.box(self.free), values.copy()
        values[self.free] = box.bounded(box.unbounded(values[self.free]))[0]
        return values

    def by_leaf(self, places: list[int]) -> list[np.ndarray]:
        """These places, each whole leaf's in its own shape, and any others one by one."""
        rest, leaves = set(places), []
        for i, where in self._slices.items():
            if rest >= set(own := range(where.start, where.stop)) and own:
                leaves.append(np.reshape(own, np.shape(self._leaves[i])))
                rest -= set(own)
        return [*leaves, *map(np.array, sorted(rest))]

    def _read_bounds(self, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.full((2, len(self.names)), [[-np.inf], [np.inf]])
        deviations, correlations = np.split(self.spreads, [len(self.effects)])
        lower[deviations], lower[correlations], upper[correlations] = 0, -1, 1
        widest = lower.copy(), upper.copy()
        if not isinstance(bounds, Mapping | None):
            raise TypeError(
                f'`bounds` must be a dictionary such as {{"sigma": (0, None)}}, got {bounds!r}. '
                f"The first parameter is named {self.names[0]!r}."
            )
        for name, pair in (bounds or {}).items():
            where = self.named("bounds", name)
            try:
                for limits, limit in zip((lower, upper), pair, strict=True):
                    if limit is not None:
                        limits[where] = np.ravel(limit).astype(float)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"`bounds[{name!r}]` must be a pair (lower, upper) of numbers, arrays of the "
                    f"parameter's shape, or None; got {pair!r}."
                ) from error
        return np.maximum(lower, widest[0]), np.minimum(upper, widest[1])

    def usual_spreads(self) -> np.ndarray:
        """For each effect, a standard deviation of the order that its start suggests."""
        places = list(self.effects.places)
        is_sized = ~self.box(places).is_bounded
        is_sized &= self.values[places] != 0
        return _USUAL_SPREAD * np.where(is_sized, abs(self.values[places]), 1)

    def _start_spreads(self) -> None:
        triples = zip(self.effects.places, self.spreads, self.usual_spreads(), strict=False)
        for typical, place, usual in triples:
            name, is_open = self.names[typical], np.isnan(self.values[place])
            if is_open and place not in self.free:
                raise ValueError(
                    f"`fixed` names {self.names[place]!r}, which has no value. Give it one, as in "
                    f"`random={{{name!r}: 0.3}}`."
                )
            if self.values[typical] in (self.lower[typical], self.upper[typical]):
                raise ValueError(
                    f"`args` starts {name!r} on a bound, where it cannot vary between series. "
                    "Start it inside its bounds, or leave it out of `random`."
                )
            if is_open:
                self.values[place] = np.clip(usual, self.lower[place], self.upper[place])

    def _check_start(self) -> None:
        columns = self.names, self.values, self.lower, self.upper
        for name, value, low, high in zip(*columns, strict=True):
            if not low < high:
                raise ValueError(
                    f"The bounds of {name!r}, ({low}, {high}), leave no room. Put the lower one "
                    "first, or list the parameter in `fixed`."
                )
            if not (np.isfinite(value) and low <= value <= high):
                raise ValueError(
                    f"`args` starts {name!r} at {value}, outside its bounds ({low}, {high}). "
                    "Start from a finite value inside them."
                )

    def template(self, args: PyTree, only_free: bool) -> Template:
        """For `args` as a program takes them. A large leaf that is all fixed stays as it is."""
        varied = np.append(self.free, self.effects.places)
        places = tuple(
            (i, where.start, np.shape(self._leaves[i]))
            for i, where in self._slices.items()
            if ((varied >= where.start) & (varied < where.stop)).any()
            or not (only_free or where.stop - where.start > _LARGEST_FIXED_LEAF)
        )
        others = jax.tree.leaves(args, is_leaf=is_input)
        for i, _, _ in places:
            others[i] = None
        return Template(others, self._structure, places)

    def shaped_draws(self, draws: np.ndarray) -> PyTree:
        """A tree like `args`, from values of all the parameters along the last axis."""
        leaves = list(self._leaves)
        for i, where in self._slices.items():
            leaves[i] = draws[..., where].reshape((*draws.shape[:-1], *np.shape(leaves[i])))[()]
        return jax.tree.unflatten(self._structure, leaves)

    def shaped(self, free_values: np.ndarray, fixed_value: float | None = None) -> PyTree:
        """A tree like `args` in its own kinds of array. Fixed entries are kept, or replaced."""
        values = (
            self.values.copy() if fixed_value is None else np.full_like(self.values, fixed_value)
        )
        values[self.free] = free_values
        leaves = list(self._leaves)
        for i, where in self._slices.items():
            leaf, array = leaves[i], values[where].reshape(np.shape(leaves[i]))[()]
            if isinstance(leaf, jax.Array):
                leaves[i] = jax.device_put(np.asarray(array, leaf.dtype))
            elif type(leaf) is not int or where.start in self.free or fixed_value is not None:
                leaves[i] = array
        return jax.tree.unflatten(self._structure, leaves)


class Box(eqx.Module):
    """Bounds, removed by a logarithm on one side or a logit on two."""

    lower: np.ndarray
    upper: np.ndarray
    is_bounded: np.ndarray
    is_two_sided: np.ndarray
    _edge: np.ndarray
    _reach: np.ndarray

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.lower, self.upper = lower, upper
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        self.is_bounded, self.is_two_sided = has_lower | has_upper, has_lower & has_upper
        self._edge = np.where(has_lower, lower, np.where(has_upper, upper, 0))
        self._reach = np.where(self.is_two_sided, upper - lower, np.where(has_upper, -1, 1))

    def unbounded(self, values: np.ndarray, inset: float = _INSET) -> np.ndarray:
        share = (values - self._edge) / self._reach
        least = inset * np.where(self.is_two_sided, 1, np.maximum(abs(self._edge), 1))
        share = np.where(share <= 0, least, share)
        share = np.where(self.is_two_sided & (share >= 1), 1 - inset, share)
        odds = share / np.where(self.is_two_sided, 1 - share, 1)
        return np.where(self.is_bounded, np.log(odds), values)

    def bounded(self, u: Any, xp: Any = np) -> tuple[Any, Any]:
        """The values, and their derivatives in u. `xp` is NumPy or `jax.numpy`."""
        odds = xp.exp(xp.where(self.is_bounded, xp.minimum(u, 700), 0))
        rest = xp.where(self.is_two_sided, 1 / (1 + odds), 1)
        values = self._edge + self._reach * (odds * rest)
        slopes = self._reach * (odds * rest) * rest
        return xp.where(self.is_bounded, values, u), xp.where(self.is_bounded, slopes, 1)

    def towards_edge(self, u: np.ndarray) -> np.ndarray:
        """The sign of the change in u that approaches the nearer bound."""
        return np.where(self.is_two_sided & (u > 0), 1.0, -1.0)
