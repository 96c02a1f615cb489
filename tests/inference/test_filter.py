import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxll
from jaxll import Observation, filter_states, log_likelihood
from tests.inference.models import ARGS, OU, TS, YS, ou_likelihood

pytestmark = pytest.mark.usefixtures("quick_compile")

A, G = np.array([[0.0, 1.0], [-2.0, -0.3]]), np.array([[0.0], [0.8]])
H, L = np.array([[1.0, 0.0], [0.5, 2.0]]), np.array([[0.3, 0.0], [0.1, 0.2]])
SETTINGS = {"A": A, "G": G, "H": H, "L": L, "mean": np.array([1.0, 0.0]), "P": np.eye(2)}
LINEAR = jaxll.SDE(lambda t, x, args: args["A"] @ x, lambda t, args: args["G"])
SEEN = Observation(
    lambda t, x, args: args["H"] @ x,
    lambda t, args: args["L"],
    lambda args: (args["mean"], args["P"]),
)
N, AHEAD, STEP = 40, 3, 0.4
TIMES = STEP * np.arange(N + AHEAD)
DATA = np.random.default_rng(0).normal(size=(N, 2))
DATA[[3, 4, 20], :] = DATA[[0, 7], 1] = DATA[11, 0] = np.nan


def run(data, **changes):
    args = {**SETTINGS, **changes}
    return filter_states(
        LINEAR, TIMES[:N], data, args=args, observation=SEEN, forecast_at=TIMES[N:]
    )


def by_statsmodels(data, L):
    E, stationary = linalg.expm(STEP * A), linalg.solve_continuous_lyapunov(A, -G @ G.T)
    model = KalmanSmoother(2, 2, tolerance=0)
    model.bind(np.vstack([data, np.full((AHEAD, 2), np.nan)]))
    model["design"], model["obs_cov"], model["transition"] = H, L @ L.T, E
    model["selection"], model["state_cov"] = np.eye(2), stationary - E @ stationary @ E.T
    model.initialize_known(SETTINGS["mean"], SETTINGS["P"])
    return model.smooth()


@pytest.mark.parametrize("error", [L, np.diag([0.0, 0.2])], ids=["correlated", "zero"])
def test_it_agrees_with_statsmodels_across_gaps(error):
    ours, theirs = run(DATA, L=error), by_statsmodels(DATA, error)
    assert ours.log_likelihood == pytest.approx(theirs.llf, rel=1e-10)
    for mine, mean, covariance, rows in (
        (ours.filtered, theirs.filtered_state, theirs.filtered_state_cov, slice(N)),
        (ours.smoothed, theirs.smoothed_state, theirs.smoothed_state_cov, slice(N)),
        (ours.forecast.state, theirs.predicted_state, theirs.predicted_state_cov, slice(N, -1)),
        (ours.forecast.measurement, theirs.forecasts, theirs.forecasts_error_cov, slice(N, None)),
    ):
        np.testing.assert_allclose(mine.mean, mean.T[rows], atol=1e-9)
        np.testing.assert_allclose(mine.covariance, covariance.T[rows], atol=1e-9)
    standardised = np.where(np.isnan(DATA), np.nan, theirs.standardized_forecasts_error.T[:N])
    np.testing.assert_allclose(ours.residuals, standardised, atol=1e-8)


def test_the_scales_of_the_states_do_not_matter():
    S, inverse = np.diag([1e6, 1e-6]), np.diag([1e-6, 1e6])
    scaled = run(DATA, A=S @ A @ inverse, G=S @ G, H=H @ inverse, mean=S[0], P=S @ S)
    plain = run(DATA)
    assert scaled.log_likelihood == pytest.approx(float(plain.log_likelihood), rel=1e-9)
    np.testing.assert_allclose(scaled.smoothed.mean @ inverse, plain.smoothed.mean, atol=1e-8)


def test_the_likelihood_is_that_of_the_values_present():
    walk, seen = (
        jaxll.SDE(lambda t, x, args: 0 * x, 1.0),
        Observation(lambda t, x, args: x, 0.5, ([0, 0], 4.0)),
    )
    value = log_likelihood(
        walk, [0, 1, 2], [[1, np.nan], [np.nan, np.nan], [2, 3]], observation=seen
    )
    covariance = [[4.25, 4, 0], [4, 6.25, 0], [0, 0, 6.25]]
    assert value == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf([1, 2, 3]))


def test_a_repeated_time_needs_observation_error():
    walk, ts, ys = jaxll.SDE(lambda t, x, args: 0 * x, 1.0), np.array([0, 1, 1, 2]), [0, 1, 2, 1]
    seen = Observation(
        lambda t, x, args: 3 * x, lambda t, args: args[0], lambda args: (0.0, args[1])
    )
    exact = stats.multivariate_normal(cov=9 * (1 + np.minimum.outer(ts, ts)) + np.eye(4) / 4)
    assert log_likelihood(walk, ts, ys, args=(0.5, 1.0), observation=seen) == pytest.approx(
        exact.logpdf(ys)
    )
    with pytest.raises(ValueError, match=r"ys\[2\]`, at time 1, is repeated"):
        log_likelihood(walk, ts, ys, args=(0.0, 1.0), observation=seen)
    with pytest.raises(ValueError, match="positive semidefinite"):
        log_likelihood(walk, ts, ys, args=(0.5, -1.0), observation=seen)


def test_a_precise_nonlinear_measurement_gives_the_changed_density():
    """The noise is small, so linearising the exponential is nearly exact."""
    args, xs = {**ARGS, "sigma": 4e-5}, 1.5 + (YS - 1.5) * 1e-4
    seen = Observation(lambda t, x, args: jnp.exp(x), 0.0, lambda args: (xs[0], 1.0))
    exact = ou_likelihood(TS, xs, args) + stats.norm.logpdf(0) - xs.sum()
    value = log_likelihood(OU, TS, np.exp(xs), args=args, observation=seen)
    assert value == pytest.approx(exact, abs=5e-3)


def test_each_of_several_series_is_smoothed_alone():
    holed = np.where(np.arange(120) % 7 == 3, np.nan, YS)
    first, second = filter_states(OU, [TS[:60], TS[60:]], [holed[:60], holed[60:]], args=ARGS)
    assert first.smoothed.mean[59] == first.filtered.mean[59]
    assert np.isnan(second.residuals[0]) and second.smoothed.std[0] == 0
    assert 0 < first.smoothed.std[3] < first.filtered.std[3]


@pytest.mark.slow
def test_first_and_second_derivatives_through_the_filter():
    seen = Observation(lambda t, x, args: x, 0.1, (1.0, 1.0))
    ts, ys = np.arange(300) / 2, np.resize(YS, 300)

    def ours(kappa):
        return log_likelihood(OU, ts, ys, args={**ARGS, "kappa": kappa}, observation=seen)

    def exact(kappa):
        decay, lags = np.exp(-kappa * ts), np.exp(-kappa * abs(ts[:, None] - ts))
        covariance = 0.08 / kappa * (lags - np.outer(decay, decay)) + np.outer(decay, decay)
        return stats.multivariate_normal(1.5 - decay / 2, covariance + np.eye(300) / 100).logpdf(ys)

    below, centre, above = map(exact, (0.699, 0.7, 0.701))
    slope, bend = jax.jit(lambda kappa: jax.jvp(jax.grad(ours), (kappa,), (1.0,)))(0.7)
    assert slope == pytest.approx((above - below) / 2e-3, rel=1e-5)
    assert bend == pytest.approx((above - 2 * centre + below) / 1e-6, rel=1e-4)
