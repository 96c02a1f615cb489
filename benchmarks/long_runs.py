"""Long-run means, rare events and escape times: the wait, tuned scans, and how often they hold.

waits     A first call in a new process, compilation included, and a second with another key.
peers     The time of plain sampling by a tuned scan, over that of jaxll, which is told nothing.
coverage  Twenty problems with true values, for several keys each.

A scan is told its exact bias and variance at each step, found on a grid and free of charge. It does
not subtract the bias: its 95% interval gets what the bias leaves of the tolerance. For the rare
event it takes the fewest steps, a power of two, whose bias is under 3%. For the mean it is also
told its burn-in, and takes the step that needs the least work. Its time is scaled up from a sample.

Chances and escape times are to 10%. The hard problems were written to fool the calls. A misleading
score and Pareto jumps also shaped the rules, so those two are no independent test of them.
"""

import json
import subprocess
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from cases.long_runs import HARD, ORDINARY, LongRun, steep_drift
from scipy import stats
from scipy.interpolate import CubicSpline
from support import peers
from support.measuring import Table, Timing, measure, parser

import jaxll

PROBLEMS = ORDINARY | HARD
WAITED = ("ou_4", "ou_6", "ou_8", "well_touch", "well_mean", "escape_8", "escape_20")
TOUCH, MEAN = ORDINARY["ou_6"], ORDINARY["well_mean"]
LEVEL, T1 = TOUCH.fn(0.0, 0.0, None), TOUCH.settings["t1"]
SIZES = (2**8, 2**10, 2**12)
BLOCK = 64
"""The steps of a chain whose normals are drawn at once."""

Step = Callable[[float, Any, Any], tuple[Any, Any]]
"""`step(h, x, z)` gives the next state, and the value to average."""


class Scan(NamedTuple):
    label: str
    bias: float
    """As a share of the tolerance."""
    work: float
    """The path-steps that it needs."""
    timing: Timing


def timed(problem: LongRun, seed: int, **overrides: Any) -> tuple[jaxll.Estimate, float]:
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        found = problem.run(jax.random.key(seed), **overrides)
    jax.block_until_ready(found.value)
    return found, time.perf_counter() - started


def miss(problem: LongRun, found: jaxll.Estimate) -> float:
    """The error over the tolerance."""
    return abs(float(found.value) - problem.truth()) / problem.tolerance(problem.truth())


def two_calls(name: str) -> tuple[float, float, bool, float]:
    """The seconds of each, whether both converged, and the larger miss."""
    found, seconds = zip(*(timed(PROBLEMS[name], seed) for seed in range(2)), strict=True)
    worst = float(np.max([miss(PROBLEMS[name], each) for each in found]))
    return *seconds, all(each.converged for each in found), worst


def in_a_new_process(name: str, options: Namespace) -> list[Any]:
    command = [sys.executable, __file__, "--one", name, *["--float32"] * options.float32]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def ou_heun(h: float) -> tuple[float, float]:
    """For the drift −x, Heun's step multiplies the state and a normal by these."""
    return 1 - h + h**2 / 2, h**0.5 * (1 - h / 2)


def touch_moments(steps: int, cells: int = 1600) -> tuple[float, float]:
    """The exact mean and variance of what a path of `touch_batch` gives."""
    h, dx = T1 / steps, 2 * LEVEL / cells
    (decay, spread), x = ou_heun(h), dx * (np.arange(cells) + 0.5) - LEVEL
    moves = dx * stats.norm.pdf(x, decay * x[:, None], spread)
    touch = np.exp(-2 * np.outer(LEVEL - x, LEVEL - x) / h)
    beyond, missed = stats.norm.sf(LEVEL, decay * x, spread), moves * (1 - touch)
    once, twice = (beyond + (moves * touch**power).sum(axis=1) for power in (1, 2))
    mixed, missed_twice = 2 * missed * touch, missed * (1 - touch)
    first = second = np.zeros(cells)
    for _ in range(steps):
        first, second = once + missed @ first, twice + mixed @ first + missed_twice @ second
    mean, square = (float(np.interp(TOUCH.x0, x, each)) for each in (first, second))
    return mean, square - mean**2


