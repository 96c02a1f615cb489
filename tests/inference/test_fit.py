import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats
from statsmodels.datasets import nile

import jaxll
from jaxll import Observation, fit
from tests.inference.models import ARGS, OU, POSITIVE, ou_series

pytestmark = pytest.mark.usefixtures("quick_compile")

TS = np.arange(300) / 2
YS = ou_series(TS)
START = {"kappa": 5, "mu": 0, "sigma": 3}


def by_regression():
    """Evenly sampled, the model is an autoregression, whose maximum has a closed form."""
    slope, intercept = np.polyfit(YS[:-1], YS[1:], 1)
    variance = np.mean((YS[1:] - intercept - slope * YS[:-1]) ** 2)
    kappa = -2 * np.log(slope)
    sigma = np.sqrt(variance * 2 * kappa / (1 - slope**2))
    kappa_error = 2 / slope * np.sqrt(variance / (299 * YS[:-1].var()))
    return {"kappa": kappa, "mu": intercept / (1 - slope), "sigma": sigma}, kappa_error


BEST, KAPPA_ERROR = by_regression()


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "bounds", [POSITIVE, {"kappa": (-10, 10), "mu": (None, 7), "sigma": (0, 3)}]
)
def test_it_finds_the_closed_form_maximum(x64, bounds):
    with jax.enable_x64(x64):
        result = fit(OU, TS, YS, args=START, bounds=bounds)
    assert result.converged and result.args == pytest.approx(BEST, rel=1e-6)
    assert result.stderr["kappa"] == pytest.approx(KAPPA_ERROR, rel=1e-5)
    assert result.bic - result.aic == pytest.approx(3 * (np.log(299) - 2))
    assert f"{BEST['kappa']:.6g}" in str(result)


def test_units_do_not_matter():
    year, size = 31557600.0, 1e6
    result = fit(
        OU, TS * year, YS * size, args={"kappa": 1e-6, "mu": 0, "sigma": 1}, bounds=POSITIVE
    )
    units = {"kappa": 1 / year, "mu": size, "sigma": size / year**0.5}
    assert {k: result.args[k] / units[k] for k in units} == pytest.approx(BEST, rel=1e-6)
    assert result.stderr["kappa"] * year == pytest.approx(KAPPA_ERROR, rel=1e-5)


def test_the_nile():
    flow = nile.load_pandas().data
    level = jaxll.SDE(lambda t, x, args: 0 * x, lambda t, args: args["level"] ** 0.5)
    seen = Observation(lambda t, x, args: x, lambda t, args: args["error"] ** 0.5, (1000.0, 1e12))
    start = {"level": 1.0, "error": 1.0}
    with jax.enable_x64(False):
        result = fit(
            level,
            flow.year,
            flow.volume,
            args=start,
            bounds=dict.fromkeys(start, (0, None)),
            observation=seen,
        )
    assert result.args == pytest.approx({"level": 1469.1, "error": 15099}, rel=1e-4)


def test_a_fixed_parameter_stays():
    result = fit(OU, TS, YS, args={**ARGS, "mu": BEST["mu"]}, bounds=POSITIVE, fixed="mu")
    assert result.args == pytest.approx(BEST, rel=1e-6) and result.args["mu"] == BEST["mu"]
    assert (
        result.stderr["mu"] == 0 and result.names == ("kappa", "sigma") and "fixed" in str(result)
    )


