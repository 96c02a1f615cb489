"""Priors and posteriors, against closed forms and grids."""

import pickle
import sys
import warnings
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.scipy.stats import gamma, norm
from scipy import optimize, special, stats

import jaxll
from jaxll import plot

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

KEY = jax.random.key(0)
TS = np.arange(16.0) / 2
YS = np.array([0, 7, 12, 5, -2, 3, 9, 4, -5, -9, -3, 2, -1, 6, 1, -4]) / 10
DECAY = dict(
    sde=jaxll.SDE(lambda t, x, a: -a["k"] * x, lambda t, a: a["sigma"]),
    ts=TS,
    ys=YS,
    args={"k": 3.0, "sigma": 2.0},
    bounds={"k": (0, None), "sigma": (0, 3)},
)
PRIORS = {"k": lambda k: gamma.logpdf(k, 2.0)}


def of_decay(k, sigma):
    """The log-likelihood."""
    decay = np.exp(-k / 2)[..., None]
    spread = (sigma * np.sqrt(-np.expm1(-k) / (2 * k)))[..., None]
    return stats.norm.logpdf(YS[1:], decay * YS[:-1], spread).sum(-1)


@pytest.mark.usefixtures("quick_compile")
def test_priors_make_the_fit_the_posteriors_mode():
    def density(k, sigma):
        return of_decay(k, sigma) + stats.gamma.logpdf(k, 2) + stats.norm.logpdf(sigma, 0.5, 0.2)

    with_log_prob = SimpleNamespace(log_prob=lambda sigma: norm.logpdf(sigma, 0.5, 0.2))
    result = jaxll.fit(**DECAY, priors={**PRIORS, "sigma": with_log_prob})
    best = optimize.minimize(lambda u: -density(*np.exp(u)), [0.0, 0.0], tol=1e-8)
    np.testing.assert_allclose([result.args["k"], result.args["sigma"]], np.exp(best.x), 1e-5)
    assert result.log_likelihood == pytest.approx(of_decay(*np.exp(best.x)), abs=1e-4)
    assert result.log_likelihood + result.log_prior == pytest.approx(-best.fun)
    assert str(result).startswith("Posterior mode")
    for end in map(np.float64, result.profile("k")):
        lowest = optimize.minimize_scalar(lambda s, k=end: -density(k, s), bounds=(0.1, 3)).fun
        assert 2 * (lowest - best.fun) == pytest.approx(3.8415, abs=0.01)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"priors": [norm.logpdf]}, "must be a dictionary"),
        ({"priors": {"c": norm.logpdf}}, "not in `args`"),
        ({"priors": {"k": (0, 1)}}, "must have `log_prob`"),
        ({"priors": {"k": stats.norm()}}, "must have `log_prob`"),
        ({"priors": {"k": stats.norm().logpdf}}, "NumPy or SciPy"),
        ({"priors": {"k": lambda k: k * np.ones(3)}}, "Give a log density"),
        ({"priors": {"k": lambda k: gamma.logpdf(-k, 2.0)}}, "no finite log density at the start"),
        ({"priors": {"k": SimpleNamespace(log_prob=abs, support=lambda k: k < 1)}}, "no finite"),
        ({"priors": PRIORS, "fixed": "k"}, "both `priors` and `fixed`"),
    ],
)
def test_bad_priors_are_refused(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxll.fit(**DECAY, **settings)


def test_what_the_sampler_cannot_take_is_refused(monkeypatch):
    settings = {**DECAY, "priors": PRIORS, "key": KEY}
    with pytest.raises(ValueError, match="smooth likelihood"):
        jaxll.posterior(**settings, particles=100)
    with pytest.raises(ValueError, match="`acceptance` between"):
        jaxll.posterior(**settings, acceptance=85)
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(ImportError, match="pip install"):
        jaxll.posterior(**settings)


def assert_has_the_law(draws, ess, grid, logs):
    """Its distribution function at three quantiles, within four standard errors."""
    shares = special.softmax(logs).ravel()
    for level in np.quantile(draws, [0.1, 0.5, 0.9]):
        # Each cell counts by the share of it that lies below.
        below = np.clip((level - grid.ravel()) / np.diff(np.unique(grid))[0] + 0.5, 0, 1) @ shares
        error = np.sqrt(below * (1 - below) / min(ess, draws.size))
        assert abs(np.mean(draws <= level) - below) < 4 * error


@pytest.mark.slow
def test_the_draws_have_the_law_of_the_posterior_on_a_grid(capsys):
    result = jaxll.posterior(**DECAY, priors=PRIORS, key=KEY, draws=3000)
    assert "draws" in capsys.readouterr().err
    result = pickle.loads(pickle.dumps(result))
    assert result.draws["k"].shape == (4, 3000) and "Uniform priors: sigma" in str(result)
    k, sigma = np.meshgrid(np.arange(0.01, 15, 0.02), np.arange(0.005, 3, 0.01))
    logs = of_decay(k, sigma) + stats.gamma.logpdf(k, 2)
    for name, grid in {"k": k, "sigma": sigma}.items():
        assert result.rhat[name] < 1.01 and result.ess[name] > 2000
        assert_has_the_law(result.draws[name], result.ess[name], grid, logs)
    # The test can tell a sampler that leaves out the Jacobian of its logarithm.
    with pytest.raises(AssertionError):
        assert_has_the_law(result.draws["k"], result.ess["k"], k, logs - np.log(k))

    assert plot.traces(result).shape == (2, 2)
    np.testing.assert_array_equal(
        plot.pairs(result)[1, 0].lines[0].get_xdata(), result.draws["k"].ravel()
    )
    assert len(plot.traces(result, names="sigma")[0, 0].lines) == 5

    # A key fixes the draws, whatever the threads do. Too few, with long steps, are warned of.
    brief = {**DECAY, "priors": PRIORS, "key": KEY, "draws": 20, "acceptance": 0.05}
    with pytest.warns(RuntimeWarning) as caught:
        first, second = (jaxll.posterior(**brief, progress=False) for _ in range(2))
    np.testing.assert_array_equal(first.draws["k"], second.draws["k"])
    said = " ".join(str(each.message) for each in caught)
    assert all(each in said for each in ("R-hat", "are effective", "were divergent"))
    assert first.divergences > 0 and not capsys.readouterr().err


@pytest.mark.slow
def test_subjects_values_are_sampled_with_no_funnel_at_a_small_spread():
    """The eight schools of Rubin (1981), "Estimation in parallel randomized experiments"."""
    ys, errors = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18.0]])
    seen = jaxll.Observation(lambda t, x, a: x, lambda t, a: a["error"], lambda a: (a["mu"], 0.0))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = jaxll.posterior(
            jaxll.SDE(lambda t, x, a: 0 * x, 0.0),
            np.zeros(8),
            ys,
            series=list("ABCDEFGH"),
            covariates={"error": errors},
            observation=seen,
            args={"mu": 0.0},
            random="mu",
            priors={
                "mu": lambda mu: norm.logpdf(mu, 0, 5),
                "sd(mu)": lambda sd: norm.logpdf(sd, 0, 5),
            },
            key=KEY,
            draws=1500,
            acceptance=0.95,
            progress=False,
        )
    mu, sd = np.meshgrid(np.arange(-20, 30, 0.1), np.arange(0.025, 25, 0.05))
    logs = stats.norm.logpdf(ys, mu[..., None], np.hypot(sd[..., None], errors)).sum(-1)
    logs += stats.norm.logpdf(mu, 0, 5) + stats.norm.logpdf(sd, 0, 5)
    ess = result._convergence[:, 1]
    assert_has_the_law(result.draws["mu"], ess[0], mu, logs)
    assert_has_the_law(result.random.sd["mu"], ess[1], sd, logs)
    own, share = result.random.values["mu"][..., 0], sd**2 / (sd**2 + errors[0] ** 2)
    mean = (special.softmax(logs) * (mu + share * (ys[0] - mu))).sum()
    assert abs(own.mean() - mean) < 4 * own.std() / ess.min() ** 0.5
    assert result.random.series[0] == "A" and ess.min() > 1000

    found = result.to_arviz()
    np.testing.assert_array_equal(found.posterior["own(mu)"].sel(series="A"), own)
