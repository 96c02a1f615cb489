"""A program written against an earlier release, and results that it pickled."""

import dataclasses
import pickle
import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from support.settings import runner

import jaxll
from jaxll import plot, problems

pytestmark = pytest.mark.portable


@pytest.mark.slow
@pytest.mark.full_compile
def test_a_program_of_the_first_release_still_runs():
    with jax.enable_x64(False):
        assert runpy.run_path(str(Path(__file__).parent / "released_program.py"))["fit"].converged


def test_results_of_format_1_open_print_and_merge():
    stored = pickle.loads((Path(__file__).parent / "data" / "results_format_1.pickle").read_bytes())
    assert list(map(str, stored.values())) == [
        "Paths(3 paths, 0 failed, at 5 times from 0 to 1; xs: f32[3,5])",
        "-0.202 ± 0.022  (1,000 paths)",
        "-0.2130 ± 0.0021  (95%, bias included; 16 steps, 8,192 paths)",
    ]
    assert all(result.scheme is None for result in stored.values())
    assert jax.jit(lambda paths: paths)(stored["paths"]).xs.shape == (3, 5)

    old, new = stored["expectation"], runner(problems.sine(), 32, 3000)()
    merged = pickle.loads(pickle.dumps(old.merge(new)))
    assert (
        merged.value == pytest.approx(float(old.value + 3 * new.value) / 4) and merged.paths == 4000
    )


def test_fits_and_states_of_format_1_open_print_and_plot():
    stored = pickle.loads((Path(__file__).parent / "data" / "fitting_format_1.pickle").read_bytes())
    fit, states = stored["fit"], pickle.loads(pickle.dumps(stored["states"]))
    assert "sigma          0.68254        0.417    -0.135535      1.50061" in str(fit)
    assert fit.aic == pytest.approx(6.98, abs=0.01) and fit.time_origin is states.series is None
    upper = np.array([0.04604314, 0.00529993]) + 1.959964 * np.array([0.32606223, 0.32821524])
    np.testing.assert_allclose(states.forecast.state.quantile(0.975), upper, rtol=1e-5)
    assert len(plot.fit(jax.tree.map(np.asarray, states)).collections) == 2


def test_results_of_format_2_open_print_merge_and_plot():
    stored = pickle.loads((Path(__file__).parent / "data" / "results_format_2.pickle").read_bytes())
    stored = pickle.loads(pickle.dumps(stored))
    assert [str(stored[name]) for name in ("paths", "merged", "estimate", "simulated")] == [
        "Paths(3 paths, 0 failed, at 5 times from 0 to 1; xs: f32[3,5]; chose Heun in 2 substeps)",
        "0.199 ± 0.016  (2,000 paths; chose Heun)",
        "0.2172 ± 0.0015  (95%, bias included; 16 steps of Heun, 4,096 paths)",
        "-20.7819 ± 0.1  (64 particles, at least 60 effective)",
    ]
    assert stored["given"].scheme == "LL" and stored["paths"].tracked.survival.shape == (3, 5)
    for fit in (stored["fit"], stored["particle_fit"]):
        assert "k              0.29263        0.144    0.0104963     0.574764" in str(fit)
        assert fit.time_origin == np.datetime64("2021-01-01")
    exact, sampled = stored["forecast"], stored["particle_forecast"]
    np.testing.assert_allclose(sampled.filtered.quantile(0.5), exact.filtered.mean, atol=0.1)
    assert sampled.forecast.paths == 16384 and len(plot.fit(exact).collections) == 2

    with jax.enable_x64(False):
        sde, key = jaxll.SDE(lambda t, x, args: -jax.numpy.sin(x), 1.0), jax.random.key(2)
        new = jaxll.expectation(lambda x, args: x, sde, 0.5, t1=1.0, steps=32, paths=2000, key=key)
    merged = stored["merged"].merge(new)
    assert merged.value == pytest.approx(float(stored["merged"].value + new.value) / 2)
    with pytest.raises(ValueError, match="same key"):
        merged.merge(stored["expectation"])


def results_in(node):
    """Each result at any depth, once it is seen to have all the fields of its class."""
    if dataclasses.is_dataclass(node):
        yield node
        for field in dataclasses.fields(node):
            yield from results_in(getattr(node, field.name))
    elif isinstance(node, dict | tuple):
        for child in node.values() if isinstance(node, dict) else node:
            yield from results_in(child)


def test_results_of_format_3_open_whole():
    stored = pickle.loads((Path(__file__).parent / "data" / "results_format_3.pickle").read_bytes())
    stored = pickle.loads(pickle.dumps(stored))
    assert {type(each).__name__ for each in results_in(stored)} >= {
        *("Paths", "Expectation", "Estimate", "Derivatives", "Fit", "SimulatedLikelihood"),
        *("States", "Moments", "Prediction", "Forecast"),
    }
    assert [str(stored[name]) for name in ("paths", "merged", "estimate", "simulated")] == [
        "Paths(3 paths, 0 failed, at 5 times from 0 to 1; xs: f32[3,5])",
        "0.200 ± 0.016  (2,000 paths; chose Heun in 2 substeps)",
        "0.2172 ± 0.0015  (95%, bias included; 16 steps of Heun, 4,096 paths)",
        "-29.6188 ± 0.1  (64 particles, at least 57 effective)",
    ]
    assert stored["paths"].tracked["barrier"].survival.shape == (3, 5)

    slopes = jax.jit(lambda result: result)(stored["derivatives"])
    assert "d/dargs k     -0.17168       0.0088    -0.188988    -0.154372" in str(slopes)
    np.testing.assert_allclose(slopes.x0_x0.interval(), (0.0915898, 0.108054), rtol=1e-5)
    with pytest.raises(ValueError, match="same key"):
        slopes.merge(stored["derivatives"])

    fit, exact, sampled = stored["fit"], stored["states"], stored["particle_states"]
    assert str(fit).splitlines()[3:] == [
        "s             0.447908       0.0748     0.322914     0.621285",
        "log-likelihood -11.6346   AIC 27.27   BIC 29.16",
        "t = 0 at 2021-01-01",
    ]
    assert fit.interval("s") == pytest.approx((0.322914, 0.621285), rel=1e-5)
    assert exact.series == "a" and exact.log_likelihood == pytest.approx(-29.68903)
    np.testing.assert_allclose(sampled.filtered.quantile(0.5), exact.filtered.mean, atol=0.2)
    assert len(plot.fit(exact).collections) == 2
