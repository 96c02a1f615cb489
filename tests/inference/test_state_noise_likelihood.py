"""Fitting where the noise depends on the state, against exact moments and densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import state_noise
from scipy import stats

import jaxll

pytestmark = pytest.mark.usefixtures("quick_compile")
KEY, GAP = jax.random.key(0), 0.5
STOCK = jaxll.SDE(lambda t, s, a: 0.1 * s, lambda t, s, a: 0.5 * s)
ROOT = state_noise.root_process(1.0, 0.5, 0.6)


def stock_law(s):
    return stats.lognorm(0.5 * GAP**0.5, scale=s * np.exp((0.1 - 0.125) * GAP))


def root_law(r):
    unit = 0.6**2 * -np.expm1(-GAP) / 4
    return stats.ncx2(4 * 0.5 / 0.6**2, r * np.exp(-GAP) / unit, scale=unit)


def series(law, count=21):
    rng, ys = np.random.default_rng(1), [0.6]
    for _ in range(count - 1):
        ys.append(law(ys[-1]).rvs(random_state=rng))
    return GAP * np.arange(count), np.array(ys)


MODELS = pytest.mark.parametrize(
    ("sde", "law"), [(STOCK, stock_law), (ROOT, root_law)], ids=["stock", "root"]
)


@MODELS
def test_the_gaussian_likelihood_reaches_the_exact_moments_at_order_2(sde, law):
    ts, ys = series(law)
    truth = stats.norm.logpdf(ys[1:], law(ys[:-1]).mean(), law(ys[:-1]).std()).sum()
    errors = [jaxll.log_likelihood(sde, ts, ys, substeps=k) - truth for k in (4, 8)]
    assert abs(errors[1]) < 0.01 and 3.5 < errors[0] / errors[1] < 4.5


@pytest.mark.exhaustive_for("root")
@MODELS
@pytest.mark.slow
def test_particles_reach_the_exact_density(sde, law):
    ts, ys = series(law)
    truth = law(ys[:-1]).logpdf(ys[1:]).sum()
    found = jaxll.simulated_log_likelihood(sde, ts, ys, key=KEY, particles=4096, substeps=64)
    gaussian = stats.norm.logpdf(ys[1:], law(ys[:-1]).mean(), law(ys[:-1]).std()).sum()
    assert abs(found.value - truth) < 4 * found.stderr < abs(gaussian - truth)


@pytest.mark.slow
def test_the_filter_averages_the_noise_over_what_it_does_not_know():
    ts, ys = series(stock_law)
    seen = jaxll.Observation(lambda t, s, a: s, 0.4, (0.6, 0.2))
    states = jaxll.filter_states(STOCK, ts, ys, observation=seen, substeps=8, forecast_at=[11.0])
    mean, variance, total = 0.6, 0.2, 0.0
    for i, y in enumerate(ys):
        if i:
            second = (variance + mean**2) * np.exp((0.2 + 0.25) * GAP)
            mean *= np.exp(0.1 * GAP)
            variance = second - mean**2
        total += stats.norm.logpdf(y, mean, (variance + 0.16) ** 0.5)
        gain = variance / (variance + 0.16)
        mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    assert abs(states.log_likelihood - total) < 2e-3
    ahead = states.forecast
    assert abs(ahead.state.mean - mean * np.exp(0.1)) < 4 * ahead.state.std / ahead.paths**0.5


@pytest.mark.slow
def test_a_fit_finds_the_exponent_of_the_noise():
    sde = jaxll.SDE(
        lambda t, r, a: a["kappa"] * (0.5 - r),
        lambda t, r, a: a["sigma"] * r ** a["power"],
        lower=0,
    )
    truth, ts = {"kappa": 1.0, "sigma": 0.4, "power": 0.8}, np.arange(2000) / 50
    ys = jaxll.simulate(sde, 0.5, ts=ts, paths=1, key=KEY, args=truth, scheme=jaxll.Heun()).xs[0]
    found = jaxll.fit(sde, ts, ys, args={"kappa": 0.5, "sigma": 1.0, "power": 0.5})
    assert all(abs(found.args[name] - truth[name]) < 4 * found.stderr[name] for name in truth)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_particle_filter_of_counts_agrees_with_plain_sampling_where_the_bound_absorbs():
    """Feller's diffusion is a Poisson sum of exponentials, so it can be sampled exactly."""
    sde, ts, ys = state_noise.root_process(0.0, 0.0, 1.0), np.arange(4.0), np.array([1, 2, 0, 0])
    rng, x, chances = np.random.default_rng(0), np.ones(10**6), 1
    for i, y in enumerate(ys):
        x = rng.gamma(rng.poisson(2 * x), 0.5) if i else x
        chances = chances * stats.poisson.pmf(y, 2 * x + 0.1)
    counts = jaxll.Emission(
        lambda y, t, x, a: jax.scipy.stats.poisson.logpmf(y, 2 * x + 0.1), (1.0, 0.0)
    )
    run = dict(observation=counts, particles=8192, substeps=16, key=KEY)
    found = jaxll.simulated_log_likelihood(sde, ts, ys, **run)
    assert abs(found.value - np.log(chances.mean())) < 4 * found.stderr < 0.2


