"""The simulated likelihood: its errors, a race with Euler's substeps, its growth, and its fits.

The true values are from the Kalman filter, the forward equation on a grid, and Merton's series. In
the race, each entrant has its best substeps and particles.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import jax
import numpy as np
from cases import densities, series
from cases.series import COUNTS, GAP, MERTON, MERTON_ARGS, WELL, WELL_ARGS
from scipy import optimize, stats
from support import euler
from support.measuring import describe_machine, measure, parser

import jaxll

KEYS = jax.random.split(jax.random.key(0), 100)
SPARSE_ARGS, SPARSE_GAP, PRECISE_ERROR = {**WELL_ARGS, "sigma": 0.7}, 1.5, 0.02
WANTED_ERROR = 0.3


def ours(sde: jaxll.SDE, ys: np.ndarray, gap: float, **settings: Any) -> Callable[..., Any]:
    ts = gap * np.arange(len(ys))
    return jax.jit(lambda key: jaxll.simulated_log_likelihood(sde, ts, ys, key=key, **settings))


def sparse_well() -> tuple[np.ndarray, float]:
    ys = series.simulated(WELL, 1.0, SPARSE_ARGS, 100, 1, SPARSE_GAP)[0]
    return ys, series.well_grid(**SPARSE_ARGS, gap=SPARSE_GAP).log_likelihood(ys)


def errors(_: Any) -> None:
    """Over 100 keys, with 1,024 particles."""
    rng, well = np.random.default_rng(0), series.simulated(WELL, 1.0, WELL_ARGS, 100, 1)[0]
    grid, counts, merton = (
        series.well_grid(**WELL_ARGS),
        rng.poisson(5 * np.exp(well)),
        series.merton_series(100),
    )
    emissions = stats.poisson.pmf(counts[:, None], 5 * np.exp(grid.x))
    seen = {"args": series.OSCILLATOR_ARGS, "observation": series.POSITION}
    noisy = series.simulated(series.OSCILLATOR, np.zeros(2), seen["args"], 100, 1)[0, :, 0]
    noisy, (sparse, sparse_truth) = rng.normal(noisy, 0.2), sparse_well()
    cases = {
        "oscillator, Kalman": (
            ours(series.OSCILLATOR, noisy, GAP, **seen),
            jaxll.log_likelihood(series.OSCILLATOR, GAP * np.arange(100), noisy, **seen),
        ),
        "sparse well, 16 substeps": (
            ours(WELL, sparse, SPARSE_GAP, args=SPARSE_ARGS, substeps=16),
            sparse_truth,
        ),
        "Poisson counts": (
            ours(WELL, counts, GAP, args=WELL_ARGS, observation=COUNTS),
            grid.filter(stats.norm(0, 0.5**0.5), emissions)[0],
        ),
        "Merton": (
            ours(MERTON, merton, GAP, args=MERTON_ARGS, substeps=2),
            densities.merton(np.diff(merton), GAP, MERTON_ARGS),
        ),
    }
    print(f"{'':<26}{'mean error':>12}{'spread':>9}{'stderr':>9}{'coverage':>10}")
    for name, (run, truth) in cases.items():
        gaps, stderr = np.array([(each.value - truth, each.stderr) for each in map(run, KEYS)]).T
        figures = f"{gaps.mean():>12.3f}{gaps.std():>9.3f}{stderr.mean():>9.3f}"
        print(f"{name:<26}{figures}{np.mean(abs(gaps) < 1.96 * stderr):>10.0%}", flush=True)


def _soonest(
    make: Callable[[int, int], Any], substeps: tuple[int, ...], fewest: int, truth: float
) -> tuple[float, str]:
    """The quickest setting whose root mean square error is small enough, with its seconds first."""
    best = (np.inf, "none")
    for count in substeps:
        particles = fewest
        while particles <= 2**19:
            run = make(count, particles)
            seconds = measure(partial(run, KEYS[0]), repeats=3).run
            if seconds > min(best[0], 4.0):
                break
            gaps = np.array([run(key) - truth for key in KEYS[: 40 if seconds < 0.1 else 10]])
            error, bias = np.sqrt(np.mean(gaps**2)), abs(gaps.mean() + gaps.var() / 2)
            if error <= WANTED_ERROR:
                best = seconds, f"{count} substeps, {particles} particles, error {error:.2f}"
            if error <= WANTED_ERROR or (gaps.std() < 1 and bias > WANTED_ERROR + gaps.std()):
                break
            particles *= 2 if error < 2 * WANTED_ERROR else 4
    return best


def race(_: Any) -> None:
    """To an error of 0.3. Our time includes the estimate of the error, which the peers lack."""
    sparse, sparse_truth = sparse_well()
    precise = series.simulated(WELL, 1.0, WELL_ARGS, 100, 1)[0]
    precise = np.random.default_rng(0).normal(precise, PRECISE_ERROR)
    grid, prior = series.well_grid(**WELL_ARGS, points=1023), stats.norm(1, 0.3)
    precise_truth = grid.filter(prior, stats.norm.pdf(precise[:, None], grid.x, PRECISE_ERROR))[0]
    seen = jaxll.Observation(lambda t, x, a: x, PRECISE_ERROR, (prior.mean(), prior.var()))

    def guided(ys: np.ndarray, gap: float, **settings: Any) -> Callable[[int, int], Any]:
        def make(substeps: int, particles: int) -> Callable[..., Any]:
            run = ours(WELL, ys, gap, substeps=substeps, particles=particles, **settings)
            return lambda key: run(key).value

        return make

    def drift(x: jax.Array) -> jax.Array:
        return x - x**3

    for name, truth, make, substeps, peer, their_substeps in (
        (
            "sparse data",
            sparse_truth,
            guided(sparse, SPARSE_GAP, args=SPARSE_ARGS),
            (6, 8),
            partial(euler.bridges, drift, SPARSE_ARGS["sigma"], SPARSE_GAP, sparse),
            (64, 32, 16),
        ),
        (
            "precise observations",
            precise_truth,
            guided(precise, GAP, args=WELL_ARGS, observation=seen),
            (2, 4),
            partial(euler.bootstrap, drift, WELL_ARGS["sigma"], GAP, precise, PRECISE_ERROR, prior),
            (64, 128),
        ),
    ):
        mine, theirs = (
            _soonest(make, substeps, 16, truth),
            _soonest(peer, their_substeps, 64, truth),
        )
        print(f"{name}: {theirs[0] / mine[0]:.1f} times as soon", flush=True)
        for label, (seconds, setting) in (("jaxll", mine), ("Euler", theirs)):
            print(f"  {label}: {seconds * 1e3:.1f} ms, {setting}", flush=True)


def growth(_: Any) -> None:
    well = np.tile(series.simulated(WELL, 1.0, WELL_ARGS, 100, 1)[0], 10)
    data = {"bridges": (well, None), "filter": (np.round(5 * np.exp(well)), COUNTS)}
    for (name, (ys, seen)), (rows, particles) in product(
        data.items(), ((100, 2048), (1000, 2048), (100, 20480))
    ):
        run = ours(WELL, ys[:rows], GAP, args=WELL_ARGS, observation=seen, particles=particles)
        program = run.lower(KEYS[0]).compile()
        seconds, memory = measure(partial(program, KEYS[0]), 2).run, program.memory_analysis()
        cost = f"{seconds:.3f} s, {memory.temp_size_in_bytes / 2**20:.1f} MiB"
        print(f"{name}, {rows} rows, {particles} particles: {cost}", flush=True)


def _exact_maximum(ys: np.ndarray, near: jaxll.Fit) -> np.ndarray:
    """By Newton's method on the grid's likelihood, with the fit's Hessian."""
    values = np.array([near.args[name] for name in WELL_ARGS])
    for _ in range(2):
        slopes = optimize.approx_fprime(
            values, lambda at: series.well_grid(*at, points=191).log_likelihood(ys), 1e-6
        )
        values = values + near.covariance @ slopes
    return values


