"""`Passage` in the fitting calls, against the series for a Brownian motion with drift."""

import pickle

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from cases.passage import NONLINEAR, wiener
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import jaxll
from jaxll import SDE, Absorb, Passage, fit, log_likelihood

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(0)
WALLS = Absorb(lambda t, x, a: [x + a["bound"], a["bound"] - x])
CHOICE = SDE(lambda t, x, a: a["gain"] * a["level"], 1.0, walls=WALLS)
DELAYED = Passage(0.0, lambda a: a["delay"])
STRAYING = Passage(0.0, lambda a: a["delay"], (0.04, 2.0))
TRUE = {"bound": 0.8, "delay": 0.25, "gain": 1.5}
START = {"bound": 1.5, "delay": 0.05, "gain": 0.2}
POSITIVE = {"bound": (0, None), "delay": (0, None)}
GRID = np.linspace(0, 3, 6001)[1:] ** 2


def trials(count, seed=0, gain=1.5, deadline=np.inf):
    """By the inverse of the series' distribution function."""
    rng = np.random.default_rng(seed)
    level, ts, ys = rng.choice([0.0, 0.5, 1.0], count), np.empty(count), np.empty(count)
    for each in np.unique(level):
        masses = wiener(GRID, gain * each, -0.8, 0.8).clip(0) * np.gradient(GRID)[:, None]
        picks = rng.choice(masses.size, (level == each).sum(), p=masses.ravel() / masses.sum())
        ts[level == each], ys[level == each] = 0.25 + GRID[picks // 2], picks % 2
    return pd.DataFrame(
        {"t": np.minimum(ts, deadline), "wall": np.where(ts < deadline, ys, np.nan), "level": level}
    )


def exact(table, bound, delay, gain, share=0.0):
    total = 0.0
    for level, part in table.groupby("level"):
        ts, ended = part.t.values - delay, part.wall.notna().values
        both = wiener(ts.clip(1e-9), gain * level, -bound, bound)
        own = both[np.arange(len(ts)), part.wall.fillna(0).astype(int)]
        stray = np.where(ended, (part.t <= 2) / 4, (1 - part.t / 2).clip(0))
        if not ended.all():
            flux = wiener(GRID, gain * level, -bound, bound).sum(axis=1)
            gone = np.interp(ts, GRID, integrate.cumulative_trapezoid(flux, GRID, initial=0))
            own = np.where(ended, own, 1 - gone)
        total += np.log((1 - share) * own + share * stray).sum()
    return total


def given(table, observation=DELAYED, **more):
    data = {"ts": table.t, "ys": table.wall, "covariates": table[["level"]]}
    return {**data, "observation": observation, **more}


@pytest.mark.portable
def test_the_likelihood_with_a_delay_and_outliers():
    table = trials(200)
    table.loc[:2, "t"] = [0.0, 0.1, 2.5]
    found = log_likelihood(CHOICE, **given(table, STRAYING), args=TRUE)
    assert found == pytest.approx(exact(table, **TRUE, share=0.04), abs=1e-8)


@pytest.mark.slow
@pytest.mark.portable
def test_an_unfinished_trial_counts_by_its_survival():
    table = trials(200, deadline=0.9)
    table.loc[:3, ["t", "wall"]] = [[0.1, np.nan], [0.2501, np.nan], [0.27, np.nan], [2.2, np.nan]]
    found = log_likelihood(CHOICE, **given(table, STRAYING), args=TRUE)
    assert found == pytest.approx(exact(table, **TRUE, share=0.04), abs=2e-3)


@pytest.mark.slow
def test_survival_beside_one_wall_includes_the_paths_that_never_return():
    sde = SDE(lambda t, x, a: a["drift"] + 0 * x, 1.0, walls=Absorb(lambda t, x, a: x))
    for drift, start, t in [(8.0, 0.05, 3.0), (0.0, 1.0, 2.0), (-3.0, 1.0, 2.0), (0.0, 1e-3, 1e-5)]:
        above, mirrored = (special.ndtr((drift * t + x) / t**0.5) for x in (start, -start))
        passage, args = Passage(lambda a: a["start"]), {"drift": drift, "start": start}
        found = log_likelihood(sde, [t] * 100, [np.nan] * 100, args=args, observation=passage)
        truth = 100 * np.log(above - np.exp(-2 * drift * start) * mirrored)
        assert found == pytest.approx(truth, abs=0.05)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_survival_includes_the_mass_on_a_floor_that_moves_with_a_parameter():
    def drift(t, x, a):
        return a["floor"] + 0.02 - x

    walls = Absorb(lambda t, x, a: 1 + a["floor"] - x)
    sde = SDE(drift, lambda t, x, a: jnp.sqrt(x - a["floor"]), walls=walls)
    ended = mpmath.invertlaplace(
        lambda s: mpmath.hyp1f1(s, 0.04, 0.8) / mpmath.hyp1f1(s, 0.04, 2) / s, 3
    )

    def ours(floor):
        data = {"observation": Passage(lambda a: a["floor"] + 0.4), "args": {"floor": floor}}
        return log_likelihood(sde, [3.0] * 10, [np.nan] * 10, **data)

    assert ours(0.0) == pytest.approx(10 * np.log(1 - float(ended)), abs=0.05)
    # The whole model moves with its floor.
    value, slope = jax.value_and_grad(ours)(-0.1)
    assert value == pytest.approx(float(ours(0.0)), abs=0.05) and abs(slope) < 0.05


@pytest.mark.slow
def test_a_nonlinear_likelihood_is_within_its_tolerance():
    case, rng = NONLINEAR["leaky"], np.random.default_rng(0)
    ts, ys = rng.uniform(0.25, 1.0, 2000), rng.integers(2, size=2000)
    truth = np.log(case.truth(ts)[np.arange(2000), ys]).sum()
    found = log_likelihood(case.sde, ts, ys, observation=Passage(0.0))
    assert found == pytest.approx(truth, abs=0.05)


@pytest.mark.slow
def test_a_covariate_for_each_trial_and_lists_of_series_under_grad():
    table = trials(60).assign(level=np.linspace(0, 1, 60))
    ts, ys = (np.split(table[name].values, [25]) for name in ("t", "wall"))

    def ours(gain, level):
        data = {"covariates": {"level": level}, "observation": DELAYED}
        return log_likelihood(CHOICE, ts, ys, args={**TRUE, "gain": gain}, **data)

    slope = (exact(table, 0.8, 0.25, 1.501) - exact(table, 0.8, 0.25, 1.499)) / 0.002
    assert jax.grad(ours)(1.5, table.level.values) == pytest.approx(slope, rel=1e-6)


@pytest.fixture(scope="module")
def fitted():
    table = trials(600, deadline=1.2)
    return table, fit(CHOICE, **given(table), args=START, bounds=POSITIVE)


@pytest.mark.slow
class TestAFit:
    def test_it_finds_the_maximum_and_its_errors(self, fitted):
        table, result = fitted
        best = optimize.minimize(
            lambda p: -exact(table, *p), [0.8, 0.25, 1.5], method="Nelder-Mead"
        )
        stderr = np.array(jax.tree.leaves(result.stderr))
        assert result.converged and not result.notes and not result.is_sandwich
        assert_allclose((jax.tree.leaves(result.args) - best.x) / stderr, 0, atol=0.05)
        assert result.log_likelihood == pytest.approx(-best.fun, abs=0.05)
        # Along a column of the covariance, one standard error costs a half.
        move = result.covariance[2] / stderr[2]
        drop = np.mean([exact(table, *(best.x + sign * move)) for sign in (-1, 1)]) + best.fun
        assert drop == pytest.approx(-0.5, rel=0.03)
        assert_allclose(result.profile("gain"), result.interval("gain"), atol=0.1 * stderr[2])
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)

    def test_new_trials_have_its_law_and_deadline(self, fitted):
        table, result = fitted
        (ts, ys), args = result.simulate(KEY, 200), jax.tree.map(float, result.args)
        assert ts.shape == ys.shape == (200, 600) and (np.isnan(ys) == (ts == 1.2)).all()
        ts, ys = ts[:, table.level == 1].ravel(), ys[:, table.level == 1].ravel()
        flux = wiener(GRID, args["gain"], -args["bound"], args["bound"])
        chances = integrate.cumulative_trapezoid(flux, GRID, axis=0, initial=0)
        for wall in (0, 1):
            for t in (0.35, 0.6, 1.19):
                chance = np.interp(t - args["delay"], GRID, chances[:, wall])
                seen = ((ts <= t) & (ys == wall)).sum()
                assert stats.binomtest(int(seen), len(ts), chance).pvalue > 1e-3

    def test_new_trials_on_another_design(self, fitted):
        ts, ys = fitted[1].simulate(KEY, ts=np.full(4000, 50.0), covariates={"level": -1.0})
        gain, bound = (float(fitted[1].args[name]) for name in ("gain", "bound"))
        assert stats.binomtest(int(ys.sum()), 4000, special.expit(-2 * gain * bound)).pvalue > 1e-3
        mean = fitted[1].args["delay"] + bound / gain * np.tanh(gain * bound)
        assert abs(ts.mean() - mean) < 4 * stats.sem(ts)
        with pytest.raises(ValueError, match="covariate 'level'"):
            fitted[1].simulate(KEY, ts=[1.0])

    def test_its_picture(self, fitted):
        from matplotlib.figure import Figure

        (table, result), axes = fitted, Figure().subplots(3)
        jaxll.plot.passage(result, axes)
        assert [ax.get_title()[:11] for ax in axes] == ["level = 0.0", "level = 0.5", "level = 1.0"]
        ts, heights = axes[2].lines[1].get_data()
        bound, delay, gain = map(float, jax.tree.leaves(result.args))
        truth = wiener((ts - delay).clip(1e-9), gain, -bound, bound)[:, 1]
        assert_allclose(heights, truth, atol=0.005 * truth.max())
        area = sum(abs(bar.get_height()) * bar.get_width() for bar in axes[2].patches)
        assert area == pytest.approx(table.wall[table.level == 1].notna().mean())
        with pytest.raises(ValueError, match=r"plot\.passage"):
            jaxll.plot.predictive(result)


