"""exp(Hs) e₁ and its response to noise, from products of a small H with vectors alone.

Squaring costs a product of matrices for each doubling. Up to a moderate norm it is far cheaper to
cut the unit span into panels, and to sum Taylor's series about the mean of H's diagonal on each.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from scipy.special import factorial

from jaxll._compiler.branches import when
from jaxll._compiler.loop import repeat
from jaxll._linalg.basics import Matrix, Scalar, Vector, identity_like, safe_sqrt

Result = TypeVar("Result")

_MOST_PANELS, _NODES, _LEADING = 16, 8, 4
IMPULSES = _LEADING + _MOST_PANELS * _NODES
"""The draws that a sample may need: a few that lead, and one at each Gauss node of each panel."""

# The norm on one panel. There the nodes give a variance to 1e-5, and these terms reach rounding.
_RADIUS = 4.0
_TERMS = {np.dtype(np.float32): 24, np.dtype(np.float64): 32}
# A draw has the precision of a float32, so its response needs no more.
_TERMS_FOR_NOISE = 20

_LAGS, _WEIGHTS = np.polynomial.legendre.leggauss(_NODES)
_LAGS, _WEIGHTS = (_LAGS + 1) / 2, _WEIGHTS / 2


class Panels(NamedTuple):
    """H = centre·I + Z, on a `number` of panels of this `length`."""

    number: Array
    length: Scalar
    centre: Scalar
    Z: Matrix
    fourth_power: Matrix

    def series(self, y: Vector, weights: np.ndarray, span: Scalar) -> Vector:
        """Σₙ weights[n] (span·Z)ⁿ y, four terms at a time, after Paterson and Stockmeyer."""
        powers = [y]
        for _ in range(3):
            powers.append(span * (self.Z @ powers[-1]))
        groups = jnp.asarray(weights.reshape(-1, 4)[::-1], y.dtype)

        def group(i: Array | int) -> Vector:
            return sum((groups[i, j] * power for j, power in enumerate(powers)), jnp.zeros_like(y))

        def lower(i: Array, total: Vector) -> Vector:
            return group(i + 1) + span**4 * (self.fourth_power @ total)

        return repeat(lower, len(groups) - 1, group(0), (len(groups),))

    def carried(self, y: Vector, terms: int) -> Vector:
        """Advance y across one panel."""
        series = self.series(y, 1 / factorial(np.arange(terms)), self.length)
        return jnp.exp(self.length * self.centre) * series


def by_panels_or(
    H: Matrix, fast: Callable[[Panels], Result], otherwise: Callable[[], Result], multiple: int = 1
) -> Result:
    """Call `fast` on a multiple of `multiple` panels, or `otherwise` if too many are needed."""
    # Under `vmap` the fast branch always runs, so a matrix beyond it must not overflow there.
    is_tame = abs(H).max() <= 2 * _RADIUS * _MOST_PANELS
    tame = jnp.where(is_tame, H, 0)
    centre = lax.stop_gradient(jnp.trace(tame) / len(H))
    Z = tame - centre * identity_like(H)
    square = Z @ Z
    fourth_power = square @ square
    radius = lax.stop_gradient(abs(fourth_power) @ jnp.ones(len(H), H.dtype)).max() ** 0.25
    wanted = jnp.ceil(jnp.maximum(radius, abs(centre)) / (multiple * _RADIUS))
    count = multiple * jnp.maximum(wanted, 1)
    is_within = is_tame & (count <= _MOST_PANELS)
    count, length = jnp.where(is_within, count, 0), jnp.where(is_within, 1 / count, 0)
    result = fast(Panels(count.astype(jnp.int32), length, centre, Z, fourth_power))
    return when(~is_within, otherwise, result)


def first_column(panels: Panels) -> Vector:
    """exp(H) e₁."""
    terms, first = _TERMS[panels.Z.dtype], identity_like(panels.Z)[0]
    return repeat(lambda _, y: panels.carried(y, terms), panels.number, first, (_MOST_PANELS,))


@cache
def _legendre_modes() -> np.ndarray:
    """For each count of panels, the first Legendre polynomials as unit vectors over the nodes."""
    table = np.zeros((_MOST_PANELS + 1, _LEADING, _MOST_PANELS * _NODES))
    for count in range(1, _MOST_PANELS + 1):
        times = (np.arange(1, count + 1)[:, None] - _LAGS).ravel() / count
        values = np.polynomial.legendre.legvander(2 * times - 1, _LEADING - 1).T
        weights = np.outer(2 * np.arange(_LEADING) + 1, np.tile(_WEIGHTS, count) / count)
        table[count, :, : count * _NODES] = np.sqrt(weights) * values
    return table


def _impulses(count: Array, draws: Array) -> Array:
    """Uncorrelated draws for the nodes, whose smoothest sums are the leading draws themselves.

    A slow mode then feels one draw, and not the sum of many. With signs for draws, that keeps
    the fourth moment that weak order 2 needs.
    """
    modes = jnp.asarray(_legendre_modes(), draws.dtype)[count]
    leading, rest = draws[:_LEADING], draws[_LEADING:]
    return (rest + (leading - modes @ rest) @ modes).reshape(_MOST_PANELS, _NODES)


def noise_response(panels: Panels, draws: Array) -> tuple[Vector, Vector, Scalar]:
    """A draw of ∫ exp(H(s − r)) e₁ dW(r) at s = ½ and at s = 1; then the share that leaks.

    The count of panels must be even. The leak is the last coordinate's root mean square, over
    that of the others.
    """
    dtype, first = panels.Z.dtype, identity_like(panels.Z)[0]
    orders = np.arange(_TERMS_FOR_NOISE)
    powers = lax.scan(lambda v, _: (panels.length * (panels.Z @ v), v), first, orders)[1]
    taylor = (_LAGS[:, None] ** orders / factorial(orders)).astype(dtype)
    decays = jnp.exp(panels.length * panels.centre * _LAGS.astype(dtype))
    sizes = safe_sqrt(panels.length * _WEIGHTS.astype(dtype)) * decays
    modes = sizes[:, None] * (taylor @ powers)
    impulses = _impulses(panels.number, draws) @ modes
    fixed = jax.tree.map(lax.stop_gradient, panels)

    def advance(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        half, whole, free, energies = carry
        whole = panels.carried(whole, _TERMS_FOR_NOISE) + impulses[i]
        free = fixed.carried(free, _TERMS_FOR_NOISE)
        half = jnp.where(2 * i < panels.number, whole, half)
        return half, whole, free, energies + fixed.length * free**2

    start: tuple[Array, ...] = (
        0 * first,
        0 * first,
        first,
        lax.stop_gradient(modes**2).sum(axis=0),
    )
    half, whole, _, energies = repeat(advance, panels.number, start, (_MOST_PANELS,))
    return half, whole, jnp.sqrt(energies[-1] / energies[:-1].sum())
