"""What a sample may have missed of a mean, in values larger than any that it holds.

Hill (1975), "A simple general approach to inference about the tail of a distribution".
"""

import numpy as np

# In a sample with light tails, no scrambling has this many times the median spread.
_OUTLYING = 2.0
# Nor does their median variance grow faster than this power of the paths.
_RISING = 0.3
# The tail is taken to go on as it began, for as many doublings of the paths as this.
_DOUBLINGS = np.arange(1, 11)
_STEEPEST_INDEX = 2.0
# One standard error of an index that comes from 16 scramblings.
_MARGIN = 1.25
# An event seen in only a few scramblings shows no index. This one allows for 3 more like it.
_INDEX_OF_A_RARE_EVENT = 0.8


def tail_index(variances: np.ndarray, earlier: np.ndarray, growth: int) -> np.ndarray:
    """γ, such that the largest of n values grows as nᵞ. It is 0 for light tails.

    It comes from each scrambling's variance, now and with `growth` times fewer paths. A heavy tail
    can look light by chance, so this is the largest of three estimates. From 1 on, the values
    behave as if they had no mean.
    """
    index = np.maximum(_hill(variances), _hill(earlier))
    if growth > 1:
        now, before = np.median(variances, axis=-1), np.median(earlier, axis=-1)
        # Beyond γ = ½, a typical sample's variance grows as n to the power 2γ − 1.
        rise = np.where(before > 0, np.log(now / before) / np.log(growth), 0)
        index = np.maximum(index, np.where(rise > _RISING, (1 + rise) / 2, 0))
    return np.minimum(index, _STEEPEST_INDEX)


def _hill(variances: np.ndarray) -> np.ndarray:
    spreads = np.sort(np.sqrt(variances), axis=-1)
    half = spreads.shape[-1] // 2
    median, upper = spreads[:, half - 1], spreads[:, half:]
    index = _MARGIN * np.log(upper / median[:, None]).mean(axis=1)
    index = np.where(median > 0, index, _INDEX_OF_A_RARE_EVENT)
    return np.where(spreads[:, -1] > _OUTLYING * median, index, 0)


def largest_value(variances: np.ndarray, paths: int) -> np.ndarray:
    """A bound on the largest deviation, which is close where one path makes most of a variance."""
    return np.sqrt(variances.max(axis=-1) * paths / variances.shape[-1])


def unseen_mean(variances: np.ndarray, paths: int, index: np.ndarray) -> np.ndarray:
    """Each doubling of the paths would bring values 2ᵞ times as large, half as often."""
    growth = (2.0 ** np.outer(index - 1, _DOUBLINGS)).sum(axis=1)
    # The largest value may be small by chance, so it is also foreseen from a typical scrambling's.
    scramblings = variances.shape[-1]
    typical = np.sqrt(np.median(variances, axis=-1) * paths / scramblings)
    largest = np.maximum(largest_value(variances, paths), typical * scramblings**index)
    return largest / paths * growth * index
