"""Random effects, against closed forms and quadrature on dense grids."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import linalg, optimize, special, stats

import jaxll
from jaxll._inference.fitting.effects import read_effects
from jaxll._inference.population import batch, quadrature
from jaxll._inference.population.rules import CROSS, FINEST, rule_for

pytestmark = pytest.mark.filterwarnings("error")

POSITIVE = (0, None)
DAYS = np.arange(6.0)
LINES = dict(
    sde=jaxll.SDE(lambda t, x, a: a["b"] + 0 * x, 0.0),
    ts=[DAYS] * 15,
    observation=jaxll.Observation(lambda t, x, a: x, lambda t, a: a["s"], lambda a: (a["a"], 0.0)),
    args={"a": 0.0, "b": 0.0, "s": 1.0},
    bounds={"s": POSITIVE},
)
DESIGN = np.stack([np.ones(6), DAYS], 1)


def lines(seed):
    rng = np.random.default_rng(seed)
    own = rng.multivariate_normal([250, 10], [[600, 70], [70, 36]], 15)
    return own @ DESIGN.T + 12 * rng.standard_normal((15, 6))


def between(sd_a, sd_b, correlation=0.0):
    return np.outer([sd_a, sd_b], [sd_a, sd_b]) * [[1, correlation], [correlation, 1]]


def of_lines(ys, a, b, s, *spreads):
    covariance = DESIGN @ between(*spreads) @ DESIGN.T + s**2 * np.eye(6)
    return stats.multivariate_normal(DESIGN @ [a, b], covariance).logpdf(ys).sum()


def estimates(result):
    return np.array([row.estimate for row in result._rows if row.name in result.names])


def newton(log_likelihood, result):
    """By differences: the move to the maximum in standard errors, and those errors."""
    centre, steps = estimates(result), np.diag(0.02 * np.sqrt(np.diag(result.covariance)))

    def slopes(at):
        return np.array([log_likelihood(*at + h) - log_likelihood(*at - h) for h in steps]) / 2

    covariance = np.linalg.inv([(slopes(centre - h) - slopes(centre + h)) / 2 for h in steps])
    errors = np.sqrt(np.diag(covariance))
    return covariance @ slopes(centre) / errors, errors * np.diag(steps)


def assert_is_the_maximum(log_likelihood, result, error, share):
    assert result.converged
    assert result.log_likelihood == pytest.approx(log_likelihood(*estimates(result)), abs=error)
    moves, errors = newton(log_likelihood, result)
    assert abs(moves).max() < share
    np.testing.assert_allclose(np.sqrt(np.diag(result.covariance)), errors, rtol=share)


@pytest.mark.portable
def test_a_linear_mixed_model_is_exact_from_a_poor_start():
    ys = lines(0)
    result = jaxll.fit(**LINES, ys=list(ys), random=[("a", "b")])
    assert result.names == ("a", "b", "s", "sd(a)", "sd(b)", "corr(a,b)")
    assert_is_the_maximum(lambda *values: of_lines(ys, *values), result, 1e-8, 0.01)
    assert result.aic == pytest.approx(12 - 2 * result.log_likelihood)

    a, b, s, *spreads = estimates(result)
    covariance, found = between(*spreads), pickle.loads(pickle.dumps(result)).random
    gain = covariance @ DESIGN.T @ np.linalg.inv(DESIGN @ covariance @ DESIGN.T + s**2 * np.eye(6))
    effects = (ys - DESIGN @ [a, b]) @ gain.T
    np.testing.assert_allclose(np.c_[found.values["a"] - a, found.values["b"] - b], effects, 1e-6)
    assert found.shrinkage["b"] == pytest.approx(
        1 - np.mean(effects[:, 1] ** 2) ** 0.5 / spreads[1]
    )
    assert found.correlation[0, 1] == pytest.approx(spreads[2]) and found.sd["a"] == spreads[0]
    assert "15 series" in str(result) and found.series == tuple(range(15))

    def profile(sd_b):
        def loss(v):
            return -of_lines(ys, *v[:4], sd_b, np.tanh(v[4]))

        return -optimize.minimize(loss, [a, b, s, spreads[0], 0.0]).fun

    for end in result.profile("sd(b)"):
        assert 2 * (result.log_likelihood - profile(end)) == pytest.approx(3.8415, abs=0.01)


def test_a_spread_of_zero_is_said_to_be_so_and_a_fixed_one_is_kept():
    ys = lines(1)
    slopes = np.polyfit(DAYS, ys.T, 1)[0]
    ys -= np.outer(slopes - 10, DAYS - DAYS.mean())
    with pytest.warns(RuntimeWarning, match=r"Estimated as 0: sd\(b\)"):
        result = jaxll.fit(**LINES, ys=list(ys), random=["a", "b"])
    without = jaxll.fit(**LINES, ys=list(ys), random={"a": 1.0, "b": 0.0}, fixed="sd(b)")
    assert result.converged and "is 0" in str(result) and result.random.sd["b"] < 1e-2
    assert result.log_likelihood == pytest.approx(without.log_likelihood, abs=1e-5)
    assert_is_the_maximum(lambda *values: of_lines(ys, *values, 0.0), without, 1e-8, 0.01)


def test_subjects_in_groups_and_in_turn_give_the_same_fit(monkeypatch):
    settings = {**LINES, "ys": list(lines(2)), "random": [("a", "b")]}
    usual = jaxll.fit(**settings)
    monkeypatch.setattr(quadrature, "_NUMBERS_AT_ONCE", 100)
    monkeypatch.setattr("jaxll._compiler.cache.programs.is_on", lambda name: name != "threads")
    np.testing.assert_allclose(estimates(jaxll.fit(**settings)), estimates(usual), rtol=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"random": ["c"]}, "'c', which is not in `args`"),
        ({"random": ["a", ("a", "b")]}, "'a' twice"),
        ({"random": [["a", "b"]]}, "correlated in a tuple"),
        ({"random": {"a": "wide"}}, "a standard deviation to start from"),
        ({"random": {"a": -1.0}}, "outside its bounds"),
        ({"random": "a", "fixed": "sd(a)"}, "which has no value"),
        ({"random": "a", "bounds": {"a": POSITIVE}}, "on a bound"),
        ({"random": "c", "args": {**LINES["args"], "c": np.ones(11)}}, "more than 10"),
        ({"random": "a", "ts": DAYS, "ys": DAYS}, "the data are one series"),
        ({"random": "a", "optimizer": optax.adam(0.1)}, "Leave out `optimizer`"),
        ({"random": "a", "particles": 10, "key": jax.random.key(0)}, "needs a smooth likelihood"),
    ],
)
def test_bad_effects_are_refused(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxll.fit(**{**LINES, "ys": list(lines(0)), **settings})


def test_partial_correlations_make_the_matrix_that_has_them():
    effects, _ = read_effects(["u", ("x", "y", "z")], list("uxyz"))
    assert effects.spread_names("uxyz")[4:] == ["corr(x,y)", "corr(x,z)", "corr(y,z|x)"]
    factor = effects.factor(np.array([1, 2, 3, 4, 0.5, -0.3, 0.8]), np)
    covariance = factor @ factor.T
    np.testing.assert_allclose(np.diag(covariance), [1, 4, 9, 16])
    np.testing.assert_allclose(covariance[:2], [[1, 0, 0, 0], [0, 4, 3, -2.4]])
    precision = np.linalg.inv(covariance)
    assert -precision[2, 3] / np.sqrt(precision[2, 2] * precision[3, 3]) == pytest.approx(0.8)


@pytest.mark.parametrize("dimension", [1, 3, 5, 10])
def test_every_rule_is_exact_for_cubics(dimension):
    for level in range(CROSS, FINEST + 1):
        nodes, weights = rule_for(dimension, level)
        np.testing.assert_allclose(nodes.T * weights @ nodes, np.eye(dimension), atol=1e-12)
        assert weights.sum() == pytest.approx(1) and abs(weights @ nodes.sum(1) ** 3) < 1e-10


def test_only_much_shorter_subjects_get_a_program_of_their_own():
    assert set(batch._padded_lengths(np.arange(5, 40))) == {39}
    assert set(batch._padded_lengths(np.array([3, 4, 5] * 20 + [500]))) == {5, 500}


def normal_grid(points, dimension):
    """The trapezoidal rule, which shares nothing with the fit's."""
    axis = np.linspace(-6, 6, points)
    nodes = np.stack(np.meshgrid(*[axis] * dimension)).reshape(dimension, -1)
    return nodes, stats.norm.logpdf(nodes).sum(0) + dimension * np.log(axis[1] - axis[0])


