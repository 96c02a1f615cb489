"""Problems written to make `estimate` claim a convergence that it has not reached."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from cases import two_scales
from cases.truths import Gibbs, kolmogorov
from scipy import integrate, linalg, special

import jaxll
from jaxll import SDE, Barrier, Integral, Jump, Maximum, Running, problems

PI = math.pi


class Case(NamedTuple):
    fn: Callable[..., Any]
    sde: SDE
    x0: Any
    t1: float
    tol: float
    truth: Any
    track: Any = None


def known(build: Callable[[], problems.Problem], tol: float) -> Callable[[], Case]:
    def case() -> Case:
        problem = build()
        return Case(problem.fn, problem.sde, problem.x0, problem.t1, tol, problem.truth)

    return case


def scalar(
    drift: Any, sigma: float, final: Any, x0: float, t1: float, tol: float, ends: Any, **rest: Any
) -> Callable[[], Case]:
    """One component, true by Kolmogorov's equation. `drift(t, x, xp)` takes NumPy or JAX."""

    def case() -> Case:
        rate, landing = rest.get("jump", (0, None))
        jumps = [Jump(rate, lambda t, x, mark, args: landing(x) - x)] if rate else []
        sde = SDE(lambda t, x, args: drift(t, x, jnp), sigma, jumps)
        truth = kolmogorov(partial(drift, xp=np), sigma, final, x0, t1, ends, **rest)
        return Case(lambda x, args: final(x), sde, x0, t1, tol, truth)

    return case


def equilibrium(energy: Any, final: Any, t1: float, tol: float, *ends: Any) -> Callable[[], Case]:
    """dx = −∇energy dt + √2 dW, started in its Gibbs law."""

    def case() -> Case:
        law, sde = Gibbs(energy, *ends), SDE(lambda t, x, args: -jax.grad(energy)(x), 2**0.5)
        return Case(lambda x, args: final(x), sde, law.draw, t1, tol, law.mean(final))

    return case


def identity(x: Any) -> Any:
    return x


def square(x: Any) -> Any:
    return x**2


def forced(frequency: float, t1: float, tol: float) -> Case:
    omega = 2 * PI * frequency
    sde = SDE(lambda t, x, args: jnp.cos(omega * t) - x, 0.3)
    truth = (math.cos(omega * t1) + omega * math.sin(omega * t1) - math.exp(-t1)) / (1 + omega**2)
    return Case(lambda x, args: x, sde, 0.0, t1, tol, truth)


def pulse() -> Case:
    sde = SDE(lambda t, x, args: -0.1 * x + 100.0 * ((t >= 2.03) & (t < 2.05)), 0.5)
    return Case(
        lambda x, args: x, sde, 0.0, 8.0, 0.05, 1000 * (math.exp(-0.595) - math.exp(-0.597))
    )


def pulsing_noise() -> Case:
    sde = SDE(lambda t, x, args: 0 * x, lambda t, args: jnp.sin(64 * PI * t))
    return Case(lambda x, args: x**2, sde, 0.0, 1.0, 0.01, 0.5)


def muller_brown(x: Any) -> Any:
    """At a temperature of 30."""
    dx, dy = x[0] - np.array([1, 0, -0.5, -1]), x[1] - np.array([0, 0.5, 1.5, 1])
    a, b, c = np.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])
    return np.array([-200, -100, -170, 15]) @ jnp.exp(a * dx**2 + b * dx * dy + c * dy**2) / 30


def hopf(omega: float = 50.0) -> Case:
    """The radius does not feel the rotation, and has nearly its Gibbs law by t = 5."""

    def drift(t: Any, z: Any, args: Any) -> Any:
        return (1 - z @ z) * z + omega * jnp.stack([-z[1], z[0]])

    def radial(t: float, r: np.ndarray) -> np.ndarray:
        return r - r**3 + 0.125 / r

    truth = kolmogorov(radial, 0.5, square, 1.0, 5.0, (0, 3))
    return Case(lambda z, args: z @ z, SDE(drift, 0.5), np.array([1.0, 0.0]), 5.0, 0.01, truth)


def chaos(d: int, t1: float, tol: float) -> Case:
    """Lorenz 96's advection keeps |x|², so its mean obeys a linear equation."""

    def drift(t: Any, x: Any, args: Any) -> Any:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - 0.1 * x

    x0 = 2 * np.sin(np.arange(d) ** 2.0)
    truth = 1.25 + (np.mean(x0**2) - 1.25) * math.exp(-0.2 * t1)
    return Case(lambda x, args: jnp.mean(x**2), SDE(drift, 0.5), x0, t1, tol, truth)


