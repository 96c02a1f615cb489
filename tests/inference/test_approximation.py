"""What is said where a Gaussian law only stands in for the true one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.series import ROOT, ROOT_ARGS, root_series
from scipy import optimize, stats

import jaxll
from jaxll import SDE, Observation
from tests.inference.models import ARGS, OU, TS, YS

MATTERS = "Gaussian approximation.*{}.*`particles`"


def heston_noise(t, x, a):
    rest = jnp.sqrt(1 - a["rho"] ** 2)
    return jnp.sqrt(x[1]) * jnp.array([[1, 0], [a["xi"] * a["rho"], a["xi"] * rest]])


HESTON = SDE(
    lambda t, x, a: jnp.array([-x[1] / 2, 2 * (a["theta"] - x[1])]),
    heston_noise,
    lower=np.array([-np.inf, 0]),
)
HESTON_ARGS, DAYS = {"theta": 0.04, "xi": 0.4, "rho": -0.5}, np.arange(750) / 252
PRICE = Observation(lambda t, x, a: x[0], 0.0, (np.array([0, 0.04]), 1e-4))


def log_prices():
    rng, h, v, steps = np.random.default_rng(0), 1 / 1008, 0.04, []
    for first, second in h**0.5 * rng.normal(size=(4 * 749, 2)):
        steps.append(v**0.5 * first - v * h / 2)
        v = abs(v + 2 * (0.04 - v) * h + 0.4 * v**0.5 * (0.75**0.5 * second - first / 2))
    return np.cumsum([0, *steps])[::4]


@pytest.mark.slow
def test_a_hidden_volatility_is_noted():
    with pytest.warns(RuntimeWarning, match=MATTERS.format("the noise varies")):
        jaxll.log_likelihood(HESTON, DAYS, log_prices(), args=HESTON_ARGS, observation=PRICE)


@pytest.mark.slow
@pytest.mark.exhaustive_for("start0")
@pytest.mark.parametrize("start", [HESTON_ARGS, {"theta": 0.1, "xi": 0.1, "rho": -0.1}])
def test_a_fit_that_runs_to_where_the_volatility_seems_known_is_noted_too(start):
    bounds = {"theta": (0, None), "xi": (0, None), "rho": (-1, 1)}
    with pytest.warns(RuntimeWarning) as caught:
        found = jaxll.fit(HESTON, DAYS, log_prices(), args=start, bounds=bounds, observation=PRICE)
    assert found.args["rho"] < -0.99 and len(caught) == len(found.notes)
    assert any("Gaussian approximation" in each and "`particles`" in each for each in found.notes)


def absorption_study(spread):
    """Twelve subjects, whose log rates of absorption are a constant third component."""
    rng, ts = np.random.default_rng(0), np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    rates = 1.6 * np.exp(spread * rng.normal(size=(12, 1)))
    ys = 10 * rates / (rates - 0.08) * (np.exp(-0.08 * ts) - np.exp(-rates * ts))
    ys = np.pad(ys + 0.7 * rng.normal(size=ys.shape), ((0, 0), (1, 0)), constant_values=np.nan)
    return [np.append(0, ts)] * 12, list(ys)


def absorbing(t, x, a):
    flow = jnp.exp(x[2]) * x[0]
    return jnp.array([-flow, flow - 0.08 * x[1], 0])


def assay_prior(a):
    return jnp.array([10, 0, a["rate"]]), jnp.array([0, 0, a["spread"] ** 2])


DRUG, ASSAY = SDE(absorbing, 0.0), Observation(lambda t, x, a: x[1], 0.7, assay_prior)


@pytest.mark.exhaustive_for("fit")
@pytest.mark.parametrize(
    "call", [jaxll.log_likelihood, pytest.param(jaxll.fit, marks=pytest.mark.slow)]
)
def test_random_effects_as_states_are_noted_only_if_they_are_wide(call):
    def run(spread):
        args = {"rate": 0.47, "spread": spread}
        return call(DRUG, *absorption_study(spread), args=args, observation=ASSAY, substeps=8)

    run(0.2)
    with pytest.warns(RuntimeWarning, match=MATTERS.format("the drift varies")):
        run(0.8)


def filter_on_a_grid(ts, ys, measure, error):
    """The exact likelihood for dx = −x dt + dW, at even times from its stationary law."""
    xs, decay = np.linspace(-5, 5, 1001), np.exp(ts[0] - ts[1])
    kernel = 0.01 * stats.norm(decay * xs, ((1 - decay**2) / 2) ** 0.5).pdf(xs[:, None])
    chances, total = 0.01 * stats.norm(0, 0.5**0.5).pdf(xs), 0
    for y in ys:
        chances = chances * stats.norm(measure(xs), error).pdf(y)
        chances, total = kernel @ chances / chances.sum(), total + np.log(chances.sum())
    return total


@pytest.mark.slow
def test_a_bent_measure_is_noted_where_the_likelihood_is_truly_off():
    rng, ts, xs = np.random.default_rng(0), 0.3 * np.arange(200), [0.0]
    for _ in ts[1:]:
        xs.append(rng.normal(np.exp(-0.3) * xs[-1], (-np.expm1(-0.6) / 2) ** 0.5))
    seen = Observation(lambda t, x, bend: jnp.exp(bend * x) / bend, 0.1, (0.0, 0.5))
    sde, errors = SDE(lambda t, x, bend: -x, 1.0), 0.1 * rng.normal(size=200)

    def loss(bend):
        ys = np.exp(bend * np.array(xs)) / bend + errors
        exact = filter_on_a_grid(ts, ys, lambda x: np.exp(bend * x) / bend, 0.1)
        return exact - jaxll.log_likelihood(sde, ts, ys, args=bend, observation=seen)

    assert abs(loss(0.1)) < 1
    with pytest.warns(RuntimeWarning, match=MATTERS.format("the measure varies")):
        assert loss(1.0) > 10
    assert np.isfinite(jax.jit(lambda: loss(1.0))())


@pytest.mark.slow
def test_a_component_that_the_data_do_not_depend_on_matters_only_to_the_states():
    sde = SDE(lambda t, x, a: jnp.array([-x[0], x[0] ** 2]), np.array([1.0, 0.0]))
    seen = Observation(lambda t, x, a: x[0], 3.0, (np.zeros(2), np.array([0.5, 0])))
    jaxll.log_likelihood(sde, TS, YS - 1.5, observation=seen)
    with pytest.warns(RuntimeWarning, match=MATTERS.format("the drift varies")):
        jaxll.filter_states(sde, TS, YS - 1.5, observation=seen)


def test_a_linear_model_keeps_the_hessian_and_compiles_no_check(compilations):
    seen = Observation(lambda t, x, a: x, 0.1, (0.0, 100.0))
    found = jaxll.fit(OU, TS, YS, args=ARGS, observation=seen)
    assert not found.is_sandwich and "sandwich" not in str(found)
    assert compilations("_with_gradient") and not compilations("_losses")


MONTHS, POSITIVE = np.arange(1000) / 12, dict.fromkeys(ROOT_ARGS, (0, None))


def test_errors_intervals_and_profiles_all_follow_the_sandwich():
    """For dx = σx dW, Euler's quasi-likelihood is that of normal returns with variance σ²."""
    returns = 0.01 * np.random.default_rng(0).standard_t(5, 999)
    sde, ys = SDE(lambda t, x, s: 0 * x, lambda t, x, s: s * x), np.cumprod([1, *(1 + returns)])
    found = jaxll.fit(sde, np.arange(1000), ys, args=0.02, scheme=jaxll.Euler())
    sigma, (name,) = np.mean(returns**2) ** 0.5, found.names
    stderr = np.std(returns**2) / 999**0.5 / (2 * sigma)
    widening = stderr / (sigma / (2 * 999) ** 0.5)
    assert found.is_sandwich and "sandwich errors" in str(found) and widening > 1.3
    assert (found.stderr, found.covariance[0, 0] ** 0.5) == pytest.approx([stderr] * 2, rel=1e-3)
    assert np.diff(found.interval(name)) == pytest.approx(2 * 1.96 * stderr, rel=1e-3)

    def excess(s):
        return 999 * (sigma**2 / s**2 - 1 + 2 * np.log(s / sigma)) - (1.96 * widening) ** 2

    ends = [optimize.brentq(excess, sigma, factor * sigma) for factor in (0.5, 2)]
    assert found.profile(name) == pytest.approx(ends, rel=1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:Far from what")
def test_intervals_cover_on_a_square_root_process():
    datasets = root_series(1000, 400)
    fits = [jaxll.fit(ROOT, MONTHS, ys, args=ROOT_ARGS, bounds=POSITIVE) for ys in datasets]
    for name, truth in ROOT_ARGS.items():
        lows, highs = np.transpose([each.interval(name) for each in fits])
        assert 0.92 <= np.mean((lows < truth) & (truth < highs)) <= 0.98
