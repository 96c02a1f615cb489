"""Resampling that gives as many paths to each factor of a score's tail.

Huber and Kim (1996), "Weighted-ensemble Brownian dynamics simulations for protein association
reactions". Their bins are replaced by ranks, so there are no levels to choose.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxll._model.walls import inverse
from jaxll._random.resampling import systematic
from jaxll._random.sobol import ranks_in_a_group

_MEASURED = 64


class Resampled(NamedTuple):
    parents: Array
    weights: Array
    mixing: Array
    """The mean size of the log of a parent's expected children. It is 0 if no rank has changed."""


def resampled(
    weights: Array, scores: Float[Array, "paths scores"], floor: Array, turn: Array
) -> Resampled:
    """Of one group. The expected weight that a path passes on is its own, whatever the scores.

    A path's share of the children is its weight over that of all which score at least as high,
    plus `floor`. With several scores it is the sum of those shares, so that one which misleads
    cannot starve the paths that another favours. The children are in the order of the first.
    """
    size = len(weights)
    orders, tails = jax.vmap(_tails, (None, 1))(weights, scores)
    order, rarities = orders[0], inverse(tails + floor)
    rarity = rarities[0]
    if len(orders) > 1:
        rarity += jnp.zeros_like(weights).at[orders[1:]].add(rarities[1:])[order]
    shares = weights[order] * rarity
    mean = shares.mean()
    parents = systematic(jnp.where(mean > 0, shares, 1), turn, size)[ranks_in_a_group(size)]
    inherited = jnp.where(shares > 0, mean * inverse(rarity), 0)
    few = shares[:: max(size // _MEASURED, 1)]
    mixing = jnp.where(few > 0, abs(jnp.log(few / mean)), 0).mean()
    return Resampled(order[parents], inherited[parents], mixing)


def _tails(weights: Array, scores: Array) -> tuple[Array, Array]:
    """The paths from the highest score, and for each the weight of all that score as high."""
    order = _from_the_highest(jnp.where(weights > 0, scores, -jnp.inf))
    weights, scores = weights[order], scores[order]
    ends_a_tie = jnp.append(scores[1:] != scores[:-1], True)
    return order, lax.cummin(jnp.where(ends_a_tie, jnp.cumsum(weights), jnp.inf), reverse=True)


def _from_the_highest(scores: Array) -> Array:
    """An order to a few digits, as one sort of integers, which is far faster than `argsort`."""
    places = np.arange(len(scores), dtype=np.uint32)
    gaps = scores.max() - scores
    gaps = gaps * inverse(jnp.where(jnp.isfinite(gaps), gaps, 0).max())
    bits = lax.bitcast_convert_type(abs(gaps).astype(jnp.float32), jnp.uint32) << 1
    return (jnp.sort((bits & ~places[-1]) | places, stable=False) & places[-1]).astype(jnp.int32)


def remoteness(weights: Array, x: Float[Array, "paths d"]) -> Array:
    """The squared distance from the group's mean, in its standard deviations."""
    shares = (weights * inverse(weights.sum()))[:, None]
    x = jnp.where(shares > 0, x, 0)
    gaps = x - (shares * x).sum(axis=0)[None]
    gaps *= inverse(abs(gaps).max(axis=0))[None]
    return (gaps**2 * inverse((shares * gaps**2).sum(axis=0))[None]).sum(axis=1)
