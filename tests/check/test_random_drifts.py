"""Tuned against plain, path by path, on random drifts."""

import re
from contextlib import nullcontext
from functools import partial
from itertools import count

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxll
from jaxll._check.comparisons import against_plain, difference
from jaxll._compiler.cache.calls import call
from jaxll._compiler.cpu.batch_last import batch_last
from jaxll._compiler.cpu.unroll import unrolled
from tests.check.drifts import evaluate, random_model

pytestmark = [
    pytest.mark.full_compile,
    pytest.mark.filterwarnings("ignore:.*(paths failed|has a step)"),
    pytest.mark.usefixtures("unexamined"),
]


def is_finite(expression):
    return not re.search("inf|nan|unclipped", str(expression))


def seeds(quick, slow):
    later = (pytest.param(seed, marks=pytest.mark.slow) for seed in range(quick, quick + slow))
    return pytest.mark.parametrize("seed", [*range(quick), *later])


@pytest.mark.usefixtures("quick_compile")
@seeds(5, 35)
def test_rewrites_keep_values_and_jacobians(seed):
    """On states that include NaN, infinities, zeros and huge numbers."""
    d, expression = random_model(seed, (1, 2, 3, 5))
    rng, fn = np.random.default_rng(0), lambda x: evaluate(expression, 0.3, x, 0.7)
    edges = rng.choice([np.nan, np.inf, -np.inf, 0.0, -0.0, 1e5, -1e5, 0.5], (32, d))
    xs = np.concatenate([rng.normal(size=(32, d)), edges])

    def with_jacobian(fn):
        return lambda x: (fn(x), jax.jacfwd(fn)(x))

    @jax.jit
    def each_way(xs):
        tuned = with_jacobian(partial(call, fn))
        last = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), batch_last(tuned)(xs.T))
        return jax.vmap(with_jacobian(fn))(xs), jax.vmap(unrolled(tuned))(xs), last

    (values, jacobians), *rewritten = each_way(xs)
    for found, slopes in rewritten:
        assert difference(found, values) <= 1
        # Whether 0 times an infinite slope is NaN depends on what the compiler simplifies.
        is_compared = np.isfinite(jacobians) & np.isfinite(slopes)
        if is_finite(expression):
            is_compared[:32] = True
        assert difference(slopes[is_compared], jacobians[is_compared]) <= 1


def ends(model, scheme, paths, a):
    d, expression = model
    sde = jaxll.SDE(lambda t, x, a: jnp.tanh(evaluate(expression, t, x, a)) - a * x, 0.5)
    run = {"t1": 0.5, "steps": 4, "paths": paths, "save_at": [0.5], "key": jax.random.key(1)}
    found = jaxll.simulate(sde, np.linspace(0.4, 0.9, d), args=a, scheme=scheme, **run)
    return found.xs[:, 0], found.ok


@pytest.mark.exhaustive_for("2", "3", "4", "5", "1")
@seeds(0, 6)
def test_paths_of_heuns_method_in_a_full_chunk(seed):
    model = random_model(100 + seed, (1, 2, 3, 14))
    with jax.enable_x64(seed % 2 == 1):
        assert against_plain(partial(ends, model, jaxll.Heun(), 2**14, 0.7)) <= 1


@pytest.mark.exhaustive_for("1", "0")
@pytest.mark.usefixtures("quick_compile")
@seeds(0, 3)
def test_paths_and_their_derivatives(seed):
    models = (random_model(each, (2,)) for each in count(200 + 10 * seed))
    model = next(each for each in models if is_finite(each[1]))
    scheme = (jaxll.Heun(), jaxll.LL())[seed % 2]

    def results(setting):
        with setting():
            run = partial(ends, model, scheme, 64)
            xs, pull_back, ok = jax.vjp(run, 0.7, has_aux=True)
            return xs, ok, pull_back(jnp.ones_like(xs))[0]

    (xs, ok, slope), (plain_xs, plain_ok, plain_slope) = map(results, (nullcontext, jaxll.plain))
    assert ok.all() and difference((xs, ok, slope), (plain_xs, plain_ok, plain_slope)) <= 1
