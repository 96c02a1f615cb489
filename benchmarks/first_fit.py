"""The time to a first fit, and to a second with a row less, other bounds and a parameter fixed.

Each has 200 rows. The models are linear with error, nonlinear with error, and nonlinear without.
"""

import time
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from support.measuring import Table, parser

import jaxll

START = {"rate": 0.5, "coupling": 0.1, "sigma": 1.0, "error": 0.3}
ROWS = 200


def ring(is_linear: bool) -> jaxll.SDE:
    def drift(t: Any, x: Any, args: Any) -> Any:
        neighbour = jnp.roll(x, 1) if x.size > 1 else 1.0
        return -args["rate"] * (x if is_linear else x + x**3 / 4) + args["coupling"] * neighbour

    return jaxll.SDE(drift, lambda t, args: args["sigma"])


def series(d: int) -> np.ndarray:
    rng, xs = np.random.default_rng(0), np.zeros((ROWS, d))
    for k in range(1, ROWS):
        xs[k] = 0.8 * xs[k - 1] + 0.3 * rng.normal(size=d)
    return xs + 0.2 * rng.normal(size=xs.shape)


def seconds(*inputs: Any, **settings: Any) -> tuple[float, float]:
    """Of the clock, and of the CPU."""
    started = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        jaxll.fit(*inputs, args=START, **settings)
    return time.perf_counter() - started[0], time.process_time() - started[1]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--sizes", type=int, nargs="+", default=[1, 2, 4, 10])
    arguments.add_argument("--models", nargs="+", default=["linear", "nonlinear", "no error"])
    options, ts, positive = arguments.parse_args(), np.arange(ROWS) / 4, (0, None)
    table = Table({"model": 12, "d": 4, "first s": 9, "CPU s": 9, "second s": 10, "then CPU s": 10})
    for d in options.sizes:
        for name in options.models:
            sde, ys = ring(name == "linear"), series(d)
            seen = jaxll.Observation(lambda t, x, a: x, lambda t, a: a["error"], (np.zeros(d), 1.0))
            seen, unused = (None, ["error"]) if name == "no error" else (seen, [])
            bounds = {"sigma": positive, "error": positive}
            first = seconds(sde, ts, ys, observation=seen, bounds=bounds, fixed=unused)
            changed = {"bounds": {**bounds, "rate": positive}, "fixed": [*unused, "coupling"]}
            table.add(name, d, *first, *seconds(sde, ts[1:], ys[1:], observation=seen, **changed))
    table.save(options, "d", "first s", line="model")


if __name__ == "__main__":
    main()
