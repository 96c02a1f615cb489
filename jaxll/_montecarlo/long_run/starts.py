"""Other starts for the chains: dispersed ones to look for wells, and a few to compare."""

from typing import NamedTuple

import numpy as np

from jaxll._montecarlo.long_run.chains import CHAINS, LATE, Visits
from jaxll._montecarlo.long_run.settling import living, slack_of

ENOUGH_CHAINS = 32
# The starts are spread up to 2 to this power times as widely as the settled chains.
_MOST_DOUBLINGS = 10
_FEW_VALUES = 8
# A chain whose late mean is this many interquartile ranges from the others lies apart.
_APART, _MOST_STARTS = 7.0, 4


class Starts(NamedTuple):
    centre: np.ndarray | None
    """A typical state, if enough chains are left."""
    outlier: np.ndarray | None
    """An untypical one."""
    strays: list[np.ndarray]
    """States of chains that have kept away from the rest."""

    @property
    def farthest(self) -> tuple[float, str]:
        """A stray's distance from the centre, and its state as text."""
        centre = 0 if self.centre is None else self.centre
        return max(
            (float(np.linalg.norm(x - centre)), np.array2string(x, precision=3, threshold=8))
            for x in self.strays
        )


def dispersed(home: Visits, rng: np.random.Generator) -> np.ndarray:
    """Settled states, each moved by a multiple of the difference between two others.

    That keeps whole numbers whole, and keeps any sum that the model conserves.
    """
    pool = [home.starts, *(x for x in map(living, home.x) if len(x) >= ENOUGH_CHAINS)][-1]
    own, one, other = pool[rng.integers(len(pool), size=(3, CHAINS))]
    # A component with few values, such as a regime's number, may have no others.
    is_free = np.count_nonzero(np.diff(np.sort(pool, axis=0), axis=0), axis=0) >= _FEW_VALUES
    return own + 2.0 ** rng.integers(_MOST_DOUBLINGS + 1, size=(CHAINS, 1)) * is_free * (
        one - other
    )


def starts_from(home: Visits, away: Visits, is_judged: np.ndarray, eps: float) -> Starts:
    """Among the ends of the chains from the user's start, and of those from dispersed ones."""

    def late(each: Visits) -> np.ndarray:
        return np.concatenate([each.values[-LATE:], each.x[-LATE:, :, is_judged]], axis=2)

    ends = np.concatenate([living(home.x[-1]), living(away.x[-1])])
    own, others = (living(late(each).mean(axis=0)) for each in (home, away))
    if len(own) < ENOUGH_CHAINS:
        return Starts(None, None, list(ends[len(own) :][:1]))
    origin = np.append(np.nanmedian(home.values[0], 0), np.median(home.starts, 0)[is_judged])
    slack = slack_of(np.median(own, axis=0), origin, eps)
    strays = _apart(np.concatenate([own, others]), own, slack, home.values.shape[-1])

    last = living(late(home)[-1])
    scores = (last - last.mean(axis=0)) / np.where(last.std(axis=0) > 0, last.std(axis=0), 1)
    ranks = np.argsort((scores**2).sum(axis=1))
    return Starts(ends[ranks[0]], ends[ranks[-len(ranks) // ENOUGH_CHAINS]], list(ends[strays]))


def _apart(means: np.ndarray, home: np.ndarray, slack: np.ndarray, values: int) -> list[int]:
    """A few chains whose late means are far from those at `home`, and from each other.

    The first `values` columns are the user's own. The chains at their two ends come first.
    """
    low, centre, high = np.quantile(home, [0.25, 0.5, 0.75], axis=0)
    # Where nearly all chains agree exactly, one visit elsewhere is no sign of another well.
    ranges = np.ptp(means, axis=0)
    scale = np.where(high - low > slack, high - low, np.maximum(ranges / LATE, slack))
    z = (means - centre) / np.where(scale > 0, scale, 1)
    column = z[:, np.argmax(abs(z[:, :values]).max(axis=0))]
    candidates = [np.argmax(column), np.argmin(column)]
    chosen: list[int] = []
    gaps = abs(z).max(axis=1)
    while len(chosen) < _MOST_STARTS and gaps.max() > _APART:
        chain = int(candidates.pop() if candidates else np.argmax(gaps))
        if gaps[chain] > _APART:
            chosen.append(chain)
            gaps = np.minimum(gaps, abs(z - z[chain]).max(axis=1))
    return chosen