def _fits(datasets: np.ndarray) -> Iterator[jaxll.Fit]:
    ts, bounds = GAP * np.arange(datasets.shape[1]), dict.fromkeys(WELL_ARGS, (0, None))
    start = {name: 1.5 * value for name, value in WELL_ARGS.items()}
    for i, ys in enumerate(datasets):
        with warnings.catch_warnings(action="ignore"):
            yield jaxll.fit(
                WELL, ts, ys, args=start, bounds=bounds, particles=32, key=jax.random.key(i)
            )


def fits(options: Any) -> None:
    """The double wells of `fitting.py`, with 32 particles."""
    datasets = series.simulated(WELL, 1.0, WELL_ARGS, 400, options.datasets)
    found = list(_fits(datasets))
    exact = np.array(list(map(_exact_maximum, datasets, found)))
    for j, (name, value) in enumerate(WELL_ARGS.items()):
        estimates = np.array([each.args[name] for each in found])
        covered = np.mean([low <= value <= high for low, high in (e.interval(name) for e in found)])
        print(
            f"{name}: bias {estimates.mean() / value - 1:+.1%}, of which "
            f"{exact[:, j].mean() / value - 1:+.1%} is the exact maximum's; coverage {covered:.1%}"
        )
    print(f"{sum(not each.converged for each in found)} not converged")


def main() -> None:
    studies = {each.__name__: each for each in (errors, race, growth, fits)}
    arguments = parser(__doc__, has_table=False)
    arguments.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    arguments.add_argument("--datasets", type=int, default=200)
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    for name in options.only:
        print(f"\n{name}. {studies[name].__doc__ or ''}", flush=True)
        studies[name](options)


if __name__ == "__main__":
    main()
