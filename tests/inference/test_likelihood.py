import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import linalg, stats

import jaxll
from jaxll import log_likelihood
from tests.inference.models import ARGS, OU, TS, YS, ou_law, ou_likelihood, ou_series

pytestmark = pytest.mark.usefixtures("quick_compile")


def ou(ts, ys, **settings):
    return log_likelihood(OU, ts, ys, **{"args": ARGS, **settings})


@pytest.mark.parametrize("substeps", [1, 3])
def test_a_linear_model_is_exact_at_uneven_times(substeps):
    assert ou(TS, YS, substeps=substeps) == pytest.approx(ou_likelihood(TS, YS), rel=1e-11)


@pytest.mark.slow
def test_transformations_with_traced_data():
    def at(kappa, ts, ys):
        return ou(ts, ys, args={**ARGS, "kappa": kappa})

    def exact(kappa):
        return ou_likelihood(TS, YS, {**ARGS, "kappa": kappa})

    holed, kept = np.where(np.arange(120) == 5, np.nan, YS), np.arange(120) != 5
    batch = jax.jit(jax.vmap(at, (None, 0, 0)))(
        0.7, np.stack([TS, TS, -TS]), np.stack([YS, holed, YS])
    )
    np.testing.assert_allclose(batch, [exact(0.7), ou_likelihood(TS[kept], YS[kept]), np.nan])
    second = (exact(0.701) - 2 * exact(0.7) + exact(0.699)) / 1e-6
    assert jax.hessian(at)(0.7, TS, YS) == pytest.approx(second, rel=1e-5)


def test_a_gap_of_thousands_of_time_constants_gives_the_stationary_density():
    def stationary(kappa):
        return stats.norm(1.5, 0.4 / np.sqrt(2 * kappa)).logpdf(1.2)

    value, slope = jax.value_and_grad(lambda k: ou([0, 1e5], [9, 1.2], args={**ARGS, "kappa": k}))(
        0.7
    )
    assert value == pytest.approx(stationary(0.7), rel=1e-10)
    assert slope == pytest.approx((stationary(0.70001) - stationary(0.69999)) / 2e-5, rel=1e-6)


def test_every_form_of_a_series_gives_the_same_value():
    exact = ou_likelihood(TS, YS)
    for ys in (list(YS), YS[:, None], pd.Series(YS), pd.DataFrame({"y": YS}).astype("Float64")):
        assert ou(list(TS), ys) == pytest.approx(exact, rel=1e-11)
    counts, whole = np.arange(120), np.round(YS).astype(int)
    assert ou(counts, whole) == pytest.approx(ou_likelihood(counts, whole), rel=1e-11)
    indexed = jaxll.SDE(lambda t, x, args: jnp.array([0.7 * (1.5 - x[0])]), 0.4)
    assert log_likelihood(indexed, TS, YS) == pytest.approx(exact, rel=1e-11)


def test_dates_count_in_the_stated_unit():
    months = pd.period_range("2001-01", periods=120, freq="M")
    dates = months.to_timestamp()
    exact = ou_likelihood((dates - dates[0]).days.to_numpy() / 365.25, YS)
    forms = (dates, months, months.astype(str), list(dates.date), dates - dates[0])
    for ts in (*forms, dates.tz_localize("Asia/Tokyo"), dates.to_numpy().astype("datetime64[M]")):
        assert ou(ts, YS, time_unit="years") == pytest.approx(exact, rel=1e-11)
    assert ou(dates, YS, time_unit=pd.Timedelta(days=365.25)) == pytest.approx(exact, rel=1e-11)


def test_series_of_different_lengths_with_missing_values():
    parts = [slice(0, 70), slice(70, 71), slice(71, 120)]
    exact = sum(ou_likelihood(TS[part], YS[part]) for part in parts)
    assert ou([TS[p] for p in parts], [YS[p] for p in parts]) == pytest.approx(exact, rel=1e-11)

    kept = ~np.isin(np.arange(120), [0, 1, 30, 31, 71, 119])
    exact = sum(ou_likelihood(TS[p][kept[p]], YS[p][kept[p]]) for p in parts)
    masked = [np.ma.array(YS[p], mask=~kept[p]) for p in parts]
    assert ou([TS[p] for p in parts], masked) == pytest.approx(exact, rel=1e-11)


def test_late_times_keep_their_gaps_in_float32():
    with jax.enable_x64(False):
        value = ou(TS + 1.7e9, YS)
    assert value.dtype == np.float32 and value == pytest.approx(ou_likelihood(TS, YS), abs=2e-3)


def test_an_input_held_between_the_times_is_exact():
    inputs = jnp.sin(np.arange(120))
    driven = jaxll.SDE(lambda t, x, args: 0.7 * (inputs[jnp.searchsorted(TS, t) - 1] - x), 0.4)
    exact = ou_law(YS[:-1], np.diff(TS), 0.7, np.asarray(inputs[:-1]), 0.4).logpdf(YS[1:]).sum()
    assert log_likelihood(driven, TS, YS) == pytest.approx(exact, rel=1e-11)


