"""Problems whose noise depends on the state, each with an independent true value."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from cases.battery import Case
from scipy import integrate, linalg, special

from jaxll import SDE, Barrier, Integral, Jump, Maximum


class Heston(NamedTuple):
    """With no interest, and a spot of 100. The defaults are Andersen's (2008) hardest case."""

    v0: Any = 0.04
    kappa: Any = 0.5
    theta: Any = 0.04
    xi: Any = 1.0
    rho: Any = -0.9

    def call(self, strike: float, t1: float) -> float:
        """By Lewis's integral of the characteristic function."""

        def integrand(k: float) -> float:
            u = k - 0.5j
            b = self.kappa - 1j * self.rho * self.xi * u
            root = np.sqrt(b**2 + self.xi**2 * (u**2 + 1j * u))
            ratio, decay = (b - root) / (b + root), np.exp(-root * t1)
            level = (b - root) * t1 - 2 * np.log((1 - ratio * decay) / (1 - ratio))
            slope = (b - root) * (1 - decay) / (1 - ratio * decay)
            exponent = (self.kappa * self.theta * level + self.v0 * slope) / self.xi**2
            return np.exp(exponent + 1j * k * math.log(100 / strike)).real / (k**2 + 0.25)

        area = integrate.quad(integrand, 0, 1000, limit=2000)[0]
        return 100 - math.sqrt(100 * strike) / math.pi * area


def _heston_drift(t: Any, x: Any, p: Heston) -> Any:
    return jnp.array([-x[1] / 2, p.kappa * (p.theta - x[1])])


def _heston_noise(t: Any, x: Any, p: Heston) -> Any:
    return jnp.sqrt(x[1]) * jnp.array([[p.rho, (1 - p.rho**2) ** 0.5], [p.xi, 0]])


HESTON = SDE(_heston_drift, _heston_noise, lower=[-np.inf, 0])
"""Of the log of the price over its spot, and the variance. `args` is a `Heston`."""
STRIKES = np.array([70.0, 100.0, 140.0])


def calls(x: Any, args: Any) -> Any:
    return jnp.maximum(100 * jnp.exp(x[0]) - STRIKES, 0)


def heston(tol: float = 0.05) -> Case:
    p, t1 = Heston(kappa=1.5, xi=0.5, rho=-0.7), 2.0
    sde = SDE(
        lambda t, x, _: _heston_drift(t, x, p),
        lambda t, x, _: _heston_noise(t, x, p),
        lower=[-np.inf, 0],
    )
    return Case(
        calls, sde, np.array([0, p.v0]), t1, tol, np.array([p.call(k, t1) for k in STRIKES])
    )


def root_process(kappa: float, theta: float, sigma: float) -> SDE:
    return SDE(lambda t, r, a: kappa * (theta - r), lambda t, r, a: sigma * jnp.sqrt(r), lower=0)


def bond(tol: float = 1e-3) -> Case:
    """Cox, Ingersoll and Ross's price, where the rate often touches 0."""
    kappa, theta, sigma, r0, t1 = 0.1, 0.1, 0.5, 0.05, 5.0
    gamma = math.sqrt(kappa**2 + 2 * sigma**2)
    grown = math.expm1(gamma * t1)
    below = (gamma + kappa) * grown + 2 * gamma
    level = (2 * gamma * math.exp((gamma + kappa) * t1 / 2) / below) ** (
        2 * kappa * theta / sigma**2
    )
    sde, truth = root_process(kappa, theta, sigma), level * math.exp(-2 * r0 * grown / below)
    return Case(
        lambda r, area, a: jnp.exp(-area), sde, r0, t1, tol, truth, Integral(lambda t, r, a: r)
    )


def extinction(tol: float = 0.01) -> Case:
    """Feller's branching diffusion, which 0 absorbs."""
    truth = math.exp(-2 / 3.96)
    return Case(lambda m, a: m == 0, root_process(0.0, 0.0, 0.2), 1.0, 99.0, tol, truth)