@pytest.mark.slow
def test_records_with_noise_in_the_state_a_covariate_and_uneven_subjects():
    rng, subjects, rows = np.random.default_rng(0), [], []
    for i in range(24):
        ts, weight = np.sort(rng.uniform(0.2, 9, [1, 2, 4, 9][i % 4])), rng.normal(0, 0.3)
        k, V = 0.3 * np.exp(0.4 * rng.normal()), 5 * np.exp(weight + 0.25 * rng.normal())
        t, x, ys = 0.0, 100.0, []
        for h in np.diff(ts, prepend=t):
            x = x * np.exp(-k * h) + 6 * rng.normal() * np.sqrt(-np.expm1(-2 * k * h) / (2 * k))
            ys.append(x / V + 0.6 * rng.normal())
        subjects.append((ts, ys, weight))
        rows += [(i, 0, np.nan, 100, weight), *((i, *each, 0, weight) for each in zip(ts, ys))]  # noqa: B905
    records = jaxll.dose_records(dict(zip(["ID", "TIME", "DV", "AMT", "W"], np.array(rows).T)))  # noqa: B905
    nodes, log_weights = normal_grid(81, 2)

    def log_likelihood(V, k, power, s, sigma, sd_k, sd_V):
        total, k, V = 0.0, k * np.exp(sd_k * nodes[0]), V * np.exp(sd_V * nodes[1])
        for ts, ys, weight in subjects:
            mean, variance, logs, H = 100.0, 0.0, log_weights.copy(), np.exp(-power * weight) / V
            for h, y in zip(np.diff(ts, prepend=0), ys, strict=True):
                decay = np.exp(-k * h)
                mean, variance = (
                    decay * mean,
                    decay**2 * variance + sigma**2 * (1 - decay**2) / (2 * k),
                )
                spread, miss = H**2 * variance + s**2, y - H * mean
                logs -= (miss**2 / spread + np.log(2 * np.pi * spread)) / 2
                mean, variance = mean + variance * H * miss / spread, variance * s**2 / spread
            total += special.logsumexp(logs)
        return total

    def measure(t, x, a):
        return x / (a["V"] * jnp.exp(a["power"] * a["W"]))

    # A fit computes in float64 whatever the setting.
    with jax.enable_x64(False):
        result = jaxll.fit(
            jaxll.SDE(lambda t, x, a: a["dose"](t) - a["k"] * x, lambda t, a: a["sigma"]),
            **records,
            observation=jaxll.Observation(measure, lambda t, a: a["s"], (0.0, 0.0)),
            args={"V": 1.0, "k": 1.0, "power": 0.0, "s": 3.0, "sigma": 1.0},
            bounds=dict.fromkeys(["V", "k", "s", "sigma"], POSITIVE),
            random=["k", "V"],
        )
    assert result.monte_carlo_error < 0.02
    assert_is_the_maximum(log_likelihood, result, 0.005, 0.03)


