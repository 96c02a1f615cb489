"""Two results of `expectation` as one, in NumPy or under a trace."""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import stdtrit

from jaxll._base.tracers import is_traced, numpy_for
from jaxll._base.warnings import warn
from jaxll._linalg.basics import add_compensated, safe_sqrt
from jaxll._montecarlo.failures import add_counts
from jaxll._montecarlo.naming import method_of
from jaxll._schemes.candidates import SCHEMES

# Of a false alarm, if the means are normal.
_CHANCE = 1e-9
# Several times as quick as `jax.device_put`.
_as_jax_arrays = jax.jit(lambda tree: tree)


class Summary(NamedTuple):
    mean: Any
    lost: Any
    """What rounding has kept out of the mean."""
    stderr: Any
    paths: int
    groups: int


def merged(a: Any, b: Any) -> Any:
    _check_mergeable(a, b)
    xp = numpy_for([(run.value, run.stderr, run.failed, run._seeds) for run in (a, b)])
    pairs = list(zip(_summaries(a, xp), _summaries(b, xp), strict=True))
    if xp is np and any(disagree(*pair, _CHANCE).any() for pair in pairs):
        warn(
            f"These runs differ by far more than their errors: {a} and {b}. They seem to be of "
            "different models, parameters or times, and then their average means nothing. Merge "
            "runs that differ only in key and paths."
        )
    structure, parts = jax.tree.structure(a.value), (_pooled(*pair, xp) for pair in pairs)
    value, lost, stderr = (jax.tree.unflatten(structure, each) for each in zip(*parts, strict=True))
    failed, doubtful = (
        add_counts(xp.asarray(ours, np.int32), xp.asarray(theirs, np.int32))
        for ours, theirs in ((a.failed, b.failed), (a.doubtful, b.doubtful))
    )
    fields = {
        **_as_jax_arrays({"value": value, "stderr": stderr, "failed": failed}),
        "paths": a.paths + b.paths,
        "groups": a.groups + b.groups,
        "_seeds": xp.concatenate([xp.asarray(a._seeds), xp.asarray(b._seeds)], axis=-2),
        "_scheme": a._scheme or b._scheme,
        "_record": b._record if a._record is None else a._record,
        "_doubtful": doubtful,
        "_lost": lost,
    }
    # The checks in a module's constructor would take longer than all the rest.
    result = object.__new__(type(a))
    vars(result).update(vars(a) | fields)
    return result


def _methods(run: Any) -> set[str]:
    """The method asked for, and the one that was chosen for it."""
    if run._record is None or is_traced(run._record) or run._record.ndim > 1:
        return {run._method}
    steps, chosen = int(run._method.split()[0]), SCHEMES[int(run._record[0])]
    return {run._method, method_of(steps * run.substeps, chosen)}


def _check_mergeable(a: Any, b: Any) -> None:
    shapes = [jax.tree.map(np.shape, run.value) for run in (a, b)]
    is_alike = a._method == b._method or not _methods(a).isdisjoint(_methods(b))
    if not is_alike or shapes[0] != shapes[1]:
        raise ValueError(
            f"These runs estimate different things: shape {shapes[0]} by {a._method}, "
            f"and {shapes[1]} by {b._method}. Merge runs that differ only in key and paths."
        )
    if is_traced((a._seeds, b._seeds)):
        return
    ours, theirs = (np.ascontiguousarray(run._seeds).view(np.uint64) for run in (a, b))
    if (ours == theirs.swapaxes(-1, -2)).any():
        raise ValueError(
            "These runs used the same key, so they share paths and the merged error would be "
            "too small. Give each run its own key, from `jax.random.split`."
        )


def _summaries(run: Any, xp: Any) -> list[Summary]:
    means, errors = jax.tree.leaves(run.value), jax.tree.leaves(run.stderr)
    lost = [0] * len(means) if run._lost is None else jax.tree.leaves(run._lost)
    return [
        Summary(
            xp.asarray(mean), xp.asarray(rest, mean.dtype), xp.asarray(error), run.paths, run.groups
        )
        for mean, rest, error in zip(means, lost, errors, strict=True)
    ]


def _pooled(a: Summary, b: Summary, xp: Any) -> tuple[Any, Any, Any]:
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


def disagree(a: Summary, b: Summary, chance: float) -> np.ndarray:
    """By Student's test, with the larger spread for both, since one may have missed an event."""
    spread = np.fmax(a.stderr * a.paths**0.5, b.stderr * b.paths**0.5)
    width = -stdtrit(max(a.groups + b.groups - 2, 1), chance / max(np.size(spread), 1))
    rounding = np.finfo(a.stderr.dtype).eps ** 0.5 * abs(a.mean)
    allowed = width * spread * (1 / a.paths + 1 / b.paths) ** 0.5 + rounding
    return abs(a.mean - b.mean) > allowed