@pytest.mark.slow_for("lbfgs")
@pytest.mark.parametrize("optimizer", [optax.adam(0.02), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optax_optimiser(optimizer):
    result = fit(OU, TS, YS, args=ARGS, bounds=POSITIVE, optimizer=optimizer, max_steps=300)
    assert result.converged and result.args == pytest.approx(BEST, rel=1e-3)


def test_it_says_when_it_has_not_converged():
    with pytest.warns(RuntimeWarning) as caught:
        result = fit(OU, TS, YS, args=START, bounds=POSITIVE, max_steps=2)
    assert not result.converged and "NOT converged" in str(result)
    assert "did not converge" in str(caught[0].message)


def test_it_says_when_an_estimate_is_at_a_bound():
    with pytest.warns(RuntimeWarning, match="At a bound: kappa"):
        result = fit(OU, TS, YS, args=START, bounds={"kappa": (2, 9), "sigma": (0, None)})
    assert result.converged and result.args["kappa"] == pytest.approx(2)
    assert np.isnan(result.stderr["kappa"]) and result.stderr["mu"] > 0


def test_exact_data_put_the_observation_error_at_its_bound():
    seen = Observation(lambda t, x, args: x, lambda t, args: args["error"], (1.0, 1.0))
    ys = np.convolve(YS, [0.8, 0.2], "same")
    with pytest.warns(RuntimeWarning, match="At a bound: error"):
        result = fit(
            OU,
            TS,
            ys,
            args={**ARGS, "error": 0.3},
            bounds={**POSITIVE, "error": (0, None)},
            observation=seen,
        )
    assert result.converged and result.args["error"] < 1e-4 and "at a bound" in str(result)


def test_it_says_when_the_hessian_is_singular():
    redundant = jaxll.SDE(lambda t, x, a: a[0] * a[1] * (a[2] - x), lambda t, a: a[3])
    with pytest.warns(RuntimeWarning, match=r"singular.*args\[0\], args\[1\], args\[4\] here"):
        result = fit(
            redundant, TS, YS, args=np.array([1.0, 2, 1, 1, 1]), bounds={3: (0, None), 4: (0, 2)}
        )
    assert result.args[0] * result.args[1] == pytest.approx(BEST["kappa"], rel=1e-5)
    assert np.isnan(result.stderr).tolist() == [True, True, False, False, True]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": {"kappa": (1, 2)}}, "starts 'kappa' at 0.7, outside"),
        ({"bounds": {"kapa": (0, 2)}}, "'kapa', which is not in"),
        ({"bounds": {"kappa": (2, 0)}}, "no room"),
        ({"fixed": ["kappa", "mu", "sigma"]}, "no free parameter"),
        ({"args": {**ARGS, "sigma": 0.0}}, r"no finite likelihood.*ys\[1\]"),
        ({"args": {**ARGS, "kappa": -1e4}}, r"no finite likelihood.*ys\[1\]"),
    ],
)
def test_a_bad_start_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        fit(OU, TS, YS, **{"args": ARGS, **settings})


NOISY = Observation(
    lambda t, x, a: x,
    lambda t, a: a["error"],
    lambda a: (a["mu"], a["sigma"] ** 2 / 2 / a["kappa"]),
)
ALL_POSITIVE = {**POSITIVE, "error": (0, None)}


@pytest.mark.slow
def test_it_leaves_a_plateau_or_does_not_call_it_convergence():
    ys, settings = (
        YS + 0.1 * np.random.default_rng(2).normal(size=300),
        {"observation": NOISY, "bounds": ALL_POSITIVE},
    )
    near, far = (
        fit(OU, TS, ys, args={**ARGS, "kappa": kappa, "sigma": 1, "error": 1}, **settings)
        for kappa in (1, 500)
    )
    assert far.converged and far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-6)
    alternating = (-1.0) ** np.arange(300) + ys
    with pytest.warns(RuntimeWarning) as caught:
        result = fit(OU, TS, alternating, args={**ARGS, "kappa": 500}, bounds=POSITIVE)
    assert not result.converged and "plateau" in str(caught[-1].message)


def test_more_starts_find_the_highest_of_several_maxima():
    sde = jaxll.SDE(lambda t, x, angle: jnp.cos(angle) + angle / 10 + 0 * x, 1.0)
    ts, bounds = np.arange(10.0), {"args": (0, 20)}
    one, many = (fit(sde, ts, 3 * ts, args=6.0, bounds=bounds, starts=n) for n in (1, 8))
    np.testing.assert_allclose(
        [one.args, many.args], np.arcsin(0.1) + np.pi * np.array([2, 6]), 1e-6
    )


