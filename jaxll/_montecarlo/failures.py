"""Counting failed paths, and telling the user why they failed."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxll._base.faults import DOUBTS, EXPLANATIONS, FAILING, Fault, Faults, explain
from jaxll._base.tracers import is_traced, numpy_for
from jaxll._base.warnings import report_nan, warn

Counts = Int[Array, " 1+faults"]
"""The number of failed paths, then the number with each fault."""

_MASKS = np.array([FAILING, *(fault.value for fault in Fault)], np.int32)
_OF_THE_MODEL = Fault.JUMP_COUNT | Fault.TRANSFORM | Fault.DOMAIN | Fault.OUTSIDE
LARGEST_COUNT = np.iinfo(np.int32).max


def count_failures(faults: Int[Array, " paths"]) -> Counts:
    def counted() -> Counts:
        return (faults[None, :] & _MASKS[:, None] != 0).sum(axis=1, dtype=jnp.int32)

    # Counting by cause would cost as much as dozens of steps, and is seldom needed.
    return lax.cond(faults.max() > 0, counted, lambda: jnp.zeros(len(_MASKS), jnp.int32))


def count_of(fault: Fault, counts: Any) -> Any:
    return counts[1 + list(Fault).index(fault)]


def faults_in(counts: np.ndarray) -> int:
    return sum(fault.value for fault in Fault if count_of(fault, counts))


def count_in_doubt(counts: Counts) -> Array:
    return numpy_for(counts).stack([count_of(fault, counts) for fault in DOUBTS]).max(axis=0)


def with_doubts(counts: Counts, doubts: Faults, paths: int) -> Any:
    """With these for every path; and on the host if it can be, where reading compiles nothing."""
    is_doubted = numpy_for(doubts).asarray(doubts) & _MASKS != 0
    return numpy_for((counts, doubts)).where(
        is_doubted, np.int32(min(paths, LARGEST_COUNT)), counts
    )


def add_counts(a: Counts, b: Counts) -> Counts:
    """A sum that stops at the largest int32, where a plain one would wrap round to zero."""
    return a + numpy_for((a, b)).minimum(b, LARGEST_COUNT - a)


def warn_of_failures(
    counts: Counts | np.ndarray,
    paths: int,
    consequence: str,
    steps: str = "steps",
    scheme: object = None,
) -> None:
    """Outside a trace, warn on behalf of the entry point that called this."""
    if is_traced(counts):
        return
    failed, *by_fault = np.asarray(counts)
    for fault, count in zip(Fault, by_fault, strict=True):
        if fault in _OF_THE_MODEL and count > paths // 2:
            raise ValueError(f"The model cannot be simulated: {EXPLANATIONS[fault]}.")
    causes = [
        f"In {count}, {explain(fault, steps, scheme)}."
        for fault, count in zip(Fault, by_fault, strict=True)
        # Paths overflow on their way to an edge too, and more steps would not help those.
        if count and not (fault is Fault.STATE and count_of(Fault.EDGE, counts))
    ]
    if causes and not failed:
        message = f"The result over these {paths} paths may be wrong. {' '.join(causes)}"
        warn(message)
    if failed:
        message = f"{failed} of {paths} paths failed, {consequence}. {' '.join(causes)}"
        report_nan(message)
