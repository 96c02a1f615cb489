"""The headline ratios: a peer's time over jaxll's, in float64 and in one run.

"Tuned" is the ratio to the tuned peer, and "as it comes" to diffrax with its own noise.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import count, product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from cases import weak_error
from support import peers
from support.measuring import Table, measure, parser
from support.settings import ONE_SOLVE, estimator, plain_cost, runner

import jaxll
from jaxll import problems
from jaxll.problems import Problem

STEPS = 64
NUMBERS = 2**17 if jax.default_backend() == "cpu" else 2**22
"""Paths times components, in a timed run."""


class Row(NamedTuple):
    work: str
    case: str
    ours: float
    tuned: float
    as_it_comes: float


def _wells(d: int) -> Problem:
    sine = problems.sine()
    return replace(sine, x0=np.full(d, sine.x0), fn=lambda x, args: sine.fn(x, args).mean())


FAMILIES: dict[str, Callable[[int], Problem]] = {
    "sine": cache(_wells),
    "chain": problems.chain,
    "network": problems.network,
    "lorenz96": problems.lorenz96,
}
SMALL = {1: ("double-well", "sine", "benes"), 2: ("pendulum",), 3: ("lorenz",)}


def of_size(d: int) -> dict[str, Problem]:
    """Unlike drifts with d components, none of them stiff."""
    found = {name: problems.get(name) for name in SMALL.get(d, ())}
    names = FAMILIES if d > 3 else ("chain", "network") if d > 1 else ()
    return {**found, **{name: FAMILIES[name](d) for name in names}}


def _paths(problem: Problem) -> int:
    return NUMBERS // np.size(problem.x0)


_STEP_TIMES: dict[Any, tuple[peers.Entrant, peers.Entrant]] = {}


def _peers(problem: Problem, solver: str = "Heun") -> tuple[peers.Entrant, peers.Entrant]:
    """Both peers on `STEPS` steps and `_paths` paths."""
    key = (problem.sde.drift, np.size(problem.x0), solver)
    if key not in _STEP_TIMES:
        work = (problem, STEPS, _paths(problem), solver)
        _STEP_TIMES[key] = peers.tuned(*work), peers.as_it_comes(*work, numbers=[2**14])
    return _STEP_TIMES[key]


def _seconds_a_step(problem: Problem, solver: str = "Heun") -> np.ndarray:
    return np.array([each.timing.run for each in _peers(problem, solver)]) / (
        STEPS * _paths(problem)
    )


def _fine(problem: Problem, steps: int, **settings: Any) -> jaxll.Expectation:
    """On enough Sobol paths to show a bias. Runs with different steps share their bridges."""
    return runner(problem, steps, 2**15, noise=jaxll.Sobol(), **settings)()


def _heun_bias(problem: Problem) -> tuple[float, Callable[[int], float]]:
    """The true value by Richardson's rule, and the bias of Heun's method with many steps."""
    coarse, fine = (float(_fine(problem, n, scheme=jaxll.Heun()).value) for n in (64, 128))
    bias = (coarse - fine) / 3
    return fine - bias, lambda steps: abs(bias) * (128 / steps) ** 2


def steps(sizes: list[int]) -> Iterator[Row]:
    """A step of `Heun`, and the defaults to the error of the peer's 16 steps."""
    for d in sizes:
        for name, problem in of_size(d).items():
            case, theirs, paths = f"{name}, d = {d}", _seconds_a_step(problem), _paths(problem)
            ours = measure(runner(problem, STEPS, paths, scheme=jaxll.Heun())).run
            yield Row("Heun step", case, ours, *theirs * STEPS * paths)
            truth = _heun_bias(problem)[0]
            allowed = 1.1 * abs(_fine(problem, 16, scheme=jaxll.Heun()).value - truth)
            for n in (1, 2, 4, 8, 16):
                if abs(_fine(problem, n).value - truth) <= allowed:
                    break
            run = runner(problem, n, 16 * paths)
            chosen = f"{case}: {n} × {run().substeps} {run().scheme}"
            yield Row("defaults", chosen, measure(run).run, *theirs * 16 * 16 * paths)


def small_schemes(_: Any) -> Iterator[Row]:
    """Steps with an exponential for each path."""
    for problem in (problems.sine(), problems.pendulum(), problems.lorenz(), problems.lorenz96()):
        case, paths = f"d = {np.size(problem.x0)}", _paths(problem)
        theirs = _seconds_a_step(problem) * STEPS * paths
        yield Row(
            "one solve", case, measure(runner(problem, STEPS, paths, **ONE_SOLVE)).run, *theirs
        )
        few = paths // (1 if np.size(problem.x0) <= 4 else 64)
        ours = measure(runner(problem, STEPS, few, scheme=jaxll.MomentLL())).run * paths / few
        yield Row("MomentLL", case, ours, *theirs)


def _estimate_seconds(problem: Problem, tol: float) -> float:
    """The mean over five keys."""
    run = estimator(problem, tol)

    def five() -> None:
        assert all(run(seed).converged for seed in range(5))

    return measure(five, repeats=1).run / 5


def _variance(problem: Problem) -> float:
    return float(runner(problem, STEPS, 2**14, scheme=jaxll.Heun())().stderr) ** 2 * 2**14


