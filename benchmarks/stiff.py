"""Large stiff systems to 1%: a peer's time over jaxll's, in float64 and in one run.

The tuned peer is charged only for its longest stable step. SK-ROCK is told the fastest rate.

No one matrix suits these models. SK-ROCK is a stabilised method of order 1, written by hand. jaxll
finds the fastest rate for each path, checks it, and takes two more series for order 2. A run is
short beside its compilation. Each ratio is followed by that of the first calls.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate
from support import peers
from support.measuring import Table, measure, parser
from support.settings import runner

import jaxll
from jaxll import problems
from jaxll.problems import Problem

STEPS = (4, 8, 16, 32, 64, 128, 256, 512, 1024)
NUMBERS = 2**16
"""Paths times components, in a timed run."""
SCHEMES = {"default": None, "Chebyshev": jaxll.MatrixFreeLL(exponential=jaxll.Chebyshev())}


def reactions(d: int = 12) -> Problem:
    """A chain of reversible reactions 2Xᵢ ⇌ Xᵢ₊₁ at rates from 3 to 30,000, fed and drained."""
    rates = np.geomspace(3, 3e4, d - 1)[np.arange(d - 1) * 4 % (d - 1)]

    def drift(t: Any, x: Any, args: Any) -> Any:
        flux = rates * (x[:-1] ** 2 - x[1:])
        return jnp.pad(flux, (1, 0)) - 2 * jnp.pad(flux, (0, 1)) + 2 * (1.2 - x)

    fn = problems.nonlinear_diffusion().fn
    return Problem(jaxll.SDE(drift, 0.05), np.full(d, 0.5), fn, ("mean x^2",), None)


def brusselator(points: int = 64) -> Problem:
    """Two chemicals that diffuse on a line, and oscillate."""

    def drift(t: Any, state: Any, args: Any) -> Any:
        u, v = jnp.split(state, 2)
        spread = (0.02 * (points + 1) ** 2 * jnp.diff(jnp.pad(w, 1), 2) for w in (u - 1, v - 3))
        reaction = 1 + u * u * v - 4 * u, 3 * u - u * u * v
        return jnp.concatenate([a + b for a, b in zip(spread, reaction, strict=True)])

    u = 1 + np.sin(2 * np.pi * np.arange(1, points + 1) / (points + 1)) / 2
    x0, fn = np.r_[u, np.full(points, 3.0)], problems.nonlinear_diffusion().fn
    return Problem(jaxll.SDE(drift, 0.1), x0, fn, ("mean x^2",), None, t1=5.0)


CASES: dict[str, Callable[[], Problem]] = {
    **{f"field-{d}": partial(problems.nonlinear_diffusion, d) for d in (32, 128, 512)},
    "reactions": reactions,
    "brusselator": brusselator,
}


def fastest_rate(problem: Problem) -> float:
    """Along the path with no noise."""

    def drift(t: Any, x: Any) -> Any:
        return problem.sde.drift(t, x, None)

    jacobian, times = jax.jit(jax.jacfwd(drift, 1)), np.linspace(0, problem.t1, 6)
    path = integrate.solve_ivp(
        jax.jit(drift), times[[0, -1]], problem.x0, "BDF", times, jac=jacobian
    )
    return max(abs(np.linalg.eigvals(jacobian(0.0, x))).max() for x in path.y.T)


def rows(name: str, schemes: list[str]) -> list[tuple[Any, ...]]:
    problem = CASES[name]()
    d, rate, key = len(problem.x0), fastest_rate(problem), jax.random.key(0)
    paths, stable = NUMBERS // d, ceil(problem.t1 * rate / 2)

    def sk_rock(steps: int) -> Callable[[], Any]:
        size = max(16, 2**13 // d)
        batch = peers.sk_rock(problem, steps, margin * rate)
        return partial(peers.in_batches(batch, size, paths // size), key)

    # Noise takes some paths to where the drift is stiffer.
    margin = 1.0
    while np.isnan(sk_rock(16)()[0]):
        margin *= 1.25
    truth = 2 * sk_rock(256)()[0] - sk_rock(128)()[0]
    steps = next(n for n in STEPS if abs(sk_rock(n)()[0] / truth - 1) < 0.01)
    stabilised = measure(sk_rock(steps), repeats=2)
    brief = peers.tuned(replace(problem, t1=64 * problem.t1 / stable), 64, paths).timing
    tuned, found = brief._replace(run=brief.run * stable / 64), []
    for label in schemes:
        scheme = SCHEMES[label]
        whole = measure(runner(problem, 16, paths, scheme=scheme), repeats=1)
        passed = []
        for n in STEPS:
            result = (run := runner(problem, n, paths, scheme=scheme))()
            if abs(result.value / truth - 1) < 0.01 and not result.doubtful:
                passed.append((n * result.substeps, n, run, result))
                # More steps may need fewer substeps.
                if result.substeps == 1 or n >= 16:
                    break
        _, n, run, result = min(passed)
        ours = whole._replace(run=measure(run, repeats=3).run)
        work, ratios = (
            f"{n} × {result.substeps} {result.scheme}",
            tuned.over(ours) + stabilised.over(ours),
        )
        found.append((name, label, work, ours.run / paths * 1e6, *ratios))
    return found


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    arguments.add_argument("--schemes", nargs="+", choices=SCHEMES, default=list(SCHEMES))
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    # The search for enough steps passes through too few.
    warnings.simplefilter("ignore")
    ratios = {"tuned": 9, "first call": 12, "SK-ROCK": 9, "its first call": 14}
    table = Table({"case": 13, "scheme": 11, "steps": 22, "µs a path": 11, **ratios})
    for name in options.only:
        for row in rows(name, options.schemes):
            table.add(*row)
        jax.clear_caches()
    table.save(options, "case", "tuned", line="scheme")


if __name__ == "__main__":
    main()
