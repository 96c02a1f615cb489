"""The whole wait, compilation included. Each job runs in a new process, in float32.

The four calls are 64 steps on 10⁴ paths; the same again; 128 steps; and then 10⁵ paths too. jaxll
compiles only for the first. The gradients, filters and large steps are under the user's own `jit`.
Under a trace the default compiles every scheme that it might choose.
"""

import json
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cases import everyday, long_steps, series
from support import peers
from support.measuring import Table, parser
from support.settings import estimator, runner

import jaxll
from jaxll import problems

Calls = Iterator[Callable[[], Any]]

MILD = {
    "double well": problems.double_well,
    "pendulum": problems.pendulum,
    "Lorenz": problems.lorenz,
    "ring of 8": partial(problems.chain, 8),
    "Lorenz 96": partial(problems.lorenz96, 8),
}
SIZES = ((64, 10**4), (64, 10**4), (128, 10**4), (128, 10**5))
"""The steps and paths of the four calls."""


def scheme_of(who: str) -> Any:
    return None if who == "default" else getattr(jaxll, who)()


def four_calls(who: str, name: str) -> Calls:
    problem, key, programs = MILD[name](), jax.random.key(0), {}
    for size in SIZES:
        if who == "default":
            yield runner(problem, *size)
            continue
        peer = peers.diffrax_as_it_comes if who == "diffrax" else peers.scan_by_hand
        made = peers.in_batches(peer(problem, "Heun", size[0]), size[1], 1)
        yield partial(programs.setdefault(size, made), key)


DIFFERENTIATED = {
    "MomentLL": partial(everyday.pendulum, jaxll.MomentLL()),
    "bounds": everyday.heston,
    "network": everyday.network,
    "network, Heun": partial(everyday.network, scheme=jaxll.Heun()),
}
FILTERS = {
    "oscillator": everyday.noisy_oscillator,
    "state noise, 1": everyday.logistic_growth,
    "state noise, 2": everyday.predation,
}
LARGE_STEPS = {
    "two spins": everyday.spins,
    **{f"box of {d}": partial(everyday.box, d) for d in (30, 100)},
}


def under_jit(who: str, name: str) -> Calls:
    job = (DIFFERENTIATED | FILTERS | LARGE_STEPS)[name]()
    yield from [(job.with_gradient if who == "gradient" else job).compiled()] * 4


def greeks(who: str, _: str) -> Calls:
    """Of Heston's call, in its four parameters and its start."""
    settings = {"method": who} if who == "differences" else {}
    args = everyday.as_heston(everyday.HESTON_AT.tolist())._replace(v0=None)
    run = everyday.HESTON | everyday.RUN | settings
    yield from [partial(jaxll.derivatives, everyday.call, args=args, **run)] * 2


