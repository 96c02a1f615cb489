"""The headline ratios: a peer's time over jaxll's, in float64 and in one run.

"Tuned" is the ratio to the tuned peer, and "as it comes" to diffrax with its own noise. Each is
given with compilation apart, and then with it. A peer is not charged for its tuning.

The drifts are unlike: separate wells, a ring, a dense network and Lorenz's systems. "One solve" is
`LL(exponential=Pade(1, 1, squarings=0))` with `ThreePoint()`, and `MomentLL`'s steps need no
doubling. The second run with which `expectation` checks its bias is not repeated for the same
problem, so it counts as compilation.
"""

from argparse import Namespace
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
from support.measuring import Table, Timing, measure, parser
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
    ours: Timing
    tuned: Timing
    as_it_comes: Timing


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
SIZES = (1, 2, 3, 8, 32, 128, 512)
DRIFTS = sorted({*FAMILIES, *(name for names in SMALL.values() for name in names)})


def of_size(d: int) -> dict[str, Problem]:
    """Unlike drifts with d components, none of them stiff."""
    found = {name: problems.get(name) for name in SMALL.get(d, ())}
    names = FAMILIES if d > 3 else ("chain", "network") if d > 1 else ()
    return {**found, **{name: FAMILIES[name](d) for name in names}}


def _chosen(options: Namespace, sizes: tuple[int, ...]) -> Iterator[tuple[str, Problem]]:
    for d in sizes:
        for name, problem in of_size(d).items():
            if d in options.sizes and name in options.drifts:
                yield f"{name}, d = {d}", problem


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


def _theirs(problem: Problem, path_steps: float, solver: str = "Heun") -> list[Timing]:
    """Both peers' times, scaled to this much work."""
    scale = path_steps / (STEPS * _paths(problem))
    return [each.timing._replace(run=each.timing.run * scale) for each in _peers(problem, solver)]


def _best_solver(costs: list[list[Timing]]) -> list[Timing]:
    return [min(timings) for timings in zip(*costs, strict=True)]


def _fine(problem: Problem, steps: int, **settings: Any) -> jaxll.Expectation:
    """On enough Sobol paths to show a bias. Runs with different steps share their bridges."""
    return runner(problem, steps, 2**15, noise=jaxll.Sobol(), **settings)()


def _heun_bias(problem: Problem) -> tuple[float, Callable[[int], float]]:
    """The true value by Richardson's rule, and the bias of Heun's method with many steps."""
    coarse, fine = (float(_fine(problem, n, scheme=jaxll.Heun()).value) for n in (64, 128))
    bias = (coarse - fine) / 3
    return fine - bias, lambda steps: abs(bias) * (128 / steps) ** 2


def steps(options: Namespace) -> Iterator[Row]:
    """A step of `Heun`."""
    for case, problem in _chosen(options, (1, 3, 8, 32, 128)):
        theirs = _theirs(problem, STEPS * _paths(problem))
        ours = measure(runner(problem, STEPS, _paths(problem), scheme=jaxll.Heun()))
        yield Row("Heun step", case, ours, *theirs)


def defaults(options: Namespace) -> Iterator[Row]:
    """To the error of the peer's 16 steps."""
    for case, problem in _chosen(options, (1, 3, 8, 32, 128)):
        paths = 16 * _paths(problem)
        first, truth = measure(runner(problem, 16, paths), repeats=1), _heun_bias(problem)[0]
        allowed = 1.1 * abs(_fine(problem, 16, scheme=jaxll.Heun()).value - truth)
        for n in (1, 2, 4, 8, 16):
            if abs(_fine(problem, n).value - truth) <= allowed:
                break
        run = runner(problem, n, paths)
        chosen = f"{case}: {n} × {run().substeps} {run().scheme}"
        ours = first._replace(run=measure(run).run)
        yield Row("defaults", chosen, ours, *_theirs(problem, 16 * paths))


def small_schemes(options: Namespace) -> Iterator[Row]:
    """Steps with an exponential for each path."""
    for problem in (problems.sine(), problems.pendulum(), problems.lorenz(), problems.lorenz96()):
        if (d := np.size(problem.x0)) not in options.sizes:
            continue
        case, paths = f"d = {d}", _paths(problem)
        theirs = _theirs(problem, STEPS * paths)
        yield Row("one solve", case, measure(runner(problem, STEPS, paths, **ONE_SOLVE)), *theirs)
        few = paths // (1 if d <= 4 else 64)
        ours = measure(runner(problem, STEPS, few, scheme=jaxll.MomentLL()))
        yield Row("MomentLL", case, ours._replace(run=ours.run * paths / few), *theirs)


def _estimate_timing(problem: Problem, tol: float) -> Timing:
    """The mean over five keys."""
    run = estimator(problem, tol)

    def five() -> None:
        assert all(run(seed).converged for seed in range(5))

    timing = measure(five, repeats=1)
    return timing._replace(run=timing.run / 5)


