"""Tuned against plain, path by path, on drifts that hypothesis builds."""

from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import jaxll
from jaxll._check.comparisons import against_plain, difference
from jaxll._staging.batch_last import batch_last
from jaxll._staging.calls import call
from jaxll._staging.unroll import unrolled
from tests.check.drifts import evaluate, expressions

pytestmark = pytest.mark.filterwarnings("ignore:.*(paths failed|far too long|has a step)")


def seeded(examples):
    """Each example compiles, so none is shrunk."""
    fixed = {"derandomize": True, "deadline": None, "database": None, "phases": [Phase.generate]}
    return settings(max_examples=examples, suppress_health_check=list(HealthCheck), **fixed)


def models(*sizes):
    return st.sampled_from(sizes).flatmap(lambda d: st.tuples(st.just(d), expressions(d)))


def check_rewrites(d, expression):
    """On states that include NaN, infinities, zeros and huge numbers."""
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
        # Plain JAX has NaN wherever a known zero of a Jacobian meets an infinity.
        is_finite = np.isfinite(jacobians)
        assert difference(slopes[is_finite], jacobians[is_finite]) <= 1


@pytest.mark.usefixtures("quick_compile")
@seeded(6)
@given(models(2, 3))
def test_a_few_drifts_keep_their_values_and_jacobians(model):
    check_rewrites(*model)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
@seeded(100)
@given(models(1, 2, 3, 5))
def test_many_drifts_keep_their_values_and_jacobians(model):
    check_rewrites(*model)


def ends(model, scheme, paths, a):
    d, expression = model
    sde = jaxll.SDE(lambda t, x, a: jnp.tanh(evaluate(expression, t, x, a)) - a * x, 0.5)
    run = {"t1": 0.5, "steps": 4, "paths": paths, "save_at": [0.5], "key": jax.random.key(1)}
    found = jaxll.simulate(sde, np.linspace(0.4, 0.9, d), args=a, scheme=scheme, **run)
    return found.xs[:, 0], found.ok


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@seeded(6)
@given(models(1, 2, 3, 14))
def test_paths_of_heuns_method_in_a_full_chunk(x64, model):
    with jax.enable_x64(x64):
        assert against_plain(partial(ends, model, jaxll.Heun(), 2**14, 0.7)) <= 1


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("scheme", [jaxll.Heun(), jaxll.LL()], ids=["Heun", "LL"])
@seeded(4)
@given(models(2))
def test_paths_and_their_derivatives(scheme, model):
    def results(setting):
        with setting():
            run = partial(ends, model, scheme, 64)
            xs, pull_back, ok = jax.vjp(run, 0.7, has_aux=True)
            return xs, ok, pull_back(jnp.ones_like(xs))[0]

    (xs, ok, slope), (plain_xs, plain_ok, plain_slope) = map(results, (nullcontext, jaxll.plain))
    assert (ok >= plain_ok).all() and difference(xs[plain_ok], plain_xs[plain_ok]) <= 1
    assert np.isnan(plain_slope) or difference(slope, plain_slope) <= 1
