"""Walls against a tuned Euler scan that sees them only at its steps, in float64.

A time to an error gives half of it to the bias, and half to a 95% interval. The scan's bias is
measured at a coarse step and falls as √h, and its time is scaled up from there.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from math import ceil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cases import walls
from support import peers
from support.measuring import Table, measure, parser

import jaxll

KEY = jax.random.key(0)
Row = tuple[str, float, float]


def by_hand(step: Any, case: Any, steps: int, paths: int) -> Callable[[], Any]:
    def batch(key: jax.Array, args: Any, size: int) -> jax.Array:
        h, start = case.t1 / steps, [jnp.full(size, each) for each in np.ravel(case.x0)]
        draws = jax.random.normal(key, (steps, size), jnp.float32)
        return jax.lax.scan(lambda x, z: (step(h, x, z.astype(float)), None), start, draws)[0][-1]

    return partial(peers.in_batches(batch, 2**10, paths // 2**10), KEY)


def clipped(h: float, x: Any, z: Any) -> Any:
    return [jnp.clip(x[0] + h**0.5 * z, 0, 1)]


def tested(h: float, x: Any, z: Any) -> Any:
    v = x[0] + h * (15 - x[0]) / 20 + 5 * (h / 20) ** 0.5 * z
    return [jnp.where(v >= 20, 10, v), x[1] + (v >= 20)]


def race(name: str, case: Any, step: Any, coarse: int, paths: int) -> Iterator[Row]:
    """jaxll takes `estimate`, which is told nothing."""
    run = partial(jaxll.estimate, case.fn, case.sde, case.x0, t1=case.t1, tol=case.tol, key=KEY)
    ours = measure(lambda: run().value, repeats=2)
    found = run()
    yield (
        f"{name}: error over tol, and converged",
        abs(found.value - case.truth) / case.tol,
        found.converged,
    )
    peer = measure(scan := by_hand(step, case, coarse, paths), repeats=2)
    value, stderr = scan()
    steps = ceil(coarse * (2 * (value - case.truth) / case.tol) ** 2)
    theirs = peer.run * steps / coarse * (2 * 1.96 * stderr / case.tol) ** 2
    yield f"{name}: seconds", ours.run, sum(ours)
    yield (
        f"{name}: the scan's time over that",
        theirs / ours.run,
        (theirs + peer.compile) / sum(ours),
    )


def costs() -> Iterator[Row]:
    def floor(t: Any, x: Any, args: Any) -> Any:
        return x + 1

    def timing(*walls: Any) -> Any:
        sde = jaxll.SDE(lambda t, x, a: x - x**3, 1.0, walls=walls)
        grid = {"t1": 2.0, "steps": 64, "paths": 2**17, "key": KEY, "scheme": jaxll.Heun()}
        return measure(partial(jaxll.expectation, lambda x, a: x, sde, 0.0, **grid))

    none = timing()
    for wall in (
        jaxll.Reflect(floor),
        jaxll.Absorb(floor),
        jaxll.Reset(floor, lambda t, x, a: 1.0),
    ):
        one = timing(wall)
        yield (
            f"a step with `{type(wall).__name__}`, over none",
            one.run / none.run,
            sum(one) / sum(none),
        )


def main() -> None:
    options = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    table = Table({"figure": 42, "value": 10, "with compilation": 16})
    neuron = walls.spikes()
    rows = (
        race("neuron", neuron._replace(tol=0.005 * neuron.truth), tested, 2000, 2**14),
        race("box", walls.box(), clipped, 64, 2**20),
        costs(),
    )
    for row in (row for each in rows for row in each):
        table.add(*row)
    table.save(options, "figure", "value", line="figure")
    checks = (row.values() for row in table.rows if "converged" in row["figure"])
    if not all(error < 1 and converged for _, error, converged in checks):
        sys.exit("A run missed its tolerance, so its time is not a time to the tolerance.")


if __name__ == "__main__":
    main()
