"""What XLA makes of jaxll for an H100, counted with no device. It fails if a bound is passed.

Each row is a step of 2²⁰ paths in float32. These are counts from the compiler, and not times.

A wait is one of the host for the device. A loop of doublings adds one for each, in the batches that
need it. The scan is Heun's method by hand, with its noise drawn in each step. A likelihood's counts
are for a row with its gradient. Fusing half as many steps would compile sooner, and double the
bytes.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any, NamedTuple

from support import gpu  # isort: skip

import jax
import jax.numpy as jnp
import numpy as np
from cases import state_noise
from cases.series import OSCILLATOR, OSCILLATOR_ARGS, POSITION, WELL, WELL_ARGS
from support import peers
from support.measuring import Table, parser
from support.settings import ONE_SOLVE, runner

import jaxll
from jaxll import problems
from jaxll._execution.job import make_job
from jaxll._execution.plan import Planner
from jaxll._montecarlo.multilevel import levels
from jaxll._paths.driver import Method
from jaxll._paths.fused_steps import STEPS_IN_A_BATCH
from jaxll._paths.grid.grid import Times
from jaxll._random.sobol import DyadicSobol
from jaxll._random.staggered import Staggered
from jaxll.problems import Problem

PATHS, STEPS = 2**20, 960
HEUN, MOMENT = {"scheme": jaxll.Heun()}, {"scheme": jaxll.MomentLL()}
SMALL = {1: problems.sine(), 2: problems.pendulum(), 3: problems.lorenz()}


class Bounds(NamedTuple):
    launches: float = inf
    waits: float = inf
    bytes_over_the_scans: float = inf
    spills: float = inf


FUSED = Bounds(1, 0, 1 / 8, 0)


class Case(NamedTuple):
    name: str
    problem: Problem | None
    program: Callable[[jax.Array], Any]
    bounds: Bounds = Bounds()
    steps: int = STEPS
    paths: int = PATHS


def scan_by_hand(problem: Problem, key: jax.Array) -> jax.Array:
    batch = peers.scan_drawing_each_step(replace(problem, fn=lambda x, args: x), "Heun", STEPS)
    return batch(key, None, PATHS).mean()


def expectation(problem: Problem, steps: int = STEPS, **settings: Any) -> Callable[..., Any]:
    """The whole result, so that the checks on the steps are counted too."""
    return lambda key: runner(problem, steps, PATHS, **settings)(key=key)


def simulation(problem: Problem, steps: int, key: jax.Array) -> jaxll.Paths:
    grid = {"t1": problem.t1, "steps": steps}
    return jaxll.simulate(problem.sde, problem.x0, paths=PATHS, key=key, **grid, **HEUN)


def level_of_estimate(problem: Problem, key: jax.Array) -> Any:
    """The one program that `estimate` calls, in which the step count is an input."""
    unused = {"track": None, "devices": None, "progress": False}
    times, noise = Times(0.0, problem.t1, 16, in_blocks=True), Staggered(DyadicSobol(), 1)
    job, size = make_job(
        problem.sde, problem.x0, times, paths=1, key=key, noise=noise, chunk=PATHS, **HEUN, **unused
    )
    planner = Planner(levels.sample, None, job, size)
    _, method, plan = planner.inputs_for_estimate(Method(**HEUN), accelerator=True)
    job = replace(job, grid=replace(job.grid, steps=key[1].astype(jnp.int32)))
    return levels.sample(None, job, method, replace(plan, count=1), problem.fn)


def gradient(problem: Problem, key: jax.Array) -> jax.Array:
    def value(x0: jax.Array) -> jax.Array:
        return expectation(replace(problem, x0=x0), 96, **HEUN)(key).value

    return jax.grad(value)(jnp.asarray(problem.x0) + key[0])


def likelihood(sde: jaxll.SDE, args: Any, rows: int, key: jax.Array, **settings: Any) -> Any:
    ys = np.random.default_rng(0).normal(size=rows).astype(np.float32)
    total = partial(jaxll.log_likelihood, sde, np.arange(rows) / 2, ys, **settings)
    return jax.grad(lambda args: total(args=args))(jax.tree.map(lambda x: x + key[0], args))


def cases() -> Iterator[Case]:
    lorenz, ring, field = problems.lorenz(), problems.lorenz96(8), problems.allen_cahn(128)
    for problem in SMALL.values():
        yield Case("Heun", problem, expectation(problem, **HEUN), FUSED)
        yield Case("one solve", problem, expectation(problem, **ONE_SOLVE), FUSED)
        yield Case("MomentLL", problem, expectation(problem, **MOMENT), Bounds(inf, 1 / 4, 1, 0))
    yield Case("Heun", ring, expectation(ring, **HEUN), Bounds(2, 0, 1 / 4, 0))
    diffrax = peers.diffrax_as_it_comes(lorenz, "Heun", STEPS)
    yield Case("diffrax", lorenz, lambda key: diffrax(key, None, PATHS).mean())
    sobol = expectation(lorenz, 64, noise=jaxll.Sobol(), **HEUN)
    yield Case("Heun, Sobol", lorenz, sobol, Bounds(waits=0), 64)
    yield Case("simulate", lorenz, partial(simulation, lorenz, 96), Bounds(waits=0), 96)
    yield Case("estimate", lorenz, partial(level_of_estimate, lorenz), Bounds(waits=1.5), 64)
    yield Case("gradient", lorenz, partial(gradient, lorenz), Bounds(waits=0), 96)
    shared = expectation(field, scheme=jaxll.SharedLL())
    yield Case("SharedLL", field, shared, Bounds(20, 1 / 8))
    chebyshev = expectation(ring, 64, scheme=jaxll.MatrixFreeLL(exponential=jaxll.Chebyshev()))
    yield Case("Chebyshev", ring, chebyshev, Bounds(200, 24), 64)
    yield Case("jumps", problems.sine(), expectation(problems.sine_jump(), **HEUN), Bounds(waits=1))
    twisted = Problem(
        state_noise.TWISTED.sde(), np.ones(2, np.float32), lambda x, a: x[0], ("x",), None
    )
    yield Case("state noise", twisted, expectation(twisted, **HEUN), Bounds(waits=0))
    heston = replace(twisted, sde=state_noise.heston().sde, x0=np.float32([0, 0.04]))
    yield Case("bounds", heston, expectation(heston, **HEUN), Bounds(waits=0))
    exact = partial(likelihood, WELL, WELL_ARGS, 2**16)
    yield Case("likelihood", None, exact, Bounds(1), 2**16, 1)
    noisy = partial(likelihood, OSCILLATOR, OSCILLATOR_ARGS, 2**12, observation=POSITION)
    yield Case("filter", None, noisy, Bounds(), 2**12, 1)


def counted(case: Case) -> tuple[np.ndarray, gpu.Program]:
    def trips(loop: str) -> float:
        """For the loops of unknown length. Any other is taken to run twice."""
        if case.name == "diffrax":
            return case.steps
        return case.steps / STEPS_IN_A_BATCH if loop.endswith("batches/while") else 2

    program = gpu.compiled_for_h100(case.program, np.zeros(2, np.uint32))
    return gpu.counts(program.text, trips) / case.steps / np.array([1, 1, case.paths]), program


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", help="the names of rows")
    options = arguments.parse_args()
    counts = {"launches": 10, "waits": 10, "bytes a path": 14, "over the scan": 15}
    table = Table({"program": 14, "d": 5, **counts, "registers": 11, "spills": 8, "compile s": 10})
    scans: dict[Any, float] = {None: np.nan}
    faults = []

    def add(case: Case) -> None:
        (launches, waits, traffic), program = counted(case)
        d = None if case.problem is None else np.size(case.problem.x0)
        share = traffic / scans.setdefault(d, traffic)
        figures = launches, waits, traffic, share, program.registers, program.spills
        table.add(case.name, d or "", *figures, round(program.seconds, 1))
        found = Bounds(launches, waits, share, program.spills)
        for name, count, bound in zip(Bounds._fields, found, case.bounds, strict=True):
            if count > bound:
                faults.append(f"{case.name}, d = {d}: {name} is {count:.3g}, over {bound:.3g}")

    for case in cases():
        if options.only and case.name not in options.only:
            continue
        if case.problem is not None and np.size(case.problem.x0) not in scans:
            additive = SMALL.get(np.size(case.problem.x0), case.problem)
            add(Case("scan by hand", additive, partial(scan_by_hand, additive)))
        add(case)
    table.save(options, "program", "bytes a path", line="d")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
