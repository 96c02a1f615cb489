"""Tridiagonal systems."""

import jax.numpy as jnp
from jax import lax

from jaxll._linalg.basics import Vector


def solve_tridiagonal(below: Vector, diagonal: Vector, above: Vector, right: Vector) -> Vector:
    """By Thomas's elimination, which does not pivot. `below[0]` and `above[-1]` must be 0."""

    def product(x: Vector) -> Vector:
        return below * jnp.roll(x, 1) + diagonal * x + above * jnp.roll(x, -1)

    return lax.custom_linear_solve(
        product,
        right,
        lambda _, b: _eliminated(below, diagonal, above, b),
        lambda _, b: _eliminated(jnp.roll(above, 1), diagonal, jnp.roll(below, -1), b),
    )


def _eliminated(*rows: Vector) -> Vector:
    def down(last: Vector, row: Vector) -> tuple[Vector, Vector]:
        below, diagonal, above, right = row
        reduced = jnp.stack([above, right - below * last[1]]) / (diagonal - below * last[0])
        return reduced, reduced

    table = jnp.stack(rows, axis=1)
    reduced = lax.scan(down, 0 * table[0, :2], table)[1]
    return lax.scan(
        lambda x, row: (row[1] - row[0] * x,) * 2, 0 * table[0, 0], reduced, reverse=True
    )[1]
