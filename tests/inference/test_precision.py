"""With float64 off, the three calls still agree with each other and with closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxll import SDE, Euler, Input, Observation, filter_states, fit, log_likelihood, simulate
from tests.inference.models import TS, YS, ou_law

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.slow
def test_a_closed_over_table_works_in_any_order_and_keeps_its_digits():
    times, values = 1.7e9 + TS, np.sin(TS)
    sde = SDE(lambda t, x, gain: gain * jnp.interp(t, times, values) + 0 * x, 1.0)
    areas, gaps = np.diff(times) * (values[1:] + values[:-1]) / 2, np.diff(times)
    best = (areas / gaps) @ np.diff(YS) / ((areas / gaps) @ areas)
    exact = stats.norm(best * areas, gaps**0.5).logpdf(np.diff(YS)).sum()
    for _ in range(2):
        result = fit(sde, times, YS, args=1.0)
        assert result.log_likelihood == pytest.approx(exact, rel=1e-6)
        assert simulate(sde, 0.0, t1=1.0, steps=1, paths=1, key=KEY, args=1.0, scheme=Euler()).ok
        assert log_likelihood(sde, times, YS, args=result.args) == pytest.approx(exact, rel=1e-6)


def levels():
    one, layer = jnp.ones(()), eqx.nn.Conv1d(1, 1, 1, key=KEY)
    return {
        "cond": lambda t: jax.lax.cond(t < 0, lambda: t, lambda: one),
        "conv": lambda t: layer(0 * jnp.reshape(t, (1, 1)))[0, 0],
        "random": lambda t: jax.random.normal(KEY),
    }


@pytest.mark.parametrize("name", ["cond", "conv", "random"])
def test_a_drift_means_what_it_does_in_the_users_setting(name):
    level = levels()[name]
    sde, mu = SDE(lambda t, x, kappa: kappa * (level(t) - x), 0.5), float(level(jnp.ones(())))
    result = fit(sde, TS, YS, args=1.0)

    def exact(kappa):
        return ou_law(YS[:-1], np.diff(TS), kappa, mu, 0.5).logpdf(YS[1:]).sum()

    assert result.converged and result.log_likelihood == pytest.approx(exact(result.args), abs=1e-4)
    assert exact(result.args) > max(exact(result.args + change) for change in (-1e-3, 1e-3))


def test_data_far_from_zero_are_not_rounded():
    ts, walk = np.arange(120.0), SDE(lambda t, x, args: 0 * x, 0.2)

    def states(origin):
        seen = Observation(lambda t, x, args: x, 0.3, (origin, 1.0))
        return filter_states(walk, ts, origin + YS, observation=seen), seen

    (near, _), (far, seen) = states(0.0), states(7.7e6)
    exact = stats.multivariate_normal(cov=1 + 0.04 * np.minimum.outer(ts, ts) + 0.09 * np.eye(120))
    assert far.log_likelihood == pytest.approx(exact.logpdf(YS), rel=1e-7)
    assert isinstance(near.smoothed.mean, jax.Array) and near.smoothed.mean.dtype == np.float32
    np.testing.assert_allclose(far.smoothed.mean - 7.7e6, near.smoothed.mean, atol=1e-6)
    with pytest.warns(RuntimeWarning, match="rounded to float32"):
        traced = jax.jit(lambda: log_likelihood(walk, ts, 7.7e6 + YS, observation=seen))()
    assert np.isnan(traced)


def softplus_backwards():
    fn = jax.custom_vjp(lambda k: jnp.maximum(k, 0) * 0 + jax.lax.stop_gradient(jax.nn.softplus(k)))
    fn.defvjp(lambda k: (fn(k), k), lambda k, cotangent: (jax.nn.sigmoid(k) * cotangent,))
    return fn


@pytest.mark.parametrize("softplus", [jax.nn.softplus, softplus_backwards()], ids=["jvp", "vjp"])
def test_a_closed_over_array_leaves_derivative_rules_in_place(softplus):
    W = np.array([[1.0]])
    result = fit(SDE(lambda t, x, k: -softplus(k) * (W @ x), 0.5), TS, YS[:, None], args=0.0)

    def exact(k):
        return ou_law(YS[:-1], np.diff(TS), np.logaddexp(k, 0), 0, 0.5).logpdf(YS[1:]).sum()

    assert result.converged and result.log_likelihood == pytest.approx(exact(result.args), abs=1e-4)
    assert exact(result.args) > max(exact(result.args + change) for change in (-1e-3, 1e-3))


def differences_of_one():
    """Each is 1, and is made from numbers that float32 takes to be the same."""
    low, high, table = 1e9, 1e9 + 1, np.array([1e9 + 2, 1e9 + 4])
    other, scalar, one = table + 1, np.float64(1e9 + 3), jnp.ones(())
    inner = jax.jit(lambda x: (0 * x + jnp.asarray(other) - jnp.asarray(table))[0])

    def branch(x):
        return jax.lax.cond(x > 9, lambda: x, lambda: one)

    return {
        "numbers": lambda x: 0 * (x * table)[0] + high - low,
        "computed": lambda x: (0 * x + table)[0] - (low + 3) + 2,
        "numpy": lambda x: scalar - (0 * x + table)[0],
        "slice": lambda x: (0 * x + table)[1] - (0 * x + other[:1])[0],
        "list": lambda x: jnp.array([low + 3, x])[0] - jnp.asarray(table)[0],
        "on a table": lambda x: jnp.asarray(table)[0] - (low + 3) + 2,
        "tables": lambda x: (0 * x + other - table)[0],
        "jit": inner,
        "cond": lambda x: branch(x) * (0 * x + other - table)[0],
        "random": lambda x: (0 * x * jax.random.normal(KEY) + other - table)[0],
    }


@pytest.mark.parametrize("name", differences_of_one())
def test_constants_that_round_alike_are_kept_apart(name):
    one = differences_of_one()[name]
    sde = SDE(lambda t, x, args: one(0 * t + 1) - x, 0.5)
    with jax.numpy_rank_promotion("allow"):
        found = log_likelihood(sde, TS, YS, scheme=Euler())
        assert jax.jit(lambda x: one(x))(jnp.ones(())).dtype == np.float32
    means, gaps = YS[:-1] + (1 - YS[:-1]) * np.diff(TS), np.diff(TS)
    assert found == pytest.approx(stats.norm(means, 0.5 * gaps**0.5).logpdf(YS[1:]).sum(), rel=1e-6)


def test_a_constant_that_cannot_be_told_from_another_is_not_guessed():
    low, high = 1e9, 1e9 + 1
    sde = SDE(lambda t, x, args: 0 * x * jax.random.normal(KEY) + high - low, 0.5)
    with pytest.warns(RuntimeWarning, match="float32 rounds to 1e\\+09"):
        log_likelihood(sde, TS, YS, scheme=Euler())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("hold", ["linear", "step"])
def test_a_fit_with_an_input_is_quiet(hold):
    sde = SDE(lambda t, x, a: a["kappa"] * (a["level"](t) - x), 0.4)
    result = fit(sde, TS, YS, args={"kappa": 1.0, "level": Input(TS, 0 * TS + 1.5, hold)})
    exact = ou_law(YS[:-1], np.diff(TS), result.args["kappa"], 1.5, 0.4).logpdf(YS[1:]).sum()
    assert result.log_likelihood == pytest.approx(exact, rel=1e-6)


def test_a_derivative_rule_may_close_over_a_table_too():
    weights = np.array([0.25, 0.75])
    mixed = jax.custom_jvp(lambda x: (x * weights).sum())
    mixed.defjvp(lambda primals, tangents: (mixed(*primals), (tangents[0] * weights).sum()))
    found = log_likelihood(SDE(lambda t, x, args: -mixed(x), 0.5), TS, YS)
    exact = ou_law(YS[:-1], np.diff(TS), 1, 0, 0.5).logpdf(YS[1:]).sum()
    assert found == pytest.approx(exact, rel=1e-6)
    assert jax.grad(mixed)(jnp.ones(())).dtype == np.float32
