"""`python -m jaxll`: estimate reference expectations, and print them beside their true values."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxll
from jaxll import problems
from jaxll._base.versions import enable_x64

SCHEMES = {
    "auto": None,
    "heun": jaxll.Heun(),
    "shared": jaxll.SharedLL(),
    "moment": jaxll.MomentLL(),
    "ll": jaxll.LL(),
    "ll1": jaxll.LL(order=1),
    "one-solve": jaxll.LL(exponential=jaxll.Pade(1, 1, squarings=0)),
    "shoji-ozaki": jaxll.ShojiOzaki(),
    "midpoint": jaxll.MidpointLL(),
    "krylov": jaxll.LL(exponential=jaxll.Krylov()),
    "matrix-free": jaxll.MatrixFreeLL(),
    "chebyshev": jaxll.MatrixFreeLL(exponential=jaxll.Chebyshev()),
    "euler": jaxll.Euler(),
}
NOISES = {
    "gaussian": jaxll.Gaussian(),
    "three-point": jaxll.ThreePoint(),
    "two-point": jaxll.TwoPoint(),
    "antithetic": jaxll.Antithetic(),
    "sobol": jaxll.Sobol(),
}
DEFAULT_PROBLEMS = ("sine", "double-well", "benes", "pendulum", "network")
# Each with the paths to time, and the steps that Heun's method needs.
STIFF_PROBLEMS: dict[str, tuple[Callable[[], problems.Problem], int, int]] = {
    "quadratic-fast": (problems.quadratic_fast, 2**16, 2000),
    "nonlinear-diffusion": (partial(problems.nonlinear_diffusion, 128), 2**8, 8000),
}

_ROW = "{:<15} {:<9} {:>5} {:>9} {:>12} {:>9} {:>12} {:>9} {:>8}  {}"


def _count(text: str) -> int:
    number = float(text)
    if not (number >= 1 and number.is_integer()):
        raise argparse.ArgumentTypeError(f"needs a whole number of 1 or more, got {text}")
    return int(number)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m jaxll", description=__doc__)
    parser.add_argument(
        "--problem",
        nargs="+",
        action="extend",
        choices=problems.names(),
        metavar="NAME",
        help=f"any of {', '.join(problems.names())} (default: {', '.join(DEFAULT_PROBLEMS)})",
    )
    parser.add_argument("--scheme", type=str.lower, choices=SCHEMES, default=next(iter(SCHEMES)))
    parser.add_argument("--noise", type=str.lower, choices=NOISES, default="gaussian")
    parser.add_argument("--steps", type=_count, help="default: a count that suits the problem")
    parser.add_argument("--paths", type=_count, help="default: 1e6, and fewer for a large system")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--float32", action="store_true", help="default: float64")
    parser.add_argument(
        "--stiff", action="store_true", help="then race the default against Heun on stiff problems"
    )
    parser.add_argument(
        "--check",
        action="store_true",
        help="instead, set the tuned programs against the plain ones on this machine's devices",
    )
    return parser


def _paths_when_large(options: argparse.Namespace) -> int:
    return 10**5 if options.scheme in ("auto", "heun", "shared", "euler") else 10**3


def _report(name: str, options: argparse.Namespace) -> bool:
    """Print a problem's rows, and say whether all its paths survived."""
    problem = problems.get(name)
    steps = options.steps or problem.steps
    paths = options.paths or (10**6 if np.size(problem.x0) <= 4 else _paths_when_large(options))
    started = time.perf_counter()
    result = jaxll.expectation(
        problem.fn,
        problem.sde,
        problem.x0,
        t1=problem.t1,
        steps=steps,
        paths=paths,
        key=jax.random.key(options.seed),
        scheme=SCHEMES[options.scheme],
        noise=NOISES[options.noise],
    )
    values, errors = np.ravel(result.value), np.ravel(result.stderr)
    seconds = f"{time.perf_counter() - started:.1f}"
    scheme = result.scheme + (f" × {result.substeps}" if result.substeps > 1 else "")
    for i, label in enumerate(problem.labels):
        truth, distance = "unknown", ""
        if problem.truth is not None:
            exact = np.ravel(problem.truth)[i]
            truth, distance = f"{exact:.6f}", f"{(values[i] - exact) / errors[i]:+.1f}"
        estimate = f"{values[i]:.6f}", f"{errors[i]:.6f}"
        print(
            _ROW.format(name, label, steps, paths, *estimate, truth, distance, seconds, scheme),
            flush=True,
        )
    return int(result.failed) == 0


def _timed(run: Any) -> tuple[jaxll.Expectation, float]:
    """The second call, which compiles nothing."""
    jax.block_until_ready(run())
    started = time.perf_counter()
    return jax.block_until_ready(run()), time.perf_counter() - started


def _race(name: str, seed: int) -> None:
    """The default, against Heun's method at about its longest sound step."""
    make, paths, steps = STIFF_PROBLEMS[name]
    problem, key = make(), jax.random.key(seed)
    settings: Any = {"t1": problem.t1, "paths": paths, "key": key}
    run = partial(jaxll.expectation, problem.fn, problem.sde, problem.x0, **settings)
    ours, seconds = _timed(partial(run, steps=16))
    theirs, longer = _timed(partial(run, steps=steps, scheme=jaxll.Heun()))
    print(
        f"{name}: {ours.value:.4f} by {16 * ours.substeps} steps of {ours.scheme}, and "
        f"{theirs.value:.4f} by {steps:,} of Heun, in {longer / seconds:.1f} times as long.",
        flush=True,
    )


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if options.check:
        # Its table names functions that another version of JAX may lack.
        from jaxll._check.report import check

        return 0 if check() else 1
    print(f"scheme {options.scheme}, {options.noise} noise")
    print(
        _ROW.format(
            "problem",
            "E",
            "steps",
            "paths",
            "estimate",
            "stderr",
            "true",
            "off by",
            "seconds",
            "scheme",
        )
    )
    with enable_x64(not options.float32):
        survived = [_report(name, options) for name in options.problem or DEFAULT_PROBLEMS]
        print("'off by' is in standard errors. 'seconds' includes compilation.")
        if options.stiff:
            print("\nStiff problems, with compilation apart:")
            for name in STIFF_PROBLEMS:
                _race(name, options.seed)
    return 0 if all(survived) else 1


if __name__ == "__main__":
    sys.exit(main())
