"""Path-steps a second beside the peers, with compile time and working memory."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from support import peers
from support.measuring import Table, Timing, measure, parser, peak_mebibytes
from support.settings import ONE_SOLVE, runner

import jaxll
from jaxll import problems

STEPS = 32
PROBLEMS = {1: problems.sine, 2: problems.pendulum, 3: problems.lorenz}


def timed(program: Callable[..., Any]) -> tuple[Timing, float]:
    """The timing, and the MiB that the program works in."""
    jitted, key = jax.jit(program), jax.random.key(0)
    timing = measure(partial(jitted, key))
    return timing, jitted.lower(key).compile().memory_analysis().temp_size_in_bytes / 2**20


def contenders(
    problem: problems.Problem, d: int, scale: int
) -> Iterator[tuple[str, int, Timing, Any]]:
    many = scale * 2**16 // (1 if d <= 8 else 16)
    few = scale * 2**16 // {8: 32, 32: 512}.get(d, 1)
    for solver in ("Heun", "Euler", "ShARK"):
        yield f"tuned {solver}", many, peers.tuned(problem, STEPS, many, solver).timing, ""
    yield "Heun as it comes", many, peers.as_it_comes(problem, STEPS, many).timing, ""
    for label, paths, settings in (
        ("one solve", many if d <= 8 else few, ONE_SOLVE),
        ("MomentLL", few, {"scheme": jaxll.MomentLL()}),
        ("Heun", many, {"scheme": jaxll.Heun()}),
        ("SharedLL", many, {"scheme": jaxll.SharedLL()}),
    ):
        run = runner(problem, STEPS, paths, **settings)
        yield f"jaxll {label}", paths, *timed(lambda key, run=run: run(key=key).value)
    paths = min(few, scale * 1024) // 2
    yield (
        "LL to the letter",
        paths,
        *timed(peers.in_batches(peers.to_the_letter(problem, STEPS), paths, 1)),
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--sizes", type=int, nargs="+", default=[1, 2, 3, 8, 32])
    arguments.add_argument("--bits", type=int, nargs="+", default=[64, 32], choices=[64, 32])
    options = arguments.parse_args()
    scale = 1 if jax.default_backend() == "cpu" else 32
    table = Table(
        {
            "dtype": 9,
            "d": 4,
            "solver": 18,
            "million a second": 18,
            "over tuned": 11,
            "compile s": 11,
            "MiB": 8,
        }
    )
    for bits in options.bits:
        jax.config.update("jax_enable_x64", bits == 64)
        for d in options.sizes:
            problem, speeds = PROBLEMS.get(d, partial(problems.lorenz96, d))(), []
            for label, paths, timing, memory in contenders(problem, d, scale):
                speeds.append(paths * STEPS / timing.run / 1e6)
                table.add(
                    f"float{bits}",
                    d,
                    label,
                    speeds[-1],
                    speeds[-1] / speeds[0],
                    np.round(timing.compile, 1),
                    memory,
                )
    print(f"The process peaked at {peak_mebibytes():.0f} MiB.")
    table.save(options, "d", "million a second", line="solver", panel="dtype")


if __name__ == "__main__":
    main()
