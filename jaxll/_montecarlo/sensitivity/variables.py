"""The numbers in which derivatives are taken, and those of them that `wrt` names."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.names import as_names, entry_names, places_of
from jaxll._base.tracers import PyTree
from jaxll._execution.job import Job
from jaxll._montecarlo.sensitivity.route import parameters_of

Names = tuple[Any, ...] | None


def as_wrt(given: Any) -> Names:
    if given is None:
        return None
    names = tuple(as_names(given))
    if not names or not all(isinstance(each, str | int) for each in names):
        raise ValueError(f'`wrt` must list names, as in ["x0", "sigma"]; got {given!r}.')
    return names


def variables_of(args: PyTree, job: Job) -> tuple[PyTree, PyTree]:
    """The start, unless it is drawn; and the real numbers in `args`."""
    return None if callable(job.x0) else job.x0, parameters_of(args)[0]


def wanted(variables: tuple[PyTree, PyTree], wrt: Names) -> tuple[PyTree, PyTree]:
    """A flag for each of their entries."""
    names: list[str] = []
    for root, tree in zip(([jax.tree_util.GetAttrKey("x0")], []), variables, strict=True):
        for path, leaf in jax.tree.leaves_with_path(tree):
            names += entry_names([*root, *path], leaf.shape)
    if not names:
        raise ValueError(
            "There is nothing to differentiate. Give a state as `x0`, or numbers in `args`."
        )
    flags = np.full(len(names), wrt is None)
    for name in wrt or ():
        flags[places_of("wrt", name, names, "`x0` or the real numbers of `args`")] = True
    return shaped_like(variables, flags)


def shaped_like(tree: PyTree, entries: Any) -> PyTree:
    """The last axis of `entries`, dealt out to the leaves."""
    leaves, structure = jax.tree.flatten(tree)
    ends = np.cumsum([leaf.size for leaf in leaves])
    parts = (
        entries[..., end - leaf.size : end].reshape(entries.shape[:-1] + leaf.shape)
        for leaf, end in zip(leaves, ends, strict=True)
    )
    return jax.tree.unflatten(structure, parts)


def only_wanted(flags: PyTree, means: PyTree, slopes: PyTree, filler: float) -> PyTree:
    """A leaf with no wanted entry becomes None, and any other unwanted entry the filler."""

    def of_leaf(flag: np.ndarray, slope: Array) -> Array | None:
        if flag.all() or not flag.any():
            return slope if flag.all() else None
        return jnp.where(np.broadcast_to(flag, slope.shape), slope, filler)

    return jax.tree.map(lambda _, own: jax.tree.map(of_leaf, flags, own), means, slopes)