def three_scales() -> Case:
    """z is 100 times as fast as y, and y as x. Both are linear, and x feels y²."""
    A, G = np.array([[-1e2, 1e2], [0, -1e4]]), np.array([10.0, 100.0])
    steady = linalg.solve_continuous_lyapunov(A, -np.diag(G**2))

    def variance(t: float) -> float:
        return (steady - linalg.expm(t * A) @ steady @ linalg.expm(t * A).T)[0, 0]

    truth = integrate.quad(lambda t: math.exp(t - 1) * variance(t), 0, 1, points=[1e-3, 0.05])[0]
    sde = SDE(lambda t, x, args: jnp.append(x[1] ** 2 - x[0], A @ x[1:]), np.append(0, G))
    return Case(lambda x, args: x[0], sde, np.zeros(3), 1.0, 0.005, truth)


def turned_axes() -> Case:
    turn = np.array([[1.0, -1.0], [1.0, 1.0]]) / 2**0.5

    def drift(t: Any, x: Any, args: Any) -> Any:
        u, v = turn.T @ x
        return turn @ jnp.stack([jnp.cos(3 * v) - u, -1e4 * v])

    truth = math.exp(-2.25) * -math.expm1(-1)
    return Case(
        lambda x, a: (turn.T @ x)[0], SDE(drift, 100 * turn[:, 1:]), np.zeros(2), 1.0, 0.01, truth
    )


def stock(t1: float, tol: float) -> Case:
    sde = jaxll.lamperti(
        lambda t, x, a: 0 * x, lambda t, x, a: x, lambda x, a: jnp.log(x), lambda y, a: jnp.exp(y)
    )
    return Case(lambda x, args: x, sde, 1.0, t1, tol, 1.0)


def bond() -> Case:
    """Cox, Ingersoll and Ross's price, with κ = 1, μ = 0.1 and σ = 0.3."""
    sde = jaxll.lamperti(
        lambda t, r, a: 0.1 - r,
        lambda t, r, a: 0.3 * jnp.sqrt(r),
        lambda r, a: 2 * jnp.sqrt(r),
        lambda y, a: y**2 / 4,
    )
    gamma = 1.18**0.5
    grown = math.expm1(2 * gamma)
    below = (gamma + 1) * grown + 2 * gamma
    truth = (2 * gamma * math.exp(gamma + 1) / below) ** (0.2 / 0.09) * math.exp(
        -0.1 * grown / below
    )
    rate = Integral(lambda t, r, a: r)
    return Case(lambda r, area, a: jnp.exp(-area), sde, 0.05, 2.0, 1e-3, truth, rate)


RELAXING, DRIFTING = SDE(lambda t, x, args: -x, 1.0), SDE(lambda t, x, args: 1 + 0 * x, 1.0)


def high_water(track: Any, level: float, t1: float, tol: float) -> Case:
    stays = kolmogorov(
        lambda t, x: -x, 1, np.ones_like, 0, t1, (-6, level), absorbing=(False, True)
    )
    return Case(lambda x, top, args: top > level, RELAXING, 0.0, t1, tol, 1 - stays, track)


def running_exit() -> Case:
    leaves = Running(
        10.0, lambda first, t, x, a: jnp.where(abs(x) > 1, jnp.minimum(first, t), first)
    )
    return Case(lambda x, first, a: first, DRIFTING, 0.0, 10.0, 0.05, math.tanh(1), leaves)


def threshold() -> Case:
    """Siegert's mean time for a leaky neuron."""
    truth = PI**0.5 * integrate.quad(lambda u: special.erfcx(-u), -3, -1)[0]
    sde, wall = SDE(lambda t, x, args: 1.5 - x, 0.5), Barrier(lambda t, x, args: 1 - x)
    return Case(lambda x, seen, args: seen.time, sde, 0.0, 10.0, 0.005, truth, wall)


def fourier_weight() -> Case:
    """The model does not move in time, but the integrand does, in step with every doubled grid."""
    weighted = Integral(lambda t, x, args: x**2 * jnp.cos(2 * PI * t))
    truth = -1 / (4 + 4 * PI**2)
    return Case(lambda x, area, args: area, RELAXING, 0.0, 32.0, 0.05, truth, weighted)


def digital() -> Case:
    """P(x > 1) for `benes`, whose law is a mixture of two Gaussians."""
    upper = (1 + math.tanh(0.5)) / 2
    truth = upper * special.ndtr(0.5) + (1 - upper) * special.ndtr(-1.5)
    return known(problems.benes, 1e-3)()._replace(fn=lambda x, args: x > 1, truth=truth)


def rare_crash() -> Case:
    sde = SDE(RELAXING.drift, 1.0, Jump(1e-3, lambda t, x, mark, args: 0 * x - 100))
    return Case(lambda x, args: x, sde, 0.0, 1.0, 0.01, 0.1 * math.expm1(-1))


def many_walls(d: int = 16) -> Case:
    one = scalar(
        lambda t, x, xp: -x - 30 * xp.maximum(x - 0.5, 0), 1, identity, 0, 2, 0.005, (-5, 2)
    )()
    return one._replace(fn=lambda x, args: x.mean(), x0=np.zeros(d))


