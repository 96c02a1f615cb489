"""With float64 off, the three calls still agree with each other and with closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxll import SDE, Euler, Observation, filter_states, fit, log_likelihood, simulate
from tests.inference.models import TS, YS, ou_law

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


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
