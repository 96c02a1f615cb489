"""A scheme's bias, from coupled estimates at four step counts that double."""

from typing import NamedTuple

import numpy as np

LEVELS = 4

# The order that successive differences show may miss the scheme's own by this share.
_ORDER_SLACK = 0.22
_SIGNIFICANT = 4.0
# Slower convergence than this ratio, an order of about ¼, gives no usable bound.
_SLOWEST_RATIO = 1.2
# A run with this many times the variance of a better one is near its limit of stability.
_INFLATED = 8.0


class Sample(NamedTuple):
    """With a row for each component of `fn`, and a column for each scrambling."""

    means: np.ndarray
    variances: np.ndarray
    failures: np.ndarray


def stderr_of(replicates: np.ndarray) -> np.ndarray:
    return replicates.std(axis=-1, ddof=1) / replicates.shape[-1] ** 0.5


def has_blown_up(sample: Sample, better: Sample, tolerance: np.ndarray) -> bool:
    """Whether paths failed, or scatter so much more than `better`'s that more would not pay."""
    variance, usual = (each.variances.mean(axis=-1) for each in (sample, better))
    is_inflated = (variance > _INFLATED * usual) & (stderr_of(sample.means) > tolerance / 2)
    return bool((is_inflated | ~np.isfinite(variance + usual)).any())


class Bias(NamedTuple):
    """For each component of the estimate."""

    best: np.ndarray
    """Each replicate's finest mean, extrapolated where that is justified."""
    bound: np.ndarray
    certain: np.ndarray
    """The part of `bound` that more paths would not remove."""


def measure_bias(means: np.ndarray, order: float, negligible: np.ndarray) -> Bias:
    """`means` has shape (levels, components, replicates), the coarsest level first.

    Where the differences between levels fall by ρ = 2^order each time, Richardson's rule removes
    the leading error, and the same reasoning bounds what is left. Elsewhere the differences
    still to come are summed as a geometric series, at the slowest ratio that the data support.
    """
    differences, nominal = np.diff(means, axis=0), 2.0**order
    signed, noise = differences.mean(axis=-1), stderr_of(differences)
    is_clear = abs(signed) > np.maximum(_SIGNIFICANT * noise, negligible)
    ratios = signed[:-1] / np.where(signed[1:] == 0, np.inf, signed[1:])
    slack, assumed = nominal**_ORDER_SLACK, min(nominal, 2.0)
    is_nominal = (ratios > nominal / slack) & (ratios < nominal * slack)
    extrapolate = is_clear.all(axis=0) & is_nominal.all(axis=0)

    # Differences that sampling error hides are taken to fall at first order at best.
    observed = np.where(is_clear[1:], np.minimum(abs(ratios), nominal), assumed)
    ratio = np.minimum(observed[-1], np.maximum(observed[0], assumed))
    is_stalled = ratio < _SLOWEST_RATIO
    ratio = np.maximum(ratio, _SLOWEST_RATIO)
    remainders = (nominal * differences[1:] - differences[:-1]) / (nominal - 1)
    misfit = abs(remainders.mean(axis=-1))

    def bounds(margin: float) -> tuple[np.ndarray, np.ndarray]:
        # The coarser differences guard against a last one that is small by chance.
        first, second, last = np.maximum(abs(signed) + margin * noise, 0)
        plain = np.max([last, second / nominal, first / nominal**2 / 2], axis=0) / (ratio - 1)
        early, late = np.maximum(misfit + margin * stderr_of(remainders), 0)
        extrapolated = np.maximum(late, early / (2 * nominal)) / (nominal - 1)
        return np.where(is_stalled, np.inf, plain), extrapolated

    # More paths may yet show the order, unless these already contradict it.
    allowed = (1 - 1 / slack) * nominal / (nominal - 1) * abs(signed[1:])
    may_extrapolate = (misfit - 2 * stderr_of(remainders) < allowed).all(axis=0)
    (plain, extrapolated), least = bounds(1.0), bounds(-2.0)
    if order < 1:
        # Such differences may grow for several doublings, so they must be seen to fall.
        is_unseen = ~is_clear[1:].all(axis=0) & (abs(signed[-1]) + 2 * noise[-1] > 2 * negligible)
        # Even then their ratio approaches the nominal one from below.
        plain = np.where(
            is_unseen, np.inf, plain * (ratio - 1) / (np.minimum(ratio, nominal / slack) - 1)
        )
    return Bias(
        best=means[-1] + np.where(extrapolate[:, None], differences[-1] / (nominal - 1), 0),
        bound=np.where(extrapolate, extrapolated, plain),
        certain=np.where(
            extrapolate, least[1], np.where(may_extrapolate, np.minimum(*least), least[0])
        ),
    )
