"""What each measure for speed gains: the time with it switched off, over the time with it on."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from cases import everyday, series
from populations import simulated
from support.measuring import Table, measure, parser
from support.settings import runner

import jaxll
from jaxll import problems
from jaxll._compiler.plain import without

HEUN, MOMENT = {"scheme": jaxll.Heun()}, {"scheme": jaxll.MomentLL()}
CHEBYSHEV = {"scheme": jaxll.MatrixFreeLL(exponential=jaxll.Chebyshev())}


def likelihood() -> Callable[[], Any]:
    ys = np.random.default_rng(0).normal(size=10**5)
    both = series.with_gradient(series.OSCILLATOR, ys, observation=series.POSITION)
    return partial(both, series.OSCILLATOR_ARGS)


def nonlinear_likelihood() -> Callable[[], Any]:
    seen = jaxll.Observation(lambda t, x, args: x, 0.1, (0.0, 1.0))
    both = series.with_gradient(series.WELL, np.sin(np.arange(1000) / 8), observation=seen)
    return partial(both, series.WELL_ARGS)


def first_likelihood() -> Callable[[], Any]:
    """Each call has a new constant, and so is a first one."""
    ts, constants = series.GAP * np.arange(100), iter(np.linspace(1, 2, 100))

    def call() -> Any:
        rate = next(constants)
        sde = jaxll.SDE(lambda t, x, args: -rate * x**3, 0.5)
        return jaxll.log_likelihood(sde, ts, np.sin(ts), observation=seen)

    seen = jaxll.Observation(lambda t, x, args: x, 0.1, (0.0, 1.0))
    return call


CASES: dict[str, Callable[[], Callable[[], Any]]] = {
    "Heun, sine": lambda: runner(problems.sine(), 64, 2**17, **HEUN),
    "Heun, Lorenz": lambda: runner(problems.lorenz(), 64, 2**16, **HEUN),
    "Chebyshev, field": lambda: runner(problems.nonlinear_diffusion(), 16, 2**11, **CHEBYSHEV),
    "Sobol, sine": lambda: runner(problems.sine(), 64, 2**17, noise=jaxll.Sobol(), **HEUN),
    "MomentLL, Lorenz": lambda: runner(problems.lorenz(), 64, 2**13, **MOMENT),
    "gradient, bounds": lambda: everyday.heston().with_gradient.compiled(),
    "linear filter": likelihood,
    "nonlinear filter": nonlinear_likelihood,
    "first likelihood": first_likelihood,
    "population": lambda: partial(jaxll.fit, **simulated(200, 0)),
}
# `make gpu-check` counts what fused steps gain.
STUDIES = {
    "unrolling": ("Heun, Lorenz", "MomentLL, Lorenz"),
    "batch last": ("Chebyshev, field",),
    "joined outputs": ("Heun, Lorenz", "MomentLL, Lorenz"),
    "scalar calls": ("gradient, bounds",),
    "stored stages": ("Sobol, sine",),
    "Newton's reciprocals": ("MomentLL, Lorenz",),
    "polynomial sines": ("Heun, sine",),
    "speculation": ("MomentLL, Lorenz",),
    "small calls": ("linear filter", "nonlinear filter"),
    "compiler options": ("first likelihood",),
    "threads": ("population",),
}


def main() -> None:
    options = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    table, usual = Table({"measure": 22, "case": 20, "seconds": 10, "gain": 8}), {}
    for name, cases in STUDIES.items():
        for case in cases:
            run = CASES[case]()
            if case not in usual:
                usual[case] = measure(run, repeats=3).run
            with without(name):
                table.add(name, case, usual[case], measure(run, repeats=3).run / usual[case])
    table.save(options, "measure", "gain", line="case")


if __name__ == "__main__":
    main()
