"""Models to fit, and series simulated from them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cases.densities import ForwardGrid
from jax.scipy.stats import poisson

import jaxll

WELL = jaxll.SDE(lambda t, x, a: a["alpha"] * x - a["beta"] * x**3, lambda t, a: a["sigma"])
WELL_ARGS = {"alpha": 1.0, "beta": 1.0, "sigma": 0.5}
OSCILLATOR = jaxll.SDE(
    lambda t, x, a: jnp.stack([x[1], -(a["omega"] ** 2) * x[0] - a["gamma"] * x[1]]),
    lambda t, a: jnp.array([[0.0], [a["sigma"]]]),
)
OSCILLATOR_ARGS = {"error": 0.2, "gamma": 0.5, "omega": 2.0, "sigma": 1.0}
POSITION = jaxll.Observation(lambda t, x, a: x[0], lambda t, a: a["error"], (np.zeros(2), 1.0))
GAP = 0.5


def simulated(
    sde: jaxll.SDE, x0: Any, args: Any, points: int, series: int, gap: float = GAP
) -> np.ndarray:
    """Paths on a grid 32 times as fine as the data."""
    ts = gap * np.arange(points)
    settings = {"t1": ts[-1], "steps": 32 * (points - 1), "save_at": ts, "args": args}
    return np.asarray(jaxll.simulate(sde, x0, paths=series, key=jax.random.key(0), **settings).xs)


def with_gradient(sde: jaxll.SDE, ys: np.ndarray, **settings: Any) -> Any:
    ts = GAP * np.arange(len(ys))
    return jax.jit(
        jax.value_and_grad(lambda a: jaxll.log_likelihood(sde, ts, ys, args=a, **settings))
    )


MERTON = jaxll.SDE(
    lambda t, x, a: a["drift"] + 0 * x,
    lambda t, a: a["sigma"],
    jaxll.Jump(
        lambda t, a: a["rate"],
        lambda t, x, mark, a: mark,
        lambda key, a: a["mean"] + a["scale"] * jax.random.normal(key),
    ),
)
MERTON_ARGS = {"drift": 0.1, "mean": -0.3, "rate": 0.4, "scale": 0.8, "sigma": 0.3}
COUNTS = jaxll.Emission(lambda y, t, x, a: poisson.logpmf(y, 5 * jnp.exp(x)), (0.0, 0.5))


def merton_series(points: int, seed: int = 0) -> np.ndarray:
    rng, (drift, mean, rate, scale, sigma) = np.random.default_rng(seed), MERTON_ARGS.values()
    counts = rng.poisson(rate * GAP, points)
    return rng.normal(
        drift * GAP + counts * mean, np.sqrt(sigma**2 * GAP + counts * scale**2)
    ).cumsum()


def well_grid(
    alpha: float, beta: float, sigma: float, gap: float = GAP, **settings: Any
) -> ForwardGrid:
    return ForwardGrid(lambda x: alpha * x - beta * x**3, sigma, gap, (-4, 4), **settings)


ROOT = jaxll.SDE(
    lambda t, x, a: a["kappa"] * (a["theta"] - x), lambda t, x, a: a["sigma"] * jnp.sqrt(x), lower=0
)
ROOT_ARGS = {"kappa": 2.0, "sigma": 0.5, "theta": 0.04}


def root_series(points: int, series: int, gap: float = 1 / 12) -> np.ndarray:
    """Of Cox, Ingersoll and Ross's model, from its exact law."""
    rng, (kappa, sigma, theta) = np.random.default_rng(0), ROOT_ARGS.values()
    unit, xs = sigma**2 * -np.expm1(-kappa * gap) / (4 * kappa), [np.full(series, theta)]
    for _ in range(points - 1):
        pull = xs[-1] * np.exp(-kappa * gap) / unit
        xs.append(unit * rng.noncentral_chisquare(4 * kappa * theta / sigma**2, pull))
    return np.transpose(xs)
