"""A value for one path whose derivatives are right on average, even if the function jumps.

The path is differentiated as far as its last step. That step is Gaussian, so its end can be held
still while its density carries the derivative. Giles (2009), "Vibrato Monte Carlo sensitivities".

A jump may move all the same, with a parameter that the function reads or a component with no noise.
Then its surface is found along a line of the draws, and adds the density there times its speed. Fu
and Hu (1997), "Conditional Monte Carlo: Gradient Estimation and Optimization Applications".

The speed is measured against the surface's mean rise over the directions that a line may take,
which bounds the weights.
"""

from collections.abc import Callable
from math import exp, lgamma, pi, sqrt
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from jaxll._linalg.basics import Matrix, Vector, diagonal, identity_like, safe_sqrt
from jaxll._linalg.factor import psd_factor
from jaxll._linalg.solve import solve

PAIRS = 4
"""Of opposite draws, for each path."""

# The line is searched at these draws, and a change of sign is then bisected.
_GRID, _BISECTIONS, _NARROWEST = np.linspace(-5.5, 5.5, 45), 11, 1e-3
# With more changes of sign than this, the grid may have missed others.
_MOST_ROOTS = 11
_AT_RANDOM, _WIDEST_MARGIN = 0.25, 0.1

Outputs = Float[Array, " outputs"]
Levels = Float[Array, " surfaces"]
Function = Callable[[Vector], tuple[Outputs, Levels]]


class Sampled(NamedTuple):
    value: Outputs
    levels: Levels
    """At the step's end."""
    is_quiet: Array
    """For each surface, whether no noise crosses it, or it is crossed too often to count."""


class LastStep:
    """x = mean + root ξ. For each draw, it finds the ξ that keeps x still as parameters move."""

    def __init__(self, fn: Function, mean: Vector, covariance: Matrix) -> None:
        self._fn, self._mean, self._root = fn, mean, psd_factor(covariance)
        variances = lax.stop_gradient(diagonal(covariance))
        self.has_no_noise, is_unused = ~(variances > 0), (self._root == 0).all(axis=0)
        self.is_singular = is_unused.any()
        precisions = jnp.where(variances > 0, 1 / variances, 0)
        self._coarseness = 1 + (lax.stop_gradient(abs(mean)) * jnp.sqrt(precisions)).max()
        weighted = self._root.T * precisions[None]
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
        # Any baseline will do, and the mean may lie just where `fn` is 0/0.
        baseline = jnp.nan_to_num(lax.stop_gradient(self._fn(self._mean)[0]), posinf=0, neginf=0)

        def weighted(xi: Vector) -> Outputs:
            moved, x = self._held(xi)
            log_ratio = log_volume - ((moved - xi) * (moved + xi)).sum() / 2
            return jnp.exp(log_ratio) * (self._fn(x)[0] - baseline)

        return baseline + jax.vmap(weighted)(jnp.concatenate([draws, -draws])).mean(axis=0)

    def on_surfaces(self, xi: Vector, anywhere: Vector, uniforms: tuple[Array, Array]) -> Sampled:
        """The value is 0, with the derivative that the motion of the surfaces adds.

        The line runs through `xi`, mostly along the surface's normal at the step's mean. That alone
        would miss the parts that lie along it, so at times it runs along the draw `anywhere`.
        """

        # A state within rounding of a surface may count on either side of it.
        margin = jnp.minimum(16 * jnp.finfo(xi.dtype).eps * self._coarseness, _WIDEST_MARGIN)

        def at(xi: Vector) -> tuple[Outputs, Levels]:
            return self._fn(self._mean + self._root @ xi)

        def normals_at(xi: Vector) -> Array:
            return lax.stop_gradient(jax.jacfwd(lambda xi: at(xi)[1])(xi))

        def on_one(is_own: Array, usual: Vector) -> tuple[Outputs, Array]:
            at_random = jnp.where((usual == 0).all(), 1, _AT_RANDOM).astype(xi.dtype)
            direction = jnp.where(uniforms[0] < at_random, _unit(anywhere), _unit(usual))
            aside = xi - (xi @ direction) * direction

            def own(levels: Levels) -> Array:
                return jnp.where(is_own, levels, 0).sum()

            def on_line(z: Array) -> tuple[Outputs, Levels]:
                return lax.stop_gradient(at(aside + z * direction))

            low, high, count = _a_root(lambda z: own(on_line(z)[1]), uniforms[1])
            (before, early), (after, late) = on_line(low - margin), on_line(high + margin)
            at_root = aside + (low + high) / 2 * direction
            level = own(self._fn(self._held(at_root)[1])[1])
            normal = lax.stop_gradient(jax.jacfwd(lambda xi: own(at(xi)[1]))(at_root))
            # A line meets a piece of surface in proportion to the rise along it. This is the mean.
            rise = (1 - at_random) * abs(normal @ _unit(usual))
            rise += at_random * _mean_cosine(len(xi)) * (normal @ _unit(normal))
            # Surfaces that coincide share one jump.
            shared = jnp.maximum(((early > 0) != (late > 0)).sum(), 1)
            is_found, density = (count > 0) & (rise > 0), norm.pdf((low + high) / 2)
            weight = jnp.where(own(late) > 0, count, -count) * density / (shared * rise)
            jump = lax.stop_gradient(jnp.where(is_found, weight * (after - before), 0))
            return jump * jnp.where(is_found, level - lax.stop_gradient(level), 0), count

        usual = normals_at(jnp.zeros_like(xi))
        if not len(usual):
            values, levels = at(xi)
            return Sampled(jnp.zeros_like(values), levels, levels > 0)
        each, counts = jax.vmap(on_one)(jnp.eye(len(usual), dtype=bool), usual)
        is_quiet = ((usual == 0) & (normals_at(xi) == 0)).all(axis=1)
        return Sampled(each.sum(axis=0), at(xi)[1], is_quiet | (counts > _MOST_ROOTS))


