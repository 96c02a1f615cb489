"""The modes of the subjects' posteriors, by Newton's method within a trust region."""

from typing import NamedTuple

import numpy as np

from jaxll._inference.population.quadrature import Quadrature, taken
from jaxll._inference.population.rules import CROSS, rotations, rule_for
from jaxll._inference.population.sites import Sites, refitted

# Differences of the slope are taken over this share of an effect's scale.
_STEP = 1e-3
# In the population's standard deviations.
_FIRST_RADIUS = 2.0
# A search ends within this many of the posterior's standard deviations.
_CLOSE, _MOST_STEPS = 0.1, 30
# Beyond so many, the nodes about one mode do not reach another.
_APART = 4.0


class Modes(NamedTuple):
    sites: Sites
    whitened: np.ndarray
    root: np.ndarray
    masses: np.ndarray
    """Laplace's log-likelihoods, or −∞ where there is none."""


def find_modes(
    quadrature: Quadrature, sites: Sites, values: np.ndarray, starts: np.ndarray | None = None
) -> Modes:
    """From these whitened effects, or else from where the sites put the modes."""
    at, sites = quadrature.placement(sites, values), Sites(*map(np.copy, sites))
    trial, (n, q) = np.nan_to_num(at.centre if starts is None else starts), at.centre.shape
    best, heights, radii = 0 * trial, np.full(n, -np.inf), np.full(n, _FIRST_RADIUS)
    active, stencil, flat = np.arange(n), _STEP * np.eye(q + 1, q, -1), quadrature.flat_site(values)
    for _ in range(_MOST_STEPS):
        lengths = np.linalg.norm(trial - best, axis=1)
        for group in quadrature.groups(active, q + 1):
            nodes = at.effects(trial[group])[:, None] + stencil * at.scales[group, None]
            found, slopes = quadrature.at_nodes(at, group, nodes)
            found = found[:, 0] - (trial[group] ** 2).sum(axis=1) / 2 + 0 * found.sum(axis=1)
            rises = found > heights[group]
            radii[group] = np.where(
                rises, np.maximum(radii, 2 * lengths)[group], lengths[group] / 4
            )
            group, weights = group[rises], np.full((rises.sum(), q + 1), 1 / (q + 1))
            best[group], heights[group] = trial[group], found[rises]
            inputs = flat, nodes[rises], slopes[rises], weights, at.scales[group]
            for whole, part in zip(sites, refitted(taken(sites, group), *inputs), strict=True):
                whole[group] = part
        at = quadrature.placement(sites, values)
        # A subject with no likelihood yet tries the typical values.
        is_lost = np.isinf(heights) & trial.any(axis=1)
        radii[is_lost] = _FIRST_RADIUS
        moves = np.where(np.isinf(heights)[:, None], 0, np.nan_to_num(at.centre - best))
        moves *= np.fmin(1, radii / np.linalg.norm(moves, axis=1))[:, None]
        trial, active = best + moves, np.flatnonzero(is_lost | (_lengths(at.root, moves) > _CLOSE))
        if not active.size:
            break
    # Where the search has stalled, as at a kink, the nodes must still lie about the best point.
    missed = np.where(np.isinf(heights)[:, None], 0, trial - at.centre)
    pull = np.linalg.solve(at.root @ at.root.mT, missed[..., None])[..., 0] @ np.linalg.pinv(
        at.factor
    )
    masses = heights + np.log(np.einsum("iaa->ia", at.root)).sum(axis=1)
    return Modes(sites._replace(slope=sites.slope + pull), trial, at.root, masses)


def _lengths(roots: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """In the posterior's standard deviations."""
    return np.linalg.norm(np.linalg.solve(roots, moves[..., None]), axis=(1, 2))


def highest_modes(
    quadrature: Quadrature, modes: Modes, values: np.ndarray
) -> tuple[Modes, np.ndarray]:
    """Search from other starts too. Also return what each log-likelihood lacks for other modes."""
    (n, q), flat = modes.whitened.shape, quadrature.flat_sites(values)
    directions = rule_for(q, CROSS).nodes[[0, q]] @ rotations(q, n)
    starts = [each * reach for reach in (1, 2) for each in directions.swapaxes(0, 1)]
    found = [modes, *(find_modes(quadrature, flat, values, each) for each in starts)]
    order = np.argsort([-each.masses for each in found], axis=0, kind="stable")

    def ranked(rank: int) -> Modes:
        def picked(*arrays: np.ndarray) -> np.ndarray:
            return np.stack(arrays)[order[rank], np.arange(n)]

        sites = Sites(*map(picked, *(each.sites for each in found)))
        return Modes(sites, *map(picked, *(each[1:] for each in found)))

    found, others = list(map(ranked, range(len(found)))), np.zeros(n)
    for i, each in enumerate(found[1:], 1):
        gaps = [_lengths(other.root, each.whitened - other.whitened) for other in found[:i]]
        shares = np.nan_to_num(np.exp(each.masses - found[0].masses))
        others += shares * (np.min(gaps, axis=0) > _APART)
    return found[0], np.log1p(others)