def test_a_drift_with_no_derivative_at_the_first_time():
    rooted = jaxll.SDE(lambda t, x, gain: gain * jnp.sqrt(t) + 0 * x, 1.0)
    slope = jax.grad(lambda gain: log_likelihood(rooted, [0, 2], [0, 3], args=gain))(1.0)
    assert slope == pytest.approx(1.0)


def test_substeps_approach_the_moments_of_a_nonlinear_transition():
    well, gap = jaxll.SDE(lambda t, x, args: -x - x**3, 0.5), 1.5
    x = np.linspace(-3, 3, 601)
    up, down = (0.125 / 1e-4 + sign * (-x - x**3) / 0.02 for sign in (1, -1))
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    law = linalg.expm(gap * (generator - np.diag(generator.sum(axis=1))))[450]
    exact = stats.norm(law @ x, np.sqrt(law @ x**2 - (law @ x) ** 2)).logpdf(-0.2)
    one, many = (log_likelihood(well, [0, gap], [1.5, -0.2], substeps=n) for n in (1, 16))
    assert abs(many - exact) < 0.01 and abs(one - exact) > 0.1


ROTOR = jaxll.SDE(lambda t, x, args: jnp.stack([x[1], -x[0]]), [[0.0], [1.0]])


@pytest.mark.parametrize(
    ("ts", "ys", "settings", "message"),
    [
        ([0, 2, 1], [1, 2, 3], {}, r"ts\[2\]` = 1 is before"),
        ([0, np.nan, 1], [1, 2, 3], {}, r"ts\[1\]` is nan"),
        ([0, 1, 2], [1, np.inf, 3], {}, r"ys\[1\]` is infinite"),
        ([0, 1, 2], [1, 2], {}, r"shape \(2,\), but there are 3 times"),
        ([0, 1, 2], np.ones((2, 3)), {}, "transposed"),
        ([0, 1, 1, 2], [1, 2, 3, 4], {}, r"ts\[2\]` = 1 is repeated"),
        ([[0, 1], [1, 0]], [[1, 2], [1, 2]], {}, r"ts\[1\]\[1\]"),
        ([0, 1], [[1, np.nan], [2, 3]], {}, "first point"),
        (["2020-01-01", "2020-01-02"], [1, 2], {}, "time_unit"),
        (["1/2/1962", "1/3/1962"], [1, 2], {"time_unit": "day"}, "to_datetime"),
        ([0, 1], [1, 2], {"args": {**ARGS, "sigma": 0.0}}, r"ys\[1\]`.*no density"),
    ],
)
def test_bad_data_are_refused(ts, ys, settings, message):
    with pytest.raises(ValueError, match=message):
        ou(ts, ys, **settings)


def test_a_model_with_no_density_is_refused():
    for scheme in (jaxll.Euler(), jaxll.LL(exponential=jaxll.Pade(1, 1, squarings=0))):
        with pytest.raises(ValueError, match="rank 1 for 2 components"):
            log_likelihood(ROTOR, [0, 1], np.eye(2), scheme=scheme)
    with pytest.raises(ValueError, match="has jumps"):
        log_likelihood(jaxll.problems.sine_jump().sde, [0, 1], [0, 1])


class NeuralDrift(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t, x, args):
        return self.network(x)


@pytest.mark.slow
def test_a_neural_drift_learns_a_linear_one():
    ts = np.arange(600) / 2
    ys, optimiser = ou_series(ts) - 1.5, optax.adam(0.03)
    drift = NeuralDrift(eqx.nn.MLP("scalar", "scalar", 16, 1, jnp.tanh, key=jax.random.key(0)))

    @eqx.filter_jit
    def train(drift, state):
        loss, slopes = eqx.filter_value_and_grad(
            lambda f: -log_likelihood(jaxll.SDE(f, 0.4), ts, ys)
        )(drift)
        changes, state = optimiser.update(slopes, state)
        return eqx.apply_updates(drift, changes), state, loss

    state = optimiser.init(eqx.filter(drift, eqx.is_array))
    for _ in range(150):
        drift, state, loss = train(drift, state)
    assert -loss == pytest.approx(ou_likelihood(ts, ys + 1.5), abs=4)
    assert drift(0, jnp.array(0.3), None) == pytest.approx(-0.21, abs=0.08)


@pytest.mark.slow
def test_nuts_samples_the_posterior():
    """With a flat prior on the level, its posterior is a known Gaussian."""
    low, centre, high = (ou_likelihood(TS, YS, {**ARGS, "mu": mu}) for mu in (-1, 0, 1))
    precision = 2 * centre - low - high
    mean, spread = (high - low) / 2 / precision, precision**-0.5
    nuts = blackjax.nuts(lambda mu: ou(TS, YS, args={**ARGS, "mu": mu}), spread, jnp.ones(1))

    def draw(state, key):
        state, _ = nuts.step(key, state)
        return state, state.position

    keys = jax.random.split(jax.random.key(0), 2000)
    draws = jax.lax.scan(draw, nuts.init(jnp.array(1.5)), keys)[1]
    effective = float(blackjax.diagnostics.effective_sample_size(draws[None]))
    assert draws.mean() == pytest.approx(mean, abs=4 * spread / effective**0.5)
    assert draws.std() == pytest.approx(spread, rel=4 / (2 * effective) ** 0.5)