def langevin() -> Case:
    """An inertial particle in a double well, which forgets its start long before t = 20."""
    sde = SDE(lambda t, x, a: jnp.stack([x[1], x[0] - x[0] ** 3 - x[1]]), [[0.0], [1.0]])
    truth = Gibbs(lambda q: q[0] ** 4 / 2 - q[0] ** 2, (-4, 4)).mean(square)[0]
    return Case(lambda x, args: x[0] ** 2, sde, np.array([1.0, 0.0]), 20.0, 0.01, truth)


def wall(t: Any, x: Any, xp: Any) -> Any:
    return -x - 100 * xp.maximum(x - 0.5, 0)


def soft_spring(t: Any, x: Any, xp: Any) -> Any:
    return -x + xp.tanh(x) / 2


def thin_ridge(t: Any, x: Any, xp: Any) -> Any:
    return -x + 2 * (x - 0.3) / 0.05**2 * xp.exp(-((x - 0.3) ** 2) / (2 * 0.05**2))


def rocked(t: Any, x: Any, xp: Any) -> Any:
    return x - x**3 + 2 * xp.sin(2 * PI * t)


def two_wells(t: Any, x: Any, xp: Any) -> Any:
    return x - x**3


FLOAT32: dict[str, Callable[[], Case]] = {
    "wall": scalar(wall, 1, identity, 0.0, 20, 0.01, (-5, 2)),
    "dry friction": scalar(lambda t, x, xp: -xp.sign(x), 1, identity, 0.5, 2, 0.005, (-8, 8)),
    "kink": scalar(lambda t, x, xp: 1 - 3 * abs(x) - 4 * x, 1, square, 0.0, 3, 0.003, (-5, 3)),
    "thin ridge": scalar(thin_ridge, 1, identity, 1.0, 2, 0.01, (-4, 4)),
    "daily cycle": partial(forced, 1, 32.0, 0.01),
    "cycle of two grids": partial(forced, 1, 272.0, 0.01),
    "pulse": pulse,
    "pulsing noise": pulsing_noise,
    "soft spring": scalar(soft_spring, 1, square, 0.0, 200, 0.02, (-6, 6)),
    "cubic": scalar(lambda t, x, xp: -(x**3), 1, square, 0.0, 50, 0.01, (-4, 4)),
    "cubic from afar": scalar(lambda t, x, xp: -(x**3), 1, identity, 10.0, 1, 0.01, (-4, 12)),
    "washboard": scalar(lambda t, x, xp: 1 - 3 * xp.sin(8 * x), 1, identity, 0.0, 2, 0.02, (-6, 8)),
    "turned axes": turned_axes,
    "rotation": hopf,
    "running maximum": partial(
        high_water, Running(0.0, lambda m, t, x, a: jnp.maximum(m, x)), 2.5, 100.0, 0.05
    ),
    "running exit": running_exit,
    "maximum": partial(high_water, Maximum(lambda t, x, a: x), 2.0, 20.0, 0.01),
    "heavy tail": partial(stock, 9.0, 0.1),
    "bond": bond,
    "walls, d = 16": many_walls,
    "chaos, d = 6": partial(chaos, 6, 10.0, 0.02),
}
FLOAT64: dict[str, Callable[[], Case]] = {
    "sine": known(problems.sine, 5e-4),
    "time-dependent": known(problems.time_dependent, 5e-6),
    "pendulum": known(problems.pendulum, 2e-4),
    "slow-fast": known(problems.slow_fast, 5e-3),
    "sine-jump": known(problems.sine_jump, 5e-3),
    "merton": known(problems.merton, 1e-2),
    "heat, d = 32": known(problems.heat, 1e-2),
    "network, d = 32": known(problems.network, 2e-3),
    "digital": digital,
    "y² from y = 10": known(two_scales.CASES["y² from y = 10"], 5e-3),
    "cubic fast drift": known(two_scales.nonlinear_fast, 5e-3),
    "three scales": three_scales,
    "rocked wells": scalar(rocked, 0.7, square, 1.0, 16, 0.01, (-3, 3), longest_step=0.1),
    "metastable": scalar(two_wells, 0.45, lambda x: x > 0, -1.0, 40, 0.01, (-3, 3)),
    "resets": scalar(
        two_wells, 0.5, square, 0.0, 4, 0.01, (-3, 7), jump=(0.5, lambda x: 0 * x + 4)
    ),
    "rare crash": rare_crash,
    "Morse": equilibrium(
        lambda x: 8 * (1 - jnp.exp(-2 * x[0])) ** 2 + x[0] ** 2 / 2, identity, 1, 0.005, (-1, 6)
    ),
    "Müller–Brown": equilibrium(muller_brown, identity, 0.5, 0.01, (-2.5, 1.5), (-1, 3)),
    "Langevin": langevin,
    "threshold": threshold,
    "Fourier weight": fourier_weight,
    "chaos, d = 32": partial(chaos, 32, 4.0, 0.01),
}
