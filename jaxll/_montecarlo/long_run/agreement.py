"""Whether answers from different starts agree to a share of the tolerance."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxll._base.faults import explain
from jaxll._montecarlo.failures import faults_in
from jaxll._montecarlo.multilevel.bias import stderr_of
from jaxll._montecarlo.multilevel.levels import MOST_STEPS, Levels, OutOfBudget
from jaxll._montecarlo.multilevel.refinement import Target

_MOST_DOUBLINGS, _MOST_FAILURES = 8, 4
# A gap that twice the steps bring down to this share comes from the steps.
_FALLS = 0.8

Replicates = Callable[[int], np.ndarray]
"""Given a number of chunks, it gives a row for each component and a column for each replicate."""


class Gaps(NamedTuple):
    are_narrow: bool
    bound: Any
    """For each component, on every gap; or else one that is too wide, over the tolerance."""


def gaps_between(
    own: Replicates, others: Sequence[Replicates], chunks: int, target: Target
) -> Gaps:
    """It adds chunks until every gap is under half the tolerance, or one is over a quarter."""
    bound = 0.0
    while others:
        values, undecided = own(chunks), []
        tolerance = target.around(values.mean(axis=-1))
        for other in others:
            gaps = other(chunks) - values
            size, noise = abs(gaps.mean(axis=-1)), stderr_of(gaps)
            if (size + noise <= tolerance / 2).all():
                bound = np.maximum(bound, size + noise)
            elif (size - 3 * noise <= tolerance / 4).all():
                undecided.append(other)
            else:
                return Gaps(False, (size / tolerance).max())
        others, chunks = undecided, 2 * chunks
    return Gaps(True, bound)


class PathsFailed(OutOfBudget):
    pass


def means_of(levels: Levels, steps: int, chunks: int) -> np.ndarray:
    """For use within `at_stable_steps`."""
    sample = levels.sample(steps, chunks)
    if sample.failures[0]:
        cause = explain(faults_in(sample.failures), "min_steps", levels.scheme)
        raise PathsFailed(f"paths failed: {cause}")
    return sample.means


def at_stable_steps(
    compare: Callable[[int], Gaps], steps: int, may_be_biased: bool = False
) -> Gaps:
    """`compare` at a quarter of these steps, since their bias mostly cancels in a gap.

    It takes more if paths fail. If the gap itself `may_be_biased`, as where a scheme linearises
    about each start, it takes more for as long as that narrows it.
    """
    steps, before, failures = max(steps // 4, 2), np.inf, 0
    for _ in range(_MOST_DOUBLINGS):
        try:
            gaps = compare(steps)
        except PathsFailed:
            if (failures := failures + 1) > _MOST_FAILURES:
                raise
        else:
            if gaps.are_narrow or not (may_be_biased and gaps.bound < _FALLS * before):
                break
            before = gaps.bound
        steps = min(2 * steps, MOST_STEPS)
    return gaps