def fast_root() -> Case:
    """A step may be long for the mean and variance, and not for this function of the gamma law."""
    return Case(lambda r, a: jnp.exp(-3 * r), root_process(200.0, 1.0, 20.0), 1.0, 1.0, 0.005, 0.25)


def arsinh(tol: float = 0.02) -> Case:
    """From Debrabant and Rößler (2009)."""

    def fn(x: Any, args: Any) -> Any:
        return (z := jnp.arcsinh(x)) ** 3 - 6 * z**2 + 8 * z

    sde = SDE(lambda t, x, a: x / 2 + jnp.sqrt(x**2 + 1), lambda t, x, a: jnp.sqrt(x**2 + 1))
    return Case(fn, sde, 0.0, 1.5, tol, 1.5**3 - 3 * 1.5**2 + 3)


AREA = SDE(lambda t, x, a: 0 * x, lambda t, x, a: jnp.array([1.0, x[0]]))
"""dX = dW₁ and dY = X dW₂, which is diagonal and yet does not commute."""


def area(tol: float = 1e-3) -> Case:
    def fn(x: Any, args: Any) -> Any:
        return jnp.cos(2 * x[1])

    return Case(fn, AREA, np.zeros(2), 1.0, tol, math.cosh(2) ** -0.5)


class Bilinear(NamedTuple):
    """dx = Ax dt + Σⱼ Bⱼx dWⱼ, whose moments of each degree obey a linear equation."""

    A: np.ndarray
    B: np.ndarray

    def sde(self, **settings: Any) -> SDE:
        return SDE(lambda t, x, a: self.A @ x, lambda t, x, a: (self.B @ x).T, **settings)

    def moment(self, x0: np.ndarray, t1: float, degree: int) -> np.ndarray:
        """The mean of x ⊗ … ⊗ x."""
        d = len(x0)

        def in_place(matrix: np.ndarray, i: int) -> np.ndarray:
            return np.kron(np.kron(np.eye(d**i), matrix), np.eye(d ** (degree - 1 - i)))

        generator, start = sum(in_place(self.A, i) for i in range(degree)), np.ones(1)
        for i in range(degree):
            start = np.kron(start, x0)
            for B in self.B:
                generator += sum(in_place(B, i) @ in_place(B, j) for j in range(i))
        return (linalg.expm(t1 * generator) @ start).reshape((d,) * degree)


TWISTED = Bilinear(
    np.array([[-0.5, 1.0], [-0.8, -0.3]]),
    np.array([[[0.3, 0.5], [0.0, -0.2]], [[0.0, 0.1], [0.6, 0.2]]]),
)


def twisted(tol: float = 0.005) -> Case:
    x0 = np.array([1.0, 0.5])
    truth = TWISTED.moment(x0, 1.0, 2)[0, 1]
    return Case(lambda x, a: x[0] * x[1], TWISTED.sde(), x0, 1.0, tol, truth)


def stiff_pair() -> Case:
    model = TWISTED._replace(A=np.array([[-0.5, 1.0], [300.0, -600.0]]))
    x0 = np.array([1.0, 0.5])
    return Case(lambda x, a: x[1] ** 2, model.sde(), x0, 1.0, 0.005, model.moment(x0, 1.0, 2)[1, 1])


def sphere() -> Case:
    """Brownian motion on the sphere, in Stratonovich's sense. Its mean decays at rate 1."""
    sde = SDE(
        lambda t, x, a: 0 * x, lambda t, x, a: jnp.cross(jnp.eye(3), x[None]).T, stratonovich=True
    )
    return Case(lambda x, a: x[2], sde, np.array([0.0, 0.0, 1.0]), 1.0, 0.003, math.exp(-1))