def test_a_profile_meets_the_closed_form_and_an_interval_keeps_its_bounds():
    walk, ys = jaxll.SDE(lambda t, x, a: a["mu"] + 0 * x, lambda t, a: a["sigma"]), YS[:4]
    result = fit(
        walk, np.arange(4), ys, args={"mu": 0.0, "sigma": 1.0}, bounds={"sigma": (0, None)}
    )
    mean, spread, quantile = np.diff(ys).mean(), np.diff(ys).std(), stats.chi2(1).ppf(0.99)
    margin = spread * np.expm1(quantile / 3) ** 0.5
    assert result.profile("mu", 0.99) == pytest.approx((mean - margin, mean + margin), rel=1e-3)
    ratios = spread / np.array(result.profile("sigma", 0.99))
    np.testing.assert_allclose(3 * (ratios**2 - 1 - 2 * np.log(ratios)), quantile, rtol=1e-3)
    assert (
        result.args["sigma"] < 2.58 * result.stderr["sigma"]
        and result.interval("sigma", 0.99)[0] > 0
    )

    stored = pickle.loads(pickle.dumps(result))
    assert str(stored) == str(result)
    with pytest.raises(ValueError, match="pickled"):
        stored.profile("mu")


def test_a_profile_that_the_data_do_not_limit_ends_at_the_bound():
    result = fit(OU, TS[:12], np.cumsum(YS[:12] - 1.4), args=ARGS, bounds=POSITIVE, fixed="mu")
    assert result.profile("kappa")[0] == 0


@pytest.mark.slow
def test_an_outlier_and_duplicates_are_named():
    with pytest.warns(RuntimeWarning) as caught:
        fit(OU, TS, np.where(np.arange(300) == 77, -99, YS), args=ARGS, bounds=POSITIVE)
    assert "predicts: `ys[77]`, at time 38.5. " in str(caught[-1].message)
    with pytest.warns(RuntimeWarning) as caught:
        twice = np.repeat(TS[:150], 2), np.repeat(YS[:150], 2)
        result = fit(OU, *twice, args={**ARGS, "error": 1}, observation=NOISY, bounds=ALL_POSITIVE)
    assert "`ys[1]` is a duplicate of `ys[0]`" in result.notes[0] and "max_steps" not in str(result)


@pytest.mark.slow
def test_the_note_on_long_transitions_foresees_the_move():
    sde = jaxll.SDE(lambda t, x, a: -a["beta"] * x**3, lambda t, a: a["sigma"])
    truth, ts = {"beta": 1.0, "sigma": 1.0}, 0.5 * np.arange(1000)
    ys = jaxll.simulate(
        sde, 0.0, t1=ts[-1], steps=999 * 32, save_at=ts, paths=1, key=jax.random.key(0), args=truth
    ).xs[0]
    with pytest.warns(RuntimeWarning, match="transitions are too long"):
        coarse = fit(sde, ts, ys, args=truth, scheme=jaxll.LL(order=1))
        fine = fit(sde, ts, ys, args=truth, scheme=jaxll.LL(order=1), substeps=4)
    name, move = re.search(r"move (\w+) by (\S+)", coarse.notes[0]).groups()
    assert float(move) == pytest.approx(fine.args[name] - coarse.args[name], rel=0.5)


def test_other_rows_bounds_and_fixed_parameters_compile_nothing(caplog):
    fit(OU, TS[:256], YS[:256], args=START, bounds=POSITIVE)
    with jax.log_compiles():
        fit(OU, TS[:259], YS[:259], args=START, bounds={"sigma": (0, 9)})
        fit(OU, TS[3:250], YS[3:250], args={**START, "mu": 2}, bounds=POSITIVE, fixed="mu")
    assert "ompil" not in caplog.text