@pytest.mark.slow
def test_random_effects_against_quadrature():
    gains = np.random.default_rng(1).normal(1.5, 0.8, 8)
    parts = [trials(40 + 3 * i, i, gain).assign(subject=i) for i, gain in enumerate(gains)]
    parts[0] = parts[0][parts[0].level > 0]
    table = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0)
    data = given(table, series=table.subject)
    result = fit(CHOICE, **data, args=START, bounds=POSITIVE, random=["gain"])
    args, spread = jax.tree.map(float, result.args), result._rows[-1].estimate
    zs = np.linspace(-6, 6, 61)

    def marginal(part):
        logs = [exact(part, **{**args, "gain": args["gain"] + spread * z}) for z in zs]
        return special.logsumexp(logs + stats.norm.logpdf(zs), b=0.2)

    assert result.converged and 0.3 < spread < 1.5
    assert result.log_likelihood == pytest.approx(sum(map(marginal, parts)), abs=0.01)
    # New subjects differ as the fitted ones do, and more than one subject's trials would.
    ys = result.simulate(KEY, 60)[1][:, (table.subject == 7) & (table.level > 0)]
    assert ys.mean(axis=1).var() > 1.5 * ys.var() / ys.shape[1]


@pytest.mark.slow
def test_a_posterior_against_quadrature():
    pytest.importorskip("blackjax")
    table, prior = trials(40), {"gain": lambda gain: -(gain**2) / 2}
    settings = {"args": TRUE, "fixed": ["bound", "delay"], "priors": prior, **given(table)}
    gains = np.linspace(-2, 4, 301)
    weights = special.softmax([exact(table, 0.8, 0.25, each) - each**2 / 2 for each in gains])
    result = jaxll.posterior(CHOICE, **settings, key=KEY, progress=False)
    draws = np.asarray(result.draws["gain"])
    assert abs(draws.mean() - weights @ gains) < 4 * draws.std() / result.ess["gain"] ** 0.5
    assert fit(CHOICE, **settings).args["gain"] == pytest.approx(gains[weights.argmax()], abs=0.02)


