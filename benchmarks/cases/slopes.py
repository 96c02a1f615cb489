"""Derivatives of expectations, each with a closed form."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxll
from jaxll import SDE, Barrier, Jump


class Slopes(NamedTuple):
    run: Callable[..., jaxll.Derivatives]
    """It takes `paths`, `key` and any other setting."""
    truth: dict[str, Any]
    """The leaves of some parts of the result, in order."""


def _case(fn: Any, sde: SDE, x0: Any, truth: dict[str, Any], **own: Any) -> Slopes:
    return Slopes(
        lambda **rest: jaxll.derivatives(fn, sde, x0, **{"t1": 1.0, **own, **rest}), truth
    )


RELAXING = SDE(lambda t, x, a: -x, lambda t, a: a["sigma"])
_SPREAD = math.sqrt(-math.expm1(-2) / 2)
_SCORE = (0.5 / math.e - 0.3) / _SPREAD
_DENSITY = stats.norm.pdf(_SCORE) / _SPREAD


def probability() -> Slopes:
    truth = {
        "x0": _DENSITY / math.e,
        "args": [-_DENSITY, -_DENSITY * _SCORE * _SPREAD],
        "x0_x0": -_DENSITY * _SCORE / _SPREAD / math.e**2,
    }
    args = {"level": 0.3, "sigma": 1.0}
    return _case(lambda x, a: x > a["level"], RELAXING, 0.5, truth, args=args, steps=4, order=2)


def kink() -> Slopes:
    truth = {"x0": special.ndtr(_SCORE) / math.e, "x0_x0": _DENSITY / math.e**2}
    settings = {"args": {"sigma": 1.0}, "steps": 4, "order": 2}
    return _case(lambda x, a: jnp.maximum(x - 0.3, 0), RELAXING, 0.5, truth, **settings)


STOCK = SDE(lambda t, s, a: 0.05 * s, lambda t, s, sigma: sigma * s)


def call() -> Slopes:
    """Black and Scholes's delta, vega and gamma."""
    density = stats.norm.pdf(0.35)
    truth = {"x0": special.ndtr(0.35), "args": 100 * density, "x0_x0": density / 20}
    settings = {"args": 0.2, "steps": 16, "order": 2, "scheme": jaxll.Heun()}
    return _case(
        lambda s, a: math.exp(-0.05) * jnp.maximum(s - 100, 0), STOCK, 100.0, truth, **settings
    )


def knock_out() -> Slopes:
    """The chance that Brownian motion from 0.5 ends above 1 without touching a wall at 0."""
    direct, mirrored = stats.norm.pdf([0.5, 1.5])
    sde, wall = SDE(lambda t, x, a: 0 * x, 1.0), Barrier(lambda t, x, a: x - a)
    truth = {"x0": direct + mirrored, "args": -2 * mirrored}
    return _case(
        lambda x, seen, a: seen.survival * (x > 1), sde, 0.5, truth, args=0.0, steps=4, track=wall
    )


def crashes() -> Slopes:
    """The chance of ending above −1, with falls of 1 at rate 2."""
    sde = SDE(lambda t, x, a: 0 * x, 1.0, Jump(lambda t, rate: rate, lambda t, x, mark, a: -1.0))
    counts = np.arange(30)
    chances, above = stats.poisson.pmf(counts, 2), special.ndtr(1 - counts)
    truth = {
        "x0": chances @ stats.norm.pdf(1 - counts),
        "args": chances @ (above * (counts / 2 - 1)),
    }
    return _case(lambda x, a: x > -1, sde, 0.0, truth, args=2.0, steps=2)


def births() -> Slopes:
    """Yule's process, whose mean is exp(rate)."""
    sde = SDE(lambda t, n, a: 0 * n, 0.0, Jump(lambda t, n, a: a * n, lambda t, n, mark, a: 1.0))
    return _case(lambda n, a: n, sde, 1.0, {"args": math.exp(0.5)}, args=0.5, steps=1)


def position() -> Slopes:
    """The chance that a free particle ends in a band. The noise reaches only its velocity."""
    sde = SDE(lambda t, x, a: jnp.array([x[1], 0]), np.array([[0.0], [1.0]]))
    high, low = stats.norm.pdf([0.5, -0.5], 0.3, 3**-0.5)
    truth = {"x0": [low - high] * 2, "args": low + high}
    return _case(lambda x, a: abs(x[0]) < a, sde, np.array([0.1, 0.2]), truth, args=0.5, steps=2)


CASES = {
    each.__name__: each for each in (probability, kink, call, knock_out, crashes, births, position)
}