def _unit(v: Vector) -> Vector:
    size = safe_sqrt((v**2).sum())
    return v / jnp.where(size > 0, size, 1)


def _mean_cosine(d: int) -> float:
    """The mean size of one component of a random unit vector."""
    return exp(lgamma(d / 2) - lgamma((d + 1) / 2)) / sqrt(pi)


def _a_root(level: Callable[[Array], Array], uniform: Array) -> tuple[Array, Array, Array]:
    """The two sides of one of the changes of sign, taken at random; and how many there are."""
    grid, levels = _with_the_nearest_dip(level, jnp.asarray(_GRID, uniform.dtype))
    signs = levels > 0
    changes = signs[1:] != signs[:-1]
    count = changes.sum(dtype=jnp.int32)
    cell = jnp.argmax(jnp.cumsum(changes) > uniform * count)
    return *_bisected(lambda z: (level(z) > 0) == signs[cell], grid[cell], grid[cell + 1]), count


def _with_the_nearest_dip(level: Callable[[Array], Array], grid: Array) -> tuple[Array, Array]:
    """The grid and its levels, with one point moved to where a narrow band may lie between them."""
    levels = jax.vmap(level)(grid)
    signs, sizes = jnp.sign(levels[1:-1]), abs(levels[1:-1])
    is_dip = (signs * levels[:-2] >= sizes) & (signs * levels[2:] > sizes)
    i = jnp.argmin(jnp.where(is_dip, sizes, jnp.inf))

    def falls(z: Array) -> Array:
        return signs[i] * (level(z + _NARROWEST) - level(z - _NARROWEST)) < 0

    lowest, _ = _bisected(falls, grid[i], grid[i + 2])
    is_moved = is_dip[i] & (jnp.arange(len(grid)) == i + 1)
    return jnp.where(is_moved, lowest, grid), jnp.where(is_moved, level(lowest), levels)


def _bisected(is_before: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, Array]:
    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        goes_up = is_before(middle)
        return jnp.where(goes_up, middle, ends[0]), jnp.where(goes_up, ends[1], middle)

    return lax.fori_loop(0, _BISECTIONS, halve, (low, high))
