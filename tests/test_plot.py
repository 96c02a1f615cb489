from types import SimpleNamespace

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy import stats

import jaxll
from tests.inference.models import ARGS, OU, TS, YS

pytestmark = pytest.mark.usefixtures("quick_compile")

matplotlib.use("agg")


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_the_fan_is_of_the_chosen_component(ax):
    xs = np.random.default_rng(0).normal(size=(99, 4))
    result = jaxll.Paths(np.arange(4.0), {"a": 0 * xs, "b": xs}, np.ones(99, bool))
    assert jaxll.plot.paths(result, ax, component="b") is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.median(xs, axis=0))
    assert (
        ax.collections[0].get_paths()[0].vertices[:, 1].max()
        == np.quantile(xs, 0.975, axis=0).max()
    )
    with pytest.raises(ValueError, match="below 2"):
        jaxll.plot.paths(result, ax, component=2)


def test_the_order_ignores_errors_that_noise_hides(ax):
    results = [SimpleNamespace(value=1 + error, stderr=np.array(1e-3)) for error in (1, 0.25, 1e-4)]
    assert jaxll.plot.convergence([1, 2, 4], results, 1.0, ax) is ax
    assert ax.get_legend().get_texts()[0].get_text() == "error: order 2.00"


def test_a_fit_and_its_residuals(ax):
    states = jaxll.filter_states(OU, TS, YS, args=ARGS, forecast_at=TS[-1] + np.arange(3))
    assert jaxll.plot.fit(states, ax) is ax
    np.testing.assert_allclose(ax.lines[1].get_ydata(), YS)
    np.testing.assert_allclose(ax.lines[2].get_ydata(), states.forecast.measurement.mean)
    centred = jax.device_get(states.residuals[1:] - states.residuals[1:].mean())
    lag_one = jaxll.plot.residuals(states)[2].patches[0].get_height()
    assert lag_one == pytest.approx(centred[1:] @ centred[:-1] / (centred @ centred))


VISITS = np.array([1.0, 2.0, 8.0])


@pytest.fixture(scope="module")
def study():
    """Fifteen subjects with a bolus each, whose visits are near three nominal times."""
    rng = np.random.default_rng(0)
    ts = np.append(np.zeros((15, 1)), VISITS[None] + rng.uniform(-0.1, 0.1, (15, 3)), axis=1)
    ys = 10 * np.exp(-0.2 * ts) + rng.normal(size=ts.shape) / 2
    table = {
        "ID": np.repeat(np.arange(101, 116), 4),
        "TIME": ts.ravel(),
        "AMT": 10.0 * (ts == 0).ravel(),
        "DV": (ys * (ts > 0)).ravel(),
    }
    result = jaxll.fit(
        jaxll.SDE(lambda t, x, args: args["dose"](t) - args["k"] * x, 0.0),
        **jaxll.dose_records(table),
        args={"k": 0.3},
        observation=jaxll.Observation(lambda t, x, args: {"level": x}, 0.5, (0.0, 0.04)),
    )
    return result, ts[:, 1:], ys[:, 1:]


@pytest.mark.slow
def test_the_predictive_check_keeps_each_visit_in_one_bin(study, ax):
    result, ts, ys = study
    assert jaxll.plot.predictive(result, ax, replicates=1000, quantiles=[0.5]) is ax
    np.testing.assert_allclose(ax.lines[1].get_xydata().T, np.median([ts, ys], axis=1))
    # At the last visit the errors make nearly all the spread, and a median of 15 has a beta law.
    band = ax.collections[0].get_paths()[0].vertices
    last = band[band[:, 0] > 7, 1]
    margin = 0.5 * stats.norm.ppf(stats.beta.ppf(0.975, 8, 8))
    centre = 10 * np.exp(-float(result.args["k"]) * ts[:, 2].mean())
    np.testing.assert_allclose(
        [last.min(), last.max()], [centre - margin, centre + margin], atol=0.06
    )
    with pytest.raises(ValueError, match="below 1"):
        jaxll.plot.predictive(result, ax, component=1)


@pytest.mark.slow
def test_a_subjects_own_fit_and_the_typical_one(study, ax):
    result, ts, ys = study
    jaxll.plot.subjects(result, ax, series=[103])
    (t, own), (_, typical) = (line.get_data() for line in ax.lines[:2])
    decay, seen = (np.exp(-float(result.args["k"]) * each) for each in (t[1:], ts[2]))
    # The first state is the only unknown, so the smoother is a regression with a prior.
    first = seen @ (ys[2] - 10 * seen) / (seen @ seen + 0.25 / 0.04)
    np.testing.assert_allclose(typical[1:], 10 * decay, rtol=1e-9)
    np.testing.assert_allclose(own[1:], (10 + first) * decay, rtol=1e-9)
    assert ax.get_title() == "103"
    with pytest.raises(ValueError, match="some of the labels"):
        jaxll.plot.subjects(result, series=[3])
