"""A check of an estimate by a second scheme, on a grid that shares no inner time."""

from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxll._montecarlo.multilevel.bias import has_blown_up, stderr_of
from jaxll._montecarlo.multilevel.levels import MOST_STEPS, Levels

# The second scheme may cost this many times as much as the first, before the first must refine.
_PATIENCE = 8


class Claim(NamedTuple):
    """An estimate whose own error bound is within the tolerance."""

    levels: Levels
    steps: int
    extrapolation: np.ndarray
    """Its value, less the mean at `steps`."""
    tolerance: np.ndarray


class _Verdict(Enum):
    AGREES = auto()
    DIFFERS = auto()
    BLOWS_UP = auto()


class CrossCheck:
    """`levels` takes one step more than a power of two, along the first scheme's Brownian paths.

    The two are compared on the same paths, so that a few are enough.
    """

    def __init__(self, levels: Levels) -> None:
        self.levels, self._has_differed = levels, False
        self.steps, self.confirms = 0, False
        self.gap: np.ndarray | None = None
        """Its latest value less the claim's, or None if it has blown up."""

    def attempts(self, claim: Claim) -> Iterator[None]:
        """Refine until it confirms, or has differed for long enough. Yield after each attempt.

        While it converges to another value it may pass through the claim's. So once it has
        differed, it must agree twice running.
        """
        self.steps, has_agreed = max(claim.steps, self.steps // 2), False
        while self.steps <= MOST_STEPS:
            verdict = self._verdict(claim)
            if verdict is _Verdict.AGREES and (has_agreed or not self._has_differed):
                self.confirms = True
                return
            has_agreed = verdict is _Verdict.AGREES
            self._has_differed |= verdict is _Verdict.DIFFERS
            yield
            is_costly = (
                2 * self.steps * self.levels.cost > _PATIENCE * claim.steps * claim.levels.cost
            )
            if verdict is _Verdict.DIFFERS and is_costly:
                return
            self.steps *= 2

    def _verdict(self, claim: Claim) -> _Verdict:
        counts, tolerance = (self.steps // 2 + 1, self.steps + 1), claim.tolerance
        ratio, chunks = (counts[1] / counts[0]) ** self.levels.order, claim.levels.fewest_chunks
        while True:
            first, samples = claim.levels.sample(claim.steps, chunks), []
            for steps in counts:
                samples.append(self.levels.sample(steps, chunks))
                if has_blown_up(samples[-1], first, tolerance):
                    self.gap = None
                    return _Verdict.BLOWS_UP
            coarse, fine = (sample.means for sample in samples)
            gaps = fine + (fine - coarse) / (ratio - 1) - first.means
            self.gap, noise = gaps.mean(axis=-1) - claim.extrapolation, stderr_of(gaps)
            if (abs(self.gap) > np.maximum(tolerance, tolerance / 2 + 3 * noise)).any():
                return _Verdict.DIFFERS
            if (np.maximum(abs(self.gap), 2 * noise) <= tolerance).all():
                return _Verdict.AGREES
            chunks *= 2
