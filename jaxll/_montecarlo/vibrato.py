"""A value for one path whose derivatives are right on average, even if the function jumps.

The path is differentiated as far as its last step. That step is Gaussian, so its end can be held
still while its density carries the derivative. Giles (2009), "Vibrato Monte Carlo sensitivities".

A jump may move all the same, with a parameter that the function reads or a component with no noise.
Then its surface is found along a line of the draws, and adds the density there times its speed. Fu
and Hu (1997), "Conditional Monte Carlo: Gradient Estimation and Optimization Applications".
"""

from collections.abc import Callable
from math import pi
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxll._linalg.basics import Matrix, Vector, diagonal, identity_like, safe_sqrt
from jaxll._linalg.factor import psd_factor
from jaxll._linalg.solve import solve

PAIRS = 4
"""Of opposite draws, for each path."""

# The line is searched at these draws, and a change of sign is then bisected.
_GRID, _BISECTIONS = np.linspace(-5.5, 5.5, 45), 11

Outputs = Float[Array, " outputs"]
Levels = Float[Array, " surfaces"]
Function = Callable[[Vector], tuple[Outputs, Levels]]


class Sampled(NamedTuple):
    value: Outputs
    levels: Levels
    """At the step's mean."""
    is_quiet: Array
    """For each surface, whether no noise crosses it."""


class LastStep:
    """x = mean + root ξ. For each draw, it finds the ξ that keeps x still as parameters move."""

    def __init__(self, fn: Function, mean: Vector, covariance: Matrix) -> None:
        self._fn, self._mean, self._root = fn, mean, psd_factor(covariance)
        variances = lax.stop_gradient(diagonal(covariance))
        self.has_no_noise, is_unused = ~(variances > 0), (self._root == 0).all(axis=0)
        self.is_singular = is_unused.any()
        weighted = self._root.T * jnp.where(variances > 0, 1 / variances, 0)[None]
        normal = weighted @ self._root + identity_like(covariance) * is_unused[None]
        self._inverse = solve(normal, weighted)

    def _held(self, xi: Vector) -> tuple[Vector, Vector]:
        """The moved draw, and its state. Only a direction with no noise still moves in that."""
        x = self._mean + self._root @ xi
        xi += self._inverse @ (lax.stop_gradient(x) - x)
        return xi, self._mean + self._root @ xi

    def by_likelihood_ratio(self, draws: Float[Array, "pairs d"]) -> Outputs:
        change = self._inverse @ (lax.stop_gradient(self._root) - self._root)
        # This is the log of the determinant of I + change, as far as second derivatives see.
        log_volume = diagonal(change).sum() - (change * change.T).sum() / 2
        baseline = lax.stop_gradient(self._fn(self._mean)[0])

        def weighted(xi: Vector) -> Outputs:
            moved, x = self._held(xi)
            log_ratio = log_volume - ((moved - xi) * (moved + xi)).sum() / 2
            return jnp.exp(log_ratio) * (self._fn(x)[0] - baseline)

        return baseline + jax.vmap(weighted)(jnp.concatenate([draws, -draws])).mean(axis=0)

    def on_surfaces(self, xi: Vector, uniform: Array) -> Sampled:
        """The value is 0, with the derivative that the motion of the surfaces adds."""

        def still(xi: Vector) -> tuple[Outputs, Levels]:
            return lax.stop_gradient(self._fn(self._mean + self._root @ xi))

        slopes = lax.stop_gradient(jax.jacfwd(lambda x: self._fn(x)[1])(self._mean) @ self._root)
        sizes = safe_sqrt((slopes**2).sum(axis=1))

        def on_one(is_own: Array, slope: Vector, size: Array) -> Outputs:
            direction = slope / jnp.where(size > 0, size, 1)
            aside = xi - (xi @ direction) * direction

            def own(levels: Levels) -> Array:
                return jnp.where(is_own, levels, 0).sum()

            def is_above(z: Array) -> Array:
                return own(still(aside + z * direction)[1]) > 0

            z, width, count = _a_root(is_above, uniform)
            (before, early), (after, late) = (
                still(aside + (z + sign * width) * direction) for sign in (-1, 1)
            )
            at_root = aside + z * direction
            level = own(self._fn(self._held(at_root)[1])[1])
            rise = jax.jvp(
                lambda x: own(self._fn(x)[1]),
                (self._mean + self._root @ at_root,),
                (self._root @ direction,),
            )[1]
            # Surfaces that coincide share one jump.
            shared = jnp.maximum(((early > 0) != (late > 0)).sum(), 1)
            is_found = (count > 0) & (rise != 0)
            weight = count * jnp.exp(-(z**2) / 2) / ((2 * pi) ** 0.5 * shared * rise)
            jump = lax.stop_gradient(jnp.where(is_found, weight * (after - before), 0))
            return jump * jnp.where(is_found, level - lax.stop_gradient(level), 0)

        each = jax.vmap(on_one)(jnp.eye(len(sizes), dtype=bool), slopes, sizes)
        return Sampled(each.sum(axis=0), self._fn(self._mean)[1], sizes == 0)


def _a_root(is_above: Callable[[Array], Array], uniform: Array) -> tuple[Array, float, Array]:
    """One of the changes of sign, at random; a distance that spans it; and how many there are."""
    grid, width = jnp.asarray(_GRID, uniform.dtype), float(_GRID[1] - _GRID[0])
    signs = jax.vmap(is_above)(grid)
    changes = signs[1:] != signs[:-1]
    count = changes.sum(dtype=jnp.int32)
    cell = jnp.argmax(jnp.cumsum(changes) > uniform * count)

    def halve(i: Array, low: Array) -> Array:
        middle = low + width * 0.5 ** (i + 1).astype(low.dtype)
        return jnp.where(is_above(middle) == signs[cell], middle, low)

    last = width * 0.5**_BISECTIONS
    return lax.fori_loop(0, _BISECTIONS, halve, grid[cell]) + last / 2, 2 * last, count
