"""Problems for `estimate` that were written after its rule, and did not shape it."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cases.battery import Case, equilibrium, identity, scalar, square
from cases.truths import kolmogorov
from scipy import special

from jaxll import SDE, Barrier, Integral, Jump


def bessel() -> Case:
    """In three dimensions, where the drift has a pole, E r² grows by 3t."""
    return Case(lambda r, a: r**2, SDE(lambda t, r, a: 1 / r, 1.0), 1.0, 1.0, 0.02, 4.0)


def parametric() -> Case:
    """The rate itself cycles, 48 times. The mean decays by its average."""
    sde = SDE(lambda t, x, a: -(0.5 + 6 * jnp.cos(48 * math.pi * t)) * x, 0.5)
    return Case(lambda x, a: x, sde, 1.0, 2.0, 0.005, math.exp(-1))


def magnetic() -> Case:
    """A charge in a field that grows with its speed, which the field does not change."""

    def drift(t: Any, v: Any, args: Any) -> Any:
        return 10 * (1 + v @ v) * jnp.stack([-v[1], v[0]]) - v

    return Case(lambda v, a: v @ v, SDE(drift, 1.0), np.zeros(2), 1.0, 0.01, -math.expm1(-2))


def occupation() -> Case:
    """Lévy's arcsine law gives the time above 0 a mean square of 3/8."""
    above = Integral(lambda t, x, a: 1.0 * (x > 0))
    return Case(
        lambda x, time, a: time**2, SDE(lambda t, x, a: 0 * x, 1.0), 0.0, 1.0, 0.005, 0.375, above
    )


def corridor() -> Case:
    walls = Barrier(lambda t, x, a: jnp.stack([1.5 - x, x + 0.5]))
    stays = kolmogorov(
        lambda t, x: np.sin(3 * x), 0.7, np.ones_like, 0.3, 2, (-0.5, 1.5), absorbing=(True, True)
    )
    sde = SDE(lambda t, x, a: jnp.sin(3 * x), 0.7)
    return Case(lambda x, seen, a: seen.survival, sde, 0.3, 2.0, 0.005, stays, walls)


def shot_noise() -> Case:
    """Campbell's theorem, with exponential marks and a decay much faster than the span."""
    shots = Jump(4.0, lambda t, x, mark, a: mark, lambda key, a: jax.random.exponential(key))
    sde = SDE(lambda t, x, a: -40 * x, 0.0, shots)
    return Case(lambda x, a: x**2, sde, 0.0, 1.0, 0.01, 0.1 + 0.01)


def spherical(d: int = 20) -> Case:
    """A stiff shell. |x|² has the density s^(d/2 − 1) exp(−5(s − 4)²) well before t = 1."""
    s = np.linspace(1, 8, 4001)
    truth = np.average(s, weights=special.softmax((d / 2 - 1) * np.log(s) - 5 * (s - 4) ** 2))
    sde = SDE(lambda t, x, a: -10 * (x @ x - 4) * x, 1.0)
    return Case(lambda x, a: x @ x, sde, np.full(d, 0.4), 1.0, 0.02, truth)


def square_wave(t: Any, x: Any, xp: Any) -> Any:
    return 2 * xp.sign(xp.sin(16 * math.pi * t + 0.3)) - x * abs(x)


FLOAT32: dict[str, Callable[[], Case]] = {
    "Bessel": bessel,
    "parametric": parametric,
    "occupation": occupation,
    "square wave": scalar(square_wave, 0.5, identity, 0.0, 1, 0.005, (-3, 3), longest_step=0.01),
    "shell, d = 20": spherical,
}
FLOAT64: dict[str, Callable[[], Case]] = {
    "magnetic": magnetic,
    "corridor": corridor,
    "shot noise": shot_noise,
    "rough well": equilibrium(
        lambda x: x[0] ** 2 + jnp.cos(25 * x[0]) / 2, square, 0.5, 0.01, (-5, 5)
    ),
    "dead zone": scalar(
        lambda t, x, xp: -20 * (x - xp.clip(x, -1, 0.5)), 1, square, 0.0, 5, 0.005, (-3, 3)
    ),
}
