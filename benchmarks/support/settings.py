"""jaxll's side of the benchmarks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

import jaxll
from jaxll.problems import Problem

ONE_SOLVE = {
    "scheme": jaxll.LL(exponential=jaxll.Pade(1, 1, squarings=0)),
    "noise": jaxll.ThreePoint(),
}


def runner(problem: Problem, steps: int, paths: int, **settings: Any) -> Callable[..., Any]:
    """A call of `expectation` on the problem, ready to be timed."""
    settings = {
        "t1": problem.t1,
        "steps": steps,
        "paths": paths,
        "key": jax.random.key(0),
        **settings,
    }
    return partial(jaxll.expectation, problem.fn, problem.sde, problem.x0, **settings)


def estimator(problem: Problem, tol: float, **settings: Any) -> Callable[[int], jaxll.Estimate]:
    """`estimate` on the problem, as a function of a seed."""
    run = partial(jaxll.estimate, problem.fn, problem.sde, problem.x0, t1=problem.t1, tol=tol)
    return lambda seed: run(key=jax.random.key(seed), **settings)


def plain_cost(tol: float, variance: float, biases: dict[int, float]) -> float:
    """The fewest path-steps with which plain sampling meets `tol` at 95%, knowing its bias."""
    costs = (n * variance * (1.96 / (tol - abs(b))) ** 2 for n, b in biases.items() if abs(b) < tol)
    return min(costs, default=float("inf"))
