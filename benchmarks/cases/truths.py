"""True values that owe nothing to jaxll: Kolmogorov's equation on a grid, and Gibbs laws."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, sparse
from scipy.special import exprel

_CELLS = 2000


# SciPy's BDF subtracts from rows that it has not yet filled.
@np.errstate(invalid="ignore", over="ignore")
def kolmogorov(
    drift: Callable[[float, np.ndarray], Any],
    sigma: float,
    final: Callable[[np.ndarray], Any],
    x0: float,
    t1: float,
    ends: tuple[float, float],
    *,
    absorbing: tuple[bool, bool] = (False, False),
    running: float = 0.0,
    jump: tuple[float, Callable[[np.ndarray], Any]] | None = None,
    longest_step: float = np.inf,
) -> float:
    """E[final(x(t1)) + running · time], both cut off at an absorbing end. Other ends reflect.

    The generator is Scharfetter and Gummel's, on cell centres, so a kink or a step may sit on a
    face. `jump` is a rate and the map from a state to where it lands.
    """
    faces, dx = np.linspace(*ends, _CELLS + 1, retstep=True)
    x, scale = (faces[1:] + faces[:-1]) / 2, sigma**2 / 2 / dx**2
    jumps = sparse.csc_array((_CELLS, _CELLS))
    if jump is not None:
        place = np.clip((jump[1](x) - x[0]) / dx, 0, _CELLS - 1.001)
        rows, low = np.tile(np.arange(_CELLS), 2), place.astype(int)
        shares, columns = np.append(1 - place % 1, place % 1), np.append(low, low + 1)
        landing = sparse.csc_array((shares, (rows, columns)), shape=jumps.shape)
        jumps = jump[0] * (landing - sparse.eye_array(_CELLS))

    def generator(s: float, u: Any = None) -> Any:
        f = np.asarray(drift(t1 - s, x)) + 0 * x
        peclet = (f[1:] + f[:-1]) * dx / sigma**2
        up, down = scale / exprel(-peclet), scale / exprel(peclet)
        leaving = np.append(up, 2 * scale * absorbing[1]) + np.append(
            2 * scale * absorbing[0], down
        )
        return sparse.diags_array([down, -leaving, up], offsets=[-1, 0, 1], format="csc") + jumps

    solution = integrate.solve_ivp(
        lambda s, u: generator(s) @ u + running,
        (0, t1),
        np.asarray(final(x), float) + 0 * x,
        method="BDF",
        jac=generator,
        rtol=1e-6,
        atol=1e-8,
        max_step=longest_step,
    )
    return float(np.interp(x0, x, solution.y[:, -1]))


class Gibbs:
    """The density exp(−energy) on a box, as a fine table. A gradient flow keeps it for ever."""

    def __init__(self, energy: Callable[[Any], Any], *ends: tuple[float, float]) -> None:
        cells = 20_000 if len(ends) == 1 else 600
        self._widths = np.array([(high - low) / cells for low, high in ends])
        axes = [np.linspace(low, high, 2 * cells + 1)[1::2] for low, high in ends]
        self._points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(ends))
        energies = np.asarray(jax.vmap(energy)(self._points), float)
        self._shares = np.exp(energies.min() - energies) / np.exp(energies.min() - energies).sum()

    def mean(self, fn: Callable[[Any], Any]) -> np.ndarray:
        return self._shares @ np.asarray(jax.vmap(fn)(self._points), float)

    def draw(self, key: jax.Array) -> jax.Array:
        u = jax.random.uniform(key, (1 + len(self._widths),))
        cell = jnp.searchsorted(jnp.asarray(self._shares.cumsum()[:-1]), u[0])
        return jnp.asarray(self._points)[cell] + (u[1:] - 0.5) * self._widths
