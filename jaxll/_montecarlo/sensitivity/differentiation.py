"""The derivatives of one chunk of paths, as accumulators, in forward or in reverse mode."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.faults import Fault, first_fault, nan_if
from jaxll._base.tracers import PyTree
from jaxll._montecarlo.sampling.accumulator import Accumulator, accumulate
from jaxll._montecarlo.sampling.groups import Accumulators, Groups
from jaxll._montecarlo.sensitivity.surrogate import Surrogate
from jaxll._random.sobol import SCRAMBLINGS

OnPaths = Callable[[PyTree, PyTree], tuple[Surrogate, tuple[PyTree, Array, Any]]]
"""`on_paths(x0, numbers)` gives the surrogate, path axis first; its values, faults and sample."""
Found = tuple[tuple[list[PyTree], list[PyTree]], Array, Any]
"""Accumulators, the faults, and the sample. The first accumulators are of the mean and of each
derivative. The second ignore any groups, and are of the values and the first derivatives' sizes."""


def forwards(
    on_paths: OnPaths, x0: PyTree, numbers: PyTree, order: int, groups: Groups, is_real: Array
) -> Found:
    """Each path has derivatives of its own, at a cost that grows with the parameters."""
    slopes, (values, faults, seen) = jax.jacfwd(on_paths, (0, 1), has_aux=True)(x0, numbers)

    def marked(i: int, value: Array, pair: tuple[PyTree, PyTree]) -> PyTree:
        def one(unseen: Array, slope: Array) -> Array:
            # `unseen` lacks the axes of `fn`'s result, which come before the parameter's.
            last = value.ndim
            return nan_if(
                jnp.expand_dims(unseen != 0, range(last - (slope.ndim - unseen.ndim), last)), slope
            )

        return jax.tree.map(one, slopes.unseen[i], pair[i])

    parts = [values, *(jax.tree.map(partial(marked, i), values, slopes.values) for i in (0, 1))]
    is_quiet = _anywhere(jax.tree.map(lambda leaf: leaf != 0, slopes.unseen))
    if order == 2:
        bends = jax.jacfwd(jax.jacfwd(lambda x0: on_paths(x0, numbers)[0].values))(x0)
        parts.append(jax.tree.map(partial(jax.vmap(nan_if), is_quiet), bends))
    is_lost = _anywhere(jax.tree.map(lambda leaf: ~jnp.isfinite(leaf), parts)) & ~is_quiet
    faults = first_fault(faults, Fault.QUIET.where(is_quiet) | Fault.VALUE.where(is_lost))
    grouped = jax.tree.map(lambda leaf: groups.accumulate(leaf, is_real, None), parts)
    sizes = [values, *jax.tree.map(abs, parts[1:3])]
    return (grouped, jax.tree.map(lambda leaf: accumulate(leaf, is_real), sizes)), faults, seen


def _anywhere(flags: PyTree) -> Array:
    """For each path."""
    return jnp.stack([jax.vmap(jnp.any)(leaf) for leaf in jax.tree.leaves(flags)]).any(axis=0)


def backwards(
    on_paths: OnPaths, x0: PyTree, numbers: PyTree, number: Array, groups: Groups, is_real: Array
) -> Found:
    """Only the chunk's mean has derivatives. The chunks are dealt in turn to replicates."""
    size = is_real.sum()

    def mean(values: Array) -> Array:
        total = jax.vmap(jnp.where, (0, 0, None))(is_real, values, 0).sum(axis=0)
        return total / jnp.maximum(size, 1).astype(values.dtype)

    def means(x0: PyTree, numbers: PyTree) -> tuple[PyTree, Any]:
        found, rest = on_paths(x0, numbers)
        return jax.tree.map(mean, found.values), rest

    def dealt(slope: Array) -> Accumulators:
        centre = jnp.broadcast_to(slope[..., None], (*slope.shape, SCRAMBLINGS))
        sizes = jnp.where(jnp.arange(SCRAMBLINGS) == number % SCRAMBLINGS, size, 0)
        sizes = jnp.broadcast_to(sizes.astype(slope.dtype), centre.shape)
        zeros = jnp.zeros_like(centre)
        return Accumulators(Accumulator(sizes, centre, zeros, zeros))

    slopes, (values, faults, seen) = jax.jacrev(means, (0, 1), has_aux=True)(x0, numbers)
    parts = [jax.tree.map(lambda _, pair, i=i: pair[i], values, slopes) for i in (0, 1)]
    is_lost = ~jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(parts)]).all()
    faults = first_fault(faults, Fault.VALUE.where(is_lost & (faults == 0).all()))
    own = jax.tree.map(lambda leaf: groups.accumulate(leaf, is_real, None), values)
    sizes = [
        jax.tree.map(lambda leaf: accumulate(leaf, is_real), values),
        *jax.tree.map(lambda slope: accumulate(abs(slope)[None], size[None] > 0), parts),
    ]
    return ([own, *jax.tree.map(dealt, parts)], sizes), faults, seen
