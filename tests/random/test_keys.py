"""A key of any of JAX's generators works in every call that takes one."""

from contextlib import suppress

import jax
import numpy as np
import pytest
from scipy import stats

import jaxll
from jaxll._random.bits import as_key, seed_of

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.portable]

GENERATORS = []
for name in ("threefry2x32", "threefry4x32", "philox2x32", "philox4x32", "rbg", "unsafe_rbg"):
    with suppress(ValueError):
        GENERATORS += [name] if jax.random.key(0, impl=name) is not None else []

DECAY = jaxll.SDE(lambda t, x, rate: -rate * x, 1.0)


@pytest.mark.parametrize("name", GENERATORS)
def test_every_word_of_a_key_counts_whether_it_is_typed_or_raw(name):
    words = np.asarray(jax.random.PRNGKey(7, impl=name))
    seeds = set()
    for each in (words, *(words[None] + np.eye(len(words), dtype=np.uint32))):
        typed, raw = seed_of(jax.random.wrap_key_data(each, impl=name)), seed_of(as_key(each))
        np.testing.assert_array_equal(typed, raw)
        seeds.add(tuple(typed.tolist()))
    assert len(seeds) == len(words) + 1


def test_a_key_of_one_word_gives_independent_normal_draws():
    run = {"t1": 1.0, "steps": 1, "paths": 2000, "args": 0.0, "scheme": jaxll.Euler()}
    keys = np.array([[1], [2]], np.uint32)
    first, second = (jaxll.simulate(DECAY, 0.0, key=key, **run).xs[:, -1] for key in keys)
    assert min(stats.kstest(first, "norm").pvalue, stats.pearsonr(first, second).pvalue) > 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", GENERATORS[1:])
@pytest.mark.exhaustive_for("4x32", "rbg")
def test_in_every_call_and_as_the_default(name):
    kick = jaxll.Jump(1.0, lambda t, x, mark, a: mark, lambda key, a: jax.random.normal(key) / 9)
    kicked, ts, ys = jaxll.SDE(DECAY.drift, 1.0, kick), [0.0, 1.0], [0.0, 0.5]
    with jax.default_prng_impl(name):
        key = jax.random.key(0)
        run = {"t1": 1.0, "key": key, "args": 1.0, "scheme": jaxll.Heun()}
        start, sizes = (lambda key: 1 + jax.random.normal(key)), {"steps": 16, "paths": 512}
        for found in (
            jaxll.expectation(lambda x, a: x, kicked, start, **sizes, **run),
            jaxll.derivatives(lambda x, a: x, DECAY, 1.0, **sizes, **run).mean,
            jaxll.estimate(lambda x, a: x, DECAY, 1.0, tol=0.01, **run),
        ):
            assert abs(found.value - np.exp(-1)) < 4 * found.stderr + 0.01
        exact = stats.norm(0, np.sqrt(-np.expm1(-2) / 2)).logpdf(0.5)
        found = jaxll.simulated_log_likelihood(DECAY, ts, ys, args=1.0, particles=64, key=key)
        assert found.value == pytest.approx(exact, abs=4 * float(found.stderr) + 1e-5)
