"""The default's error beside `MomentLL`'s, on each problem alone and copied out to d = 6 and 24.

A row passes if its error is at most twice `MomentLL`'s or under 0.3% of the function's standard
deviation, within three standard errors. The function of a copied problem is the mean over the
copies, which keeps the bias and shrinks the deviation.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import hard_cases
import jax
import jax.numpy as jnp
import numpy as np
from measuring import Table, parser
from settings import runner

import jaxll
from jaxll import problems
from jaxll.problems import Problem

SIZED = ("heat", "allen-cahn", "lorenz96", "chain", "network")
CASES: dict[str, Callable[[], Problem]] = {
    **{name: partial(problems.get, name) for name in problems.names()},
    **hard_cases.CASES,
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


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    arguments.add_argument("--steps", type=int, nargs="+", default=[16])
    arguments.add_argument("--sizes", type=int, nargs="+", default=[0, 6, 24], help="0: its own")
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    widths = {"problem": 22, "d": 4, "steps": 6, "chosen": 16, "error": 11, "stderr": 11}
    table = Table({**widths, "MomentLL": 11, "0.3% of sd": 11, "over allowed": 12})
    for name in options.cases:
        known: dict[Any, Measured] = {}
        for d in options.sizes:
            problem, single = at_size(name, d or None)
            size = np.size(problem.x0)
            single, doubt = with_truth(single, 2**16)
            problem = replace(problem, truth=single.truth)
            for steps in options.steps:
                key, few = (np.size(single.x0), steps), 2**17 if np.size(single.x0) <= 4 else 2**11
                if key not in known:
                    known[key] = measured(single, steps, few, scheme=jaxll.MomentLL())
                theirs = known[key]
                is_stiff = name in hard_cases.CASES or "fast" in name
                ours = measured(problem, steps, 2**17 if size <= 4 else 2 ** (15 - 3 * is_stiff))
                ours = ours._replace(stderr=np.hypot(ours.stderr, doubt))
                i = np.argmax(excess(ours, theirs))
                figures = ours.error, ours.stderr, theirs.error, 0.003 * ours.deviation
                table.add(
                    name,
                    size,
                    steps,
                    ours.scheme,
                    *(each[i] for each in figures),
                    excess(ours, theirs)[i],
                )
    table.save(options, "d", "over allowed", line="problem")


if __name__ == "__main__":
    main()
