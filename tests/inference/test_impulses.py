"""Impulses in the fitting calls, against the closed form of a drug's two compartments."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxll
from jaxll._data.signals import doses

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(0)
ARGS = {"ka": 1.5, "k": 0.3, "F": 0.8}
SIGMA, ERROR = 0.2, 0.1


def drift(t, x, args):
    absorbed = args["ka"] * x[0]
    return jnp.array([args["F"] * args["dose"](t) - absorbed, absorbed - args["k"] * x[1]])


ORAL = jaxll.SDE(drift, np.array([0.0, SIGMA]))
BLOOD = jaxll.Observation(lambda t, x, args: x[1], ERROR, (np.zeros(2), np.zeros(2)))
# For each series: its times, and then the times, amounts and rates of its doses.
DESIGN = [
    (np.arange(8) * 0.1 * 3, [0, 0.9, 0.9, 1.55], [1, 2, 3, 4.0], [0, 0, 1.0, 0]),
    (np.array([0, 1, 1, 2, 5.0]), [1, 5.0], [2, 7.0], [0, 0.0]),
    (np.array([0, 1, 3.0]), [], [], []),
]
TS = [each[0] for each in DESIGN]
COVARIATES = [
    {"dose": doses(*DESIGN[0][1:])},
    *({"dose": jaxll.Input(*each[1:3], "impulse")} for each in DESIGN[1:]),
]


def law(ts, times, amounts, rates, ka=1.5, k=0.3, F=0.8):
    """The blood's mean and covariance at these times."""
    A, means = np.array([[-ka, 0], [ka, -k]]), np.zeros(len(ts))
    for time, amount, rise in zip(times, amounts, np.diff(rates, prepend=0), strict=True):
        for i in np.flatnonzero(ts > time + 1e-9):
            E = linalg.expm(A * (ts[i] - time))
            means[i] += F * (amount * E + rise * np.linalg.solve(A, E - np.eye(2)))[1, 0]
    gaps, sums = abs(ts[:, None] - ts[None]), ts[:, None] + ts[None]
    return means, SIGMA**2 / (2 * k) * (np.exp(-k * gaps) - np.exp(-k * sums))


def measured(design, **args):
    mean, covariance = law(*design, **args)
    return stats.multivariate_normal(mean, covariance + ERROR**2 * np.eye(len(mean)))


YS = [measured(each).rvs(random_state=i) for i, each in enumerate(DESIGN)]
STUDY = {"observation": BLOOD, "covariates": COVARIATES}


def exact(**args):
    return sum(measured(each, **args).logpdf(ys) for each, ys in zip(DESIGN, YS, strict=True))


