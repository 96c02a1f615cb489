"""Runs of `estimate` on the battery and the held-out problems."""

from collections.abc import Iterator

import jax
import numpy as np
from cases import battery, held_out, state_noise, walls

import jaxll

HELD_OUT = {**held_out.FLOAT32, **held_out.FLOAT64}
STATE_NOISE = {**state_noise.FLOAT32, **state_noise.FLOAT64}
WALLS = {**walls.FLOAT32, **walls.FLOAT64}
CASES = {**battery.FLOAT32, **battery.FLOAT64, **STATE_NOISE, **WALLS, **HELD_OUT}
FLOAT32 = {*battery.FLOAT32, *held_out.FLOAT32, *state_noise.FLOAT32, *walls.FLOAT32}


def runs(
    name: str, count: int, looser: float = 1.0, max_seconds: float | None = 60
) -> Iterator[tuple[jaxll.Estimate, float]]:
    """Each key's result, and its largest error over the tolerance."""
    with jax.enable_x64(name not in FLOAT32):
        case = CASES[name]()
        settings = {"t1": case.t1, "tol": looser * case.tol, "track": case.track}
        for key in map(jax.random.key, range(count)):
            result = jaxll.estimate(
                case.fn, case.sde, case.x0, key=key, max_seconds=max_seconds, **settings
            )
            yield result, float(np.max(abs(result.value - case.truth))) / settings["tol"]
