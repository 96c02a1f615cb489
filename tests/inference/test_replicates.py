"""New data from a fit, against the closed forms of its model."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.integrate import solve_ivp

import jaxll

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.filterwarnings("error")]

KEY = jax.random.key(0)
POSITIVE = (0, None)
OU = jaxll.SDE(lambda t, x, a: -a["k"] * x, lambda t, x, a: a["s"])


def assert_standard(z):
    """Each column is N(0, 1), and independent of the others, to 4.5 standard errors."""
    z, margin = z.reshape(len(z), -1), 4.5 / np.sqrt(len(z))
    assert abs(z.mean(axis=0)).max() < margin
    assert abs(z.T @ z / len(z) - np.eye(z.shape[1])).max() < margin * np.sqrt(2)


def roughly_fitted(*data, **options):
    """For tests that need a `Fit`, and not that its estimates be good."""
    with warnings.catch_warnings(action="ignore"):
        return jaxll.fit(*data, max_steps=1, **options)


@pytest.fixture(scope="module")
def exact():
    rng = np.random.default_rng(0)
    ts = np.cumsum(rng.exponential(1, 40))
    ys = rng.normal(size=40) + 2 * np.exp(-ts)
    ys[[0, 7]] = np.nan
    result = jaxll.fit(OU, ts, ys, args={"k": 0.7, "s": 1.0}, fixed="k", bounds={"s": POSITIVE})
    return result, ts, ys


def innovations(args, ts, xs):
    k, s, gaps = float(args["k"]), float(args["s"]), np.diff(ts)[None]
    spread = s * np.sqrt(-np.expm1(-2 * k * gaps) / (2 * k))
    return (xs[:, 1:] - xs[:, :-1] * np.exp(-k * gaps)) / spread


def test_exact_data_keep_their_start_and_their_holes(exact):
    result, ts, ys = exact
    new, is_present = result.simulate(KEY, 2000), ~np.isnan(ys)
    np.testing.assert_array_equal(np.isnan(new), np.tile(~is_present, (2000, 1)))
    np.testing.assert_array_equal(new[:, 1], ys[1])
    assert_standard(innovations(result.args, ts[is_present], new[:, is_present]))
    np.testing.assert_array_equal(result.simulate(KEY), new[0])


def test_another_design(exact):
    result, ts, ys = exact
    times = np.append(0, ts[1:] ** 2)
    new = result.simulate(KEY, 500, ts=times)
    assert (new[:, 0] == ys[1]).all()
    assert_standard(innovations(result.args, times, new))
    starts = [np.append(x0, np.full(19, np.nan)) for x0 in (50, -50)]
    both = result.simulate(KEY, 500, ts=[ts[:20]] * 2, ys=starts)
    assert [each[0, 0] for each in both] == [50, -50]
    assert_standard(np.hstack([innovations(result.args, ts[:20], each) for each in both]))


def test_refusals(exact):
    result = exact[0]
    with pytest.raises(ValueError, match="was pickled"):
        pickle.loads(pickle.dumps(result)).simulate(KEY)
    with pytest.raises(TypeError, match="Give its `ts` too"):
        result.simulate(KEY, covariates=[{}])
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(result.simulate)(KEY)
    with pytest.raises(ValueError, match="Ask for fewer"):
        result.simulate(KEY, 10**9)


@pytest.mark.slow
def test_named_columns_a_prior_correlated_errors_and_limits():
    L, rng = np.array([[0.5, 0.0], [0.3, 0.2]]), np.random.default_rng(0)
    observation = jaxll.Observation(
        lambda t, x, a: {"a": x, "b": 10 + 2 * x},
        lambda t, a: {"a": L[0], "b": L[1]},
        (1.0, 0.25),
    )
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 0, 12, 36], "h")
    table = pd.DataFrame({"b": 10 + rng.normal(size=4), "a": rng.normal(size=4)})
    settings = {"args": {"k": 0.7, "s": 1.0}, "fixed": "k", "time_unit": "day"}
    result = roughly_fitted(
        OU, dates, table, observation=observation, series=[2, 1, 2, 1], **settings
    )
    new, s = result.simulate(KEY, 4000), float(result.args["s"])

    def assert_law(rows, gap):
        decay, H = np.exp(-0.7 * gap), np.kron(np.eye(2), [[1], [2]])
        later = decay**2 / 4 + s**2 * (1 - decay**2) / 1.4
        covariance = H @ [[0.25, decay / 4], [decay / 4, later]] @ H.T + np.kron(np.eye(2), L @ L.T)
        values = np.stack([new[name][:, row] for row in rows for name in "ab"], axis=1)
        errors = values - (H @ [1, decay] + [0, 10, 0, 10])[None]
        assert_standard(np.linalg.solve(np.linalg.cholesky(covariance), errors.T).T)

    assert_law([0, 2], 0.5)
    assert_law([1, 3], 1.5)
    for component, name in ((0, "b"), ("a", "a")):
        ax = jaxll.plot.predictive(result, Figure().subplots(), component=component, bins=1)
        assert ax.get_ylabel() == name
        np.testing.assert_array_equal(np.sort(ax.lines[0].get_ydata()), np.sort(table[name]))
    new = result.simulate(KEY, 4000, ts=dates[[0, 2, 3]])
    assert_law([0, 2], 1.5)

    limited = jaxll.Observation(lambda t, x, a: x, 0.5, (1.0, 0.25), limits=(0.5, None))
    result = roughly_fitted(OU, dates[1:], [1.0, 0.0, 2.0], observation=limited, **settings)
    first, share = result.simulate(KEY, 4000)[:, 0], stats.norm.cdf(0.5, 1, 0.5**0.5)
    assert first.min() == 0.5
    assert abs((first == 0.5).mean() - share) < 4 * np.sqrt(share * (1 - share) / 4000)


def growth(t, x, a):
    return 0.5 * x


def volatility(t, x, a):
    return a["s"] * x


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "sde",
    [
        jaxll.SDE(growth, volatility, lower=0),
        jaxll.lamperti(growth, volatility, lambda x, a: jnp.log(x), lambda y, a: jnp.exp(y)),
    ],
    ids=["bounded", "lamperti"],
)
def test_geometric_motion_is_log_normal_over_long_gaps(sde):
    ts = np.array([0, 0.1, 3, 4])
    result = roughly_fitted(sde, ts, [2, 3, 9, 5], args={"s": 0.8}, bounds={"s": (0.7, 0.9)})
    s, gaps = float(result.args["s"]), np.diff(ts)[None]
    z = (np.diff(np.log(result.simulate(KEY, 4000))) - (0.5 - s**2 / 2) * gaps) / (s * gaps**0.5)
    assert_standard(z)
    assert stats.kstest(z[:, 1], "norm").pvalue > 1e-3


@pytest.mark.exhaustive
def test_a_square_root_model_has_its_quantiles_near_the_bound():
    sde = jaxll.SDE(lambda t, x, a: 0.6 - x, lambda t, x, a: a["s"] * jnp.sqrt(x), lower=0)
    result = roughly_fitted(sde, [0, 2], [0.3, 0.1], args={"s": 1.0}, bounds={"s": (0.99, 1.01)})
    variance = float(result.args["s"]) ** 2
    scale, levels = variance * -np.expm1(-2) / 4, np.array([0.1, 0.5, 0.9])
    law = stats.ncx2(2.4 / variance, 0.3 * np.exp(-2) / scale, scale=scale)
    shares = (result.simulate(KEY, 20000)[:, 1:] < law.ppf(levels)[None]).mean(axis=0)
    assert (abs(shares - levels) < 4 * np.sqrt(levels * (1 - levels) / 20000)).all()


@pytest.mark.exhaustive
def test_jumps_decay_from_their_own_times():
    sde = jaxll.SDE(OU.drift, OU.diffusion, jumps=[jaxll.Jump(0.5, lambda t, x, mark, a: 2.0)])
    settings = {"args": {"k": 3.0, "s": 0.3}, "fixed": "k", "particles": 64, "key": KEY}
    result = roughly_fitted(sde, [0, 4, 8], [0.0, 0.1, 1.0], **settings)
    last = result.simulate(KEY, 20000)[:, 2]
    # Campbell's theorem.
    mean, variance = 0.5 * 2 / 3, (0.5 * 4 + float(result.args["s"]) ** 2) / 6
    for values, expected in ((last, mean), ((last - mean) ** 2, variance)):
        assert abs(values.mean() - expected) < 4 * stats.sem(values)


@pytest.mark.exhaustive
def test_an_emission_is_refused():
    emission = jaxll.Emission(lambda y, t, x, a: -((y - x) ** 2) / 2, (0.0, 1.0))
    settings = {"args": {"k": 1.0, "s": 1.0}, "particles": 64, "key": KEY}
    result = roughly_fitted(OU, [0, 1, 2], [0.0, 0.1, 1.0], observation=emission, **settings)
    with pytest.raises(ValueError, match="`Emission` gives the density"):
        result.simulate(KEY)


def saturable(t, x, a):
    return a["dose"](t) + 2 * a["dose2"](t) - a["top"] * (1 + a["sex=m"]) * x / (1 + x)


@pytest.mark.slow
def test_a_new_regimen_of_a_nonlinear_model():
    study = {"ID": [1, 1, 2, 2], "TIME": [0, 1, 0, 1], "AMT": [5, 0, 5, 0], "DV": [0, 4, 0, 8]}
    records = jaxll.dose_records(study | {"CMT": [1, 0, 2, 0], "sex": list("mmff")})
    observation = jaxll.Observation(lambda t, x, a: x, 1e-4, (0.0, 0.0))
    sde = jaxll.SDE(saturable, 0.0)
    result = roughly_fitted(sde, **records, args={"top": 1.0}, observation=observation)
    regimen = {"ID": 1, "TIME": [0, 0, 12, 30], "AMT": [10, 0, 0, 0], "ADDL": 1, "II": 20}
    design = jaxll.dose_records(regimen | {"sex": "f"})

    def after(x, span):
        top = float(result.args["top"])
        return solve_ivp(lambda t, x: -top * x / (1 + x), (0, span), [x], rtol=1e-10).y[0, -1]

    expected = [0, 10, after(10, 12), after(after(10, 20) + 10, 10)]
    np.testing.assert_allclose(result.simulate(KEY, **design), expected, rtol=2e-3, atol=2e-3)
    with pytest.warns(RuntimeWarning, match="steps between two rows are too few"):
        result.simulate(KEY, **design, substeps=1)
    with pytest.raises(ValueError, match="covariate 'sex=m', which the new design lacks"):
        result.simulate(KEY, **jaxll.dose_records(regimen))


@pytest.mark.exhaustive
def test_a_cycle_between_the_rows_is_resolved():
    sde = jaxll.SDE(lambda t, x, a: 9 * jnp.cos(2 * jnp.pi * t) - x, OU.diffusion)
    result = roughly_fitted(sde, [0, 8, 16], [0.0, 0.1, 0.3], args={"s": 0.1})
    last = result.simulate(KEY, 1000)[:, 2]
    assert abs(last.mean() - 9 / (1 + 4 * np.pi**2)) < 4 * stats.sem(last)


@pytest.mark.slow
def test_each_replicate_has_new_subjects():
    rng, series = np.random.default_rng(0), np.repeat(np.arange(12), 2)
    ys = np.exp(rng.normal(size=12) / 2)[series] + rng.normal(size=24) / 100
    result = jaxll.fit(
        jaxll.SDE(lambda t, x, a: 0 * x, 0.0),
        np.tile([0.0, 1.0], 12),
        ys,
        series=series,
        args={"level": 1.0},
        bounds={"level": POSITIVE},
        observation=jaxll.Observation(lambda t, x, a: x, 0.01, lambda a: (a["level"], 0.0)),
        random=["level"],
    )
    new = result.simulate(KEY, 2000)
    levels = np.log(new.reshape(-1, 12, 2).mean(axis=2) / float(result.args["level"]))
    assert_standard(levels / float(result.random.sd["level"]))
    assert_standard((new[:, ::2] - new[:, 1::2]) / (0.01 * 2**0.5))
