"""Functions of an operator as Chebyshev series, which need no inner products and no basis.

Tal-Ezer (1989), "Spectral methods in time for parabolic problems". Clenshaw (1955), "A note on the
summation of Chebyshev series".
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxll._compiler.branches import largest_in_batch
from jaxll._compiler.loop import repeat
from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.chebyshev_tables import (
    LEVELS_IN_AN_OCTAVE,
    NOISE_TERMS,
    REACHES,
    SIGNS,
    Approximant,
    degree_for,
    errors,
    table,
)
from jaxll._linalg.krylov import Operator, generic_direction
from jaxll._linalg.pade import whole_number

Pair = tuple[Vector, Vector]

_FEWEST, _MOST = degree_for(REACHES[0]), degree_for(REACHES[-1])
# The power method comes near the spectral radius from below.
_POWER_ITERATIONS, _MARGIN = 3, 1.1
# Where that proves too low, the reach grows by half an octave, then by one, by two, and so on.
_ATTEMPTS = 5
# Outside its interval a series errs by about its error inside, times the growth of its last term.
_TOLERANCE, _LARGEST_GROWTH = 0.1, 1000
# Reverse mode takes linear time for a degree up to the product of these.
_CHECKPOINTS = (24, 24)


class Chebyshev(eqx.Module):
    """A polynomial in hA, for a large system whose fast modes decay without oscillating much.

    Each path finds its own fastest rate ρ at every step. It is marked if the polynomial cannot
    cover its spectrum: if hρ passes 260,000, or a mode turns or grows by over 1 or 2 in a step, or
    two fast rates nearly coincide and one mode drives the other.

    A step takes about 6√(hρ) + 15 products of the Jacobian with a vector. The error in a fast mode
    is under 1% up to hρ = 100, and up to 3% beyond; a larger `degree` lowers it. The fourth moment
    of the fastest modes is 3% high at hρ = 100, and 25% high at 1,000.

    Args:
        degree: `None` takes about 2√(hρ) + 3, and so follows the stiffness at run time. A number
            fixes the degree, which then covers an hρ of up to about (degree − 3)²/4.
    """

    degree: int | None = eqx.field(static=True)

    def __init__(self, degree: int | None = None) -> None:
        self.degree = None if degree is None else whole_number("degree", degree, _FEWEST)
        if (self.degree or 0) > _MOST:
            raise ValueError(f"`degree` must be at most {_MOST}, got {degree}. Or leave it out.")

    def degrees(self, share: float = 1.0) -> tuple[int, ...]:
        """The degree at each level. A series that needs less accuracy takes a `share` of it."""
        if self.degree is None:
            return tuple(degree_for(reach, share) for reach in REACHES)
        return (self.degree,) * sum(degree_for(reach) <= self.degree for reach in REACHES)


class Expansion(NamedTuple):
    """An operator Z, and a level whose interval holds its spectrum unless it `falls_short`."""

    chebyshev: Chebyshev
    operator: Operator
    level: Array
    scale: Scalar
    """4 over the interval's length."""
    falls_short: Bool[Array, ""]

    def _term(self, pair: Pair, source: Vector | float = 0.0, share: Any = 1) -> Pair:
        """One term of the Chebyshev recurrence, in Reinsch's form: a sum, and its next increment.

        The usual form would lose the slow modes to rounding, as they lie near the interval's end.
        With a share of 0 nothing changes. So a batch runs to its highest degree, with no selection.
        """
        total = pair[0] + jnp.sign(share) * pair[1]
        return total, pair[1] + source + share * self.scale * (self.operator(total) - total)

    @property
    def degree(self) -> Array:
        return jnp.asarray(self.chebyshev.degrees(), jnp.int32)[self.level]

    def sum(
        self,
        functions: Approximant,
        vectors: Sequence[Vector],
        share: float = 1.0,
        variant: Array | int = 0,
    ) -> Vector:
        """Σⱼ gⱼ(Z) vⱼ, by one recurrence of Clenshaw's.

        The last vector takes the function that is `variant` places further on.
        """
        zero, series = jnp.zeros_like(vectors[0]), table(functions, self.chebyshev.degrees(share))
        coefficients, last = jnp.asarray(series.coefficients, zero.dtype), len(vectors) - 1
        first = jnp.asarray(series.starts)[self.level]
        degree = jnp.asarray(series.degrees)[self.level]

        def weights_of(i: Array) -> Array:
            """The weights of the vectors in term i, followed by that term's share."""
            place = first + jnp.minimum(i, degree)
            own = coefficients[place, last + variant], jnp.where(i == degree, 0.5, 1)
            weights = jnp.append(coefficients[place, :last], jnp.array(own, zero.dtype))
            return jnp.where(i <= degree, weights, 0)

        def advance(i: Array, carry: tuple[Pair, Array]) -> tuple[Pair, Array]:
            pair, (*weights, share) = carry
            source = sum(weight * v for weight, v in zip(weights, vectors, strict=True))
            # Looked up ahead, the weights are read once for a path, and not for each component.
            return self._term(pair, source, share), weights_of(i + 1)

        start = (zero, zero), weights_of(jnp.int32(0))
        return repeat(advance, largest_in_batch(degree) + 1, start, _CHECKPOINTS)[0][1]

    def growth(self, v: Vector) -> Scalar:
        """How much the last Chebyshev polynomial of Z enlarges v.

        That is at most 1 for a symmetric Z inside the interval, and grows geometrically outside.
        Unlike units enlarge v too, and do no harm. They show in the first polynomial, or in the
        mean of all, so the growth is taken relative to those.
        """
        degree = self.degree

        def advance(i: Array, pair: Pair) -> Pair:
            return self._term(pair, share=(i < degree).astype(v.dtype))

        total, last = repeat(advance, largest_in_batch(degree), (-v / 2, v))
        harmless = jnp.maximum(abs(self._term((-v / 2, v))[1]), abs(total) / degree)
        return abs(last).max() / jnp.maximum(harmless, abs(v)).max()


