"""Times of first passage with independent densities: closed forms, and a plain grid."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded

import jaxll


class Case(NamedTuple):
    sde: jaxll.SDE
    x0: float
    ts: np.ndarray
    truth: Callable[[np.ndarray], np.ndarray]
    args: Any = None


def wiener(ts: np.ndarray, drift: float, low: float, high: float, x0: float = 0.0) -> np.ndarray:
    """Feller's series of images for unit noise, with a column for the lower wall and the upper."""
    width, k = high - low, np.arange(-60, 61)[:, None]

    def at(distance: float, towards: float) -> np.ndarray:
        images = distance + 2 * k * width
        terms = images * np.exp(-(images**2) / (2 * ts) + towards * distance - drift**2 * ts / 2)
        return terms.sum(axis=0) / np.sqrt(2 * np.pi * ts**3)

    return np.stack([at(x0 - low, -drift), at(high - x0, drift)], axis=1)


def inverse_gaussian(ts: np.ndarray, distance: float, towards: float, noise: float) -> np.ndarray:
    return (distance / ts * stats.norm.pdf(distance, towards * ts, noise * np.sqrt(ts)))[:, None]


def on_a_grid(
    drift: Callable[..., Any],
    noise: Callable[..., Any],
    ends: Callable[[float], tuple[float, float]],
    x0: float,
    ts: np.ndarray,
    *,
    reflects: bool = False,
    switches: tuple[float, ...] = (),
    cells: int = 2000,
    steps: int = 4000,
) -> np.ndarray:
    """The flux through each end, by finite volumes in x and the trapezoid rule in time.

    With `reflects`, nothing passes the lower end.
    """
    faces, edges = np.linspace(0, 1, cells + 1), [0, *switches, 1.001 * ts.max()]
    shares = np.linspace(0, 1, steps + 1)[1:] ** 2
    times = np.concatenate([[0], *(a + (b - a) * shares for a, b in pairwise(edges))])
    centres, (low, high) = (faces[1:] + faces[:-1]) / 2, ends(0.0)
    mass = np.maximum(1 - abs(centres - (x0 - low) / (high - low)) * cells, 0)
    fluxes = []
    for step, (t, later) in enumerate(pairwise(times)):
        h, middle = later - t, (t + later) / 2
        (low, high), speeds = ends(middle), (np.array(ends(later)) - ends(t)) / h
        dx = (high - low) / cells
        moves = drift(middle, low + (high - low) * faces) - speeds[0] - np.diff(speeds) * faces
        spread = noise(middle, low + (high - low) * centres) ** 2 / (2 * dx**2) + 0 * centres
        up, down = spread + moves[1:] / (2 * dx), spread - moves[:-1] / (2 * dx)
        up[-1], down[0] = 2 * spread[-1], 0 if reflects else 2 * spread[0]
        # A few implicit steps damp the start, where the trapezoid rule would ring.
        weight = h * (1.0 if step % steps < 20 else 0.5)
        bands = np.stack([-weight * down, 1 + weight * (up + down), -weight * up])
        between = solve_banded((1, 1), bands, mass)
        mass = mass + (between - mass) * h / weight
        fluxes.append([down[0] * between[0], up[-1] * between[-1]])
    return CubicSpline((times[1:] + times[:-1]) / 2, fluxes)(ts)


def between(
    drift: Callable[..., Any],
    noise: Callable[..., Any],
    ends: Callable[..., Any],
    x0: float,
    t1: float,
    walls: tuple[int, ...] = (0, 1),
    bounds: dict[str, float] | None = None,
    **grid: Any,
) -> Case:
    """Each function takes its array library last. Only the ends in `walls` are walls to jaxll."""

    def distance(t: Any, x: Any, _: Any) -> Any:
        low, high = ends(t, jnp)
        return [(x - low, high - x)[each] for each in walls]

    def truth(ts: np.ndarray) -> np.ndarray:
        plain = (lambda *inputs, fn=fn: fn(*inputs, np) for fn in (drift, noise, ends))
        return on_a_grid(*plain, x0, ts, **grid)[:, walls]

    sde = jaxll.SDE(
        lambda t, x, _: drift(t, x, jnp) + 0 * x,
        lambda t, x, _: noise(t, x, jnp),
        walls=jaxll.Absorb(distance),
        **bounds or {},
    )
    return Case(sde, x0, t1 * np.linspace(0.02, 1, 200) ** 2, truth)


def _level(value: float) -> Callable[..., float]:
    return lambda *_: value


def _ends(low: float, high: float) -> Callable[..., tuple[float, float]]:
    return lambda *_: (low, high)


def _collapsing(t: Any, xp: Any) -> tuple[Any, Any]:
    return -2.27 * xp.exp(-2.12 * t), 2.27 * xp.exp(-2.12 * t)


NONLINEAR = {
    "leaky": between(lambda t, x, xp: 2.5 - 0.25 * x, _level(1), _collapsing, 0.0, 1.4),
    "double well": between(lambda t, x, xp: 4 * x - 4 * x**3, _level(0.7), _ends(-1.7, 1), -1, 60),
    "hilltop": between(lambda t, x, xp: 6 * x + x**3, _level(0.5), _ends(-1, 1.5), 0.05, 1.5),
    "washboard": between(lambda t, x, xp: 1 + 3 * xp.sin(8 * x), _level(1), _ends(-2, 2), 0, 8),
    "forced": between(
        lambda t, x, xp: 3 * xp.sin(9 * t) - xp.tanh(3 * x), _level(0.8), _ends(-1, 1), 0.3, 4
    ),
    "beside a wall": between(lambda t, x, xp: 2 - 3 * x**2, _level(1), _ends(0, 1.5), 0.06, 2),
    "moving noise": between(
        lambda t, x, xp: xp.cos(2 * x) - t,
        lambda t, x, xp: 0.6 + 0.3 * xp.sin(2 * x + 3 * t),
        lambda t, xp: (-1 + 0.3 * xp.sin(4 * t), 1 + 0.2 * t),
        0.2,
        3,
    ),
    "quadratic neuron": between(
        lambda t, x, xp: x**2 - 0.3, _level(0.6), _ends(-3.5, 3), -1, 40, (1,), reflects=True
    ),
    "faint noise": between(
        lambda t, x, xp: 1.5 - x, _level(0.05), _ends(-0.3, 1), 0, 1.5, (1,), reflects=True
    ),
    "growing crack": between(
        lambda t, x, xp: 0.5 * x**1.5, lambda t, x, xp: 0.1 * x, _ends(0.5, 5), 1, 4, (1,)
    ),
    "logistic": between(
        lambda t, x, xp: x * (1 - x), lambda t, x, xp: 0.5 * x, _ends(0.3, 6), 1, 30, (0,)
    ),
    "root with a floor": between(
        lambda t, x, xp: 2 * (0.5 - x),
        lambda t, x, xp: 1.2 * xp.sqrt(x),
        _ends(0, 1.5),
        0.4,
        12,
        (1,),
        {"lower": 0.0},
        reflects=True,
    ),
    "allele": between(
        lambda t, x, xp: 2 * x * (1 - x),
        lambda t, x, xp: xp.sqrt(x * (1 - x)),
        _ends(0, 1),
        0.3,
        5,
        bounds={"lower": 0.0, "upper": 1.0},
    ),
}
