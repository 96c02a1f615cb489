"""Ever finer rules for the mean of a function of standard normal variables."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

# From level 1 on: Gauss–Hermite points on each axis, by dimension; or else Sobol points in all.
_ON_AN_AXIS = {
    1: (5, 11, 23, 47, 95),
    2: (4, 7, 12, 20, 33),
    3: (3, 5, 7, 11, 17),
    4: (3, 4, 6, 8, 11),
}
_SOBOL_POINTS = (32, 256, 1024, 4096, 16384)
CENTRE, CROSS, COARSE, FINEST = -1, 0, 1, len(_SOBOL_POINTS)


class Rule(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray


@cache
def rule_for(dimension: int, level: int) -> Rule:
    """All but `CENTRE`, which is one node, are exact for cubics."""
    if level == CENTRE:
        return Rule(np.zeros((1, dimension)), np.ones(1))
    if level == CROSS:
        return _symmetric(np.eye(dimension))
    if dimension in _ON_AN_AXIS:
        nodes, weights = (
            np.array(list(product(each, repeat=dimension)))
            for each in np.polynomial.hermite_e.hermegauss(_ON_AN_AXIS[dimension][level - 1])
        )
        return Rule(nodes, weights.prod(1) / weights.prod(1).sum())
    # This import takes half a second.
    from scipy.stats import qmc

    points = qmc.Sobol(dimension, seed=level).random(_SOBOL_POINTS[level - 1] // 2)
    return _symmetric(ndtri(points + 2.0**-31))


def _symmetric(half: np.ndarray) -> Rule:
    """These points and their negatives, mapped so that their covariance is the identity."""
    variances, axes = np.linalg.eigh(half.T @ half / len(half))
    half = half @ (axes / np.sqrt(variances)) @ axes.T
    return Rule(np.concatenate([half, -half]), np.full(2 * len(half), 0.5 / len(half)))


def rotations(dimension: int, count: int) -> np.ndarray:
    """One for each subject, from a fixed stream, so that the subjects' errors do not all agree."""
    draws = np.random.default_rng(0).standard_normal((count, dimension, dimension))
    return np.linalg.qr(draws)[0]