def split_draws(xi: Array) -> tuple[list[Array], Array]:
    """The draws of each term of `solution`, and the variant that the signs after them choose."""
    variant = sum(jnp.where(xi[i - SIGNS] > 0, jnp.int32(2**i), 0) for i in range(SIGNS))
    return jnp.split(xi[:-SIGNS], NOISE_TERMS), jnp.asarray(variant)


def _spectral_radius(operator: Operator, v: Vector) -> Scalar:
    """By the power method. Two products span the cycle of an oscillator."""

    def iterate(_: Array, carry: tuple[Vector, Scalar]) -> tuple[Vector, Scalar]:
        v, size = carry
        image = operator(operator(v / jnp.where(size > 0, size, 1)))
        return image, abs(image).max()

    return jnp.sqrt(repeat(iterate, jnp.int32(_POWER_ITERATIONS), (v, abs(v).max()))[1])


def expansion_of(operator: Operator, like: Vector, chebyshev: Chebyshev) -> Expansion:
    """Choose the lowest level that is found to cover the operator's spectrum."""
    top = len(degrees := chebyshev.degrees()) - 1
    allowed = jnp.asarray(np.minimum(_TOLERANCE / errors(degrees), _LARGEST_GROWTH), like.dtype)
    probe = generic_direction(like, jnp.int32(0))

    def constant(v: Vector) -> Vector:
        return lax.stop_gradient(operator(v))

    def at(level: Array, operator: Operator, falls_short: Array) -> Expansion:
        scale = jnp.asarray(4 / (REACHES + 1), like.dtype)[level]
        return Expansion(chebyshev, operator, level, scale, falls_short)

    def attempt(search: tuple[Array, ...]) -> tuple[Array, ...]:
        done, level, falls_short = search
        level = jnp.minimum(level + (2**done & ~1), top)
        return done + 1, level, ~(at(level, constant, falls_short).growth(probe) <= allowed[level])

    radius = _MARGIN * _spectral_radius(constant, probe)
    level = jnp.nan_to_num(
        jnp.clip(jnp.ceil(LEVELS_IN_AN_OCTAVE * jnp.log2(radius)), 0, top)
    ).astype(jnp.int32)
    # An operator that is not a number makes every result so, which needs no mark here.
    start: tuple[Array, ...] = jnp.int32(0), level, ~jnp.isnan(radius)
    search = lax.while_loop(lambda search: search[2] & (search[0] < _ATTEMPTS), attempt, start)
    return at(search[1], operator, search[2])
