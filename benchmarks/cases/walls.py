"""Problems with walls, or with jump rates that depend on the state, and their true values."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from cases.battery import Case, identity, square
from cases.truths import kolmogorov
from scipy import integrate, special

from jaxll import SDE, Absorb, Jump, Reflect, Reset


def still(t: Any, x: Any, args: Any) -> Any:
    return jnp.zeros_like(x)


def box(tol: float = 1e-3) -> Case:
    """Brownian motion between 0 and 1, by its cosine series."""
    k = np.pi * np.arange(1, 40, 2)
    truth = 0.5 - (4 / k**2 * np.cos(0.2 * k) * np.exp(-0.05 * k**2)).sum()
    sde = SDE(still, 1.0, walls=Reflect(lambda t, x, a: jnp.array([x, 1 - x])))
    return Case(lambda x, a: x, sde, 0.2, 0.1, tol, truth)


def held_in_a_well() -> Case:
    sde = SDE(lambda t, x, a: x - x**3, 1.0, walls=Reflect(lambda t, x, a: x - 0.5))
    truth = kolmogorov(lambda t, x: x - x**3, 1.0, square, 0.7, 1.0, (0.5, 4))
    return Case(lambda x, a: x**2, sde, 0.7, 1.0, 0.005, truth)


def ruin() -> Case:
    """One end absorbs, and the other reflects."""
    walls = Absorb(lambda t, x, a: x), Reflect(lambda t, x, a: 2 - x)
    truth = kolmogorov(lambda t, x: 1 - x, 1.0, identity, 0.5, 1.0, (0, 2), absorbing=(True, False))
    return Case(
        lambda x, a: x, SDE(lambda t, x, a: 1 - x, 1.0, walls=walls), 0.5, 1.0, 0.005, truth
    )


def disc() -> Case:
    """Brownian motion in the unit disc. J₀(kr) is a mode, where k is the first zero of J₁."""
    k, radii = special.jn_zeros(1, 1)[0], np.linspace(0, 1.1, 2000)
    mode, sde = (
        special.j0(k * radii),
        SDE(still, 1.0, walls=Reflect(lambda t, x, a: 1 - jnp.linalg.norm(x))),
    )

    def fn(x: Any, args: Any) -> Any:
        return jnp.interp(jnp.linalg.norm(x), radii, mode)

    truth = special.j0(0.9 * k) * math.exp(-(k**2) * 0.05)
    return Case(fn, sde, np.array([0.9, 0.0]), 0.1, 0.002, truth)


def piston() -> Case:
    """Seen from a wall that advances at speed 1, the path has a drift of −1."""
    truth = 1 + kolmogorov(lambda t, x: -1, 1.0, identity, 0.3, 1.0, (0, 6))
    return Case(
        lambda x, a: x,
        SDE(still, 1.0, walls=Reflect(lambda t, x, a: x - t)),
        0.3,
        1.0,
        0.003,
        truth,
    )


NEURON = SDE(
    lambda t, x, a: jnp.array([(15 - x[0]) / 20, 0]),
    np.array([[5 / 20**0.5], [0]]),
    walls=Reset(lambda t, x, a: 20 - x[0], lambda t, x, a: jnp.array([10 - x[0], 1])),
)
"""Its voltage, and a count of its spikes."""


def interval_moments() -> tuple[float, float]:
    """The mean (Siegert, 1951) and variance (Brunel, 2000) of the time between its spikes."""

    def inner(u: float) -> float:
        return integrate.quad(lambda y: special.erfcx(-y) ** 2 * math.exp(u**2 - y**2), -12, u)[0]

    mean = 20 * math.pi**0.5 * integrate.quad(lambda u: special.erfcx(-u), -1, 1)[0]
    return mean, 2 * math.pi * 400 * integrate.quad(inner, -1, 1)[0]


def spikes(t1: float = 500.0, tol: float = 0.025) -> Case:
    """By the renewal theorem, whose remainder is negligible after a few intervals."""
    mean, variance = interval_moments()
    truth = t1 / mean + (variance / mean**2 - 1) / 2
    return Case(lambda x, a: x[1], NEURON, np.array([10.0, 0.0]), t1, tol, truth)


def births(tol: float = 0.05) -> Case:
    jumps = [
        Jump(lambda t, n, a: 2 * n, lambda t, n, mark, a: 1.0),
        Jump(lambda t, n, a: n, lambda t, n, mark, a: -1.0),
    ]
    truth = np.array([math.e**2, (math.e**2 - 1) / (2 * math.e**2 - 1)])
    return Case(lambda n, a: jnp.array([n, n == 0]), SDE(still, 0.0, jumps), 1.0, 2.0, tol, truth)


def hawkes() -> Case:
    """The excess rate decays at rate 2, and each event adds 1 to it."""
    event = Jump(lambda t, x, a: 1 + x[0], lambda t, x, mark, a: jnp.ones(2))
    sde = SDE(lambda t, x, a: jnp.array([-2 * x[0], 0]), 0.0, event)
    return Case(lambda x, a: x[1], sde, np.zeros(2), 3.0, 0.02, 6 + math.expm1(-3))


def default() -> Case:
    """A Brownian factor sets the rate x² of a single jump. Cameron and Martin give its survival."""
    event = Jump(lambda t, x, a: x[1] * x[0] ** 2, lambda t, x, mark, a: jnp.array([0, -1]))
    sde = SDE(still, np.array([[1.0], [0.0]]), event)
    return Case(
        lambda x, a: x[1], sde, np.array([0.0, 1.0]), 1.5, 0.003, math.cosh(1.5 * 2**0.5) ** -0.5
    )


FLOAT32: dict[str, Callable[[], Case]] = {
    "box": box,
    "ruin": ruin,
    "disc": disc,
    "spikes": spikes,
    "births": births,
}
FLOAT64: dict[str, Callable[[], Case]] = {
    "held in a well": held_in_a_well,
    "piston": piston,
    "Hawkes": hawkes,
    "default": default,
}
