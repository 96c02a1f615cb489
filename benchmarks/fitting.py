"""Bias and coverage of `fit` on sparse data, and the cost of the likelihood beside statsmodels.

The likelihood is timed under `jit`, on evenly spaced points. With a jaxlib that is not in
`TESTED_VERSIONS`, XLA is not asked to compile the filter's loop whole, and it is slower.
"""

import argparse
import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from cases.series import (
    GAP,
    OSCILLATOR,
    OSCILLATOR_ARGS,
    POSITION,
    ROOT,
    ROOT_ARGS,
    WELL,
    WELL_ARGS,
    root_series,
    simulated,
    with_gradient,
)
from scipy import linalg
from statsmodels.tsa.statespace.mlemodel import MLEModel
from support.measuring import describe_machine, measure

import jaxll


def study(
    label: str, sde: jaxll.SDE, truth: dict, datasets: np.ndarray, gap: float = GAP, **settings: Any
) -> None:
    ts, bounds = gap * np.arange(datasets.shape[1]), dict.fromkeys(truth, (0, None))
    start = {name: 1.5 * value for name, value in truth.items()}
    with warnings.catch_warnings(action="ignore"):
        fits = [jaxll.fit(sde, ts, ys, args=start, bounds=bounds, **settings) for ys in datasets]
    cells = []
    for name, value in truth.items():
        errors = np.array([fit.args[name] - value for fit in fits])
        lows, highs = np.transpose([fit.interval(name) for fit in fits])
        covered = (lows <= value) & (value <= highs)
        cells.append(f"{name} {errors.mean() / value:+6.1%} {covered.mean():6.1%}")
    failed = sum(not fit.converged for fit in fits)
    print(f"  {label:<22}{'   '.join(cells)}   {failed} not converged", flush=True)


class StatsmodelsOscillator(MLEModel):
    def __init__(self, ys: np.ndarray) -> None:
        super().__init__(ys, k_states=2)
        self["design"], self["selection"] = np.array([[1.0, 0.0]]), np.eye(2)
        self.initialize_known(np.zeros(2), np.eye(2))

    def update(self, params: np.ndarray, **settings: Any) -> None:
        error, gamma, omega, sigma = super().update(params, **settings)
        E = linalg.expm(GAP * np.array([[0, 1], [-(omega**2), -gamma]]))
        stationary = sigma**2 / (2 * gamma) * np.diag([omega**-2, 1])
        self["transition"], self["obs_cov", 0, 0] = E, error**2
        self["state_cov"] = stationary - E @ stationary @ E.T


def speed(_: int) -> None:
    print("\nThe likelihood with its gradient, in microseconds a point")
    print("   points   filter  statsmodels  ratio  compile s  double well")
    params = np.array(list(OSCILLATOR_ARGS.values()))
    for points in (10**3, 10**4, 10**5, 10**6):
        ys = np.random.default_rng(0).normal(size=points)
        ours = partial(with_gradient(OSCILLATOR, ys, observation=POSITION), OSCILLATOR_ARGS)
        model = StatsmodelsOscillator(ys)
        timing = measure(ours)
        theirs = measure(
            lambda model=model: (model.loglike(params), model.score(params)), repeats=2
        )
        np.testing.assert_allclose(list(ours()[1].values()), model.score(params), rtol=1e-5)
        parallel = measure(partial(with_gradient(WELL, ys), WELL_ARGS))
        mine, peer, well = (each.run / points * 1e6 for each in (timing, theirs, parallel))
        print(
            f"{points:>9}{mine:>9.2f}{peer:>13.2f}{peer / mine:>7.1f}"
            f"{timing.compile:>11.1f}{well:>13.2f}",
            flush=True,
        )


def double_well(count: int) -> None:
    print("Double well")
    wells = simulated(WELL, 1.0, WELL_ARGS, 400, count)
    study("Euler", WELL, WELL_ARGS, wells, scheme=jaxll.Euler())
    study("LL", WELL, WELL_ARGS, wells, scheme=jaxll.LL())
    study("default", WELL, WELL_ARGS, wells)
    study("default, 4 substeps", WELL, WELL_ARGS, wells, substeps=4)


def oscillator(count: int) -> None:
    print("Oscillator, position measured with error")
    positions = simulated(OSCILLATOR, np.zeros(2), OSCILLATOR_ARGS, 400, count)[..., 0]
    positions = positions + OSCILLATOR_ARGS["error"] * np.random.default_rng(0).normal(
        size=positions.shape
    )
    study(
        "Euler", OSCILLATOR, OSCILLATOR_ARGS, positions, observation=POSITION, scheme=jaxll.Euler()
    )
    study("default", OSCILLATOR, OSCILLATOR_ARGS, positions, observation=POSITION)


def root(count: int) -> None:
    print(f"Cox, Ingersoll and Ross: {2 * count} datasets of 1,000 monthly points")
    study("default", ROOT, ROOT_ARGS, root_series(1000, 2 * count), gap=1 / 12)


def main() -> None:
    parts = {part.__name__: part for part in (double_well, oscillator, root, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--datasets", type=int, default=200)
    options = parser.parse_args()
    count = options.datasets
    jax.config.update("jax_enable_x64", True)
    print(describe_machine())
    print(
        f"Relative bias, and coverage of 95% intervals: {count} datasets of 400 points, {GAP} apart"
    )
    for name in options.only:
        parts[name](count)


if __name__ == "__main__":
    main()
