"""`derivatives`: its speed in float64, and the coverage of its 95% intervals.

The peer for a digital option's delta takes central differences on common draws. A coverage is over
500 runs, and so has a standard error of 1%.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cases import slopes
from jax.flatten_util import ravel_pytree
from scipy import stats
from support import peers
from support.measuring import Table, measure, parser

import jaxll

KEY, STEPS, RUNS = jax.random.key(0), 16, 500
Row = tuple[str, Any, Any]


def digital() -> Iterator[Row]:
    """A 95% interval of 0.1% for delta, in log price. The differences are told their best step.

    Both take 16 steps, and their paths are scaled up. The peer is a tuned scan.
    """
    sde, h = jaxll.SDE(lambda t, x, a: 0 * x + 0.03, 0.2), 1 / STEPS
    truth = stats.norm.pdf(0.15) / 0.2
    allowed, paths = 1e-3 * truth, 2**19

    def by_hand(move: float, key: jax.Array, args: Any, size: int) -> jax.Array:
        def step(x: jax.Array, z: jax.Array) -> tuple[jax.Array, None]:
            return x + 0.03 * h + 0.2 * h**0.5 * z.astype(float)[None], None

        draws = jax.random.normal(key, (STEPS, size), jnp.float32)
        up, down = jax.lax.scan(step, jnp.outer(jnp.array([move, -move]), jnp.ones(size)), draws)[0]
        return ((up > 0).astype(float) - (down > 0)) / (2 * move)

    def paths_needed(move: float) -> float:
        chance = stats.norm.cdf(0.15 + move / 0.2) - stats.norm.cdf(0.15 - move / 0.2)
        margin = allowed - abs(chance / (2 * move) - truth)
        return chance * (1 - chance) * (1.96 / (2 * move * margin)) ** 2 if margin > 0 else math.inf

    move = min(np.geomspace(1e-4, 0.05, 200), key=paths_needed)
    peer = measure(partial(peers.in_batches(partial(by_hand, move), 2**12, paths >> 12), KEY))
    theirs = peer.run * paths_needed(move) / paths
    for noise in (jaxll.Gaussian(), jaxll.Sobol()):
        grid = {"t1": 1.0, "steps": STEPS, "paths": paths, "key": KEY, "noise": noise}
        run = partial(jaxll.derivatives, lambda x, a: x > 0, sde, 0.0, **grid)
        ours, found = measure(run, repeats=3), run().x0
        assert abs(found.value - truth) < 4 * found.stderr
        own = ours.run * (1.96 * found.stderr / allowed) ** 2
        name = f"differences over `derivatives`, {type(noise).__name__}"
        yield name, theirs / own, (theirs + peer.compile) / (own + ours.compile)


def parameters() -> Iterator[Row]:
    def drift(t: Any, x: Any, a: Any) -> Any:
        coupling = a[:4].reshape(2, 2) @ x
        return coupling - a[4:6] * x**3 + a[6:8] * jnp.sin(x[::-1])

    sde, args = jaxll.SDE(drift, lambda t, a: a[8:]), jnp.linspace(0.2, 0.8, 10)
    grid = {
        "t1": 1.0,
        "steps": 64,
        "paths": 2**17,
        "key": KEY,
        "scheme": jaxll.Heun(),
        "args": args,
    }
    value, every = (
        measure(partial(call, lambda x, a: x @ x, sde, np.ones(2), **grid), repeats=3)
        for call in (jaxll.expectation, jaxll.derivatives)
    )
    yield "ten parameters and x0, over the value", every.run / value.run, sum(every) / sum(value)


def coverage(cases: dict[str, Any], names: list[str]) -> Iterator[Row]:
    """The least and the most over each problem's derivatives, with 2,000 paths a run."""
    for name in (each for each in cases if each in names):
        case, covered = cases[name](), []
        for key in jax.random.split(KEY, RUNS):
            result = case.run(paths=2000, key=key)
            ends = [
                [ravel_pytree(end)[0] for end in getattr(result, part).interval()]
                for part in case.truth
            ]
            truths = map(np.asarray, case.truth.values())
            covered.append(
                np.concatenate(
                    [(a <= x) & (x <= b) for (a, b), x in zip(ends, truths, strict=True)]
                )
            )
        shares = np.mean(covered, axis=0)
        yield f"coverage: {name}", shares.min(), shares.max()


def main() -> None:
    names = [*slopes.CASES, *slopes.BY_DIFFERENCES]
    parts = {
        "digital": digital,
        "parameters": parameters,
        "coverage": lambda: coverage(slopes.CASES, options.cases),
        "differences": lambda: coverage(slopes.BY_DIFFERENCES, options.cases),
    }
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments.add_argument("--cases", nargs="+", choices=names, default=names, help="to cover")
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    table = Table({"figure": 44, "value": 10, "with compilation, or the most": 30})
    for name in options.only:
        for row in parts[name]():
            table.add(*row)
    table.save(options, "figure", "value", line="figure")


if __name__ == "__main__":
    main()
