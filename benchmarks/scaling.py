"""Time and peak memory as paths, steps and data grow, each in a fresh process.

The memory is the whole process's. The paths are `MomentLL`'s, and the data go to a filter's
likelihood with its gradient.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import numpy as np
from cases.series import OSCILLATOR, OSCILLATOR_ARGS, POSITION, with_gradient
from support.measuring import Table, measure, parser, peak_mebibytes
from support.settings import runner

import jaxll

SIZES = {
    "paths": (10**6, 10**7, 10**8),
    "steps": (10**3, 10**4),
    "saved paths": (10**5, 10**6),
    "data": (10**5, 10**6),
}


def cost(growing: str, size: int) -> tuple[float, float]:
    jax.config.update("jax_enable_x64", True)
    sine, scheme = jaxll.problems.sine(), jaxll.MomentLL()
    if growing == "data":
        ys = np.random.default_rng(0).normal(size=size)
        run = partial(with_gradient(OSCILLATOR, ys, observation=POSITION), OSCILLATOR_ARGS)
    elif growing == "saved paths":
        run = partial(
            jaxll.simulate,
            sine.sde,
            sine.x0,
            scheme=scheme,
            t1=1.0,
            steps=32,
            paths=size,
            key=jax.random.key(0),
        )
    else:
        run = runner(sine, scheme=scheme, **{"steps": 8, "paths": 10**4, growing: size})
    return measure(run, repeats=1).run, peak_mebibytes()


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=SIZES, default=list(SIZES))
    options = arguments.parse_args()
    table = Table({"growing": 13, "size": 12, "seconds": 10, "peak MiB": 9})
    for growing in options.only:
        for size in SIZES[growing]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                table.add(growing, size, *pool.submit(cost, growing, size).result())
    table.save(options, "size", "seconds", line="growing")


if __name__ == "__main__":
    main()
