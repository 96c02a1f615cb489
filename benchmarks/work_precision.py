"""Weak error against the cost of a path. An error that sampling hides is given as its bound.

The bound is two standard errors. The manual's picture is drawn by

python benchmarks work_precision --problems sine slow-fast --plot docs/work_precision.png
"""

import time
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
from support import peers
from support.measuring import Table, measure, parser
from support.settings import runner

import jaxll
from jaxll import problems

OURS = {
    "default": None,
    "LL": jaxll.LL(),
    "MomentLL": jaxll.MomentLL(),
}


class Runs(NamedTuple):
    solvers: str
    steps: tuple[int, ...]
    paths: int


FEW = (2, 3, 4, 6, 8, 12, 16)
# For each problem: jaxll's runs, then the peer's.
PLANS = {
    "sine": (Runs("default LL", FEW, 2**20), Runs("Euler Heun ShARK", FEW, 2**23)),
    "slow-fast": (
        Runs("LL MomentLL", FEW, 2**20),
        Runs("Euler Heun", (600, 800, 1200, 2400), 2**17),
    ),
    "pendulum": (Runs("default LL", FEW[:4], 2**20), Runs("Euler Heun ShARK", FEW[:4], 2**21)),
    "merton": (Runs("default", (1,), 2**22), Runs("Euler", (1, 4), 2**22)),
}


def rows(name: str) -> Any:
    problem, (ours, theirs), key = problems.get(name), PLANS[name], jax.random.key(0)
    truth = problem.truth
    if truth is None:
        truth = runner(problem, 64, 2**16, noise=jaxll.Sobol())().value

    def error(value: Any, stderr: Any) -> float:
        return np.max(np.maximum(abs(value - truth), 2 * stderr))

    for label in ours.solvers.split():
        for steps in ours.steps:
            run = runner(problem, steps, ours.paths, scheme=OURS[label])
            found, seconds = run(noise=jaxll.Sobol()), measure(run, repeats=2).run
            yield f"jaxll, {label}", steps, seconds / ours.paths, error(found.value, found.stderr)
    for solver in theirs.solvers.split():
        # The peer is tuned on a part of the work, and then timed on one long run.
        part = theirs.paths // 64
        best = peers.tuned(problem, theirs.steps[0], part, solver, numbers=[2**11, 2**14])
        made = peers.scan_by_hand if "by hand" in best.label else peers.diffrax_on_drawn_noise
        for steps in theirs.steps:
            batch = made(problem, solver, steps)
            program = peers.in_batches(batch, best.size, theirs.paths // best.size)
            compiled, started = program.lower(key).compile(), time.perf_counter()
            found = error(*jax.block_until_ready(compiled(key)))
            yield f"tuned {solver}", steps, (time.perf_counter() - started) / theirs.paths, found


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--problems", nargs="+", choices=PLANS, default=list(PLANS))
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    # The coarsest steps are meant to be too long.
    warnings.simplefilter("ignore")
    table = Table({"problem": 14, "solver": 21, "steps": 7, "µs a path": 11, "error": 11})
    for name in options.problems:
        for label, steps, seconds, error in rows(name):
            table.add(name, label, steps, 1e6 * seconds, error)
    table.save(options, "µs a path", "error", line="solver", panel="problem")


if __name__ == "__main__":
    main()
