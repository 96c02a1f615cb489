"""Measured inputs, subjects' covariates and proportional error, against filters in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxll
from jaxll import SDE, Input, Observation, filter_states, log_likelihood

A, B, G = np.array([[-0.5, 1.0], [-1.0, -0.2]]), np.array([0.0, 2.0]), np.array([0.1, 0.3])
DRIVEN = SDE(lambda t, x, args: A @ x + B * args["u"](t), G)
SEEN = Observation(lambda t, x, args: x[0], 0.2, (np.zeros(2), 1.0))
GRID = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.3, 100))
U, Y = np.random.default_rng(1).normal(size=(2, 100))
KEPT = np.arange(100) % 11 == 0
KEY = jax.random.key(0)


def kalman(u, hold, kept=KEPT):
    """On the input's own grid. Return the log-likelihood and the last mean."""
    mean, P, total = np.zeros(2), np.eye(2), 0.0
    steady = linalg.solve_continuous_lyapunov(A, -np.diag(G**2))
    joint = np.zeros((4, 4))
    joint[:2, :2], joint[:2, 2], joint[2, 3] = A, B, 1
    for k in range(100):
        if k:
            h = GRID[k] - GRID[k - 1]
            E, slope = linalg.expm(h * joint), (u[k] - u[k - 1]) / h * (hold == "linear")
            mean = E[:2] @ [*mean, u[k - 1], slope]
            P = E[:2, :2] @ (P - steady) @ E[:2, :2].T + steady
        if kept[k]:
            variance = P[0, 0] + 0.04
            total += stats.norm(mean[0], variance**0.5).logpdf(Y[k])
            mean, P = mean + P[0] * (Y[k] - mean[0]) / variance, P - np.outer(P[0], P[0]) / variance
    return total, mean


@pytest.mark.slow_for("linear")
@pytest.mark.parametrize("hold", ["step", "linear"])
def test_a_linear_model_with_an_input_is_exact_at_any_spacing(hold):
    def ours(args):
        return log_likelihood(DRIVEN, GRID[KEPT], Y[KEPT], args=args, observation=SEEN)

    args = {"u": Input(GRID, U, hold)}
    np.testing.assert_allclose([ours(args), jax.jit(ours)(args)], kalman(U, hold)[0], rtol=1e-10)


@pytest.mark.slow
def test_each_subject_has_its_own_input_and_forecast():
    early = KEPT & (np.arange(100) < 60)
    own = [{"u": Input(GRID, u, "step")} for u in (U, -2 * U)]
    found = filter_states(
        DRIVEN,
        [GRID[early]] * 2,
        [Y[early]] * 2,
        covariates=own,
        observation=SEEN,
        forecast_at=GRID[-1],
    )
    for states, u in zip(found, (U, -2 * U), strict=True):
        total, mean = kalman(u, "step", early)
        assert states.ts.shape == (6,) and states.log_likelihood == pytest.approx(total, rel=1e-10)
        np.testing.assert_allclose(states.forecast.state.mean[0], mean, atol=1e-10)


def test_a_column_that_varies_is_a_held_input_on_the_datas_dates():
    dates = np.datetime64("2024-01-01") + (GRID * 86400e6).astype("timedelta64[us]")
    ys, settings = np.where(KEPT, Y, np.nan), {"observation": SEEN, "time_unit": "day"}
    by_column = log_likelihood(DRIVEN, dates, ys, covariates={"u": U}, **settings)
    by_args = log_likelihood(
        DRIVEN, dates[KEPT], Y[KEPT], args={"u": Input(dates, U, "step")}, **settings
    )
    np.testing.assert_allclose([by_column, by_args], kalman(U, "step")[0], rtol=1e-8)


DOSE = {"u": Input([0, 2, 2.5], [0, 200, 0], "step")}
INFUSED = SDE(lambda t, x, args: args["u"](t) - 0.1 * x, 1.0)
AT_FOUR = 2000 * (np.exp(-0.15) - np.exp(-0.2))