def stiff_field(who: str, d: str) -> Calls:
    problem = problems.nonlinear_diffusion(int(d))
    scheme = None if who == "default" else jaxll.MatrixFreeLL(exponential=jaxll.Chebyshev())
    yield runner(problem, 8, 2**16 // int(d), scheme=scheme)


def jump_fit(_: str, particles: str) -> Calls:
    """Merton's model, on 500 daily returns."""
    rng, ts = np.random.default_rng(0), np.arange(501) / 252
    counts, (z, w) = rng.poisson(20 / 252, 501), rng.normal(size=(2, 501))
    ys = np.cumsum(0.2 * z / 252**0.5 - 0.02 * counts + 0.04 * counts**0.5 * w)
    jump = jaxll.Jump(
        lambda t, a: a["rate"],
        lambda t, x, mark, a: mark,
        lambda key, a: a["mean"] + a["spread"] * jax.random.normal(key),
    )
    sde = jaxll.SDE(lambda t, x, a: 0 * x + a["mu"], lambda t, a: a["sigma"], jump)
    args = {"mu": 0.0, "sigma": 0.25, "rate": 10.0, "mean": 0.0, "spread": 0.05}
    settings = {
        "bounds": dict.fromkeys(("sigma", "rate", "spread"), (0, None)),
        "key": everyday.KEY,
    }
    yield partial(jaxll.fit, sde, ts, ys, args=args, particles=int(particles), **settings)


def sweep(who: str, paths: str) -> Calls:
    sde = jaxll.SDE(lambda t, x, rate: rate * (x - x**3), 0.5)
    problem = replace(problems.sine(), sde=sde, x0=1.0, fn=lambda x, args: x**2)
    run = runner(problem, 32, int(paths), scheme=scheme_of(who))
    swept = jax.jit(jax.vmap(lambda rate: run(args=rate).value))
    yield from [partial(swept, np.geomspace(0.1, 300, 64))] * 2


def steep_well(who: str, tol: str) -> Calls:
    def drift(t: Any, x: Any, args: Any) -> Any:
        return jnp.array([x[1], -12000 * (x[0] - 0.5) ** 5 - x[1]])

    sde, start = jaxll.SDE(drift, np.array([0, 2**0.5])), np.array([0.5, 0])
    problem = problems.Problem(sde, start, lambda x, args: (x[0] - 0.5) ** 2, ("x²",), 0.02527)
    problem = replace(problem, t1=12.0)
    if who == "estimate":
        yield partial(estimator(problem, float(tol)), 0)
    else:
        yield runner(problem, 4096, 2**16, scheme=jaxll.Heun())


def long_path(who: str, steps: str) -> Calls:
    """The second call has a new parameter, so it compiles nothing but runs any pilot again."""
    model = long_steps.hopf_network()
    run = {"t1": model.t1, "steps": int(steps), "paths": 1, "key": jax.random.key(0)}
    for gain in (1.0, 1.01):
        yield partial(jaxll.simulate, model.sde, model.x0, args=gain, scheme=scheme_of(who), **run)


def epidemic(who: str, steps: str) -> Calls:
    yield runner(long_steps.epidemic(), int(steps), 200, scheme=scheme_of(who))


def particle_fit(_: str, data: str) -> Calls:
    rng, ts = np.random.default_rng(0), series.GAP * np.arange(100)
    states = np.sign(np.sin(ts / 4 + 1)) + 0.3 * rng.normal(size=100)
    ys, seen = (
        (states, None) if data == "exact" else (rng.poisson(5 * np.exp(states)), series.COUNTS)
    )
    settings = {"args": series.WELL_ARGS, "observation": seen, "key": jax.random.key(0)}
    bounds = dict.fromkeys(series.WELL_ARGS, (0, None))
    yield partial(jaxll.fit, series.WELL, ts, ys, bounds=bounds, particles=256, **settings)


JOBS: dict[str, tuple[Callable[..., Calls], tuple[str, ...], tuple[str, ...]]] = {
    "four_calls": (four_calls, ("default", "diffrax", "by hand"), tuple(MILD)),
    "gradients": (under_jit, ("value", "gradient"), tuple(DIFFERENTIATED)),
    "filters": (under_jit, ("gradient",), tuple(FILTERS)),
    "greeks": (greeks, ("default", "differences"), ("Heston",)),
    "large_steps": (under_jit, ("value",), tuple(LARGE_STEPS)),
    "stiff_field": (stiff_field, ("default", "Chebyshev"), ("128",)),
    "sweep": (sweep, ("default", "MomentLL"), ("1000", "10000")),
    "steep_well": (steep_well, ("estimate", "one run"), ("3e-4",)),
    "long_path": (long_path, ("default", "Heun"), ("24000",)),
    "epidemic": (epidemic, ("default", "Heun"), ("300",)),
    "particle_fit": (particle_fit, ("default",), ("exact", "counts")),
    "jump_fit": (jump_fit, ("default",), ("256",)),
}
"""For each job, its calls, its entrants and its cases."""
CASES = [case for _, _, cases in JOBS.values() for case in cases]


def seconds_of(calls: Calls) -> Iterator[float]:
    for call in calls:
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            jax.block_until_ready(call())
        yield time.perf_counter() - started


def in_a_new_process(*names: str) -> list[float]:
    command = [sys.executable, __file__, "--one", *names]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    arguments.add_argument("--cases", nargs="+", choices=CASES, default=CASES, metavar="CASE")
    arguments.add_argument("--repeats", type=int, default=1, help="keep the quickest of these")
    arguments.add_argument("--one", nargs=3, metavar=("JOB", "ENTRANT", "CASE"))
    options = arguments.parse_args()
    if options.one:
        print(list(seconds_of(JOBS[options.one[0]][0](*options.one[1:]))))
        return
    table = Table({"job": 14, "case": 16, "entrant": 14, "first s": 9, "all s": 9, "later s": 20})
    for name in options.only:
        _, entrants, cases = JOBS[name]
        for case in (each for each in cases if each in options.cases):
            for who in entrants:
                runs = (in_a_new_process(name, who, case) for _ in range(options.repeats))
                first, *later = min(runs, key=sum)
                listed = " ".join(f"{each:.3g}" for each in later)
                table.add(name, case, who, first, first + sum(later), listed)
    table.save(options, "case", "all s", line="entrant", panel="job")


if __name__ == "__main__":
    main()