def genetic_drift() -> Case:
    """Wright and Fisher's diffusion, which both ends absorb. Heterozygosity decays at rate 1."""
    sde = SDE(lambda t, p, a: 0 * p, lambda t, p, a: jnp.sqrt(p * (1 - p)), lower=0, upper=1)
    return Case(lambda p, a: p * (1 - p), sde, 0.3, 2.0, 1e-3, 0.21 * math.exp(-2))


def fast_volatility() -> Case:
    """The slow noise is set by a variable that relaxes in time 0.001, and starts in equilibrium."""
    sde = SDE(
        lambda t, x, a: jnp.array([0, -1e3 * x[1]]),
        lambda t, x, a: jnp.array([jnp.exp(x[1]), 1e3**0.5]),
    )
    return Case(lambda x, a: x[0] ** 2, sde, np.zeros(2), 1.0, 0.1, math.e - 2e-3)


def stock(**settings: Any) -> SDE:
    return SDE(lambda t, s, a: 0.05 * s, lambda t, s, a: 0.3 * s, **settings)


def knock_out() -> Case:
    drift, depth = 0.05 - 0.3**2 / 2, math.log(0.8)
    reflected = math.exp(2 * drift * depth / 0.3**2) * special.ndtr((drift + depth) / 0.3)
    truth, wall = special.ndtr((drift - depth) / 0.3) - reflected, Barrier(lambda t, s, a: s - 0.8)
    return Case(lambda s, seen, a: seen.survival, stock(lower=0), 1.0, 1.0, 0.003, truth, wall)


def lookback() -> Case:
    drift = 0.05 - 0.3**2 / 2

    def passes(y: float) -> float:
        reflected = math.exp(2 * drift * y / 0.3**2) * special.ndtr((-y - drift) / 0.3)
        return math.exp(y) * (special.ndtr((drift - y) / 0.3) + reflected)

    truth = 1 + integrate.quad(passes, 0, 4)[0]
    return Case(lambda s, top, a: top, stock(), 1.0, 1.0, 0.003, truth, Maximum(lambda t, s, a: s))


def halving() -> Case:
    crash = Jump(1.0, lambda t, s, mark, a: -s / 2)
    truth = math.exp(2 * 0.05 + 0.3**2 - 0.75)
    return Case(lambda s, a: s**2, stock(jumps=crash, lower=0), 1.0, 1.0, 0.01, truth)


def basket(d: int = 16) -> Case:
    """Correlated prices, whose geometric mean is lognormal."""
    root = 0.3 * np.linalg.cholesky(0.5 + 0.5 * np.eye(d))
    sde = SDE(lambda t, s, a: 0 * s, lambda t, s, a: s[:, None] * root)
    truth = math.exp((root.mean(axis=0) ** 2).sum() / 2 - 0.3**2 / 2)
    return Case(lambda s, a: jnp.exp(jnp.log(abs(s)).mean()), sde, np.ones(d), 1.0, 0.002, truth)


def epidemic(**settings: Any) -> SDE:
    """Susceptible, infected and recovered among 1,000, with β = 0.5 and γ = 0.25."""
    moves = np.array([[-1.0, 0.0], [1.0, -1.0], [0.0, 1.0]])

    def rates(x: Any) -> Any:
        return jnp.array([0.5 * x[0] * x[1] / 1000, 0.25 * x[1]])

    return SDE(
        lambda t, x, a: moves @ rates(x),
        lambda t, x, a: moves * jnp.sqrt(rates(x))[None],
        **settings,
    )


FLOAT32: dict[str, Callable[[], Case]] = {
    "Heston": heston,
    "extinction": extinction,
    "genetic drift": genetic_drift,
    "knock-out": knock_out,
    "sphere": sphere,
    "basket, d = 16": partial(basket, 16),
    "fast volatility": fast_volatility,
}
FLOAT64: dict[str, Callable[[], Case]] = {
    "bond at 0": bond,
    "arsinh": arsinh,
    "area": area,
    "twisted": twisted,
    "stiff pair": stiff_pair,
    "fast root": fast_root,
    "lookback": lookback,
    "halving": halving,
}
