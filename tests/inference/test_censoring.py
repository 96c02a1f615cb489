"""Censored data, against Tobit's formula, truncated normal laws and a filter on a grid."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxll
from jaxll._data.limit_keys import LOWER_LIMIT, NO_LIMIT, UPPER_LIMIT
from jaxll._inference.gaussian.truncation import tail_beyond
from tests.inference.models import ARGS, OU, ou_law, ou_series

pytestmark = pytest.mark.usefixtures("quick_compile")

DECAY, TIMES = jaxll.SDE(lambda t, x, a: -a["k"] * x, 0.0), np.arange(12.0)
READINGS = 5 * np.exp(-0.4 * TIMES) + 0.3 * np.random.default_rng(0).standard_normal(12)
RATES = {"k": 0.3, "error": 0.4}


def assay(limits=None, noise=lambda t, a: a["error"]):
    return jaxll.Observation(lambda t, x, a: x, noise, (5.0, 0.0), limits=limits)


def of_decay(observation, ys=READINGS, args=RATES, **more):
    return jaxll.log_likelihood(DECAY, TIMES, ys, args=args, observation=observation, **more)


def tobit(k, error, low, high, ys=READINGS):
    law = stats.norm(5 * np.exp(-k * TIMES), error)
    inside = np.where(ys >= high, law.logsf(high), law.logpdf(ys))
    return np.nansum(np.where(ys <= low, law.logcdf(low), inside))


@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-9), (np.float32, 1e-4)])
def test_the_tail_has_its_moments_and_slopes_however_far_out(dtype, rtol):
    def all_of(a):
        slope = jax.grad(lambda a: tail_beyond(a).log_probability)
        return *tail_beyond(a), slope(a), jax.grad(slope)(a)

    limits = np.array([-1e30, -3, 0, 1.9, 2.1, 7.9, 8.1, 40, 1e5])
    chance, mean, variance, slope, bend = jax.jit(jax.vmap(all_of))(limits.astype(dtype))
    np.testing.assert_allclose(chance, stats.norm.logsf(limits), rtol, 1e-7)
    # Quadrature of the distance past the limit, in which nothing cancels.
    nodes, weights = np.polynomial.legendre.leggauss(200)
    a = limits[1:, None]
    past = (nodes + 1)[None] * 20 / np.maximum(a, 3)
    shares = weights[None] * np.exp(-a * past - past**2 / 2)
    first, second = ((shares * past**n).sum(axis=1) / shares.sum(axis=1) for n in (1, 2))
    np.testing.assert_allclose(mean, [0, *(a[:, 0] + first)], rtol)
    np.testing.assert_allclose(variance, [1, *(second - first**2)], rtol)
    np.testing.assert_allclose([-slope, 1 + bend], [mean, variance], rtol, rtol / 10)


def test_with_no_noise_in_the_state_it_is_tobits_likelihood():
    seen, ys = assay((0.5, 4.0)), np.where(TIMES == 3, np.nan, READINGS)
    for error in (0.4, 1e-3):
        found = of_decay(seen, ys, {"k": 0.05, "error": error})
        assert found == pytest.approx(tobit(0.05, error, 0.5, 4.0, ys), rel=1e-10)
    assert of_decay(seen, np.clip(ys, 0.5, 4.0)) == of_decay(seen, ys)


def test_a_datum_that_float32_rounded_off_its_limit_is_censored():
    ys = np.maximum(READINGS, 0.6).astype(np.float32).astype(float)
    assert ys.min() > 0.6
    assert of_decay(assay((0.6, 9.0)), ys) == pytest.approx(tobit(0.3, 0.4, 0.6, 9.0), rel=1e-6)


@pytest.mark.slow
def test_limits_may_vary_and_the_datas_own_apply_too():
    recorded = np.where(TIMES < 8, -NO_LIMIT, 0.6)
    covariates = {LOWER_LIMIT: recorded, UPPER_LIMIT: 3.0}
    found = of_decay(assay(lambda t, a: (0.1 * t - 0.3, None)), covariates=covariates)
    assert found == pytest.approx(tobit(0.3, 0.4, np.maximum(0.1 * TIMES - 0.3, recorded), 3.0))
    with pytest.raises(ValueError, match="only an `Observation`"):
        of_decay(None, covariates=covariates)


@pytest.mark.slow
def test_an_ordinary_covariate_censors_nothing():
    found = of_decay(assay(), covariates={"lower_limit": 1.0})
    assert found == pytest.approx(tobit(0.3, 0.4, -np.inf, np.inf))


def test_bad_limits_are_refused():
    for limits in (0.5, (0.5,), ("a", None), np.zeros(2)):
        with pytest.raises(TypeError, match="must be a pair"):
            assay(limits)
    with pytest.raises(ValueError, match="holds NaN"):
        assay((np.nan, 1))
    with pytest.raises(ValueError, match="`limits` gave shape"):
        of_decay(assay(([0.0, 0.0], None)))
    with pytest.raises(ValueError, match="lower is not below the upper"):
        of_decay(assay((4.0, 0.5)))
    assert assay((None, None)).limits is None


@pytest.mark.slow
def test_a_fit_is_tobits_with_its_errors_and_no_note():
    result = jaxll.fit(
        DECAY, TIMES, READINGS, args=RATES, observation=assay((0.5, 4)), bounds={"error": (0, None)}
    )

    def loss(v):
        return -tobit(v[1], v[0], 0.5, 4.0)

    best = optimize.minimize(loss, [0.3, 0.4], method="Nelder-Mead", tol=1e-10)
    steps = 1e-4 * np.eye(2)
    hessian = [
        [sum(u * v * loss(best.x + u * a + v * b) for u in (1, -1) for v in (1, -1)) for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose([result.args["error"], result.args["k"]], best.x, rtol=1e-4)
    np.testing.assert_allclose(result.covariance, np.linalg.inv(np.divide(hessian, 4e-8)), 1e-2)
    assert not result.notes and not result.is_sandwich


@pytest.mark.slow
@pytest.mark.exhaustive_for("float64")
@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_derivatives_hold_where_a_proportional_error_dies_away(dtype, rtol):
    ys = np.where(TIMES < 1, 5.2, 0.0)

    def exact(k):
        mean = 5 * np.exp(-k * TIMES)
        return stats.norm.logpdf(5.2, 5, 1) + stats.norm.logcdf(0.5, mean, 0.2 * mean)[1:].sum()

    seen = assay((0.5, None), lambda t, x, a: 0.2 * x)

    def both(k):
        value = jax.value_and_grad(lambda k: of_decay(seen, ys, {"k": k}))
        return jax.jvp(value, (k,), (jnp.ones_like(k),))

    ks, h = np.array([0.02, 2.2, 3.6, 30.0]), 1e-4
    with jax.enable_x64(dtype is np.float64):
        (values, slopes), (_, bends) = jax.jit(jax.vmap(both))(ks.astype(dtype))
    below, here, above = (np.array([exact(k + step) for k in ks]) for step in (-h, 0, h))
    np.testing.assert_allclose(values, here, rtol)
    np.testing.assert_allclose(slopes, (above - below) / (2 * h), rtol, 1e-6)
    np.testing.assert_allclose(bends, (above - 2 * here + below) / h**2, 1e-3, 1e-5)


@pytest.mark.slow
def test_a_row_with_correlated_errors_a_hole_and_one_censored_value_is_exact():
    L = np.array([[0.5, 0, 0], [0.3, 0.4, 0], [-0.2, 0.1, 0.3]])
    seen = jaxll.Observation(
        lambda t, x, a: {"a": x, "b": 2 * x, "c": -x},
        dict(zip("abc", L, strict=True)),
        (1.0, 0.7),
        limits=({"a": 0.2, "b": None, "c": None}, None),
    )
    ys = {"a": [-3.0], "b": [np.nan], "c": [-0.9]}
    states = jaxll.filter_states(OU, [0.0], ys, args=ARGS, observation=seen)

    # Of x, a and c.
    loads, errors = np.array([1, 1, -1]), np.vstack([np.zeros(3), L[0], L[2]])
    joint = 0.7 * np.outer(loads, loads) + errors @ errors.T
    mean = loads + joint[2] / joint[2, 2] * (-0.9 + 1)
    given = joint - np.outer(joint[2], joint[2]) / joint[2, 2]
    a = stats.norm(mean[1], given[1, 1] ** 0.5)
    cut = stats.truncnorm(-np.inf, (0.2 - a.mean()) / a.std(), a.mean(), a.std())
    gain = given[0, 1] / given[1, 1]
    expected = (
        stats.norm.logpdf(-0.9, -1, joint[2, 2] ** 0.5) + a.logcdf(0.2),
        mean[0] + gain * (cut.mean() - a.mean()),
        given[0, 0] + gain**2 * (cut.var() - a.var()),
    )
    found = states.log_likelihood, states.filtered.mean[0], states.filtered.covariance[0]
    np.testing.assert_allclose(found, expected, 1e-9)
    assert np.isnan(states.residuals["a"][0]) and np.isfinite(states.residuals["c"][0])


def on_a_grid(ts, ys, error, low, args=ARGS):
    """The log-likelihood, and the filtered and smoothed means, from a prior of N(1, 0.1)."""
    x = np.linspace(-1.5, 4.5, 601)
    moves = [ou_law(x[:, None], gap, **args).pdf(x[None]) * 0.01 for gap in np.diff(ts)]
    law = stats.norm(x, error)
    chances = [law.cdf(low) if y <= low else law.pdf(y) for y in ys]
    filtered, total = [], 0.0
    for k, chance in enumerate(chances):
        joint = chance * (
            filtered[-1] @ moves[k - 1] if k else stats.norm.pdf(x, 1, 0.1**0.5) / 100
        )
        total += np.log(joint.sum())
        filtered.append(joint / joint.sum())
    smoothed = [filtered[-1]]
    for here, move in zip(filtered[-2::-1], moves[::-1], strict=True):
        smoothed.insert(0, here * (move @ (smoothed[0] / np.maximum(here @ move, 1e-300))))
    return total, np.array(filtered) @ x, np.array(smoothed) @ x


TS = np.arange(40) / 2
YS = ou_series(TS) + 0.2 * np.random.default_rng(1).standard_normal(40)
LOW = np.median(YS)


def gauge(error=0.2, low=LOW):
    return jaxll.Observation(lambda t, x, a: x, error, (1.0, 0.1), limits=(low, None))


def test_with_half_the_rows_censored_the_filter_is_close_to_one_on_a_grid():
    states = jaxll.filter_states(OU, TS, YS, args=ARGS, observation=gauge())
    total, filtered, smoothed = on_a_grid(TS, YS, 0.2, LOW)
    assert states.log_likelihood == pytest.approx(total, abs=0.03)
    np.testing.assert_allclose(states.filtered.mean, filtered, atol=0.01)
    np.testing.assert_allclose(states.smoothed.mean, smoothed, atol=0.01)
    assert (np.isnan(states.residuals) == (YS <= LOW)).all()


def test_with_no_error_a_last_censored_value_is_exact():
    ys = np.append(np.maximum(YS[:-1], 0.6), 0.0)
    states = jaxll.filter_states(OU, TS, ys, args=ARGS, observation=gauge(0.0, 0.5))
    laws, last = ou_law(ys[:-2], 0.5, **ARGS), ou_law(ys[-2], 0.5, **ARGS)
    total = stats.norm.logpdf(ys[0], 1, 0.1**0.5) + laws.logpdf(ys[1:-1]).sum() + last.logcdf(0.5)
    cut = stats.truncnorm(-np.inf, (0.5 - last.mean()) / last.std(), last.mean(), last.std())
    found = states.log_likelihood, states.filtered.mean[-1], states.filtered.std[-1]
    np.testing.assert_allclose(found, (total, cut.mean(), cut.std()), 1e-8)


def test_an_observation_that_was_pickled_without_limits_has_none():
    old = jaxll.Observation(OU.drift, 0.1, (0.0, 1.0))
    del vars(old)["limits"]
    assert vars(pickle.loads(pickle.dumps(old)))["limits"] is None


SLOW = {"kappa": 0.02, "mu": 1.5, "sigma": 0.1}


@pytest.mark.slow
def test_a_note_gives_the_error_after_long_runs_of_censored_rows():
    ys = np.where(TS % 5 < 4.5, 1.0, 1.2)
    with pytest.warns(RuntimeWarning, match="skewed") as caught:
        found = jaxll.log_likelihood(OU, TS, ys, args=SLOW, observation=gauge(0.02, 1.0))
    error = abs(float(found) - on_a_grid(TS, ys, 0.02, 1.0, SLOW)[0])
    said = float(re.search(r"about (\d+\.\d)", str(caught[0].message))[1])
    assert error > 1 and said == pytest.approx(error, rel=0.1)


@pytest.mark.slow
def test_a_code_for_a_missing_value_that_is_censored_is_an_outlier():
    ys = np.where(TIMES == 1, 0.0, 5 * np.exp(-0.4 * TIMES) + 0.02 * np.cos(5 * TIMES))
    with pytest.warns(RuntimeWarning, match=r"Far from what the model predicts: `ys\[1\]`"):
        jaxll.fit(
            DECAY,
            TIMES,
            ys,
            args={**RATES, "error": 0.2},
            fixed=["error"],
            observation=assay((0.5, 4)),
        )


@pytest.mark.slow
def test_replicates_that_are_censored_alike_are_no_duplicates():
    ts = np.repeat([0.0, 1, 6, 8, 9, 11], 2)
    ys = np.array([3.9, 3.7, 3.2, 3.5, *[0.5] * 8])
    settings = dict(args=RATES, observation=assay((0.5, 4)), bounds={"error": (0, None)})
    assert not jaxll.fit(DECAY, ts, ys, **settings).notes
    with pytest.warns(RuntimeWarning, match="is a duplicate"):
        jaxll.fit(DECAY, ts, np.repeat(ys[::2], 2), **settings)


def simulated(observation, ys, ts=TS, args=SLOW, **more):
    settings = dict(args=args, observation=observation, key=jax.random.key(0), particles=4096)
    return jaxll.simulated_log_likelihood(OU, ts, ys, **{**settings, **more})


@pytest.mark.slow
@pytest.mark.exhaustive_for("weighted")
@pytest.mark.parametrize("error", [0.03, np.array([0.03])], ids=["drawn", "weighted"])
def test_particles_are_exact_where_the_gaussian_filter_is_not(error):
    ys = np.where(TS % 5 < 4.5, 1.0, 1.2)
    # Rows with no value lie between the others.
    ts, spaced = np.arange(79) / 4, np.insert(ys, range(1, 40), np.nan)
    found = simulated(gauge(error, 1.0), spaced, ts, substeps=2)
    assert found.stderr < 0.5
    assert abs(found.value - on_a_grid(TS, ys, 0.03, 1.0, SLOW)[0]) < 4 * found.stderr


@pytest.mark.slow
@pytest.mark.exhaustive
def test_particles_have_the_slope_of_a_normal_probability_with_no_error():
    ts = np.arange(4) / 2

    def exact(mu):
        decay, spread = np.exp(-0.7 * ts), 0.4**2 / 1.4
        covariance = spread * np.exp(-0.7 * abs(ts[:, None] - ts[None]))
        covariance += (0.1 - spread) * np.outer(decay, decay)
        law = stats.multivariate_normal(mu + (1 - mu) * decay, covariance, seed=0)
        law.abseps = law.releps = 1e-7
        return law.logcdf(np.ones(4))

    def value(mu, key):
        return simulated(gauge(0.0, 1.0), 0 * ts, ts, {**ARGS, "mu": mu}, key=key, substeps=1).value

    keys = jax.random.split(jax.random.key(0), 16)
    found = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(1.5, keys)
    for each, true in zip(found, (exact(1.5), (exact(1.55) - exact(1.45)) / 0.1), strict=True):
        assert abs(each.mean() - true) < each.std() < 0.05


def test_particles_refuse_what_they_cannot_find():
    L = np.array([[0.3, 0], [0.2, 0.2]])
    twice = jaxll.Observation(lambda t, x, a: jnp.stack([x, x]), L, (1.0, 0.1), limits=(1, None))
    with pytest.raises(ValueError, match=r"`ys\[1\]`, at time 0.5, has several censored"):
        simulated(twice, [[2.0, 0.0], [0.0, 0.0]], TS[:2])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_fit_by_particles_notes_or_refuses_limits_that_they_hardly_feel():
    def fit(error):
        settings = dict(args=ARGS, fixed=["kappa", "sigma"], key=jax.random.key(0), particles=256)
        return jaxll.fit(OU, TS, YS, observation=gauge(error), substeps=1, **settings)

    with pytest.raises(ValueError, match="no gradient to fit by"):
        fit(np.zeros(1))
    with pytest.warns(RuntimeWarning) as caught:
        fit(np.full(1, 0.003))
    assert any("standard errors of mu change much" in str(each.message) for each in caught)
