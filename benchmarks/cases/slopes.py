"""Derivatives of expectations, each with a closed form."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from cases import state_noise
from scipy import special, stats

import jaxll
from jaxll import SDE, Absorb, Barrier, Jump, Reflect, Reset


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


def _slopes(mean: Callable[..., float], at: dict[str, float]) -> list[float]:
    """Of a closed form, in each of its arguments. They are from above, since one may be at 0."""
    values = ([mean(**{**at, name: at[name] + k * 1e-4}) for k in range(3)] for name in at)
    return [(4 * f[1] - 3 * f[0] - f[2]) / 2e-4 for f in values]


def _by_differences(fn: Any, sde: SDE, x0: float, args: Any, mean: Any, **own: Any) -> Slopes:
    in_x0, *in_args = _slopes(mean, {"x0": x0, **args})
    return _case(
        fn, sde, x0, {"x0": in_x0, "args": in_args}, args=args, method="differences", **own
    )


def _drifting(walls: Any) -> SDE:
    return SDE(lambda t, x, a: 0 * x + a["mu"], lambda t, a: a["sigma"], walls=walls)


def _passage(distance: Any, mu: float, sigma: float) -> Any:
    """The chance that Brownian motion with this drift has risen so far by t = 1."""
    mirrored = 2 * mu * distance / sigma**2 + special.log_ndtr(-(distance + mu) / sigma)
    return special.ndtr((mu - distance) / sigma) + np.exp(mirrored)


def ruin() -> Slopes:
    sde, args = _drifting(Absorb(lambda t, x, a: x)), {"mu": 0.0, "sigma": 1.0}
    return _by_differences(
        lambda x, a: x <= 0, sde, 0.5, args, lambda x0, mu, sigma: _passage(x0, -mu, sigma), steps=2
    )


def spikes() -> Slopes:
    """The count of resets from 1 to 0. The second component keeps it."""
    reset = Reset(lambda t, x, a: 1 - x[0], lambda t, x, a: jnp.array([-1.0, 1.0]))
    sde = SDE(
        lambda t, x, a: jnp.array([a["mu"], 0]),
        lambda t, a: jnp.array([a["sigma"], 0]),
        walls=reset,
    )
    args = {"mu": 2.0, "sigma": 0.8}
    slopes = _slopes(lambda mu, sigma: _passage(np.arange(1, 30) - 0.25, mu, sigma).sum(), args)
    settings = {"args": args, "wrt": list(args), "method": "differences", "steps": 4}
    return _case(lambda x, a: x[1], sde, np.array([0.25, 0]), {"args": slopes}, **settings)


def from_a_wall() -> Slopes:
    """It starts on a reflecting wall, so the start can be shifted only to one side."""

    def mean(x0: float, mu: float, sigma: float) -> float:
        mirrored = math.exp(1.6 * mu / sigma**2) * special.ndtr(-(0.8 + x0 + mu) / sigma)
        return special.ndtr((x0 + mu - 0.8) / sigma) + mirrored

    sde, args = _drifting(Reflect(lambda t, x, a: x)), {"mu": -0.3, "sigma": 1.0}
    return _by_differences(lambda x, a: x > 0.8, sde, 0.0, args, mean, steps=2)


ROOT = SDE(
    lambda t, r, a: a["kappa"] * (a["theta"] - r), lambda t, r, a: a["sigma"] * jnp.sqrt(r), lower=0
)


def touching_root() -> Slopes:
    """The drift at 0 is under a tenth of σ², so paths touch it all the time."""

    def mean(x0: float, kappa: float, sigma: float, theta: float) -> float:
        scale = 1 - 5 * sigma**2 * math.expm1(-kappa) / (2 * kappa)
        return scale ** (-2 * kappa * theta / sigma**2) * math.exp(
            -5 * x0 / math.exp(kappa) / scale
        )

    args, own = {"kappa": 0.5, "sigma": 0.5, "theta": 0.04}, {"steps": 32, "scheme": jaxll.Heun()}
    return _by_differences(lambda r, a: jnp.exp(-5 * r), ROOT, 0.04, args, mean, **own)


def extinction() -> Slopes:
    """The chance that Feller's branching diffusion has died out."""
    sde = SDE(lambda t, m, a: 0 * m, lambda t, m, a: a["sigma"] * jnp.sqrt(m), lower=0)
    return _by_differences(
        lambda m, a: m == 0,
        sde,
        0.3,
        {"sigma": 1.0},
        lambda x0, sigma: math.exp(-2 * x0 / sigma**2),
        steps=64,
        scheme=jaxll.Heun(),
    )


def heston() -> Slopes:
    """A call, without Feller's condition."""
    at, names = state_noise.Heston(), ("kappa", "theta", "xi", "rho")
    slopes = _slopes(lambda **p: at._replace(**p).call(100, 1), {x: getattr(at, x) for x in names})
    return _case(
        lambda x, a: state_noise.calls(x, a)[1],
        state_noise.HESTON,
        np.array([0, at.v0]),
        {"args": slopes},
        **{"args": at, "wrt": names, "method": "differences", "steps": 64, "scheme": jaxll.Heun()},
    )


BY_DIFFERENCES = {
    each.__name__: each for each in (ruin, spikes, from_a_wall, touching_root, extinction, heston)
}
