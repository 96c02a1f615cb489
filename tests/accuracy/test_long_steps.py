"""Steps that are too long give a right answer by default, or else a warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import long_steps

from jaxll import SDE, Euler, Jump, Running, Sobol, derivatives, expectation, simulate
from tests.oracles import assert_within_error

KEY = jax.random.key(0)
DECAY = SDE(lambda t, x, args: -x, 1.0)


def mean_of(case, steps, paths):
    return expectation(case.fn, case.sde, case.x0, t1=case.t1, steps=steps, paths=paths, key=KEY)


@pytest.mark.slow
@pytest.mark.full_compile
@pytest.mark.exhaustive_for("deep_well")
@pytest.mark.parametrize("build", [long_steps.tilted_well, long_steps.deep_well])
def test_a_deep_well_is_left_at_the_right_rate(build):
    """At this step `MomentLL` gives −0.97 for the first."""
    with jax.enable_x64(False):
        assert_within_error(mean_of(case := build(), 8000, 4096), case.truth)


@pytest.mark.slow
def test_a_rate_that_the_drift_moves_is_resolved():
    assert_within_error(mean_of(case := long_steps.hawkes(), 20, 4000), case.truth)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    ("build", "steps", "message"),
    [
        (long_steps.fast_noise_at_a_wall, 16, "with twice as many"),
        pytest.param(long_steps.narrow_sink, 100, "for a jump rate", marks=pytest.mark.slow),
    ],
)
def test_what_no_affordable_step_resolves_is_warned_of(build, steps, message):
    with pytest.warns(RuntimeWarning, match=message):
        assert mean_of(build(), steps, 2000).doubtful == 2000


@pytest.mark.parametrize("noise", [{}, pytest.param({"noise": Sobol()}, marks=pytest.mark.slow)])
def test_a_bias_warns_only_if_it_is_visible_and_matters(noise, compilations):
    """Euler's scheme gives the mean 4(1 − 1/n)ⁿ, and a spread of about 0.7."""

    def run(steps, paths):
        settings = {"t1": 1.0, "steps": steps, "paths": paths, "key": KEY, "scheme": Euler()}
        return expectation(lambda x, a: x, DECAY, 4.0, **settings, **noise)

    with pytest.warns(RuntimeWarning, match=r"moves from 1\.2\d+ to 1\.3\d+"):
        assert "DOUBTFUL" in str(run(4, 2**15))
    fine = run(32, 2**20)
    assert 4 / np.e - fine.value > 20 * fine.stderr and not fine.doubtful
    assert compilations("_expectation") == 1


@pytest.mark.usefixtures("quick_compile")
def test_a_value_that_counts_the_steps_is_no_bias():
    count = Running(0.0, lambda total, t, x, args: total + 1)
    run = {"t1": 0.1, "steps": 4, "paths": 1000, "key": KEY, "scheme": Euler(), "track": count}
    assert expectation(lambda x, total, a: total, DECAY, 0.0, **run).value == 4


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_derivatives_warn_of_a_bias_too():
    run = {"t1": 1.0, "steps": 3, "paths": 2**14, "key": KEY, "scheme": Euler()}
    with pytest.warns(RuntimeWarning, match="with twice as many"):
        assert "DOUBTFUL" in str(derivatives(lambda x, a: x, DECAY, 4.0, **run))


@pytest.mark.slow
def test_an_undamped_oscillator_keeps_its_energy():
    """Steps of Heun's method that resolve one cycle would double it over these 4,000."""
    sde = SDE(lambda t, x, args: jnp.array([x[1], -x[0] - 1e-3 * x[0] ** 3]), 0.0)
    run = {"t1": 25_000.0, "steps": 200_000, "paths": 1, "key": KEY, "save_at": [25_000.0]}
    assert (simulate(sde, np.array([1.0, 0]), **run).xs ** 2).sum() == pytest.approx(1, rel=0.03)


@pytest.mark.slow
def test_stiffness_that_only_a_rare_jump_reaches_is_resolved():
    sde = SDE(lambda t, x, args: -(x**3), 0.1, Jump(1e-3, lambda t, x, mark, args: 12.0))
    found = simulate(sde, 0.0, t1=1.0, steps=8, paths=20_000, key=KEY)
    assert found.ok.all() and 1 < found.xs.max() < 12
