"""A quadratic in place of each subject's log-likelihood, which says where to put its nodes.

With the population's normal law it gives a Gaussian close to the subject's posterior, for any
typical values and spreads, even a spread of 0. So the nodes follow the parameters, and only the
model's first derivatives are needed. Richard and Zhang (2007), "Efficient high-dimensional
importance sampling".

A site is fitted first at the subject's mode, and then at its nodes. Its slope also follows the
shared parameters to first order, without which a covariate's coefficient would crawl as under EM.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._inference.fitting.effects import Effects
from jaxll._linalg.basics import Matrix, Scalar, Vector, diagonal, identity_like

# A direction in which the nodes spread by less than this share of its scale is left as it was.
_RIDGE = 1e-6
# A site that misses the slopes by less than this, per standard deviation, is left as it was.
_SLIGHT = 0.01
# A greater curvature, in units of the scales, would drown the population's own in rounding.
_STEEPEST = 1e14


class Population(NamedTuple):
    """The parameters, as the sites need them."""

    mean: Any
    """The typical values, on the scale where the effects are normal."""
    shared: Any
    """The other free parameters, on their unbounded scales."""
    spreads: Any


class Sites(NamedTuple):
    """For each subject, the log-likelihood's slope in the effects, to first order."""

    origin: Any
    """The typical values and shared parameters for which it was fitted."""
    reach: Any
    """How far it is extrapolated in each. Close to a bound, a parameter soon stops mattering."""
    slope: Any
    """At the origin."""
    curvature: Any
    """Minus the derivative of the slope in the effects. It is positive semidefinite."""
    cross: Any
    """Its derivative in the shared parameters."""


class Proposal(NamedTuple):
    """A standard normal z stands for the whitened effects centre + root z."""

    centre: Any
    root: Any


class NodeMeans(NamedTuple):
    """Means over a subject's posterior, of z and of the log-likelihood's slope s in the effects."""

    z: Any
    zz: Any
    s: Any
    sz: Any


def proposal(factor: Matrix, population: Population, site: Sites) -> Proposal:
    """For one subject, whose effects are the mean plus `factor` times the whitened ones."""
    moves = jnp.append(population.mean, population.shared) - site.origin
    slope = site.slope + jnp.hstack([-site.curvature, site.cross]) @ (
        site.reach * jnp.tanh(moves / site.reach)
    )
    root = _inverse_root(identity_like(factor) + factor.T @ site.curvature @ factor)
    return Proposal(root @ (root.T @ (factor.T @ slope)), root)


def _inverse_root(M: Matrix) -> Matrix:
    """The upper triangular S with SᵀMS = I, by Gram–Schmidt. Batched LAPACK calls can deadlock."""
    numbers = jnp.arange(len(M))

    def orthogonalised(S: Matrix, j: Array) -> tuple[Matrix, None]:
        column = S @ (numbers == j).astype(S.dtype)
        column *= lax.rsqrt(column @ M @ column)
        rest = S - jnp.outer(column, jnp.where(numbers > j, column @ M @ S, 0))
        return jnp.where((numbers == j)[None], column[:, None], rest), None

    return lax.scan(orthogonalised, identity_like(M), numbers)[0]


def log_density_of(placed: Proposal, z: Vector, zz: Matrix) -> Scalar:
    """The population's mean log density as a law of z, less a constant, given two moments of z."""
    centre, root = placed
    squares = centre @ centre + 2 * centre @ root @ z + (root * (root @ zz)).sum()
    return jnp.log(diagonal(root)).sum() - squares / 2


@partial(compiled, effort=Effort.LESS)
def proposals(population: Population, effects: Effects, sites: Sites) -> Proposal:
    return jax.vmap(partial(proposal, effects.factor(population.spreads), population))(sites)


@partial(compiled, effort=Effort.LESS)
def slopes_through_nodes(
    population: Population, effects: Effects, sites: Sites, means: NodeMeans
) -> Population:
    """Each subject's slope of its quadrature, but for the shared parameters' part in the model."""

    def mean_log_weight(population: Population, site: Sites, means: NodeMeans) -> Scalar:
        factor = effects.factor(population.spreads)
        placed = proposal(factor, population, site)
        # The log-likelihood enters by its tangent at each node.
        moved = means.s @ (population.mean + factor @ placed.centre)
        moved += (means.sz * (factor @ placed.root)).sum()
        return moved + log_density_of(placed, means.z, means.zz)

    return jax.vmap(partial(jax.grad(mean_log_weight), population))(sites, means)


def refitted(
    sites: Sites,
    flat: Sites,
    nodes: np.ndarray,
    slopes: np.ndarray,
    weights: np.ndarray,
    scales: np.ndarray,
) -> Sites:
    """By weighted least squares on the slopes at the nodes, in the effects and then the rest.

    Under the posterior's own weights, that matches its mean and covariance, by Stein's identity.
    The origin and reach are those of the `flat` site. Slopes that overflow change nothing.
    """
    count, units = nodes.shape[-1], scales[:, :, None] * scales[:, None]
    point, slope = ((weights[:, None] @ each)[:, 0] for each in (nodes, slopes))
    offsets = (nodes - point[:, None]) / scales[:, None]
    old = np.concatenate([-sites.curvature, sites.cross], 2) * scales[:, :, None]
    weighted, missed = offsets.mT * weights[:, None], slopes - slope[:, None] - offsets @ old
    normal = np.nan_to_num(weighted @ offsets, posinf=0, neginf=0) + _RIDGE**2 * np.eye(count)
    change = np.linalg.pinv(normal, hermitian=True) @ (weighted @ missed)
    bends = -change[..., :count] * scales[:, None]
    if len(weights.T) > count + 1:
        bends = _weighed(bends, (weights[:, None] @ missed[..., :count] ** 2)[:, 0] * scales**2)
    bends = sites.curvature * units + (bends + bends.mT) / 2
    is_sound = (abs(bends) < _STEEPEST).all(axis=(1, 2))
    bends, axes = np.linalg.eigh(np.where(is_sound[:, None, None], bends, 0))
    curvature = (axes * np.maximum(bends, 0)[:, None]) @ axes.mT / units
    cross = sites.cross + change[..., count:] / scales[:, :, None]
    slope = slope[:, :count] + np.einsum("iab,ib->ia", curvature, point - flat.origin[:count])
    origin, reach = (np.tile(each, (len(point), 1)) for each in flat[:2])
    new = Sites(origin, reach, slope, curvature, cross)
    is_sound &= np.isfinite(slope).all(axis=1) & np.isfinite(cross).all(axis=(1, 2))
    return Sites(*(np.where(is_sound, a.T, b.T).T for a, b in zip(new, sites, strict=True)))


def _weighed(bends: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Entries (j, k) and (k, j) estimate one number, each with the error of its column's slope.

    Otherwise an effect that hardly varies would be blamed for the others' departures from a line.
    """
    return (
        2
        * bends
        * variances[:, :, None]
        / (variances[:, :, None] + variances[:, None] + _SLIGHT**2)
    )
