"""A slow variable that a fast one drives, in ways chosen to break `MomentLL`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import integrate

import jaxll
from jaxll.problems import Problem

EPSILON = 1e-3
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(40)


def _slow_mean(
    fast_drift: Any, coupling: Any, start: list[float], noise: Any, truth: float
) -> Problem:
    """dx = (coupling(y) − x) dt from 0, where y has this drift and noise on a fast clock."""

    def drift(t: Any, state: Any, args: Any) -> Any:
        return jnp.append(coupling(state[1]) - state[0], fast_drift(state[1:]) / EPSILON)

    sde = jaxll.SDE(drift, np.append(0, noise) / EPSILON**0.5)
    return Problem(sde, np.append(0, start), lambda state, args: state[0], ("x",), truth)


def _averaged(mean_coupling: Callable[[float], float]) -> float:
    """E x(1), from the mean of the coupling at each time of the fast clock."""
    breaks = EPSILON * np.array([1, 10, 100])
    return integrate.quad(
        lambda t: math.exp(t - 1) * mean_coupling(t / EPSILON), 0, 1, points=breaks
    )[0]


def relaxing(coupling: Any, y0: float = 0.0) -> Problem:
    def mean_coupling(s: float) -> float:
        ys = y0 * math.exp(-s) + NODES * (-math.expm1(-2 * s) / 2) ** 0.5
        return np.average(coupling(ys), weights=WEIGHTS)

    return _slow_mean(jnp.negative, coupling, [y0], 1.0, _averaged(mean_coupling))


def oscillating() -> Problem:
    """A fast damped rotation with noise on its second component, which x sees through the first."""
    rotation = np.array([[-1.0, 10.0], [-10.0, -1.0]])
    truth = _averaged(
        lambda s: integrate.quad(
            lambda u: (math.exp(-u) * math.sin(10 * u)) ** 2, 0, min(s, 15), limit=200
        )[0]
    )
    return _slow_mean(lambda y: rotation @ y, jnp.square, [0, 0], [0, 1], truth)


def nonlinear_fast() -> Problem:
    """The truth takes y to be in equilibrium from the start, which errs by under 1e-4."""
    ys = np.linspace(-4, 4, 801)
    truth = np.average(ys**2, weights=np.exp(-(ys**2) - ys**4 / 2)) * -math.expm1(-1)
    return _slow_mean(lambda y: -y - y**3, jnp.square, [0], 1.0, truth)


def turned(problem: Problem) -> Problem:
    """The same problem on axes turned by 45°, so that no component is slow or fast."""
    turn = np.array([[1.0, -1.0], [1.0, 1.0]]) / 2**0.5
    sde = jaxll.SDE(
        lambda t, x, args: turn @ problem.sde.drift(t, turn.T @ x, args),
        turn * problem.sde.diffusion[None],
    )
    return replace(problem, sde=sde, x0=turn @ problem.x0, fn=lambda x, args: (turn.T @ x)[0])


CASES = {
    "y²": lambda: relaxing(jnp.square),
    "y², oscillating": oscillating,
    "y² from y = 10": lambda: relaxing(jnp.square, 10.0),
    "y⁴": lambda: relaxing(lambda y: y**4),
    "cos 3y": lambda: relaxing(lambda y: jnp.cos(3 * y)),
    "cos 3y from y = 10": lambda: relaxing(lambda y: jnp.cos(3 * y), 10.0),
    "cos 3y, turned": lambda: turned(relaxing(lambda y: jnp.cos(3 * y))),
    "y², cubic fast drift": nonlinear_fast,
}
