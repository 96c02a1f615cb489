from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from jaxll import SDE, Euler, Gaussian, Sobol, ThreePoint, TwoPoint, simulate
from jaxll._random.bits import Streams, root_stream
from jaxll._random.chunk import Chunk
from jaxll._random.normal import normal, normal_pair
from jaxll._random.sobol import DyadicSobol
from jaxll._random.staggered import Staggered


def test_the_generator_is_threefry():
    key = np.array([0x13198A2E, 0x03707344], np.uint32)
    counters = np.random.default_rng(0).integers(2**32, size=(2, 50), dtype=np.uint32)
    actual = jax.jit(Streams(*key).child)(*counters)
    np.testing.assert_array_equal(np.ravel(actual), threefry_2x32(key, counters.ravel()))


def test_normal_quantiles_into_the_far_tails():
    lower = np.concatenate([np.geomspace(1, 2**31, 20000) - 1, np.linspace(0, 2**31 - 1, 20000)])
    words = lower.astype(np.uint32)
    draws = jax.jit(normal)(words)
    np.testing.assert_allclose(draws, special.ndtri((words + 0.5) / 2**32), rtol=0, atol=3e-6)
    np.testing.assert_array_equal(jax.jit(normal)(~words), -draws)


def test_a_pair_is_box_and_mullers_into_the_far_tails():
    first = (np.geomspace(1, 2**32 - 2**24, 40000) - 1).astype(np.uint32)
    second = np.random.default_rng(0).integers(2**32, size=40000, dtype=np.uint32)
    radius = np.sqrt(-2 * np.log((first // 2 + 0.5) / 2**31))
    angle = second.astype(np.int32) / 2**32 * np.pi
    exact = radius * np.sin(angle), np.where(first % 2, -radius, radius) * np.cos(angle)
    np.testing.assert_allclose(jax.jit(normal_pair)(first, second), exact, rtol=0, atol=2e-6)
    alone = jax.jit(normal_pair)(first[0], second[0])
    np.testing.assert_allclose(alone, np.array(exact)[:, 0], atol=2e-6)


@pytest.mark.parametrize(
    ("noise", "even_moments"),
    [(Gaussian(), [1, 3, 15]), (TwoPoint(), [1, 1, 1]), (ThreePoint(), [1, 3, 9])],
)
def test_draws_have_their_moments_and_are_independent(noise, even_moments):
    brownian = SDE(lambda t, x, args: jnp.zeros(2), 1.0)
    settings = {"t1": 70.0, "steps": 70, "paths": 20000, "key": jax.random.key(0)}
    xs = simulate(brownian, np.zeros(2), scheme=Euler(), noise=noise, **settings).xs
    draws = np.diff(xs, axis=1).reshape(20000, -1)
    for power, expected in zip(range(1, 7), np.insert(even_moments, [0, 1, 2], 0), strict=True):
        values = draws.ravel() ** power
        assert abs(values.mean() - expected) <= 4 * stats.sem(values) + 1e-12
    for values in (draws, draws**2) if even_moments[1] > 1 else (draws,):
        correlations = np.corrcoef(values.T) - np.eye(140)
        assert abs(correlations).max() < 5 / np.sqrt(20000)
    assert abs(np.mean(draws[1:] * draws[:-1])) < 4 / np.sqrt(draws.size)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1, 40])
@pytest.mark.exhaustive_for("40")
def test_the_levels_of_estimate_share_their_brownian_paths(width):
    chunk = Chunk(root_stream(jax.random.key(0)), jnp.int32(0), 2048, jnp.int32(2048))

    @partial(jax.jit, static_argnums=(0, 1))
    def draws(noise, steps):
        source = noise.source(chunk, width, np.dtype("float32"), jnp.int32(steps))

        def step(block, k):
            found, block = source.next_draws(k, block)
            return block, (found(0), source.draws_at(k)(0))

        return jax.lax.scan(step, source.block, jnp.arange(steps, dtype=jnp.int32))[1]

    (even, _), (odd, by_number) = (draws(Staggered(DyadicSobol(), 1), n) for n in (256, 257))
    np.testing.assert_allclose(even, draws(Sobol(), 256)[0], atol=1e-4)
    np.testing.assert_allclose(odd, by_number, atol=1e-4)
    np.testing.assert_allclose(odd.sum(axis=0) / 257**0.5, even.sum(axis=0) / 16, atol=1e-4)
    # Each entry has a standard error of at most √(2/2048), and a neighbour's mean far less.
    covariance = np.cov(odd)
    assert abs(covariance - np.eye(257)).max() < 5 * (2 / 2048) ** 0.5
    assert abs(np.diag(covariance, 1).mean()) < 4 / (2048 * 256) ** 0.5
