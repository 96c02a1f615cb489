"""XLA does not multiply the work of random models, or make a loop that it cannot run."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.sizes import sizes_of

import jaxll

pytestmark = [pytest.mark.full_compile, pytest.mark.filterwarnings("ignore::RuntimeWarning")]
# In a longer loop, XLA's functions call each other afresh, and one step can take hours.
MOST_GROWTH, LONGEST_LOOP = 4, 3800
TERMS = (
    lambda x, M: x * (M @ x),
    lambda x, M: x * jnp.roll(x, 1) / (1 + x @ x),
    lambda x, M: jnp.sqrt(x * (1 + (M @ x) ** 2)),
    lambda x, M: x * jnp.tanh(M @ x),
    lambda x, M: x * jnp.exp(-jnp.roll(x, 1)),
)


def random_mean(seed):
    """As a function of two parameters, and whether it has a gradient."""
    rng, normal = random.Random(seed), np.random.default_rng(seed).normal
    d, m = (2, 3, 4, 6, 8, 12)[seed % 6], rng.choice([1, 2, 3, 6])
    drift, *columns = ((rng.choice(TERMS), normal(size=(d, d)) / d) for _ in range(1 + m))
    wall = rng.choice([None, None, jaxll.Reflect, jaxll.Absorb])
    sde = jaxll.SDE(
        lambda t, x, a: 1 - a[0] * drift[0](x, drift[1]),
        lambda t, x, a: a[1] * jnp.stack([term(x, M) for term, M in columns], axis=1),
        stratonovich=rng.random() < 0.5,
        lower=rng.choice([None, 0]),
        **({"walls": wall(lambda t, x, a: 9 * d - x @ x)} if wall else {}),
    )
    scheme = rng.choice([jaxll.Heun(), jaxll.Heun(), jaxll.MomentLL()])
    run = dict(t1=0.1, steps=4, paths=96, key=jax.random.key(0), scheme=scheme)

    def mean(a):
        return jaxll.expectation(lambda x, a: x.sum(), sde, np.ones(d), args=a, **run).value

    return mean, wall is not jaxll.Absorb


@pytest.mark.slow
@pytest.mark.exhaustive_for("0", "5", "6", "7", "11")
@pytest.mark.parametrize("seed", range(12))
def test_the_optimised_program_is_within_a_multiple_of_the_traced(seed):
    mean, has_gradient = random_mean(seed)
    found = sizes_of(jax.grad(mean) if has_gradient and seed % 5 == 0 else mean, np.array([1, 0.2]))
    assert found.optimised < MOST_GROWTH * found.traced and found.longest_loop < LONGEST_LOOP