def to_tolerance(_: Any) -> Iterator[Row]:
    """`estimate`, against plain sampling that is told its bias. The peer's time is scaled up."""
    for d in (8, 32):
        for name, problem in of_size(d).items():
            # Lorenz 96 has a mean square near 70, for which 1e-3 is far more demanding.
            tol, bias = 1e-3 * (7 if name == "lorenz96" else 1), _heun_bias(problem)[1]
            cost = plain_cost(tol, _variance(problem), {n: bias(n) for n in range(4, 2000)})
            ours = _estimate_seconds(problem, tol)
            yield Row("estimate 1e-3", f"{name}, d = {d}", ours, *_seconds_a_step(problem) * cost)
    sine = problems.sine()
    costs = [
        _seconds_a_step(sine, solver) * plain_cost(1e-4, _variance(sine), _peer_biases(solver))
        for solver in peers.SOLVERS
    ]
    yield Row(
        "estimate 1e-4", "sine, best solver", _estimate_seconds(sine, 1e-4), *np.min(costs, 0)
    )


def _peer_biases(solver: str) -> dict[int, float]:
    """By quadrature at 64 steps, and scaled by the order that 32 and 64 show."""
    sine, (nodes, weights) = problems.sine(), np.polynomial.hermite_e.hermegauss(8)
    draws, shares = np.array(list(product(nodes, nodes))), np.outer(weights, weights).ravel()
    step = partial(peers.diffrax_step, sine, solver)
    step = jax.vmap(jax.vmap(step, (None, 0, None)), (None, None, 0))
    coarse, fine = (
        weak_error.backward_by_ends(sine, step(1 / n, weak_error.GRID, draws), shares, n)
        - sine.truth
        for n in (32, 64)
    )
    order = round(np.log2(abs(coarse / fine)))
    return {n: fine * (64 / n) ** order for n in range(4, 20000)}


def stiff_field(_: Any) -> Iterator[Row]:
    """Allen–Cahn with white noise to 1%. The peer is charged only for its longest stable step."""
    for d in (32, 128, 512):
        problem, stable = problems.allen_cahn(d, modes=None), int(0.2 * (d + 1) ** 2) + 1
        theirs = _seconds_a_step(replace(problem, t1=STEPS / stable)) * stable
        sobol = partial(runner, problem, paths=2**13, noise=jaxll.Sobol())
        truth = sobol(64, scheme=jaxll.SharedLL())().value
        n = next(n for n in (4, 8, 16, 32) if abs(sobol(n)().value / truth - 1) < 0.01)
        # These paths give a standard error of about 0.5%.
        run = runner(problem, n, 2**14)
        case = f"d = {d}: {n} × {run().substeps} {run().scheme}"
        yield Row("Allen–Cahn", case, measure(run).run, *theirs * 2**14)


def _fewest_for_fast_variance(solver: str) -> int:
    """Steps at which the solver gets the variance of `slow-fast`'s y within 0.01, by itself."""
    fast = replace(problems.sine(), sde=jaxll.SDE(lambda t, y, args: -1000 * y, 1000**0.5))
    step = jax.jit(jax.jacrev(partial(peers.diffrax_step, fast, solver), (1, 2)))
    for n in count(512, 32):
        growth, gains = step(jnp.array(1 / n), 0.0, jnp.zeros(2))
        if abs(growth) < 1 and abs(gains @ gains / (1 - growth**2) - 0.5) < 0.01:
            return n
    raise AssertionError


def stiff_path(_: Any) -> Iterator[Row]:
    """`slow-fast` with a bias under 0.01, against the best of the peer's solvers."""
    problem, costs = problems.slow_fast(), []
    for solver in peers.SOLVERS:
        n = _fewest_for_fast_variance(solver)
        costs.append(_seconds_a_step(replace(problem, t1=STEPS / n), solver) * n)
    for n in count(2):
        result = runner(problem, n, 2**18, noise=jaxll.Sobol())()
        if (abs(result.value - problem.truth) + 3 * result.stderr < 0.01).all():
            ours = measure(runner(problem, n, 2**19)).run
            yield Row("slow-fast", f"{n} × {result.scheme}", ours, *np.min(costs, 0) * 2**19)
            return


def gradient(_: Any) -> Iterator[Row]:
    """In three parameters. The peer takes forward mode, which is its faster."""
    sde = jaxll.SDE(lambda t, x, a: a[0] * x + a[1] * jnp.sin(a[2] * x), 1.0)
    problem, args = replace(problems.sine(), sde=sde), jnp.array([-1.0, 2.0, 1.0])

    def differentiated(run: Any) -> Any:
        return jax.jit(lambda key: jax.jacfwd(lambda a: run(key, a)[0])(args))

    work = (problem, STEPS, _paths(problem))
    theirs = [
        each(*work, wrap=differentiated).timing.run for each in (peers.tuned, peers.as_it_comes)
    ]
    for label, settings in (("defaults", {}), ("one solve", ONE_SOLVE)):
        run = runner(*work, **settings)
        ours = measure(partial(jax.jit(jax.grad(lambda a, run=run: run(args=a).value)), args))
        yield Row("gradient", label, ours.run, *theirs)


STUDIES = (steps, to_tolerance, stiff_field, small_schemes, stiff_path, gradient)


def main() -> None:
    studies = {each.__name__: each for each in STUDIES}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    arguments.add_argument("--sizes", type=int, nargs="+", default=[1, 3, 8, 32, 128])
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    table = Table({"work": 15, "case": 40, "jaxll s": 11, "tuned": 9, "as it comes": 11})
    for name in options.only:
        for work, case, ours, tuned, as_it_comes in studies[name](options.sizes):
            table.add(work, case, ours, tuned / ours, as_it_comes / ours)
        # Compiled programs keep memory mappings, of which a process has only so many.
        jax.clear_caches()
    table.save(options, "case", "tuned", line="work")


if __name__ == "__main__":
    main()