def test_each_series_has_its_own_doses_and_infusions():
    found = jaxll.log_likelihood(ORAL, TS, YS, args=ARGS, **STUDY)
    np.testing.assert_allclose(found, exact(), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_gradient_reaches_what_multiplies_a_dose():
    slopes = jax.grad(lambda args: jaxll.log_likelihood(ORAL, TS, YS, args=args, **STUDY))(ARGS)
    for name, value in ARGS.items():
        above, below = (exact(**{name: value + shift}) for shift in (1e-6, -1e-6))
        np.testing.assert_allclose(slopes[name], (above - below) / 2e-6, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive_for("substeps", "traced", "dates", "float32")
@pytest.mark.parametrize("way", ["substeps", "closed over", "traced", "dates", "float32"])
def test_every_way_to_give_them(way):
    (ts, *given), sde, settings = DESIGN[0], ORAL, {"observation": BLOOD}
    dose = doses(*given)

    def call(ts, dose):
        return jaxll.log_likelihood(sde, ts, YS[0], args={**ARGS, "dose": dose}, **settings)

    if way == "substeps":
        settings["substeps"] = 3
    elif way == "closed over":
        sde = jaxll.SDE(
            jax.jit(lambda t, x, a: drift(t, x, {**a, **COVARIATES[0]})), ORAL.diffusion
        )
        dose = None
    elif way == "dates":
        ts, times = (
            np.datetime64("2024-02-28") + np.round(1440 * np.array(each)).astype("timedelta64[m]")
            for each in (ts, given[0])
        )
        dose, settings["time_unit"] = doses(times, *given[1:]), "day"
    with jax.enable_x64(way != "float32"):
        found = (jax.jit(call) if way in ("traced", "float32") else call)(ts, dose)
    expected = measured(DESIGN[0]).logpdf(YS[0])
    np.testing.assert_allclose(found, expected, atol=1e-3 if way == "float32" else 1e-9)


BOLUS = jaxll.SDE(lambda t, x, args: args["dose"](t) - 0.3 * x, SIGMA)


def of_exact_data(ts, starts, ends):
    decay = np.exp(-0.3 * np.diff(ts))
    return stats.norm.logpdf(ends, decay * starts, SIGMA * np.sqrt((1 - decay**2) / 0.6)).sum()


@pytest.mark.slow_for("float32")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_reading_comes_before_an_impulse_whose_time_differs_by_rounding(dtype):
    """The gaps are all alike, so that one law would serve them if there were no doses."""
    ts, times = (0.1 * np.arange(301)).astype(dtype), np.arange(0, 301, 3) / 10
    assert (ts[::3] > times).any()
    ys, amounts = np.cos(np.arange(301)), np.where(np.arange(300) % 3 == 0, 2.0, 0)
    dose = jaxll.Input(times, np.full(len(times), 2.0), "impulse")
    found = jaxll.log_likelihood(BOLUS, ts, ys, args={"dose": dose})
    expected = of_exact_data(0.1 * np.arange(301), ys[:-1] + amounts, ys[1:])
    np.testing.assert_allclose(found, expected, rtol=1e-10 if dtype == "float64" else 1e-5)


@pytest.mark.slow
def test_the_gradient_reaches_the_amounts_even_of_nothing():
    ts, ys, amounts = np.array([0, 1, 3.0]), np.array([1, 2, 1.5]), np.array([0, 1, 2.0])

    def total(amounts):
        dose = jaxll.Input([0, 1.0, 1.0], amounts, "impulse")
        return jaxll.log_likelihood(BOLUS, ts, ys, args={"dose": dose})

    def expected(amounts):
        return of_exact_data(ts, ys[:-1] + np.array([amounts[0], amounts[1:].sum()]), ys[1:])

    slopes = [(expected(amounts + each) - expected(amounts - each)) / 2 for each in np.eye(3)]
    np.testing.assert_allclose(jax.grad(total)(amounts), slopes, rtol=1e-9)


@pytest.mark.slow
def test_the_smoother_and_the_forecast_condition_the_same_gaussian():
    (ts, *_), ys, future = DESIGN[1], YS[1], np.array([5, 5.5, 6.1, 61 * 0.1, 9])
    given = [1, 5, 6.1], [2, 7, 3.0], [0, 0, 0.0]
    args = {**ARGS, "dose": jaxll.Input(*given[:2], "impulse")}
    found = jaxll.filter_states(ORAL, ts, ys, args=args, observation=BLOOD, forecast_at=future)
    mean, covariance = law(np.append(ts, future), *given)
    gain = covariance[:, :5] @ np.linalg.inv(covariance[:5, :5] + ERROR**2 * np.eye(5))
    means = np.vstack([found.smoothed.mean, found.forecast.state.mean])
    stds = np.vstack([found.smoothed.std, found.forecast.state.std])
    np.testing.assert_allclose(means[:, 1], mean + gain @ (ys - mean[:5]), atol=1e-9)
    variances = np.diag(covariance - gain @ covariance[:5])
    np.testing.assert_allclose(stds[:, 1] ** 2, variances, atol=1e-9)
    lags = np.append(ts, future)[:, None] - np.array(given[0])[None]
    gut = 0.8 * (np.exp(-1.5 * lags) * (lags > 1e-9)) @ given[1]
    np.testing.assert_allclose(means[:, 0], gut, atol=1e-9)


@pytest.mark.slow
def test_an_impulse_that_scales_the_state_scales_its_uncertainty():
    cull = jaxll.Input([0.5], [np.log(4)], "impulse")
    sde = jaxll.SDE(lambda t, x, args: -x * cull(t), 1.0)
    seen = jaxll.Observation(lambda t, x, args: x, ERROR, (8.0, 2.0))
    found = jaxll.log_likelihood(sde, [0, 1.0], [np.nan, 2.3], observation=seen)
    expected = stats.norm.logpdf(2.3, 2, np.sqrt(2.5 / 16 + 0.5 + ERROR**2))
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_dose_is_added_in_the_users_coordinates():
    sde = jaxll.lamperti(
        lambda t, x, args: args(t) - 0.3 * x,
        lambda t, x, args: SIGMA * x,
        lambda x, args: jnp.log(x),
        lambda y, args: jnp.exp(y),
    )
    ts, ys, amounts = np.array([0, 1, 3.0]), np.array([1, 2.4, 3.1]), np.array([2, 3.0])
    found = jaxll.log_likelihood(sde, ts, ys, args=jaxll.Input(ts[:2], amounts, "impulse"))
    medians = (ys[:-1] + amounts) * np.exp(-(0.3 + SIGMA**2 / 2) * np.diff(ts))
    expected = stats.lognorm.logpdf(ys[1:], SIGMA * np.sqrt(np.diff(ts)), scale=medians).sum()
    np.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.exhaustive_for("jumps")
@pytest.mark.parametrize(
    "jumps", [(), jaxll.Jump(1.0, lambda t, x, mark, args: 0 * x)], ids=["plain", "jumps"]
)
def test_particles_take_each_dose_once(jumps):
    sde = jaxll.SDE(drift, ORAL.diffusion, jumps)
    found = jaxll.simulated_log_likelihood(sde, TS, YS, args=ARGS, key=KEY, particles=8192, **STUDY)
    assert abs(found.value - exact()) < 4 * found.stderr < 1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_simulated_forecast_takes_each_dose_once():
    dose = jaxll.Input([0, 1, 1.7], [2, 7, 3.0], "impulse")
    run = {"args": {"dose": dose}, "forecast_at": [1, 1.7, 3], "particles": 256, "key": KEY}
    found = jaxll.filter_states(BOLUS, [0, 1.0], [0, 1.5], **run).forecast
    expected = 1.5, 8.5 * np.exp(-0.21), 8.5 * np.exp(-0.6) + 3 * np.exp(-0.39)
    assert (abs(found.state.mean - np.array(expected)) <= 4 * found.state.std / 128 + 1e-9).all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_fit_ends_where_the_closed_form_is_level():
    found = pickle.loads(pickle.dumps(jaxll.fit(ORAL, TS, YS, args=ARGS, **STUDY)))
    best = {name: float(value) for name, value in found.args.items()}
    np.testing.assert_allclose(found.log_likelihood, exact(**best), rtol=1e-9)
    for name, value in best.items():
        assert all(exact(**{**best, name: value * each}) < exact(**best) for each in (0.999, 1.001))


def test_a_dose_before_the_first_row_is_not_dropped_in_silence():
    with pytest.warns(RuntimeWarning, match="impulse at time 0 comes before the start, at 0.25"):
        jaxll.log_likelihood(ORAL, [TS[0] + 0.25, *TS[1:]], YS, args=ARGS, **STUDY)


@pytest.mark.parametrize("part", ["measure", "noise"])
def test_an_observation_cannot_read_an_impulse(part):
    parts = {"measure": lambda t, x, a: x, "noise": 1.0, part: lambda t, x, a: x + a["dose"](t)}
    seen = jaxll.Observation(**parts, prior=(0.0, 1.0))
    with pytest.raises(ValueError, match="has no value to read"):
        jaxll.log_likelihood(BOLUS, TS[1], YS[1], args=COVARIATES[1], observation=seen)
