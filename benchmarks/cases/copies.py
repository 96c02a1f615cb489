"""Problems copied out to larger states, and a scheme's error on them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from cases import two_scales
from support.settings import runner

import jaxll
from jaxll import problems
from jaxll.problems import Problem

SIZED = ("heat", "allen-cahn", "lorenz96", "chain", "network", "nonlinear-diffusion")
CASES: dict[str, Callable[[], Problem]] = {
    **{name: partial(problems.get, name) for name in problems.names()},
    **two_scales.CASES,
}


def copied(problem: Problem, copies: int) -> Problem:
    """Copies along a new first axis, each with its own Brownian motions. They jump together."""
    sde, shape = problem.sde, np.shape(problem.x0)

    def diffusion(G: Any) -> Any:
        if np.ndim(G) <= len(shape):
            return jnp.broadcast_to(G, (copies, *shape))
        return jnp.kron(jnp.eye(copies), G).reshape(copies, *shape, -1)

    def each(fn: Callable[..., Any]) -> Callable[..., Any]:
        return lambda t, x, *rest: jax.vmap(lambda one: fn(t, one, *rest))(x)

    moves = callable(sde.diffusion)
    wide = jaxll.SDE(
        each(sde.drift),
        (lambda t, args: diffusion(sde.diffusion(t, args))) if moves else diffusion(sde.diffusion),
        [jaxll.Jump(jump.rate, each(jump.effect), jump.mark) for jump in sde.jumps],
    )

    def fn(x: Any, args: Any) -> Any:
        return jax.vmap(problem.fn, (0, None))(x, args).mean(axis=0)

    return replace(problem, sde=wide, x0=np.stack([problem.x0] * copies), fn=fn)


class Measured(NamedTuple):
    error: np.ndarray
    stderr: np.ndarray
    deviation: np.ndarray
    scheme: str


def measured(problem: Problem, steps: int, paths: int, **settings: Any) -> Measured:
    def two_moments(x: Any, args: Any) -> Any:
        value = jnp.ravel(problem.fn(x, args))
        return jnp.stack([value, value**2])

    wrapped = replace(problem, fn=two_moments)
    result = runner(wrapped, steps, paths, noise=jaxll.Sobol(), **settings)()
    mean, square = np.asarray(result.value)
    return Measured(
        mean - np.ravel(problem.truth),
        np.asarray(result.stderr[0]),
        np.sqrt(square - mean**2),
        f"{result.scheme} × {result.substeps}",
    )


def excess(ours: Measured, theirs: Measured) -> np.ndarray:
    """The error over what is allowed."""
    allowed = np.maximum(2 * (abs(theirs.error) + 2 * theirs.stderr), 0.003 * ours.deviation)
    return np.maximum(abs(ours.error) - 3 * ours.stderr, 0) / allowed


def at_size(name: str, d: int | None) -> tuple[Problem, Problem]:
    """The problem, and the smallest one on which `MomentLL` has the same error."""
    if name not in SIZED:
        single = CASES[name]()
        return single if d is None else copied(single, d // np.size(single.x0)), single
    problem = getattr(problems, name.replace("-", "_"))(d or 4)
    return problem, problem


def with_truth(problem: Problem, paths: int) -> tuple[Problem, Any]:
    """Where no value is known, that of very short steps; and its standard error."""
    if problem.truth is not None:
        return problem, 0.0
    fine = runner(problem, 512, paths, noise=jaxll.Sobol(), scheme=jaxll.SharedLL())()
    return replace(problem, truth=np.asarray(fine.value)), np.asarray(fine.stderr)
