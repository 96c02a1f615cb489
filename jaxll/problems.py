"""Reference problems, with their true values where they are known.

`get("sine")` returns one, and `names()` lists them all. Each runs from t = 0. A value marked
PDE solves the backward Kolmogorov equation by finite differences, to the digits shown.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import fft

from jaxll._model.jump import Jump
from jaxll._model.sde import SDE


@dataclass(frozen=True)
class Problem:
    """An equation, and the expectation E fn(x(t1)) to estimate.

    Attributes:
        sde: The model. It takes no `args`.
        x0: The initial state.
        fn: The function to average, as `expectation` takes it.
        labels: What each entry of `fn`'s result is.
        truth: The true expectation, or None where it is not known.
        t1: The final time.
        steps: A step count that suits the default scheme at a million paths.
    """

    sde: SDE
    x0: Any
    fn: Callable[[Array, Any], Array]
    labels: tuple[str, ...]
    truth: Any
    t1: float = 1.0
    steps: int = 32


def _squares(x: Array, args: Any) -> Array:
    return x**2


def _mean_square(x: Array, args: Any) -> Array:
    return jnp.mean(x**2)


@cache
def sine() -> Problem:
    """dx = (−x + 2 sin x) dt + dW from 0.5. The true value is from the PDE."""
    sde = SDE(lambda t, x, args: -x + 2 * jnp.sin(x), 1.0)
    return Problem(sde, 0.5, lambda x, args: jnp.cos(2 * x), ("cos 2x",), -0.21352733)


@cache
def double_well() -> Problem:
    """dx = (x − x³) dt + 0.8 dW from 0.5. The true value is from the PDE."""
    return Problem(SDE(lambda t, x, args: x - x**3, 0.8), 0.5, _squares, ("x^2",), 0.75181786)


@cache
def benes() -> Problem:
    """dx = tanh x dt + dW from 0.5, for which E x² = x₀² + 2x₀t tanh x₀ + t + t²."""
    x0 = 0.5
    truth = x0**2 + 2 * x0 * math.tanh(x0) + 2
    return Problem(SDE(lambda t, x, args: jnp.tanh(x), 1.0), x0, _squares, ("x^2",), truth)


@cache
def time_dependent() -> Problem:
    """A drift and a G that move, with the solution x = (1 + β(t + αW))/√(1 + t)."""
    alpha, beta = 0.1, 0.05
    sde = SDE(
        lambda t, x, args: beta / jnp.sqrt(1 + t) - x / (2 * (1 + t)),
        lambda t, args: alpha * beta / jnp.sqrt(1 + t),
    )
    truth = ((1 + beta) ** 2 + (alpha * beta) ** 2) / 2
    return Problem(sde, 1.0, _squares, ("x^2",), truth, steps=128)


@cache
def pendulum() -> Problem:
    """dq = p dt, dp = −sin q dt + 0.5 dW from (1, 0). Its mean energy grows by t/8."""
    sde = SDE(lambda t, x, args: jnp.stack([x[1], -jnp.sin(x[0])]), [[0.0], [0.5]])

    def energy(x: Array, args: Any) -> Array:
        return x[1] ** 2 / 2 - jnp.cos(x[0])

    return Problem(sde, np.array([1.0, 0.0]), energy, ("energy",), 1 / 8 - math.cos(1))


_EPSILON = 1e-3


def _two_scales(slow: Callable[..., Array], target: Callable[[Array], Any]) -> SDE:
    """dx = slow(x, y) dt + 0.5 dW₁, dy = (target(x) − y)/ε dt + dW₂/√ε."""

    def drift(t: Array, state: Array, args: Any) -> Array:
        x, y = state
        return jnp.stack([slow(x, y), (target(x) - y) / _EPSILON])

    return SDE(drift, [0.5, _EPSILON**-0.5])


@cache
def slow_fast() -> Problem:
    """x is driven by y − x³, and y relaxes to 2 sin x in time 1e-3. Values from the PDE."""
    sde = _two_scales(lambda x, y: y - x**3, lambda x: 2 * jnp.sin(x))
    truth = np.array([1.2224, 3.4478])
    return Problem(sde, np.array([0.5, 0.0]), _squares, ("x^2", "y^2"), truth, steps=64)


@cache
def quadratic_fast() -> Problem:
    """x is driven by y² − x, and y relaxes to 0 in time 1e-3. It defeats `LL(order=2)`."""
    sde = _two_scales(lambda x, y: y**2 - x, lambda x: 0.0)
    truth = 0.5 - math.exp(-1) / (2 * (2 / _EPSILON - 1))
    return Problem(sde, np.array([0.5, 0.0]), lambda x, args: x[0], ("x",), truth)


@cache
def sine_jump() -> Problem:
    """`sine`, with jumps x → x/2 at rate 2. The true value is from the PDE."""
    smooth = sine()
    sde = SDE(smooth.sde.drift, 1.0, Jump(2.0, lambda t, x, mark, args: -x / 2))
    return replace(smooth, sde=sde, truth=0.1918313)


@cache
def merton() -> Problem:
    """A call at the money on Merton's jump diffusion, in log price. True by Merton's series."""
    strike, expiry, interest, sigma = 100.0, 0.25, 0.05, 0.15
    rate, jump_mean, jump_spread = 0.1, -0.9, 0.45
    growth = interest - sigma**2 / 2 - rate * math.expm1(jump_mean + jump_spread**2 / 2)
    jump = Jump(
        rate,
        effect=lambda t, x, mark, args: mark,
        mark=lambda key, args: jump_mean + jump_spread * jax.random.normal(key),
    )

    def payoff(x: Array, args: Any) -> Array:
        return math.exp(-interest * expiry) * jnp.maximum(jnp.exp(x) - strike, 0)

    sde = SDE(lambda t, x, args: jnp.full_like(x, growth), sigma, jump)
    return Problem(sde, math.log(strike), payoff, ("payoff",), 4.3912457, t1=expiry, steps=1)


def _field(d: int, viscosity: float, modes: int | None, reaction: Callable[[Array], Any]) -> SDE:
    """du = (ν u_xx + reaction(u)) dt + dW, at d inner points of [0, 1], with u = 0 at the ends."""

    def drift(t: Array, u: Array, args: Any) -> Array:
        return viscosity * (d + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2) + reaction(u)

    return SDE(drift, math.sqrt(d + 1) if modes is None else _sine_modes(d, modes))


def _sine_modes(d: int, count: int) -> np.ndarray:
    points = np.arange(1, d + 1) / (d + 1)
    return math.sqrt(2) * np.sin(np.pi * np.outer(points, np.arange(1, count + 1)))


@cache
def heat(d: int = 32, viscosity: float = 0.1, modes: int | None = None) -> Problem:
    """The heat equation on d points, from the first sine mode. True by sine modes.

    The noise drives the first `modes` sine modes, each with unit strength. With None it is
    white in space.
    """
    sde = _field(d, viscosity, modes, lambda u: 0.0)
    numbers = np.arange(1, min(modes or d, d) + 1)
    rates = viscosity * (2 * (d + 1) * np.sin(np.pi * numbers / (2 * (d + 1)))) ** 2
    energy = math.exp(-2 * rates[0]) + float(np.sum(-np.expm1(-2 * rates) / (2 * rates)))
    x0 = _sine_modes(d, 1)[:, 0]
    return Problem(sde, x0, _mean_square, ("mean u^2",), energy * (d + 1) / d, steps=4)


@cache
def allen_cahn(d: int = 32, viscosity: float = 0.1, modes: int | None = 3) -> Problem:
    """`heat` with the reaction u − u³."""
    sde = _field(d, viscosity, modes, lambda u: u - u**3)
    return Problem(sde, _sine_modes(d, 1)[:, 0], _mean_square, ("mean u^2",), None, steps=16)


@cache
def nonlinear_diffusion(d: int = 32) -> Problem:
    """du = (0.02 (u + 3u³)_xx + 2(1 − u)) dt + 0.1 dW at each of d points, with u = 0 at the ends.

    As u rises from near 0, the field becomes eight times as stiff, so no one matrix suits it.
    """

    def drift(t: Array, u: Array, args: Any) -> Array:
        return 0.02 * (d + 1) ** 2 * jnp.diff(jnp.pad(u + 3 * u**3, 1), 2) + 2 * (1 - u)

    x0 = 0.2 * np.sin(np.pi * np.arange(1, d + 1) / (d + 1))
    return Problem(SDE(drift, 0.1), x0, _mean_square, ("mean u^2",), None, steps=16)


@cache
def jansen_rit() -> Problem:
    """A cortical column with its usual parameters, and noise on its input, in mV and seconds.

    The state is three potentials and then their rates. The signal is x₁ − x₂.

    Jansen and Rit (1995), "Electroencephalogram and visual evoked potential generation in a
    mathematical model of coupled cortical columns".
    """
    gains = np.array([3.25, 3.25, 22])
    rates = np.array([100, 100, 50])
    contacts = 135
    stimulus = 220

    def firing(potential: Array) -> Array:
        return 5 * jax.nn.sigmoid(0.56 * (potential - 6))

    def drift(t: Array, state: Array, args: Any) -> Array:
        x, v = state[:3], state[3:]
        gain, rate = jnp.asarray(gains, x.dtype), jnp.asarray(rates, x.dtype)
        excitation = stimulus + 0.8 * contacts * firing(contacts * x[0])
        inhibition = 0.25 * contacts * firing(0.25 * contacts * x[0])
        inputs = jnp.stack([firing(x[1] - x[2]), excitation, inhibition])
        return jnp.concatenate([v, gain * rate * inputs - 2 * rate * v - rate**2 * x])

    sde = SDE(drift, np.array([0, 0, 0, 10, 1000, 10.0]))
    return Problem(sde, np.zeros(6), lambda x, args: x[1] - x[2], ("signal",), None, 0.25, 64)


@cache
def lorenz() -> Problem:
    """The Lorenz system (10, 28, 8/3) with G = I, for timing."""

    def drift(t: Array, state: Array, args: Any) -> Array:
        x, y, z = state
        return jnp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    x0 = np.array([1.0, 1.0, 20.0])
    return Problem(SDE(drift, 1.0), x0, _mean_square, ("mean x^2",), None, t1=0.5, steps=64)


@cache
def lorenz96(d: int = 8) -> Problem:
    """The Lorenz 96 ring with forcing 8 and G = I, from its fixed point, for timing."""

    def drift(t: Array, x: Array, args: Any) -> Array:
        return (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + 8

    return Problem(SDE(drift, 1.0), np.full(d, 8.0), _mean_square, ("mean x^2",), None, t1=0.5)


@cache
def chain(d: int = 24) -> Problem:
    """A ring of double wells, dxᵢ = (xᵢ − xᵢ³ + xᵢ₋₁ − 2xᵢ + xᵢ₊₁) dt + 0.8 dWᵢ, from 0.5."""

    def drift(t: Array, x: Array, args: Any) -> Array:
        return x - x**3 + (jnp.roll(x, 1) - 2 * x + jnp.roll(x, -1))

    return Problem(SDE(drift, 0.8), np.full(d, 0.5), _mean_square, ("mean x^2",), None, steps=16)


@cache
def network(d: int = 32) -> Problem:
    """A network dx = W tanh(Wᵀx) dt + dW, whose orthogonal W joins every unit to every other.

    In the coordinates Wᵀx it is d copies of `benes`, which gives the true value.
    """
    single, weights = benes(), fft.dct(np.eye(d), type=4, norm="ortho")

    def drift(t: Array, x: Array, args: Any) -> Array:
        W = jnp.asarray(weights, x.dtype)
        return W @ jnp.tanh(W.T @ x)

    x0 = weights @ np.full(d, single.x0)
    return Problem(SDE(drift, 1.0), x0, _mean_square, ("mean x^2",), single.truth)


_BUILDERS: tuple[Callable[..., Problem], ...] = (
    sine,
    double_well,
    benes,
    time_dependent,
    pendulum,
    slow_fast,
    quadratic_fast,
    sine_jump,
    merton,
    heat,
    allen_cahn,
    lorenz,
    lorenz96,
    chain,
    network,
    nonlinear_diffusion,
    jansen_rit,
)
_BY_NAME = {builder.__name__.replace("_", "-"): builder for builder in _BUILDERS}


def names() -> tuple[str, ...]:
    """The names that `get` takes."""
    return tuple(_BY_NAME)


def get(name: str) -> Problem:
    """The problem with this name, at its default size."""
    if name not in _BY_NAME:
        raise ValueError(f"There is no problem {name!r}. Choose from {', '.join(_BY_NAME)}.")
    return _BY_NAME[name]()
