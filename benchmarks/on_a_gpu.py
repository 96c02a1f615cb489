"""All that is worth measuring on a GPU, within eight minutes. It needs diffrax, and no install.

It checks the device, and times jaxll's fused and plain programs beside a scan by hand and diffrax,
in float32. Each row is appended to a file as it comes. Each job has a process and a time limit of
its own, so one that fails costs only its own rows. It fails if any does, or if entrants disagree.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
from support import peers  # noqa: E402
from support.measuring import describe_machine, measure  # noqa: E402
from support.settings import estimator, runner  # noqa: E402

import jaxll  # noqa: E402
from jaxll import problems  # noqa: E402

# From the data of Utkarsh and others (2024), "Automated translation and accelerated solving of
# differential equations on multiple GPU platforms".
DIFFEQGPU_PATH_STEPS = 3.0e9
SMALL_PATHS = 2**10


class Entry(NamedTuple):
    entrant: str
    call: Callable[[], Any]
    """It gives a mean and its standard error."""
    path_steps: float | None
    scale: Callable[[Any], float] = lambda _: 1.0
    """Of its time, given its result."""


def _ours(call: Callable[[], Any], path_steps: float | None) -> Iterator[Entry]:
    def within(form: Callable[[], Any]) -> Any:
        with form():
            return call()

    yield Entry("fused", partial(within, nullcontext), path_steps)
    yield Entry("plain", partial(within, jaxll.plain), path_steps)


def _peers(problem: problems.Problem, solver: str, steps: int, paths: int) -> dict[str, Any]:
    makers = {"scan": peers.scan_drawing_each_step, "diffrax": peers.diffrax_as_it_comes}
    return {
        name: partial(peers.in_batches(make(problem, solver, steps), paths, 1), jax.random.key(1))
        for name, make in makers.items()
    }


def _mean(problem: problems.Problem, scheme: Any, steps: int, paths: int) -> Iterator[Entry]:
    run = runner(problem, steps, paths, scheme=scheme)
    yield from _ours(lambda: ((found := run()).value, found.stderr), steps * paths)
    solver = "Euler" if isinstance(scheme, jaxll.Euler) else "Heun"
    for name, peer in _peers(problem, solver, steps, paths).items():
        yield Entry(name, peer, steps * paths)


def geometric(is_small: bool) -> Iterator[Entry]:
    """DiffEqGPU's case: three geometric Brownian motions, by Euler's method."""
    sde = jaxll.SDE(lambda t, x, a: 1.5 * x, lambda t, x, a: 0.01 * x)
    problem = problems.Problem(sde, np.full(3, 0.1), lambda x, a: x.mean(), ("x",), None)
    return _mean(problem, jaxll.Euler(), 256, SMALL_PATHS if is_small else 2**23)


def heun(is_small: bool) -> Iterator[Entry]:
    return _mean(problems.lorenz(), jaxll.Heun(), 960, SMALL_PATHS if is_small else 2**22)


def moment(is_small: bool) -> Iterator[Entry]:
    return _mean(problems.pendulum(), jaxll.MomentLL(), 256, SMALL_PATHS if is_small else 2**22)


def estimate(is_small: bool) -> Iterator[Entry]:
    """A peer is given 256 steps, and its time is scaled to the paths that the tolerance needs."""
    problem, tol, paths = problems.sine(), *((1e-2, SMALL_PATHS) if is_small else (2e-5, 2**22))
    run = partial(estimator(problem, tol, scheme=jaxll.Heun(), max_seconds=20), 0)

    def call() -> Any:
        found = run()
        return found.value, tol / 2 if found.converged else np.nan

    yield from _ours(call, None)
    for name, peer in _peers(problem, "Heun", 256, paths).items():
        yield Entry(name, peer, None, lambda found: (1.96 * float(found[1].max()) / tol) ** 2)


def gradient(is_small: bool) -> Iterator[Entry]:
    """In one rate. diffrax, with noise drawn as it goes, has only forward mode."""
    sde = jaxll.SDE(lambda t, x, k: jnp.stack([x[1], -k * jnp.sin(x[0]) - x[1]]), np.full(2, 0.3))
    problem = replace(problems.sine(), sde=sde, x0=np.ones(2), fn=lambda x, k: x @ x)
    steps, paths = 96, SMALL_PATHS if is_small else 2**20
    run = runner(problem, steps, paths, scheme=jaxll.Heun())

    def slope(mean: Callable[..., Any], mode: Any = jax.grad) -> Callable[[], Any]:
        program = jax.jit(mode(mean))
        # A path's own slope has a spread of under 1.
        return lambda: (program(1.5), paths**-0.5)

    yield from _ours(slope(lambda k: run(args=k).value), steps * paths)
    for name, peer in _peers(problem, "Heun", steps, paths).items():
        mode = jax.jacfwd if name == "diffrax" else jax.grad
        yield Entry(name, slope(lambda k, peer=peer: peer(k)[0], mode), steps * paths)


JOBS = {job.__name__: job for job in (geometric, heun, gradient, moment, estimate)}


def report(file: Path, **row: Any) -> None:
    with file.open("a") as lines:
        print(json.dumps(row), file=lines)
    cells = (f"{k} {v:.3g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())
    print(", ".join(cells), flush=True)


def time_job(name: str, is_small: bool, file: Path) -> bool:
    """Whether every entrant agreed with the first."""
    found: list[Any] = []
    verdicts = []
    for entry in JOBS[name](is_small):
        timing = measure(lambda entry=entry: found.append(jax.device_get(entry.call())), 2)
        (value, stderr), (first, its_stderr) = found[-1], found[0]
        # The peers' schemes have biases of their own.
        allowed = 6 * np.hypot(stderr, its_stderr) + 1e-3 * abs(first)
        agrees = bool((abs(value - first) <= allowed).all())
        seconds = timing.run * entry.scale(found[-1])
        row = {"seconds": seconds, "compilation": timing.compile, "agrees": agrees}
        if entry.path_steps:
            row["path-steps a second"] = entry.path_steps / seconds
        if name == "geometric":
            row["over DiffEqGPU's"] = row["path-steps a second"] / DIFFEQGPU_PATH_STEPS
        report(file, job=name, entrant=entry.entrant, **row, on=describe_machine())
        verdicts.append(agrees)
    return all(verdicts)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--file", type=Path, default="on_a_gpu.jsonl", help="for the rows")
    arguments.add_argument("--small", action="store_true", help="few paths, to try it on a CPU")
    arguments.add_argument("--minutes", type=float, default=7.75, help="for all the jobs")
    arguments.add_argument("--only", nargs="+", choices=["check", *JOBS], default=["check", *JOBS])
    arguments.add_argument("--one", choices=JOBS, help=argparse.SUPPRESS)
    options = arguments.parse_args()
    if options.one:
        sys.exit(not time_job(options.one, options.small, options.file))

    deadline, outcomes = time.monotonic() + 60 * options.minutes, []
    settings = ["--file", options.file.resolve(), *["--small"] * options.small]
    for done, name in enumerate(options.only):
        own = [__file__, "--one", name, *settings]
        command = [sys.executable, *(["-m", "jaxll", "--check"] if name == "check" else own)]
        # A job may take twice its share of the time that is left.
        started, left = time.monotonic(), len(options.only) - done
        limit = (deadline - started) * min(2 / (left + 1), 1)
        try:
            code = subprocess.run(command, cwd=ROOT, timeout=limit).returncode
            outcomes.append("failed" if code else "passed")
        except subprocess.TimeoutExpired:
            outcomes.append("ran out of time")
        report(options.file, job=name, outcome=outcomes[-1], seconds=time.monotonic() - started)
    sys.exit(any(each != "passed" for each in outcomes))


if __name__ == "__main__":
    main()