def test_data_outside_the_bounds_are_refused():
    with pytest.raises(ValueError, match=r"ys\[2\].*outside `lower`"):
        jaxll.log_likelihood(ROOT, [0.0, 1.0, 2.0], jnp.array([0.3, 0.2, -0.1]))


def growth(t, s, a):
    return 0.1 * s


def lognormal_steps(ys):
    return stock_law(ys[:-1]).logpdf(ys[1:]).sum()


BOUNDED = jaxll.SDE(growth, STOCK.diffusion, lower=0)
LOGGED = jaxll.lamperti(growth, STOCK.diffusion, lambda s, a: jnp.log(s), lambda y, a: jnp.exp(y))
SLOW = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.exhaustive_for("log", "bounded")
@pytest.mark.parametrize(
    ("sde", "measure", "noise"),
    [
        pytest.param(BOUNDED, lambda s: s, 0.0, id="bounded"),
        pytest.param(LOGGED, lambda s: s, lambda t, a: 0.0, id="lamperti", marks=SLOW),
        pytest.param(BOUNDED, jnp.log, 0.0, id="log", marks=SLOW),
    ],
)
def test_particles_reach_the_exact_density_of_values_with_no_error(sde, measure, noise):
    ts, ys = series(stock_law, 9)
    seen = jaxll.Observation(lambda t, s, a: measure(s), noise, (0.6, 0.0))
    values = np.append(np.nan, measure(ys[1:]))
    run = dict(observation=seen, key=KEY, particles=1024, substeps=32)
    found = jaxll.simulated_log_likelihood(sde, ts, values, **run)
    truth = lognormal_steps(ys) - np.log(jax.vmap(jax.grad(measure))(ys[1:])).sum()
    assert abs(found.value - truth) < 4 * found.stderr < 0.3


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_exact_value_may_mix_components_and_stand_beside_a_noisy_one():
    """exp(x₀ + x₁) is exact, so the linear filter of its logarithm gives the truth."""
    sde, rng = jaxll.SDE(lambda t, x, a: -a * x, np.array([0.5, 0.3])), np.random.default_rng(0)
    ts, ys = GAP * np.arange(12), 0.3 * rng.normal(size=(12, 2))
    ys[3, 0] = ys[5, 1] = np.nan

    def seen(fn):
        noise, prior = np.array([0.0, 0.3]), (np.zeros(2), 0.1)
        return jaxll.Observation(lambda t, x, a: jnp.array([fn(x.sum()), x[1]]), noise, prior)

    def simulated(rate):
        run = dict(args=rate, observation=seen(jnp.exp), key=KEY, particles=4096, substeps=2)
        found = jaxll.simulated_log_likelihood(sde, ts, np.c_[np.exp(ys[:, 0]), ys[:, 1]], **run)
        return found.value, found.stderr

    def exact(rate):
        linear = jaxll.log_likelihood(sde, ts, ys, args=rate, observation=seen(lambda s: s))
        return linear - np.nansum(ys[:, 0])

    (value, stderr), (slope, _) = jax.jvp(simulated, (1.0,), (1.0,))
    assert abs(value - exact(1.0)) < 4 * stderr < 0.3
    assert abs(slope - (exact(1.001) - exact(0.999)) / 0.002) < 4 * stderr


@pytest.mark.slow
def test_an_exact_value_that_two_states_give_has_no_silent_likelihood():
    seen = jaxll.Observation(lambda t, x, a: x**2, 0.0, (0.3, 0.1))
    run = dict(observation=seen, key=KEY, particles=256)
    with pytest.warns(RuntimeWarning, match="likelihood is NaN.*`measure`"):
        found = jaxll.simulated_log_likelihood(jaxll.SDE(growth, 0.5), [0, 1], [0.1, 0.2], **run)
    assert np.isnan(found.value)
