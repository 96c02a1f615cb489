"""Whether answers from different starts agree to a share of the tolerance."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from jaxll._base.faults import explain
from jaxll._montecarlo.failures import faults_in
from jaxll._montecarlo.multilevel.bias import stderr_of
from jaxll._montecarlo.multilevel.levels import MOST_STEPS, Levels, OutOfBudget
from jaxll._montecarlo.multilevel.refinement import Target

_MOST_DOUBLINGS = 8

Replicates = Callable[[int], np.ndarray]
"""Given a number of chunks, it gives a row for each component and a column for each replicate."""


def allowance_for(own: Replicates, others: list[Replicates], chunks: int, target: Target) -> Any:
    """For each component, a bound on the others' gaps from it; or None if one is too wide."""
    allowance = 0.0
    while others:
        values, undecided = own(chunks), []
        tolerance = target.around(values.mean(axis=-1))
        for other in others:
            gaps = other(chunks) - values
            size, noise = abs(gaps.mean(axis=-1)), stderr_of(gaps)
            if (size + noise <= tolerance / 2).all():
                allowance = np.maximum(allowance, size + noise)
            elif (size - 3 * noise <= tolerance / 4).all():
                undecided.append(other)
            else:
                return None
        others, chunks = undecided, 2 * chunks
    return allowance


class _PathsFailed(OutOfBudget):
    pass


def means_of(levels: Levels, steps: int, chunks: int) -> np.ndarray:
    """For use within `at_stable_steps`."""
    sample = levels.sample(steps, chunks)
    if sample.failures[0]:
        cause = explain(faults_in(sample.failures), "min_steps", levels.scheme)
        raise _PathsFailed(f"paths failed: {cause}")
    return sample.means


def at_stable_steps(compare: Callable[[int], Any], steps: int) -> Any:
    """`compare` at a quarter of these steps, since their bias mostly cancels in a gap.

    If paths fail, it takes more.
    """
    steps = max(steps // 4, 2)
    for _ in range(_MOST_DOUBLINGS):
        with suppress(_PathsFailed):
            return compare(steps)
        steps = min(2 * steps, MOST_STEPS)
    return compare(steps)
