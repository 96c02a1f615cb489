"""Simulated likelihoods with Euler's substeps, in plain JAX, over float32 normals. Each gives a
compiled function of a key."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jax.scipy.stats import norm

Drift = Callable[[jax.Array], jax.Array]


def bridges(
    drift: Drift, sigma: float, gap: float, ys: np.ndarray, substeps: int, particles: int
) -> Callable[..., Any]:
    """Durham and Gallant's modified bridge, over all the gaps at once."""
    h, ends = gap / substeps, ys[1:, None]
    spread = sigma * h**0.5

    def substep(carry: tuple[jax.Array, jax.Array], row: Any) -> tuple[Any, None]:
        (x, weights), (left, key) = carry, row
        xi, shrink = jax.random.normal(key, x.shape, jnp.float32), jnp.sqrt((left - 1) / left)
        change = (ends - x) / left + spread * shrink * xi
        weights += (xi**2 - ((change - h * drift(x)) / spread) ** 2) / 2 + jnp.log(shrink)
        return (x + change, weights), None

    def run(key: jax.Array) -> jax.Array:
        x = jnp.tile(ys[:-1, None], particles)
        rows = np.arange(substeps, 1.0, -1), jax.random.split(key, substeps - 1)
        x, weights = lax.scan(substep, (x, 0 * x), rows)[0]
        weights += norm.logpdf(ends, x + h * drift(x), spread)
        return (logsumexp(weights, axis=1) - np.log(particles)).sum()

    return jax.jit(run)


def bootstrap(
    drift: Drift,
    sigma: float,
    gap: float,
    ys: np.ndarray,
    error: float,
    prior: Any,
    substeps: int,
    particles: int,
) -> Callable[..., Any]:
    """The bootstrap filter, with systematic resampling in linear time."""
    h = gap / substeps

    def substep(x: jax.Array, xi: jax.Array) -> tuple[jax.Array, None]:
        return x + h * drift(x) + sigma * h**0.5 * xi, None

    def row(x: jax.Array, inputs: Any) -> tuple[jax.Array, jax.Array]:
        y, (first, second) = inputs[0], jax.random.split(inputs[1])
        weights = norm.logpdf(y, x, error)
        total = logsumexp(weights)
        reached = particles * jnp.cumsum(jnp.exp(weights - total))[:-1] - jax.random.uniform(first)
        marks = (
            jnp.zeros(particles, jnp.int32).at[jnp.ceil(reached).astype(int)].add(1, mode="drop")
        )
        draws = jax.random.normal(second, (substeps, particles), jnp.float32)
        return lax.scan(substep, x[jnp.cumsum(marks)], draws)[0], total - np.log(particles)

    def run(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, len(ys) + 1)
        x = prior.mean() + prior.std() * jax.random.normal(keys[0], (particles,))
        return lax.scan(row, x, (ys, keys[1:]))[1].sum()

    return jax.jit(run)
