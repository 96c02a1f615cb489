import numpy as np
import pytest
from cases.truths import kolmogorov
from scipy import stats

from jaxll import SDE, Observation, filter_states, plot
from tests.inference.models import ARGS, CIR, OU, TS, YS, ou_law


def test_a_linear_forecast_has_exact_quantiles():
    forecast = filter_states(
        OU, TS, YS, args=ARGS, forecast_at=TS[-1] + np.array([0.5, 1e6])
    ).forecast
    exact = ou_law(YS[-1], np.array([0.5, 1e6]), **ARGS).interval(0.9)
    np.testing.assert_allclose(forecast.state.interval(0.9), exact, rtol=1e-9)
    assert forecast.paths is None


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_transformed_forecast_has_the_users_mean_and_quantiles():
    states = filter_states(CIR, [0, 0.25], [0.3, 0.2], args=ARGS, forecast_at=[3.25])
    scale, forecast = 0.16 * -np.expm1(-2.1) / 2.8, states.forecast
    law = stats.ncx2(4 * 0.7 * 1.5 / 0.16, 0.2 * np.exp(-2.1) / scale, scale=scale)
    assert abs(forecast.state.mean[0] - law.mean()) < 4 * law.std() / forecast.paths**0.5
    ends = np.ravel(forecast.measurement.interval())
    np.testing.assert_allclose(
        law.cdf(ends), [0.025, 0.975], atol=4 * (0.025 / forecast.paths) ** 0.5
    )
    band = plot.fit(states).collections[-1].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose([band.min(), band.max()], ends)


@pytest.mark.slow
def test_a_nonlinear_forecast_does_not_depend_on_the_other_times():
    wells, seen = (
        SDE(lambda t, x, a: x - x**3, 0.8),
        Observation(lambda t, x, a: x, 1e-3, (0.0, 1.0)),
    )
    alone, among = (
        filter_states(wells, [0, 0.2], [0.4, 0.5], observation=seen, forecast_at=times).forecast
        for times in ([5.2], [0.2, 0.33, 1.2, 4.0, 5.2])
    )
    truth = kolmogorov(lambda t, x: x - x**3, 0.8, lambda x: x, 0.5, 5.0, (-4, 4))
    assert abs(alone.state.mean[0] - truth) < 4 * alone.state.std[0] / alone.paths**0.5
    assert among.state.mean[-1] == pytest.approx(float(alone.state.mean[0]), rel=1e-10)
    assert among.measurement.std[0] == pytest.approx(2**0.5 * 1e-3, rel=0.03)


def test_a_pulse_that_a_forecasts_steps_would_miss_warns():
    pulsed = SDE(lambda t, x, a: 500.0 * ((t > 5.02) & (t < 5.04)) - x, 1.0)
    with pytest.warns(RuntimeWarning, match="forecast may be wrong.*`Input`"):
        filter_states(pulsed, [0, 4], [0, 0], forecast_at=6)
