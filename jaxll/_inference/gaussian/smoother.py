"""The state given all the data: its moments at each time, and whole paths drawn jointly.

Frühwirth-Schnatter (1994), "Data augmentation and dynamic linear models".

Each state is G x′ plus noise of covariance C, where x′ is the next. If L′ is the factor of the
smoothed covariance of x′, the LQ decomposition [G L′, √C] = L [A, B] gives this state's factor L.
The standardised states then follow u = A u′ + B ξ, where [A, B] has orthonormal rows.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._compiler.recipe import Recipe, recipe_of
from jaxll._data.covariates import count_series
from jaxll._inference.gaussian.filter import Filtered
from jaxll._inference.gaussian.kalman import Backward, GaussianState, backward, smoothed
from jaxll._inference.statespace import StateSpace
from jaxll._linalg.basics import Matrix, Vector, identity_like
from jaxll._linalg.factor import psd_factor


class Chain(NamedTuple):
    """The joint law: x = mean + root u, and u = carried u′ + noise of covariance `fresh`.

    u′ belongs to the next row of the data. Each u is standard normal, so no step magnifies
    rounding, as a step back along a decay would in the state's own coordinates.
    """

    mean: Float[Array, "n d"]
    root: Float[Array, "n d d"]
    carried: Float[Array, "n d d"]
    fresh: Float[Array, "n d d"]


class Outward(eqx.Module):
    """From the system's coordinates to the user's, for one series."""

    box: Float[Array, "2 d"] | None
    held: list[Array]
    inverse: Recipe | None = eqx.field(static=True)


def smooth(record: Filtered, is_start: Array) -> tuple[GaussianState, Backward]:
    """Each row's state given all the data, and given the next row's state."""

    def step(following: GaussianState, row: tuple[Any, ...]) -> tuple[GaussianState, Any]:
        filtered, law, predicted, is_last = row
        back = backward(filtered, law, predicted)
        pair = smoothed(filtered, back, predicted, following), back
        alone = filtered, Backward(jnp.zeros_like(back.gain), filtered.covariance)
        estimate, back = jax.tree.map(partial(jnp.where, is_last), alone, pair)
        return estimate, (estimate, back)

    ahead = _of_the_next_row((record.law, record.predicted, is_start))
    last = jax.tree.map(lambda leaf: leaf[-1], record.filtered)
    return lax.scan(step, last, (record.filtered, *ahead), reverse=True)[1]


def chain_of(means: Array, backs: Backward, is_start: Array, is_data: Array) -> Chain:
    """It passes over the rows that are not the data's own."""
    none, rows = (jnp.zeros_like(backs.gain[0]),) * 3, _of_the_next_row((is_start, is_data))
    return Chain(means, *lax.scan(_link, none, (backs, *rows), reverse=True)[1])


def _of_the_next_row(columns: tuple[Any, ...]) -> tuple[Any, ...]:
    return jax.tree.map(lambda leaf: jnp.roll(leaf, -1, axis=0), columns)


def _link(later: tuple[Matrix, ...], row: tuple[Any, ...]) -> tuple[Any, Any]:
    (back, is_last, leads_to_data), d = row, len(later[0])
    root, carried, fresh = (jnp.where(is_last, 0, each) for each in later)
    root, rows = _orthonormal_rows(jnp.hstack([back.gain @ root, psd_factor(back.covariance)]))
    A, B = rows[:, :d], rows[:, d:]
    carried = A @ jnp.where(leads_to_data, identity_like(A), carried)
    fresh = B @ B.T + jnp.where(leads_to_data, 0, A @ fresh @ A.T)
    return ((root, carried, fresh),) * 2


def _orthonormal_rows(matrix: Array) -> tuple[Matrix, Array]:
    """L and Q with L Q = matrix. A diagonal of no negative entry keeps them continuous."""
    Q, R = jnp.linalg.qr(matrix.T)
    signs = jnp.where(jnp.diag(R) < 0, -1, 1).astype(R.dtype)
    return R.T * signs[None], Q.T * signs[:, None]


def outward_of(space: StateSpace) -> Outward:
    """With a first axis for the series, if they have covariates, and otherwise of length 1."""

    def of_one(series: Array) -> Outward:
        system = space.system_of(series)
        ends = jnp.full(system.d, jnp.inf, system.dtype)
        box = system.bounds and jnp.stack([system.inside(-ends), system.inside(ends)])
        inverse, held = recipe_of(system.outward, ends) if system.is_transformed else (None, [])
        return Outward(box, held, inverse)

    return jax.vmap(of_one)(jnp.arange(count_series(space.table.covariates)))


@partial(compiled, effort=Effort.LESS)
def draw_paths(
    _: None, chain: Chain, outward: Outward, key: Array, count: int
) -> tuple[Float[Array, "count n d"], Array]:
    """Then the largest share of them, at any time, that was moved onto a bound."""
    factors, dtype = jax.vmap(psd_factor)(chain.fresh), chain.mean.dtype

    def step(u: Vector, row: tuple[Matrix, Matrix, Vector]) -> tuple[Vector, Vector]:
        carried, factor, xi = row
        return (carried @ u + factor @ xi,) * 2

    def path(number: Array) -> Array:
        xi = jax.random.normal(jax.random.fold_in(key, number), chain.mean.shape, dtype)
        us = lax.scan(step, 0 * xi[0], (chain.carried, factors, xi), reverse=True)[1]
        return chain.mean + jnp.einsum("nij,nj->ni", chain.root, us)

    xs, moved = jax.vmap(path)(jnp.arange(count, dtype=jnp.uint32)), jnp.zeros((), dtype)
    if outward.box is not None:
        inside = jnp.clip(xs, *outward.box.astype(dtype)[:, None, None])
        # A component that is known may pass its bound by rounding.
        rounding = 100 * jnp.finfo(dtype).eps * abs(xs).max(axis=(0, 1), keepdims=True)
        xs, moved = inside, (abs(inside - xs) > rounding).mean(axis=0, dtype=dtype).max()
    if (inverse := outward.inverse) is not None:
        xs = jax.vmap(jax.vmap(lambda x: inverse(x, outward.held)))(xs)
    return xs, moved
