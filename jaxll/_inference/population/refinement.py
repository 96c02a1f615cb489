"""Finer rules for the subjects whose integrals need them."""

from typing import NamedTuple

import numpy as np

from jaxll._inference.population.quadrature import Quadrature
from jaxll._inference.population.rules import COARSE, FINEST, rule_for
from jaxll._inference.population.sites import Sites

_WANTED_ERROR = 0.01
# The check may take about a second, or else so many times the work of the first check.
_ALLOWED_WORK, _MOST_GROWTH = 5e6, 2.0
# A subject with a larger error gets more nodes whatever they cost, and in the Hessian too.
_LARGE_ERROR = 0.1
# The Hessian takes the search's own rules, as far as this work allows.
_HESSIAN_WORK = 8e6


class Levels(NamedTuple):
    """Each subject's level of rule, for each use."""

    hessian: np.ndarray
    search: np.ndarray

    @property
    def check(self) -> np.ndarray:
        return self.search + 1


def size_of(errors: np.ndarray) -> float:
    """That of their sum, which is not taken to be small by chance."""
    return float(max(abs(errors.sum()), np.linalg.norm(errors)))


def count_nodes(dimension: int, levels: np.ndarray) -> np.ndarray:
    distinct, index = np.unique(levels, return_inverse=True)
    return np.array([len(rule_for(dimension, int(each)).weights) for each in distinct])[index]


def refined(quadrature: Quadrature, sites: Sites, values: np.ndarray) -> tuple[Sites, Levels]:
    """Give the subjects with the largest errors the next rule, and sites fitted on its nodes."""
    q, work = len(quadrature.places), quadrature.batch.work
    sites = quadrature(sites, COARSE, values, refits=True).sites
    levels = np.full(len(work), COARSE)
    finer, sites = (found := quadrature(sites, levels + 1, values, refits=True)).values, found.sites
    errors = np.nan_to_num(abs(finer - quadrature(sites, levels, values).values))
    is_hard = errors > _LARGE_ERROR
    allowed = max(_ALLOWED_WORK, _MOST_GROWTH * count_nodes(q, levels + 1) @ work)
    while size_of(errors) > _WANTED_ERROR and (levels + 1 < FINEST).any():
        open_errors = np.where(levels + 1 < FINEST, errors, -1)
        order = np.argsort(-open_errors)[: np.count_nonzero(open_errors >= open_errors.max() / 3)]
        now = count_nodes(q, levels + 1) * work
        costs = now.sum() + np.cumsum(count_nodes(q, levels[order] + 2) * work[order] - now[order])
        is_needed = is_hard[order] & (levels[order] == COARSE)
        if not (chosen := order[(costs <= allowed) | is_needed]).size:
            break
        levels[chosen] += 1
        found = quadrature(sites, levels + 1, values, refits=True, only=chosen)
        errors[chosen] = np.nan_to_num(abs(found.values - finer[chosen]))
        finer[chosen] = found.values
        for whole, part in zip(sites, found.sites, strict=True):
            whole[chosen] = part
    calls, fewest = 2 * len(quadrature.varied), np.where(is_hard, COARSE + 1, COARSE)
    choices = (np.clip(levels, COARSE + 1, most) for most in range(FINEST, COARSE, -1))
    cheap = (each for each in choices if calls * count_nodes(q, each) @ work <= _HESSIAN_WORK)
    return sites, Levels(next(cheap, fewest), levels)
