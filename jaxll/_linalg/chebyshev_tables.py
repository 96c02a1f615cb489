"""Chebyshev series of the functions that solve dx = (Ax + forcing) dt + G dW over a step.

Each is a function of Z = hA, whose spectrum is taken to lie in [−reach, 1]. The reaches form a
geometric sequence of *levels*, so that every path can look up a series that suits it.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import hadamard

LEVELS_IN_AN_OCTAVE = 4
REACHES = 2.0 ** (np.arange(18 * LEVELS_IN_AN_OCTAVE + 1) / LEVELS_IN_AN_OCTAVE)
# Of the bridge's terms, two have draws of their own. The small rest share one, with random signs.
NOISE_TERMS, SIGNS = 4, 3
# The bridge's covariance is sampled at this many rates.
_LANDMARKS = 24

Approximant = Callable[[float, int], np.ndarray]
"""Gives, for a reach and a degree, the coefficients of some functions, with a column for each."""


class Table(NamedTuple):
    """For each level, a series with a row for each term, from the highest down."""

    coefficients: np.ndarray
    starts: np.ndarray
    degrees: np.ndarray


def phi1(z: np.ndarray) -> np.ndarray:
    """(eᶻ − 1)/z."""
    return np.divide(np.expm1(z), z, out=np.ones_like(z), where=z != 0)


def phi2(z: np.ndarray) -> np.ndarray:
    """(φ₁(z) − 1)/z."""
    return np.divide(phi1(z) - 1, z, out=1 / 2 + z / 6, where=abs(z) > 1e-5)


def degree_for(reach: float, share: float = 1.0) -> int:
    """The degree that, at a `share` of 1, gives φ₁ to 0.1% up to a reach of 30, and 2% beyond."""
    return int(np.ceil(share * (2 * reach**0.5 + 3)))


def _nodes(reach: float, degree: int) -> np.ndarray:
    """A column of values of z."""
    count = 2 << degree.bit_length()
    return (np.cos(np.pi * (np.c_[:count] + 0.5) / count) + 1) / 2 * (reach + 1) - reach


def _series(values: np.ndarray, degree: int) -> np.ndarray:
    """Turn values at the nodes into Chebyshev coefficients, with a column for each function."""
    spectrum = np.fft.rfft(np.r_[values, values[::-1]], axis=0)[: degree + 1]
    shift = np.exp(-0.5j * np.pi * np.arange(degree + 1) / len(values))
    return (spectrum * (shift / np.r_[2, np.ones(degree)])[:, None]).real / len(values)


def _values(series: np.ndarray, count: int) -> np.ndarray:
    """Evaluate a Chebyshev series at `count` nodes."""
    shift = np.exp(-0.5j * np.pi * np.arange(len(series)) / count)
    return np.fft.fft(series * shift[:, None], 2 * count, axis=0)[:count].real


def _fitted(values: np.ndarray, reach: float, degree: int, at_zero: Sequence[float]) -> np.ndarray:
    """The nearest series with these derivatives at z = 0, on which a step's order depends."""
    k, x, scale = np.arange(degree + 1), (reach - 1) / (reach + 1), 2 / (reach + 1)
    value, slope = np.cos(k * np.arccos(x)), k * np.sin(k * np.arccos(x)) / np.sqrt(1 - x**2)
    curvature = (x * slope - k**2 * value) / (1 - x**2)
    conditions = np.stack([value, scale * slope, scale**2 * curvature])[: len(at_zero)]
    series = _series(values, degree)
    return series + np.linalg.pinv(conditions) @ (np.c_[at_zero] - conditions @ series)


def _phi(
    phi: Callable[[np.ndarray], np.ndarray], reach: float, degree: int, at_zero: Sequence[float]
) -> np.ndarray:
    """Fit a series to φ through z φ(z), which keeps the relative error small as φ decays."""
    z = _nodes(reach, degree)
    derivatives = [0, *(each * (i + 1) for i, each in enumerate(at_zero))]
    product = _fitted(z * phi(z), reach, degree + 1, derivatives)
    return _series(_values(product, len(z)) / z, degree)


def _bridge(z: np.ndarray, reach: float) -> np.ndarray:
    """The Karhunen–Loève terms of the noise that is independent of the step's ΔW.

    The small terms are summed with each row of signs of Hadamard's matrix. So over the rows, their
    covariance is that of independent terms.
    """

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return phi1(a + b) - phi1(a) * phi1(b)

    landmarks = -2 * np.sinh((np.arange(_LANDMARKS) + 0.5) / _LANDMARKS * np.arcsinh(reach / 2))
    spreads, own = np.sqrt(covariance(landmarks, landmarks)), NOISE_TERMS - 2
    correlations = covariance(landmarks[:, None], landmarks) / np.outer(spreads, spreads)
    variances, axes = (
        each[..., ::-1][..., : own + 2**SIGNS] for each in np.linalg.eigh(correlations)
    )
    # The signs give each draw nearly the same meaning at every level.
    weights = axes * np.sign(axes[0]) * np.where(variances > 1e-7, abs(variances), np.inf) ** -0.5
    terms = covariance(z, landmarks) / spreads @ weights
    return np.c_[terms[:, :own], terms[:, own:] @ hadamard(2**SIGNS)]


def solution(reach: float, degree: int) -> np.ndarray:
    """φ₁, for a constant forcing and for ΔW; then the terms of the bridge."""
    bridge = _fitted(_bridge(_nodes(reach, degree), reach), reach, degree, [0])
    return np.c_[_phi(phi1, reach, degree, [1, 1 / 2]), bridge]


def forcing(reach: float, degree: int) -> np.ndarray:
    """φ₁ and φ₂, for a forcing that is a line in time."""
    return np.c_[_phi(phi1, reach, degree, [1]), _phi(phi2, reach, degree, [1 / 2])]


def typical_share(reach: float, degree: int) -> np.ndarray:
    """√(φ₂/φ₁): a stationary mode's root mean square displacement in a step, over its last."""
    z = _nodes(reach, degree)
    return _fitted(np.sqrt(phi2(z) / phi1(z)), reach, degree, [0.5**0.5])


@cache
def errors(degrees: tuple[int, ...]) -> np.ndarray:
    """For each level, the largest error in eᶻ on its interval."""

    def error(reach: float, degree: int) -> float:
        z = _nodes(reach, degree)
        return float(
            abs(z * (_values(_phi(phi1, reach, degree, [1, 1 / 2]), len(z)) - phi1(z))).max()
        )

    return np.array([error(*each) for each in zip(REACHES, degrees, strict=False)])


@cache
def table(approximant: Approximant, degrees: tuple[int, ...]) -> Table:
    """Tabulate the approximant's series, with one level for each degree."""
    series = [approximant(*each)[::-1] for each in zip(REACHES, degrees, strict=False)]
    lengths = np.array(degrees, np.int32) + 1
    return Table(np.concatenate(series), np.cumsum(lengths, dtype=np.int32) - lengths, lengths - 1)
