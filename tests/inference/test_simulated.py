"""The simulated likelihood, against the Kalman filter, the forward equation and Merton's series."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cases import densities, series
from cases.series import COUNTS, GAP, MERTON, MERTON_ARGS, OSCILLATOR, WELL, WELL_ARGS
from jax.scipy.stats import poisson
from scipy import optimize, stats

import jaxll
from jaxll import simulated_log_likelihood
from jaxll._inference.particles import filter as particles
from tests.inference.models import ARGS, CIR, OU, TS, YS, ou_likelihood

KEY = jax.random.key(0)
TIMES = GAP * np.arange(100)


def over_keys(count, *inputs, **settings):
    run = jax.jit(lambda key: simulated_log_likelihood(*inputs, key=key, **settings))
    found = [run(key) for key in jax.random.split(KEY, count)]
    return np.array([(each.value, each.stderr) for each in found]).T


def assert_covers(values, errors, truth, bias=0.0):
    """At about its stated rate, and not by being far too wide."""
    assert np.mean(abs(values - truth) < 2 * errors + bias) > 0.85
    assert 0.6 < np.sqrt(np.mean(errors**2)) / values.std() < 1.7
    assert (
        abs(values.mean() + values.var() / 2 - truth) < 4 * values.std() / len(values) ** 0.5 + bias
    )


@pytest.fixture(scope="module")
def wells():
    return series.simulated(WELL, 1.0, WELL_ARGS, 100, 1)[0]


@pytest.fixture(scope="module")
def counts(wells):
    ys = np.random.default_rng(0).poisson(5 * np.exp(wells))
    grid = series.well_grid(**WELL_ARGS)
    emissions = stats.poisson.pmf(ys[:, None], 5 * np.exp(grid.x))
    return ys, grid, *grid.filter(stats.norm(0, 0.5**0.5), emissions)


@pytest.mark.portable
def test_bridges_are_exact_for_a_linear_model():
    found = simulated_log_likelihood(OU, TS, YS, args=ARGS, key=KEY, particles=30)
    assert abs(found.value - ou_likelihood(TS, YS)) < found.stderr < 1e-7
    assert "32 particles" in str(pickle.loads(pickle.dumps(found)))


@pytest.mark.slow
@pytest.mark.exhaustive_for("0.2")
@pytest.mark.parametrize("error", [0.2, 0.0])
def test_the_filter_covers_the_kalman_value_with_noise_on_one_component(error):
    args = {**series.OSCILLATOR_ARGS, "error": error}
    ys = series.simulated(OSCILLATOR, np.zeros(2), args, 40, 1)[0, :, 0]
    ys = ys + error * np.random.default_rng(0).normal(size=40)
    ys[[0, 7, 8, 20]] = np.nan
    inputs, settings = (OSCILLATOR, TIMES[:40], ys), {"args": args, "observation": series.POSITION}
    truth = jaxll.log_likelihood(*inputs, **settings)
    assert_covers(*over_keys(100, *inputs, **settings, particles=512, substeps=2), truth)


@pytest.mark.slow
@pytest.mark.portable
def test_subjects_inputs_and_missing_components():
    push = jaxll.Input([0, 0.7, 1.1, 3.3], [0.0, 9.0, -2.0, 1.0], hold="step")
    sde = jaxll.SDE(
        lambda t, x, a: {"u": a["push"](t) - a["rate"] * x["u"], "v": x["u"] - x["v"]}, 0.5
    )
    table = pd.DataFrame(
        {"v": [0, 0.4, np.nan, 0.2, 1, 1.2, 0.6], "u": [0, 2.0, -0.3, -0.9, 1, 2.1, np.nan]}
    )
    inputs = sde, [0, 1, 2, 3, 0, 1.2, 2.5], table
    settings = {"args": {"push": push}, "series": list("aaaabbb")}
    settings["covariates"] = [{"rate": 1.0}, {"rate": 0.6}]
    found = simulated_log_likelihood(*inputs, **settings, key=KEY, particles=4096)
    assert abs(found.value - jaxll.log_likelihood(*inputs, **settings)) < 3 * found.stderr < 0.2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_sparse_double_well_agrees_with_the_forward_equation():
    args, ts = {**WELL_ARGS, "sigma": 0.7}, 1.5 * np.arange(100)
    ys = series.simulated(WELL, 1.0, args, 100, 1, gap=1.5)[0]
    truth = series.well_grid(**args, gap=1.5).log_likelihood(ys)
    assert abs(jaxll.log_likelihood(WELL, ts, ys, args=args, substeps=16) - truth) > 3
    assert_covers(*over_keys(60, WELL, ts, ys, args=args, substeps=16), truth, bias=0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_bridges_are_smooth_and_their_gradient_is_that_of_their_value(wells):
    def value(beta):
        args = {**WELL_ARGS, "beta": beta}
        return simulated_log_likelihood(WELL, TIMES, wells, args=args, key=KEY, particles=64).value

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(1 + np.array([-1e-5, 0, 1e-5]))
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-5, rel=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_lamperti_model_has_the_exact_density():
    kappa, mu, sigma = ARGS.values()
    ts, ys = 2.0 * np.arange(30), np.random.default_rng(0).gamma(13, 1.5 / 13, 30)
    unit = 4 * kappa / sigma**2 / -np.expm1(-2 * kappa)
    law = stats.ncx2(4 * kappa * mu / sigma**2, unit * ys[:-1] * np.exp(-2 * kappa), scale=1 / unit)
    found = simulated_log_likelihood(CIR, ts, ys, args=ARGS, key=KEY, particles=8192, substeps=8)
    assert abs(found.value - law.logpdf(ys[1:]).sum()) < 3 * found.stderr + 0.02 < 0.1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_poisson_counts_agree_with_the_forward_equation(counts):
    settings = {"args": WELL_ARGS, "observation": COUNTS, "particles": 512}
    assert_covers(*over_keys(60, WELL, TIMES, counts[0], **settings), counts[2], bias=0.03)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_filter_s_gradient_sees_through_resampling(counts):
    def exact(sigma):
        grid = series.well_grid(1, 1, sigma)
        emissions = stats.poisson.pmf(counts[0][:, None], 5 * np.exp(grid.x))
        return grid.filter(stats.norm(0, 0.5**0.5), emissions)[0]

    def value(sigma, key):
        settings = {"args": {**WELL_ARGS, "sigma": sigma}, "observation": COUNTS, "key": key}
        return simulated_log_likelihood(WELL, TIMES, counts[0], substeps=12, **settings).value

    slope = jax.jit(jax.grad(value))
    slopes = np.array([slope(0.8, key) for key in jax.random.split(KEY, 20)])
    assert abs(slopes.mean() - (exact(0.801) - exact(0.799)) / 0.002) < 4 * stats.sem(slopes) < 3


@pytest.mark.slow
@pytest.mark.exhaustive
def test_filtered_states_and_forecasts_of_counts(counts):
    ys, grid, _, shares = counts
    settings = {"args": WELL_ARGS, "observation": COUNTS, "particles": 8192, "key": KEY}
    states = jaxll.filter_states(WELL, TIMES, ys, forecast_at=[TIMES[-1] + GAP], **settings)
    np.testing.assert_allclose(states.filtered.mean, shares @ grid.x, atol=0.04)
    upper = [np.interp(0.9, row.cumsum() - row / 2, grid.x) for row in shares]
    assert np.mean(abs(states.filtered.quantile(0.9) - np.array(upper))) < 0.01
    ahead = shares[-1] @ grid.density @ grid.x * grid.dx
    assert states.forecast.state.mean[0] == pytest.approx(ahead, abs=0.02)
    assert states.forecast.measurement is None and len(jaxll.plot.fit(states).collections) == 2


@pytest.mark.slow
def test_merton_s_model_agrees_with_its_series_and_so_does_its_gradient():
    ys = series.merton_series(100)

    def exact(values):
        return densities.merton(np.diff(ys), GAP, dict(zip(MERTON_ARGS, values, strict=True)))

    def value(args):
        return simulated_log_likelihood(
            MERTON, TIMES, ys, args=args, key=KEY, particles=8192, substeps=2
        ).value

    values = list(MERTON_ARGS.values())
    assert_covers(*over_keys(60, MERTON, TIMES, ys, args=MERTON_ARGS, substeps=2), exact(values))
    slopes = list(jax.jit(jax.grad(value))(MERTON_ARGS).values())
    np.testing.assert_allclose(slopes, optimize.approx_fprime(values, exact), rtol=0.03, atol=0.3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_jumps_in_a_nonlinear_drift_with_noisy_data_and_a_forecast():
    jump = jaxll.Jump(0.5, lambda t, x, mark, a: mark, lambda key, a: 0.4 * jax.random.normal(key))
    sde, grid = jaxll.SDE(WELL.drift, 0.5, jump), series.well_grid(1, 1, 0.5, jump=(0.5, 0.4))
    ys = series.simulated(sde, 1.0, WELL_ARGS, 30, 1)[0]
    truth, shares = grid.filter(stats.norm(1, 0.3), stats.norm.pdf(ys[:, None], grid.x, 0.15))
    seen = jaxll.Observation(lambda t, x, a: x, 0.15, (1.0, 0.09))
    settings = {
        "args": WELL_ARGS,
        "observation": seen,
        "key": KEY,
        "particles": 8192,
        "substeps": 8,
    }
    states = jaxll.filter_states(sde, TIMES[:30], ys, forecast_at=TIMES[30:31], **settings)
    assert states.log_likelihood == pytest.approx(truth, abs=0.15)
    ahead = shares[-1] @ grid.density * grid.dx
    spread = np.sqrt(ahead @ grid.x**2 - (ahead @ grid.x) ** 2)
    assert states.forecast.state.std[0] == pytest.approx(spread, rel=0.03)


@pytest.mark.slow
def test_jumps_that_depend_on_the_state_and_a_rate_that_moves():
    """With no drift, only one halving can explain the datum. Its time is integrated out."""
    halving = jaxll.Jump(lambda t, a: 0.02 * t, lambda t, x, mark, a: -x / 2)
    sde, when = jaxll.SDE(lambda t, x, a: 0 * x, 0.3, halving), (np.arange(200) + 0.5) / 200
    once = stats.norm.pdf(4.1, 4, 0.3 * np.sqrt(when / 4 + 1 - when)) @ (0.02 * when) / 200
    found = simulated_log_likelihood(sde, [0, 1], [8.0, 4.1], key=KEY, particles=2**15, substeps=16)
    assert abs(found.value - (np.log(once) - 0.01)) < 3 * found.stderr + 0.003 < 0.06


def merton_fit(ys, particles):
    """The fit, the exact maximum, and the standard errors there."""
    start = {"drift": 0.0, "mean": 0.0, "rate": 1.0, "scale": 0.5, "sigma": 0.5}
    positive = dict.fromkeys(("rate", "scale", "sigma"), (0, None))
    settings = {"bounds": positive, "particles": particles, "key": KEY, "substeps": 2}
    found = jaxll.fit(MERTON, GAP * np.arange(len(ys)), ys, args=start, **settings)

    def loss(values):
        return -densities.merton(np.diff(ys), GAP, dict(zip(start, values, strict=True)))

    exact = optimize.minimize(loss, list(MERTON_ARGS.values())).x
    curvature = optimize.approx_fprime(exact, lambda v: optimize.approx_fprime(v, loss, 1e-5), 1e-5)
    return found, exact, np.sqrt(np.diag(np.linalg.inv(curvature)))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_fit_recovers_the_maximum_of_a_jump_diffusion():
    # Monte Carlo error is 0.25 standard errors with 1,024 particles, so here it is under 0.1.
    found, exact, exact_errors = merton_fit(series.merton_series(128, seed=1), 8192)
    assert found.converged and not found.notes and "±" in str(found)
    errors = np.array(list(found.stderr.values()))
    assert (abs(np.array(list(found.args.values())) - exact) < 0.3 * errors).all()
    np.testing.assert_allclose(errors, exact_errors, rtol=0.2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_fit_admits_that_few_particles_reach_an_extreme_jump():
    ys = series.merton_series(300)
    assert np.diff(ys).min() < MERTON_ARGS["mean"] - 3.9 * MERTON_ARGS["scale"]
    with pytest.warns(RuntimeWarning, match=r"Monte Carlo error is not small.*scale \(") as caught:
        found, exact, errors = merton_fit(ys, 1024)
    admitted = float(re.search(r"scale \(([\d.]+)\)", str(caught[0].message))[1])
    assert 0.3 < abs(found.args["scale"] - exact[3]) / errors[3] < 2 * admitted


@pytest.mark.slow
@pytest.mark.exhaustive
def test_fit_by_the_filter_finds_the_kalman_maximum_and_admits_too_few_particles():
    ys = YS + 0.2 * np.random.default_rng(2).normal(size=len(YS))
    seen = jaxll.Observation(lambda t, x, a: x, 0.2, (1.0, 0.1))
    emitted = jaxll.Emission(lambda y, t, x, a: jax.scipy.stats.norm.logpdf(y, x, 0.2), (1.0, 0.1))
    settings = {
        "bounds": {"kappa": (0, None), "sigma": (0, None)},
        "args": dict.fromkeys(ARGS, 1.0),
    }
    exact = jaxll.fit(OU, TS, ys, observation=seen, **settings)
    settings |= {"observation": emitted, "key": KEY, "substeps": 1}
    found = jaxll.fit(OU, TS, ys, particles=2048, **settings)
    for name, error in exact.stderr.items():
        assert abs(found.args[name] - exact.args[name]) < 0.4 * error
        assert found.stderr[name] == pytest.approx(error, rel=0.2)
    with pytest.warns(RuntimeWarning) as caught:
        jaxll.fit(OU, TS, ys, particles=8, **settings)
    assert any("Monte Carlo error is not small" in str(each.message) for each in caught)


@pytest.mark.usefixtures("quick_compile")
class TestTrouble:
    @pytest.mark.slow
    def test_a_collapse_names_its_observation(self):
        ys = np.array([0.0, 0.1, 9.0, 0.2])
        narrow = jaxll.Emission(lambda y, t, x, a: -1e3 * abs(y - x), (0.0, 1e-8))
        with pytest.warns(RuntimeWarning, match=r"collapsed at `ys\[2\]`.*Raise `particles`"):
            found = simulated_log_likelihood(
                OU, TIMES[:4], ys, args=ARGS, observation=narrow, key=KEY
            )
        assert found.stderr >= 1 and "COLLAPSED" in str(found)

    @pytest.mark.slow
    def test_a_density_that_is_not_defined_everywhere(self):
        direct = jaxll.Emission(lambda y, t, x, a: poisson.logpmf(y, x), (0.5, 1.0))
        with pytest.warns(RuntimeWarning, match=r"`ys\[0\]`.*defined for every state"):
            found = simulated_log_likelihood(
                OU, [0, 1], [1, 2], args=ARGS, observation=direct, key=KEY
            )
        assert np.isnan(found.value)

    @pytest.mark.slow
    def test_refusals_name_their_remedy(self):
        with pytest.raises(ValueError, match="Use fewer particles"):
            simulated_log_likelihood(OU, TS, YS, args=ARGS, key=KEY, particles=1e12)
        with pytest.raises(ValueError, match="Emission.*simulated_log_likelihood"):
            jaxll.log_likelihood(OU, TS, YS, args=ARGS, observation=COUNTS)
        with pytest.raises(TypeError, match="both `particles` and `key`"):
            jaxll.fit(OU, TS, YS, args=ARGS, particles=100)
        still = jaxll.SDE(lambda t, x, a: -x, [0.0, 1.0])
        with pytest.raises(ValueError, match="Let noise reach every observed component"):
            simulated_log_likelihood(still, [0, 1], [[1.0, 1.0], [0.4, 0.3]], key=KEY)

    @pytest.mark.slow
    def test_counts_by_name_with_one_missing_and_float64_off(self):
        def log_density(y, t, x, args):
            rate = jnp.exp(x)
            return {"a": poisson.logpmf(y["a"], rate), "b": poisson.logpmf(y["b"], 2 * rate)}

        table, seen = (
            pd.DataFrame({"b": [np.nan], "a": [3]}),
            jaxll.Emission(log_density, (0.0, 1.0)),
        )
        x = np.linspace(-8, 8, 801)
        truth = np.log(stats.norm.pdf(x) @ stats.poisson.pmf(3, np.exp(x)) * 0.02)
        with jax.enable_x64(False):
            found = simulated_log_likelihood(
                MERTON, [0], table, args=MERTON_ARGS, observation=seen, key=KEY
            )
        assert abs(float(found.value) - truth) < 3 * float(found.stderr) < 0.05


def test_spare_rows_do_not_change_the_error_of_a_filter():
    replicas = np.random.default_rng(0).normal(size=(30, particles.REPLICAS)).cumsum(axis=0)
    found = [
        particles._variance_of_sum(np.pad(replicas, ((0, spare), (0, 0))), jnp.int32(30))
        for spare in (0, 9, 25)
    ]
    deviations = replicas - replicas.mean(axis=1, keepdims=True)
    weights = np.maximum(1 - abs(np.subtract.outer(np.arange(30), np.arange(30))) / 8, 0)
    np.testing.assert_allclose(found, np.trace(deviations.T @ weights @ deviations) / 7)
