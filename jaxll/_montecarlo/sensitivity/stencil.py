"""A derivative from the mean at four shifts of a variable, and the length that they should have.

Central differences over δ and 2δ are extrapolated by Richardson's rule. Their gap shows the bias of
the shorter one, which is more than what the rule leaves. Where paths fail on one side, as beyond a
bound, the four shifts are all to the other.

The slope is formed on each path, which gives its standard error. A quarter of the bias over δ alone
is added to that in quadrature, or more if the bias is far beyond chance. The pilots shorten δ until
the bias is under the run's error, and lengthen it while too few paths would carry the slope.

Glasserman (2004), "Monte Carlo Methods in Financial Engineering", 7.1.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxll._compiler.branches import either

# In units of δ: on both sides, and on one.
_SHIFTS = np.array([[1, 2, -1, -2], [1, 2, 3, 4]])
# For the changes from the unshifted value: the slope, the bias over δ alone, and the fourth
# difference, which shows a bump that the other two would step over.
_WEIGHTS = (
    np.array(
        [
            [[8, -1, -8, 1], [-2, 1, 2, -1], [-4, 1, -4, 1]],
            [[32, -12, 0, 1], [-8, 6, 0, -1], [-4, 6, -4, 1]],
        ]
    )
    / 12
)
SHIFTS = _SHIFTS.shape[1]

# Of the variable's size, or of 1 if it is 0. δ grows past this only while nothing can be seen.
_FIRST_SHARE, _LONGEST_FROM_ZERO = 1 / 8, 64
_FEWEST_ROUNDING_UNITS = 2**10
# Beyond so many of its standard errors, a bias is not chance.
_SIGNIFICANT = 3
# The pilot aims for a bias under the first share of the slope. Beyond the second, δ spans a bend.
_SMALL_BIAS, _LARGE_BIAS = 0.04, 0.08
# The paths that the shifts change: as many as the pilot wants, and the fewest that are a sample.
_MANY_CARRIERS, _FEWEST_CARRIERS = 100, 10

ForEachEntry = Float[Array, " entries"]


class Found(NamedTuple):
    """With a row for each number that `fn` gives, and a column for each entry of the variables."""

    means: Float[Array, "3 results entries"]
    """Of the three sums that `Stencil.weights` gives."""
    stderrs: Float[Array, "3 results entries"]
    carriers: Array
    """The effective share of the paths that carry the slope, by Kish's (Σ|s|)²/Σs²."""
    rounding: Array
    """What the rounding of `fn` may add to the slope."""
    varies: Array
    """Whether the number differs from path to path."""

    @property
    def bias(self) -> Array:
        """As far as it is beyond chance."""
        excess = abs(self.means[1:]) - _SIGNIFICANT * self.stderrs[1:]
        return jnp.maximum(excess.max(axis=0), 0)

    def errors(self, paths: Array) -> tuple[Array, Array]:
        """The part of the error that more paths would not lessen; and whether it is unknown."""
        noise = jnp.hypot(self.stderrs[0], self.rounding)
        left = jnp.maximum(abs(self.means[1]) / 4, self.bias - 2 * noise)
        spans_a_bend = self.bias > jnp.maximum(_LARGE_BIAS * abs(self.means[0]), noise)
        is_rare = self.carriers * paths < jnp.minimum(_FEWEST_CARRIERS, paths / 16)
        return jnp.hypot(left, self.rounding), spans_a_bend | (is_rare & (self.carriers > 0))


class Stencil(NamedTuple):
    length: ForEachEntry
    """δ. It is a power of two, so that the shifts are not rounded."""
    side: ForEachEntry
    """1 or −1 if all shifts are to that side, and otherwise 0."""
    longest: ForEachEntry
    is_settled: Array

    @staticmethod
    def first(values: ForEachEntry) -> "Stencil":
        length = _power_of_two(_FIRST_SHARE * jnp.where(values == 0, 1, abs(values)))
        longest = jnp.where(values == 0, _LONGEST_FROM_ZERO, jnp.maximum(length, _FIRST_SHARE))
        return Stencil(length, jnp.zeros_like(values), longest, jnp.zeros(len(values), bool))

    def _scaled(self, table: np.ndarray, power: int) -> Array:
        rows = jnp.asarray(table, self.length.dtype)[abs(self.side).astype(jnp.int32)]
        scale = jnp.where(self.side < 0, -self.length, self.length) ** power
        return rows * scale.reshape(-1, *[1] * (rows.ndim - 1))

    @property
    def shifts(self) -> Float[Array, "entries 4"]:
        return self._scaled(_SHIFTS, 1)

    @property
    def weights(self) -> Float[Array, "entries 3 4"]:
        return self._scaled(_WEIGHTS, -1)

    def revised(
        self, values: ForEachEntry, found: Found, failures: Array, pilots: Array, paths: Array
    ) -> "Stencil":
        """After a pilot of so many paths, for a run of so many. `failures` flags the shifts."""
        noise = jnp.hypot(found.stderrs[0] * jnp.sqrt(pilots / paths), found.rounding)
        allowed = jnp.clip(_SMALL_BIAS * abs(found.means[0]), noise / 3, noise)
        excess = jnp.where(found.bias > 0, abs(found.means[1:]).max(axis=0) / allowed, 0).max(
            axis=0
        )
        is_seen = found.carriers * paths >= jnp.minimum(_MANY_CARRIERS, paths / 4)
        is_seen &= jnp.hypot(found.means[0], found.stderrs[0]) > 1000 * found.rounding
        is_seen = is_seen.any(axis=0) & (is_seen | ~found.varies).all(axis=0)

        above, below = ((failures & (sign * self.shifts > 0)).any(axis=1) for sign in (1, -1))
        turns, fails = (self.side == 0) & (above != below), above | below
        # The bias falls as δ², and the error of a value that jumps grows as δ^−½.
        shorter = _power_of_two(jnp.clip(jnp.where(fails, 0, excess**-0.4), 1 / 16, 1 / 2))
        shortest = _power_of_two(_FEWEST_ROUNDING_UNITS * jnp.finfo(values.dtype).eps * abs(values))
        shrinks = ~turns & (fails | (excess > 1)) & (self.length > shortest)
        grows = ~(fails | shrinks | is_seen) & (2 * self.length <= self.longest)
        length = jnp.where(grows, jnp.minimum(8 * self.length, self.longest), self.length)
        length = jnp.where(shrinks, jnp.maximum(shorter * length, shortest), length)
        revised = Stencil(
            length,
            jnp.where(turns, jnp.where(above, -1, 1), self.side),
            jnp.where(shrinks, length, self.longest),
            ~(turns | grows | (shrinks & (shorter < 1 / 2))),
        )
        return either(self.is_settled, self, revised)


def _power_of_two(x: Array) -> Array:
    """The largest that is at most x, or 0."""
    return jnp.where(x > 0, jnp.ldexp(jnp.ones_like(x), jnp.frexp(x)[1] - 1), 0)
