"""When chains have reached their last law, and which of them lie apart from the rest."""

import numpy as np

from jaxll._montecarlo.long_run.chains import CHAINS, LATE

# Two samples of one law pass this Kolmogorov–Smirnov statistic about once in 10⁵ times.
_KOLMOGOROV = 2.4
# A component that comes to rest has done so once it moves by this share of its whole way.
_AT_REST = 1e-3
_MOST_COMPARED = 256
# The starts are spread up to 2 to this power times as widely as the settled chains.
_MOST_DOUBLINGS = 10
_APART, _MOST_STARTS = 7.0, 4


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
    levels = np.linspace(0, 1, _MOST_COMPARED, endpoint=False)
    levels = levels[levels + allowed < 1]
    own, other = ((levels + allowed) * len(low)).astype(int), (levels * len(high)).astype(int)
    return (low[own] + slack < high[other]).any(axis=0)


def dispersed(pool: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Settled states, each moved by a multiple of the difference between two others.

    That keeps whole numbers whole, and keeps any sum that the model conserves.
    """
    own, one, other = pool[rng.integers(len(pool), size=(3, CHAINS))]
    return own + 2.0 ** rng.integers(_MOST_DOUBLINGS + 1, size=(CHAINS, 1)) * (one - other)


def apart(means: np.ndarray, home: np.ndarray, slack: np.ndarray, values: int) -> list[int]:
    """A few chains whose late means are far from those at `home`, and from each other.

    The first `values` columns are the user's own. The chains at their two ends come first.
    """
    low, centre, high = np.quantile(home, [0.25, 0.5, 0.75], axis=0)
    # Where nearly all chains agree exactly, one visit elsewhere is no sign of another well.
    ranges = np.ptp(means, axis=0)
    scale = np.where(high - low > slack, high - low, np.maximum(ranges / LATE, slack))
    z = (means - centre) / np.where(scale > 0, scale, 1)
    column = z[:, np.argmax(abs(z[:, :values]).max(axis=0))] if values else None
    candidates = [] if column is None else [np.argmax(column), np.argmin(column)]
    chosen: list[int] = []
    gaps = abs(z).max(axis=1)
    while len(chosen) < _MOST_STARTS and gaps.max() > _APART:
        chain = int(candidates.pop() if candidates else np.argmax(gaps))
        if gaps[chain] > _APART:
            chosen.append(chain)
            gaps = np.minimum(gaps, abs(z - z[chain]).max(axis=1))
    return chosen
