"""Weak error against the cost of a path. An error within two standard errors is sampling noise."""

from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np
from support import peers
from support.measuring import Table, measure, parser
from support.settings import ONE_SOLVE, runner

import jaxll
from jaxll import problems

# For each problem: jaxll's steps and paths, then the peer's.
PLANS = {
    "sine": ((2, 4, 8), 2**21, (2, 4, 8), 2**20),
    "pendulum": ((1, 2, 4), 2**21, (1, 2, 4), 2**20),
    "slow-fast": ((2, 4, 8), 2**20, (512, 1024, 2048), 2**12),
    "merton": ((1,), 2**22, (1, 4), 2**22),
    "allen-cahn": ((2, 4, 8), 2**11, (256, 512), 2**11),
}
OURS = {"jaxll, defaults": {}, "jaxll, one solve": ONE_SOLVE}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--problems", nargs="+", choices=PLANS, default=list(PLANS))
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    table = Table(
        {"problem": 12, "solver": 18, "steps": 7, "µs a path": 11, "error": 11, "stderr": 10}
    )

    def add(name: str, label: str, steps: int, paths: int, run: Any, truth: Any) -> None:
        results = []
        seconds = measure(lambda: results.append(jax.block_until_ready(run())), repeats=2).run
        found = results[0]
        value, stderr = map(
            np.ravel, found if isinstance(found, tuple) else (found.value, found.stderr)
        )
        worst = np.argmax(abs(value - truth))
        table.add(
            name, label, steps, seconds / paths * 1e6, abs(value - truth)[worst], stderr[worst]
        )

    for name in options.problems:
        problem, (our_steps, our_paths, their_steps, their_paths) = problems.get(name), PLANS[name]
        truth = problem.truth
        if truth is None:
            truth = float(runner(problem, 32, 2**12, noise=jaxll.Sobol())().value)
        for (label, settings), steps in product(OURS.items(), our_steps):
            add(name, label, steps, our_paths, runner(problem, steps, our_paths, **settings), truth)
        for solver, steps in product(
            ["Euler"] if problem.sde.jumps else peers.SOLVERS, their_steps
        ):
            # The peer is tuned on a part of the work, and then timed as jaxll is.
            best = peers.tuned(problem, steps, their_paths // 8, solver, numbers=[2**11, 2**14])
            program = peers.in_batches(best.batch, best.size, their_paths // best.size)
            add(
                name,
                f"tuned {solver}",
                steps,
                their_paths,
                partial(program, jax.random.key(0)),
                truth,
            )
    table.save(options, "µs a path", "error", line="solver", panel="problem")


if __name__ == "__main__":
    main()