BENES = SDE(
    lambda t, x, a: a["gain"] * jnp.tanh(a["gain"] * x + 0.5),
    1.0,
    walls=Absorb(lambda t, x, a: [x + 0.8, 0.8 - x]),
)


def benes(ts, gain):
    """The drift is the slope of log cosh, so Doob's transform of a Brownian motion is exact."""
    weights = np.cosh(gain * np.array([-0.8, 0.8]) + 0.5) / np.cosh(0.5)
    return wiener(ts, 0.0, -0.8, 0.8) * weights * np.exp(-(gain**2) * ts / 2)[:, None]


def benes_trials(count, gain, rng):
    masses = benes(GRID, gain).clip(0) * np.gradient(GRID)[:, None]
    picks = rng.choice(masses.size, count, p=masses.ravel() / masses.sum())
    return GRID[picks // 2], picks % 2


def benes_logs(ts, ys, gains):
    return np.array([np.log(benes(ts, each)[np.arange(len(ts)), ys]).sum() for each in gains])


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.full_compile
def test_subjects_with_a_nonlinear_drift_against_quadrature():
    rng, zs = np.random.default_rng(0), np.linspace(-6, 6, 241)
    parts = [benes_trials(50, gain, rng) for gain in rng.normal(2.0, 0.5, 8)]
    ts, ys = map(np.concatenate, zip(*parts, strict=True))
    data = {"observation": Passage(0.0), "series": np.repeat(np.arange(8), 50)}
    result = fit(BENES, ts, ys, args={"gain": 1.0}, random=["gain"], **data)

    def marginal(typical, spread):
        logs = [benes_logs(*part, typical + spread * zs) for part in parts]
        return special.logsumexp(logs + stats.norm.logpdf(zs), b=0.05, axis=1).sum()

    best = optimize.minimize(lambda x: -marginal(*x), [2.0, 0.5])
    assert result.converged
    assert_allclose([result.args["gain"], result._rows[-1].estimate], best.x, atol=0.02)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=0.1)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.full_compile