@pytest.mark.slow
def test_a_dose_between_observations_counts_or_warns():
    ts, ys = [0, 1, 4, 8], [0, 0, 80, 55]
    assert filter_states(INFUSED, ts, ys, args=DOSE).predicted.mean[2] == pytest.approx(AT_FOUR)
    by_hand = SDE(lambda t, x, args: 200.0 * ((t >= 2) & (t < 2.5)) - 0.1 * x, 1.0)
    with pytest.warns(RuntimeWarning, match="between the observations.*`Input`"):
        log_likelihood(by_hand, ts, ys)
    with pytest.warns(RuntimeWarning, match="times from 2 to 2.5, and is needed from 0 to 8"):
        log_likelihood(INFUSED, ts, ys, args={"u": Input([2, 2.5], [200, 0], "step")})


@pytest.mark.slow_for("scheme1")
@pytest.mark.parametrize("scheme", [None, jaxll.LL()])
def test_simulated_steps_land_on_an_input(scheme):
    def means(args):
        settings = {"t1": 4.0, "steps": 2, "paths": 2, "noise": jaxll.Antithetic(), "key": KEY}
        return jaxll.simulate(INFUSED, 0.0, args=args, scheme=scheme, **settings).xs.mean(axis=0)

    for found in (means(DOSE), jax.jit(means)(DOSE)):
        np.testing.assert_allclose(found, [0, 0, AT_FOUR], atol=1e-4)


@pytest.mark.slow
def test_estimate_lands_on_an_input_in_a_nonlinear_model():
    """Benes' drift with a change of clock, under which only the area beneath the signal matters."""
    clock = Input([0, 0.3, 0.31, 0.77], [0.2, 50.0, 0.5, 0.91304348], "step")
    sde = SDE(lambda t, x, u: u(t) * jnp.tanh(x), lambda t, u: u(t) ** 0.5)
    result = jaxll.estimate(lambda x, u: x**2, sde, 0.5, t1=1.0, tol=5e-3, key=KEY, args=clock)
    assert result.converged and abs(result.value - jaxll.problems.benes().truth) < 5e-3


def test_covariates_reach_every_part_and_the_error_may_depend_on_the_state():
    sde = SDE(lambda t, x, a: -a["rate"] * x, lambda t, a: a["scale"])
    seen = Observation(
        lambda t, x, a: a["gain"] * x, lambda t, x, a: a["cv"] * x, lambda a: (a["dose"], 0.01)
    )
    own = [
        {"rate": 0.3, "scale": 0.1, "gain": 2, "dose": 5},
        {"rate": 0.6, "scale": 0.2, "gain": 1, "dose": 9},
    ]
    ts, ys, exact = np.arange(3.0), np.array([9.5, 6.1, 4.0]), 0.0
    for rate, scale, gain, mean in (each.values() for each in own):
        P, decay = 0.01, np.exp(-rate)
        for y in ys:
            variance = gain**2 * P + (0.3 * mean) ** 2
            exact += stats.norm(gain * mean, variance**0.5).logpdf(y)
            mean, P = mean + gain * P * (y - gain * mean) / variance, P - (gain * P) ** 2 / variance
            mean, P = decay * mean, decay**2 * P + scale**2 * (1 - decay**2) / (2 * rate)
    value = log_likelihood(
        sde, [ts, ts], [ys, ys], args={"cv": 0.3}, covariates=own, observation=seen
    )
    assert value == pytest.approx(exact, rel=1e-10)


def test_an_input_is_no_parameter():
    sde = SDE(lambda t, x, a: a["gain"] * a["u"](t) + 0 * x, 1.0)
    u, areas = Input(GRID, U, "step"), np.append(0, np.cumsum(U[:-1] * np.diff(GRID)))[KEPT]
    result = jaxll.fit(sde, GRID[KEPT], Y[KEPT], args={"gain": 1.0, "u": u})
    weights = np.diff(areas) / np.diff(GRID[KEPT])
    assert result.names == ("gain",) and result.args["u"] is u
    assert result.args["gain"] == pytest.approx(
        weights @ np.diff(Y[KEPT]) / (weights @ np.diff(areas))
    )


@pytest.mark.slow
def test_the_time_of_a_switch_has_a_derivative():
    def mean(stop):
        args, settings = (
            {"u": Input([0, stop], [1, 0], "step")},
            {"t1": 4.0, "steps": 1, "key": KEY},
        )
        return jaxll.expectation(
            lambda x, a: x, SDE(INFUSED.drift, 0.0), 0.0, paths=2, args=args, **settings
        ).value

    assert jax.grad(mean)(1.0) == pytest.approx(np.exp(-0.3), rel=1e-5)