def _variance(problem: Problem) -> float:
    return float(runner(problem, STEPS, 2**14, scheme=jaxll.Heun())().stderr) ** 2 * 2**14


def to_tolerance(options: Namespace) -> Iterator[Row]:
    """`estimate`, against plain sampling that is told its bias. The peer's time is scaled up."""
    for case, problem in _chosen(options, (8, 32)):
        # Lorenz 96 has a mean square near 70, for which 1e-3 is far more demanding.
        thousandths = 7 if case.startswith("lorenz96") else 1
        tol = 1e-3 * thousandths
        ours, bias = _estimate_timing(problem, tol), _heun_bias(problem)[1]
        cost = plain_cost(tol, _variance(problem), {n: bias(n) for n in range(4, 2000)})
        yield Row(f"estimate {thousandths}e-3", case, ours, *_theirs(problem, cost))


def fine_tolerance(_: Any) -> Iterator[Row]:
    """The same on `sine`, against the best of the peer's solvers."""
    sine = problems.sine()
    ours = _estimate_timing(sine, 1e-4)
    costs = [
        _theirs(sine, plain_cost(1e-4, _variance(sine), _peer_biases(solver)), solver)
        for solver in peers.SOLVERS
    ]
    yield Row("estimate 1e-4", "sine, best solver", ours, *_best_solver(costs))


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


def stiff_field(options: Namespace) -> Iterator[Row]:
    """Allen–Cahn with white noise to 1%. The peer is charged only for its longest stable step."""
    for d in (d for d in (32, 128, 512) if d in options.sizes):
        problem, stable = problems.allen_cahn(d, modes=None), int(0.2 * (d + 1) ** 2) + 1
        theirs = _theirs(replace(problem, t1=STEPS / stable), stable * 2**14)
        first = measure(runner(problem, 4, 2**14), repeats=1)
        sobol = partial(runner, problem, paths=2**13, noise=jaxll.Sobol())
        truth = sobol(64, scheme=jaxll.SharedLL())().value
        n = next(n for n in (4, 8, 16, 32) if abs(sobol(n)().value / truth - 1) < 0.01)
        # These paths give a standard error of about 0.5%.
        run = runner(problem, n, 2**14)
        case = f"d = {d}: {n} × {run().substeps} {run().scheme}"
        yield Row("Allen–Cahn", case, first._replace(run=measure(run).run), *theirs)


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
        costs.append(_theirs(replace(problem, t1=STEPS / n), n * 2**19, solver))
    first = measure(runner(problem, 2, 2**19), repeats=1)
    for n in count(2):
        result = runner(problem, n, 2**18, noise=jaxll.Sobol())()
        if (abs(result.value - problem.truth) + 3 * result.stderr < 0.01).all():
            ours = first._replace(run=measure(runner(problem, n, 2**19)).run)
            yield Row("slow-fast", f"{n} × {result.scheme}", ours, *_best_solver(costs))
            return


def gradient(_: Any) -> Iterator[Row]:
    """In three parameters. The peer takes forward mode, which is its faster."""
    sde = jaxll.SDE(lambda t, x, a: a[0] * x + a[1] * jnp.sin(a[2] * x), 1.0)
    problem, args = replace(problems.sine(), sde=sde), jnp.array([-1.0, 2.0, 1.0])

    def differentiated(run: Any) -> Any:
        return jax.jit(lambda key: jax.jacfwd(lambda a: run(key, a)[0])(args))

    work = (problem, STEPS, _paths(problem))
    theirs = [each(*work, wrap=differentiated).timing for each in (peers.tuned, peers.as_it_comes)]
    for label, settings in (("defaults", {}), ("one solve", ONE_SOLVE)):
        run = runner(*work, **settings)
        ours = measure(partial(jax.jit(jax.grad(lambda a, run=run: run(args=a).value)), args))
        yield Row("gradient", label, ours, *theirs)


STUDIES = (
    steps,
    defaults,
    to_tolerance,
    fine_tolerance,
    stiff_field,
    small_schemes,
    stiff_path,
    gradient,
)


def main() -> None:
    studies = {each.__name__: each for each in STUDIES}
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    arguments.add_argument("--sizes", type=int, nargs="+", choices=SIZES, default=SIZES)
    arguments.add_argument("--drifts", nargs="+", choices=DRIFTS, default=DRIFTS)
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    ratios = {"tuned": 11, "first call": 12, "as it comes": 13, "its first call": 14}
    table = Table({"work": 15, "case": 40, "jaxll s": 11, "compile s": 11, **ratios})
    for name in options.only:
        for work, case, ours, *theirs in studies[name](options):
            tuned, as_it_comes = (each.over(ours) for each in theirs)
            table.add(work, case, *ours, *tuned, *as_it_comes)
        # Compiled programs keep memory mappings, of which a process has only so many.
        jax.clear_caches()
    table.save(options, "case", "tuned", line="work")


if __name__ == "__main__":
    main()
