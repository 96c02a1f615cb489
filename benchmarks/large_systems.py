"""Allen–Cahn with noise on every component: how the cost of a step grows with d."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from support.measuring import Table, measure, parser, peak_mebibytes
from support.settings import runner

import jaxll
from jaxll.problems import Problem

STEPS, STEP, STIFFNESS = 16, 0.01, 30.0
# For each scheme: its paths, and the sizes of the state.
PLANS = {
    "SharedLL, dense": (2048, (50, 500)),
    "SharedLL, diagonal": (64, (5_000, 50_000)),
    "MatrixFreeLL": (2, (5_000, 50_000)),
    "MatrixFreeLL, small": (256, (32,)),
}


def cost(label: str, d: int) -> tuple[float, float, float]:
    """Microseconds a path-step with the set-up, the working MiB, and the process's peak MiB."""
    jax.config.update("jax_enable_x64", True)
    field = jaxll.problems.allen_cahn(d, STIFFNESS / (4 * (d + 1) ** 2) / STEP)
    drift, scheme = field.sde.drift, jaxll.MatrixFreeLL()
    if label == "SharedLL, dense":
        scheme = jaxll.SharedLL()
    elif label == "SharedLL, diagonal":
        rates = np.linspace(0, STIFFNESS / STEP, d)
        drift, scheme = lambda t, u, args: u - u**3 - rates * u, jaxll.SharedLL(-rates)
    # White noise grows with d. Hold it, like the stiffness, so that only the size changes.
    problem = Problem(jaxll.SDE(drift, 1.0), field.x0, field.fn, (), None, t1=STEP * STEPS)
    paths, key = PLANS[label][0], jax.random.key(0)
    run = runner(problem, STEPS, paths, scheme=scheme)
    program = jax.jit(lambda key: run(key=key).value).lower(key).compile()
    assert np.isfinite(program(key))
    seconds = measure(lambda: program(key), repeats=1).run
    working = program.memory_analysis().temp_size_in_bytes / 2**20
    return seconds / (STEPS * paths) * 1e6, working, peak_mebibytes()


def main() -> None:
    options = parser(__doc__).parse_args()
    table = Table({"scheme": 22, "d": 8, "µs a step": 12, "working MiB": 13, "peak MiB": 9})
    for label, (_, sizes) in PLANS.items():
        for d in sizes:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                table.add(label, d, *pool.submit(cost, label, d).result())
    table.save(options, "d", "µs a step", line="scheme")


if __name__ == "__main__":
    main()