def curves(measure, ys, **settings):
    """Readings of a function of the parameters, with no state to speak of."""
    seen = jaxll.Observation(lambda t, x, a: measure(t, a) + x, lambda t, a: a["s"], (0.0, 0.0))
    ts = [np.arange(float(len(each))) for each in ys]
    return jaxll.fit(
        jaxll.SDE(lambda t, x, a: 0 * x, 0.0), ts, list(ys), observation=seen, **settings
    )


@pytest.mark.slow
def test_sobol_points_give_a_product_of_scalar_integrals_within_their_error():
    rng, (nodes, log_weights) = np.random.default_rng(3), normal_grid(601, 1)
    ys = np.exp(0.4 * rng.normal(size=(10, 5, 1))) + 0.3 * rng.normal(size=(10, 5, 2))

    def log_likelihood(*values):
        own = np.array(values[:5])[:, None] * np.exp(np.outer(values[6:], nodes))
        logs = stats.norm.logpdf(ys[..., None], own[:, None], values[5]).sum(2)
        return special.logsumexp(logs + log_weights, axis=-1).sum()

    result = curves(
        lambda t, a: a["p"][(t // 2).astype(int)],
        ys.reshape(10, 10),
        args={"p": np.full(5, 3.0), "s": 1.0},
        bounds=dict.fromkeys("ps", POSITIVE),
        random="p",
    )
    assert result.monte_carlo_error < 0.1
    assert_is_the_maximum(log_likelihood, result, result.monte_carlo_error, 0.1)


@pytest.mark.slow
def test_a_second_mode_and_an_undefined_model_are_noted():
    rng, (nodes, log_weights) = np.random.default_rng(0), normal_grid(4001, 1)
    settings = dict(args={"p": 1.0, "s": 1.0}, bounds={"s": POSITIVE}, random="p")
    ys = rng.normal(1, 2, (20, 1)) ** 2 + 0.2 * rng.normal(size=(20, 6))
    with pytest.warns(RuntimeWarning, match="several modes"):
        result = curves(lambda t, a: a["p"] ** 2, ys, **settings)
    p, s, sd = estimates(result)
    logs = stats.norm.logpdf(ys[..., None], (p + sd * nodes[0]) ** 2, s).sum(1) + log_weights
    lacking = special.logsumexp(logs, axis=1).sum() - result.log_likelihood
    assert 1 < lacking < result.monte_carlo_error < 5

    ys = np.sqrt(abs(rng.normal(1, 1, (20, 1)))) + 0.5 * rng.normal(size=(20, 6))
    with pytest.warns(RuntimeWarning) as caught:
        curves(lambda t, a: jnp.sqrt(a["p"]), ys, **settings)
    assert any("count as impossible" in str(each.message) for each in caught)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_large_state_that_is_measured_exactly():
    """Beyond four components the subjects are taken in turn."""
    rng, A = np.random.default_rng(0), -np.eye(5) + 0.5 * np.roll(np.eye(5), 1, 0)
    E, spread = linalg.expm(A), linalg.solve_continuous_lyapunov(A, -np.eye(5))
    added, (nodes, log_weights) = spread - E @ spread @ E.T, normal_grid(201, 1)
    shocks = rng.multivariate_normal(np.zeros(5), added, (12, 3))
    shocks *= np.exp(0.4 * rng.normal(size=(12, 1, 1)))
    ys = np.zeros((12, 4, 5))
    for k in range(3):
        ys[:, k + 1] = ys[:, k] @ E.T + shocks[:, k]

    def log_likelihood(sigma, sd):
        own = sigma * np.exp(sd * nodes[0])
        logs = stats.multivariate_normal(cov=added).logpdf(shocks / own[:, None, None, None])
        return special.logsumexp(logs.sum(2).T - 15 * np.log(own) + log_weights, axis=1).sum()

    sde, ts = jaxll.SDE(lambda t, x, a: A @ x, lambda t, a: a[0]), [np.arange(4.0)] * 12
    result = jaxll.fit(sde, ts, list(ys), args=(3.0,), bounds={0: POSITIVE}, random=[0])
    assert_is_the_maximum(log_likelihood, result, 0.005, 0.03)