def test_a_posterior_with_a_nonlinear_drift_against_quadrature():
    pytest.importorskip("blackjax")
    ts, ys = benes_trials(60, 2.0, np.random.default_rng(0))
    gains, prior = np.linspace(0, 4, 401), {"gain": lambda gain: -(gain**2) / 2}
    weights = special.softmax(benes_logs(ts, ys, gains) - gains**2 / 2)
    settings = {"args": {"gain": 1.0}, "priors": prior, "observation": Passage(0.0), "draws": 400}
    result = jaxll.posterior(BENES, ts, ys, **settings, key=KEY, progress=False)
    draws, mean = np.asarray(result.draws["gain"]), weights @ gains
    spread, error = np.sqrt(weights @ (gains - mean) ** 2), result.ess["gain"] ** -0.5
    assert abs(draws.mean() - mean) < 4 * error * spread
    assert abs(draws.std() / spread - 1) < 4 * error


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_leaky_fit_recovers_paths_that_were_simulated():
    walls = Absorb(lambda t, x, a: a["bound"] * jnp.exp(-a["rate"] * t) + jnp.array([x, -x]))
    sde = SDE(lambda t, x, a: a["gain"] - 2 * jnp.tanh(x), 1.0, walls=walls)
    true = {"bound": 1.3, "gain": 1.0, "rate": 0.8}
    xs = jaxll.simulate(sde, 0.0, t1=1.5, steps=3000, paths=4000, args=true, key=KEY).xs
    moves = np.diff(xs) != 0
    ts, ys = moves.sum(axis=1) / 2000, np.where(moves[:, -1], np.nan, xs[:, -1] > 0)
    start, bounds = {"bound": 0.5, "gain": 0.0, "rate": 0.1}, {"bound": (0, None)}
    result = fit(sde, ts, ys, args=start, bounds=bounds, observation=Passage(0.0))
    assert all(abs(result.args[name] - true[name]) < 4 * result.stderr[name] for name in true)
    value = log_likelihood(sde, ts, ys, args=result.args, observation=Passage(0.0), substeps=32)
    assert result.converged and result.log_likelihood == pytest.approx(float(value), abs=0.05)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("t", -0.1, r"`ts\[7\]` is -0.1"),
        ("t", np.nan, r"`ts\[7\]` is nan"),
        ("wall", 2.0, r"`ys\[7\]` is 2, which is no wall"),
        ("wall", -1.0, r"`ys\[7\]` is -1"),
        ("wall", 0.5, r"`ys\[7\]` is 0.5"),
        ("level", np.nan, r"`covariates\['level'\]\[7\]` is nan"),
        ("t", 0.2, r"`ys\[7\]`, at time 0.2: the trial ended no later than `delay`"),
    ],
)
def test_a_bad_trial_is_named(column, value, message):
    table = trials(20)
    table.loc[7, column] = value
    with pytest.raises(ValueError, match=message):
        log_likelihood(CHOICE, **given(table, series=np.arange(20) % 2), args=TRUE)


@pytest.mark.slow
def test_a_start_with_too_long_a_delay_names_the_trial():
    table = trials(20)
    with pytest.raises(ValueError, match=rf"`ys\[{np.argmax(table.t <= 0.5)}\]`.*`outliers`"):
        fit(CHOICE, **given(table), args={**TRUE, "delay": 0.5})


def test_what_a_passage_cannot_do_is_refused():
    data = given(trials(20), args=TRUE)
    with pytest.raises(ValueError, match="Leave out `particles`"):
        fit(CHOICE, **data, particles=8, key=KEY)
    with pytest.raises(ValueError, match="no `scheme`"):
        log_likelihood(CHOICE, **data, scheme=jaxll.Euler())
    with pytest.raises(ValueError, match="no state to filter"):
        jaxll.filter_states(CHOICE, **data)
    with pytest.raises(ValueError, match="Passage"):
        log_likelihood(CHOICE, [1.0, 0.5], [0.0, 0.1], args=TRUE)
    with pytest.raises(KeyError, match="covariates"):
        log_likelihood(CHOICE, **{**data, "covariates": None})
    with pytest.raises(TypeError, match="pair"):
        Passage(0.0, outliers=0.02)