def touch_batch(steps: int) -> peers.Batch:
    """Each path gives the chance that its bridges touch, which varies less than a draw of it."""
    h = T1 / steps
    decay, spread = ou_heun(h)

    def step(carry: tuple[jax.Array, jax.Array], z: jax.Array) -> tuple[Any, None]:
        x, chance = carry
        new = decay * x + spread * z.astype(float)
        touch = jnp.exp(-2 / h * jnp.maximum(LEVEL - x, 0) * jnp.maximum(LEVEL - new, 0))
        return (new, chance + (1 - chance) * touch), None

    def batch(key: jax.Array, args: Any, size: int) -> jax.Array:
        start = jnp.full(size, TOUCH.x0, float), jnp.zeros(size)
        return jax.lax.scan(step, start, jax.random.normal(key, (steps, size), jnp.float32))[0][1]

    return batch


def quickest(batch: peers.Batch, paths: int) -> Timing:
    """For so many paths, at the best size of batch."""
    runs = (peers.in_batches(batch, size, paths // size) for size in SIZES)
    return min(measure(partial(run, jax.random.key(0)), repeats=2) for run in runs)


def touch_scan(paths: int = 2**21) -> Scan:
    truth = TOUCH.truth()
    for steps in (2**power for power in count(3)):
        mean, variance = touch_moments(steps)
        if abs(mean / truth - 1) < 0.03:
            break
    tolerance, timing = TOUCH.tolerance(truth), quickest(touch_batch(steps), paths)
    needed = variance * (1.96 / (tolerance - abs(mean - truth))) ** 2
    timing = timing._replace(run=timing.run * needed / paths)
    return Scan(f"Heun, {steps} steps", (mean - truth) / tolerance, needed * steps, timing)


def heun(h: float, x: Any, z: Any) -> tuple[Any, Any]:
    f, w = steep_drift(x), (2 * h) ** 0.5 * z
    new = x + h / 2 * (f + steep_drift(x + h * f + w)) + w
    return new, new**2


def leimkuhler_matthews(h: float, x: Any, z: Any) -> tuple[Any, Any]:
    """Order 2 in the long run for one drift, so it is the scan that a specialist would write.

    Leimkuhler and Matthews (2013), "Rational construction of stochastic numerical methods for
    molecular sampling".
    """
    seen = x + (h / 2) ** 0.5 * z
    return x + h * steep_drift(seen) + (2 * h) ** 0.5 * z, seen**2


def chain_moments(step: Step, h: float, nodes: int = 301) -> tuple[float, float, int]:
    """A chain's long-run mean, the variance that a step adds to its sum, and its burn-in.

    The burn-in ends when the start moves the mean by under a tenth of the tolerance for good.
    """
    x, (z, weights) = np.linspace(-2, 2, nodes), np.polynomial.hermite_e.hermegauss(24)
    weights, (new, values) = weights / weights.sum(), step(h, x[:, None], z)
    spline = CubicSpline(x, np.eye(nodes))
    landings = spline(np.clip(new, x[0], x[-1]))
    moves, expected = np.einsum("j,ijk->ik", weights, landings), values @ weights
    fundamental = np.linalg.inv(np.eye(nodes) - moves + 1 / nodes)
    law = fundamental.mean(axis=0)
    mean = law @ expected
    # Poisson's equation turns the sum into a martingale, whose variances add.
    future = fundamental @ (expected - mean)
    variance = law @ (values - mean + landings @ future - future[:, None]) ** 2 @ weights
    now, burn_in = spline(MEAN.x0), 0
    for taken in range(1, round(1 / h)):
        if abs(now @ expected - mean) > MEAN.settings["tol"] / 10:
            burn_in = taken
        now = now @ moves
    return float(mean), float(variance), burn_in


def mean_batch(step: Step, h: float, blocks: int) -> peers.Batch:
    def one(carry: tuple[jax.Array, jax.Array], z: jax.Array) -> tuple[Any, None]:
        x, value = step(h, carry[0], z.astype(float))
        return (x, carry[1] + value), None

    def batch(key: jax.Array, args: Any, size: int) -> jax.Array:
        def block(x: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
            draws = jax.random.normal(key, (BLOCK, size), jnp.float32)
            return jax.lax.scan(one, (x, jnp.zeros(size)), draws)[0]

        sums = jax.lax.scan(block, jnp.full(size, MEAN.x0, float), jax.random.split(key, blocks))
        return sums[1].mean(axis=0) / BLOCK

    return batch


def mean_plans(step: Step) -> Iterator[tuple[float, float, float]]:
    """The path-steps, the step and the bias, down to where the bias is slight."""
    truth, tolerance = MEAN.truth(), MEAN.settings["tol"]
    for h in 2 ** -np.arange(7, 13, 0.25):
        mean, variance, burn_in = chain_moments(step, h)
        if (left := tolerance - abs(mean - truth)) > 0:
            work = variance * (1.96 / left) ** 2 + min(SIZES) * burn_in
            yield work, float(h), (mean - truth) / tolerance


def mean_scan(name: str, step: Step, blocks: int = 2**7) -> Scan:
    work, h, bias = min(mean_plans(step))
    timing = quickest(mean_batch(step, h, blocks), max(SIZES))
    timing = timing._replace(run=timing.run * work / (max(SIZES) * blocks * BLOCK))
    return Scan(f"{name}, h = {h:.2g}", bias, work, timing)


def waits(options: Namespace) -> None:
    table = Table({"problem": 18, "first s": 9, "second s": 10, "converged": 11, "error/tol": 10})
    for name in options.names or WAITED:
        table.add(name, *in_a_new_process(name, options))


def against_peers(options: Namespace) -> None:
    scans = {"problem": 11, "scan": 33, "bias/tol": 10, "path-steps": 12, "its s": 11}
    table = Table(scans | {"first s": 9, "our s": 9, "ratio": 11, "with compilation": 16})
    entrants = {
        "ou_6": [touch_scan],
        "well_mean": [
            partial(mean_scan, "Heun", heun),
            partial(mean_scan, "Leimkuhler-Matthews", leimkuhler_matthews),
        ],
    }
    for name, builders in entrants.items():
        first, second, converged, _ = in_a_new_process(name, options)
        assert converged, f"{name} did not converge, so its time is not a time to the tolerance."
        for label, bias, work, timing in (build() for build in builders):
            ratios = timing.run / second, sum(timing) / first
            table.add(name, label, bias, work, timing.run, first, second, *ratios)


def coverage(options: Namespace) -> None:
    counts = {"problem": 18, "converged": 11, "within": 8, "wrong": 7}
    table = Table(counts | {"worst/tol": 11, "median s": 10, "first reason": 12})
    limit = {} if options.max_seconds is None else {"max_seconds": options.max_seconds}
    for name in options.names or PROBLEMS:
        runs = (timed(PROBLEMS[name], seed, **limit) for seed in range(options.keys))
        found, seconds = zip(*runs, strict=True)
        misses = np.array([miss(PROBLEMS[name], each) for each in found])
        converged, within = np.array([bool(each.converged) for each in found]), misses <= 1
        reason = next((each.reason for each in found if not each.converged), "")
        tally = converged.sum(), within.sum(), (converged & ~within).sum()
        table.add(name, *tally, misses.max(), np.median(seconds), reason)
    for group, names in {"Ordinary": ORDINARY, "Hard": HARD, "All": PROBLEMS}.items():
        if rows := [row for row in table.rows if row["problem"] in names]:
            converged, within, wrong = (sum(row[key] for row in rows) for key in list(counts)[1:])
            print(
                f"{group}: of {len(rows) * options.keys} runs, {converged} converged and {within} "
                f"were within the tolerance; {wrong} converged outside it."
            )


SECTIONS = {"waits": waits, "peers": against_peers, "coverage": coverage}


def main() -> None:
    arguments = parser(__doc__, has_table=False)
    arguments.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    arguments.add_argument("--names", nargs="+", choices=PROBLEMS, help="for waits and coverage")
    arguments.add_argument("--keys", type=int, default=10, help="for coverage")
    arguments.add_argument("--max-seconds", type=float, help="for each run of coverage")
    arguments.add_argument("--float32", action="store_true", help="in place of float64")
    arguments.add_argument("--one", choices=PROBLEMS, help="two calls in this process")
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    if options.one:
        print(json.dumps(two_calls(options.one)))
        return
    for name in options.only:
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
