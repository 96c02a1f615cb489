"""The mean and standard error of two runs together, in NumPy or under a trace."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from jaxll._linalg.basics import add_compensated, safe_sqrt

# Of a false alarm, if the means are normal.
_CHANCE = 1e-9


class Summary(NamedTuple):
    mean: Any
    lost: Any
    """What rounding has kept out of the mean."""
    stderr: Any
    paths: int
    groups: int


def pooled(a: Summary, b: Summary, xp: Any) -> tuple[Any, Any, Any]:
    """The mean, what it has lost, and the standard error."""
    share, gap = b.paths / (a.paths + b.paths), (b.mean - a.mean) + (b.lost - a.lost)
    if a.paths * b.groups != b.paths * a.groups:
        variance = ((1 - share) * a.stderr) ** 2 + (share * b.stderr) ** 2
    else:
        variance = share * (1 - share) * xp.real(gap * xp.conj(gap))
        for weight, run in ((1 - share, a), (share, b)):
            variance += weight * (run.groups - 1) * run.stderr**2 if run.groups > 1 else 0
        variance /= float(a.groups + b.groups - 1)
    root = np.sqrt if xp is np else safe_sqrt
    return *add_compensated(a.mean, a.lost, share * gap), root(variance)


def disagree(a: Summary, b: Summary) -> bool:
    """By Student's test, with the larger spread for both, since one may have missed an event."""
    spread = np.fmax(a.stderr * a.paths**0.5, b.stderr * b.paths**0.5)
    width = -stdtrit(max(a.groups + b.groups - 2, 1), _CHANCE / max(np.size(spread), 1))
    rounding = np.finfo(a.stderr.dtype).eps ** 0.5 * abs(a.mean)
    allowed = width * spread * (1 / a.paths + 1 / b.paths) ** 0.5 + rounding
    return bool((abs(a.mean - b.mean) > allowed).any())
