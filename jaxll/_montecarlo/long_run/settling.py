"""When chains have reached their last law."""

import numpy as np

from jaxll._montecarlo.long_run.chains import LATE

# Two samples of one law pass this Kolmogorov–Smirnov statistic about once in 10⁵ times.
_KOLMOGOROV = 2.4
# A component that comes to rest has done so once it moves by this share of its whole way.
_AT_REST = 1e-3
_QUANTILES = 256


def living(rows: np.ndarray) -> np.ndarray:
    return rows[np.isfinite(rows).all(axis=1)]


def slack_of(centre: np.ndarray, origin: np.ndarray, eps: float) -> np.ndarray:
    """For each component, a change that counts as none."""
    return _AT_REST * abs(centre - origin) + 8 * eps * abs(centre)


def first_settled(seen: np.ndarray, origin: np.ndarray, eps: float) -> np.ndarray:
    """For each component, the first of the times from which its law stays that of the last.

    `seen` has shape (times, chains, components), and `origin` is where each component began.
    """
    last, first = np.sort(living(seen[-1]), axis=0), np.zeros(seen.shape[-1], int)
    if not len(last):
        return first
    slack = slack_of(np.median(last, axis=0), origin, eps)
    for time in range(len(seen) - LATE):
        now = np.sort(living(seen[time]), axis=0)
        allowed = _KOLMOGOROV * np.sqrt(1 / len(now) + 1 / len(last))
        first[np.maximum(_lead(now, last, slack, allowed), _lead(last, now, slack, allowed))] = (
            time + 1
        )
    return first


def _lead(low: np.ndarray, high: np.ndarray, slack: np.ndarray, allowed: float) -> np.ndarray:
    """Whether one sorted sample's distribution function passes another's by more than allowed."""
    levels = np.linspace(0, 1, _QUANTILES, endpoint=False)
    levels = levels[levels + allowed < 1]
    own, other = ((levels + allowed) * len(low)).astype(int), (levels * len(high)).astype(int)
    return (low[own] + slack < high[other]).any(axis=0)
