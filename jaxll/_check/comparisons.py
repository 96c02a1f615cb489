"""Each comparison gives its largest difference, as a share of what rounding allows."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxll._base.versions import is_x64_on
from jaxll._compiler.plain import plain
from jaxll._model.sde import SDE
from jaxll._montecarlo.simulate import simulate
from jaxll._schemes.euler import Euler

FULL_CHUNK = 16_416
"""The largest chunk that a CPU takes by default, which is where a fault of jaxlib shows."""

_STEPS, _STEP = 3, 0.5

Function = Callable[[Any], Any]


class Entry(NamedTuple):
    """An elementwise function, its twin from NumPy or SciPy, and a range where it is finite."""

    function: Function
    twin: Function
    low: float = -3.0
    high: float = 3.0


def difference(found: Any, expected: Any) -> float:
    """Between two trees. NaN and infinities must be in the same places."""
    # Normal draws are made in float32, where two programs may round differently.
    allowed, worst = 2e-6 if is_x64_on() else 2e-4, 0.0
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        a, b = np.asarray(a, float), np.asarray(b, float)
        is_finite = np.isfinite(b)
        if not np.array_equal(np.where(np.isfinite(a), 0, a), np.where(is_finite, 0, b), True):
            return np.inf
        gaps = abs(a[is_finite] - b[is_finite]) / (1 + abs(b[is_finite]))
        worst = max(worst, gaps.max(initial=0) / allowed)
    return float(worst)


def against_plain(run: Callable[[], Any]) -> float:
    tuned = run()
    with plain():
        return difference(tuned, run())


def against_numpy(drift: Function, twin: Function, ranges: np.ndarray, paths: int) -> float:
    """Each of Euler's steps on each path, in both programs, against one with the drift's twin.

    `ranges` holds the lower and then the upper limit of each component.
    """
    low, high = ranges.astype(jnp.result_type(float))
    sde = SDE(lambda t, x, gain: gain * drift(jnp.clip(x, low, high)), (high - low) / 3)
    run: dict[str, Any] = {"t1": _STEPS * _STEP, "steps": _STEPS, "paths": paths, "chunk": paths}

    def states(gain: float) -> np.ndarray:
        found = simulate(
            sde, (low + high) / 2, key=jax.random.key(0), args=gain, scheme=Euler(), **run
        )
        return np.asarray(found.xs, float)

    noise, worst = np.diff(states(0.0), axis=1), 0.0
    for setting in (nullcontext, plain):
        with setting():
            xs = states(1.0)
        expected = xs[:, :-1] + _STEP * twin(np.clip(xs[:, :-1], low, high)) + noise
        worst = max(worst, difference(xs[:, 1:], expected))
    return worst


def of_functions(entries: Sequence[Entry], paths: int = FULL_CHUNK) -> float:
    """Compare a model that has one component for each entry."""
    return against_numpy(
        lambda x: jnp.stack([each.function(x[i]) for i, each in enumerate(entries)]),
        lambda x: np.stack([each.twin(x[..., i]) for i, each in enumerate(entries)], -1),
        np.array([each[2:] for each in entries]).T,
        paths,
    )
