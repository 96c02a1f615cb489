"""No tight interval is given for a slope that paths too rare to be seen may carry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

from jaxll import SDE, Barrier, Heun, Integral, Jump, Sobol, derivatives

pytestmark = pytest.mark.usefixtures("quick_compile")

BROWNIAN = SDE(lambda t, x, a: 0 * x, 1.0)
WELLS = SDE(lambda t, x, a: x - x**3, lambda t, a: a["noise"])
RUN = {"paths": 8000, "key": jax.random.key(0), "scheme": Heun()}


def in_the_wells(fn, x0, t1, noise=0.2, **settings):
    args = {"noise": noise, "unused": 1.0}
    return derivatives(fn, WELLS, x0, t1=t1, steps=200, args=args, **RUN, **settings)


def slope_of_the_mean(x0, t1, noise=0.2):
    """From the generator on a grid."""
    x, dx = np.linspace(-2, 2, 801, retstep=True)
    up, down = (noise**2 / (2 * dx**2) + sign * (x - x**3) / (2 * dx) for sign in (1, -1))
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    generator -= np.diag(generator.sum(axis=1))
    return np.interp(x0, x, np.gradient(linalg.expm(t1 * generator) @ x, dx))


def warned():
    return pytest.warns(RuntimeWarning, match="rare paths may carry")


def position(x, a):
    return x


@pytest.mark.slow
def test_a_saddle_hides_a_slope_only_over_a_long_span():
    for t1 in (1.0, 4.0, 6.0):
        found = in_the_wells(position, 0.05, t1).x0
        assert abs(found.value - slope_of_the_mean(0.05, t1)) < 4 * found.stderr < 2
    for x0, t1 in ((0.05, 12.0), (0.05, 20.0), (0.3, 20.0), (0.05, 60.0)):
        with warned():
            found = in_the_wells(position, x0, t1)
        assert found.x0.stderr == found.args.stderr["noise"] == np.inf and found.mean.doubtful
        assert found.args.stderr["unused"] == 0 and np.isfinite(found.mean.stderr)


def test_a_well_hides_a_slope_only_if_paths_escape():
    assert in_the_wells(position, 1.0, 20.0).x0.stderr < 1e-10
    with warned():
        assert in_the_wells(position, 1.0, 20.0, noise=0.3).args.stderr["noise"] == np.inf


@pytest.mark.slow
def test_a_probability_past_a_saddle_is_doubted_from_the_time_that_paths_part():
    with warned():
        found = in_the_wells(lambda x, a: x > 0, 0.05, 12.0, save_at=[0.0, 1.0, 12.0]).x0
    assert np.isfinite(found.stderr[:2]).all() and found.stderr[2] == np.inf


@pytest.mark.slow
def test_only_the_results_that_read_the_parted_component_are_doubted():
    sde = SDE(lambda t, x, a: jnp.array([x[0] - x[0] ** 3, -x[1]]), 0.2)
    run = dict(RUN, t1=20.0, steps=200, noise=Sobol(), track=Integral(lambda t, x, a: x))

    def errors(x0):
        return derivatives(lambda x, area, a: jnp.append(x, area), sde, x0, **run).x0.stderr

    found = jax.jit(errors)(np.array([0.05, 1.0]))
    assert np.isinf(found[::2]).all() and np.isfinite(found[1::2]).all()


@pytest.mark.slow
def test_reverse_mode_is_checked_too_and_its_results_merge():
    sde, args = SDE(lambda t, x, a: jnp.polyval(a, x), 0.2), np.array([0.0] * 4 + [-1, 0, 1, 0])
    with warned():
        first, second = (
            derivatives(position, sde, 0.05, t1=20.0, steps=200, args=args, **dict(RUN, key=key))
            for key in jax.random.split(RUN["key"])
        )
    assert first.x0.groups == 32 and first.merge(second).x0.stderr == np.inf


@pytest.mark.slow
@pytest.mark.exhaustive_for("barrier", "call")
@pytest.mark.parametrize(
    ("fn", "settings"),
    [
        (lambda x, a: x > a, {}),
        (lambda x, a: jnp.maximum(x - a, 0), {"order": 2}),
        (lambda x, seen, a: seen.survival, {"track": Barrier(lambda t, x, a: a - x)}),
    ],
    ids=["probability", "call", "barrier"],
)
def test_an_event_that_no_path_reaches_is_doubted_unless_it_is_out_of_all_reach(fn, settings):
    def at(level):
        return derivatives(fn, BROWNIAN, 0.0, t1=1.0, steps=50, args=level, **RUN, **settings)

    with warned():
        found = at(5.5)
    assert found.x0.stderr == found.args.stderr == np.inf
    assert 0 < at(2.0).args.stderr < 0.1 and at(60.0).args.stderr == 0


@pytest.mark.slow
def test_a_heavy_tail_is_doubted():
    sde = SDE(lambda t, x, a: 0 * x, lambda t, x, a: a * x)
    found = derivatives(position, sde, 1.0, t1=1.0, steps=200, args=1.0, **RUN).x0
    assert abs(found.value - 1) < 4 * found.stderr < 0.1
    with warned():
        assert derivatives(position, sde, 1.0, t1=1.0, steps=200, args=6.0, **RUN).x0.stderr > 1


@pytest.mark.slow
def test_the_rate_of_jumps_that_no_path_takes_is_doubted():
    sde = SDE(BROWNIAN.drift, 1.0, Jump(lambda t, a: a, lambda *_: 1.0))
    found = derivatives(position, sde, 0.0, t1=1.0, steps=2, args=0.5, **RUN).args
    assert abs(found.value - 1) < 4 * found.stderr < 0.2
    with warned():
        found = derivatives(position, sde, 0.0, t1=1.0, steps=2, args=1e-6, **RUN)
    assert found.args.stderr == np.inf and found.x0.value == 1


@pytest.mark.slow
def test_a_model_that_forgets_its_start_is_not_doubted():
    sde = SDE(lambda t, x, a: -10 * x, 1.0)
    found = derivatives(lambda x, a: x > 0, sde, 1.0, t1=100.0, steps=2000, args=1.0, **RUN)
    assert abs(found.x0.value) + found.x0.stderr < 1e-300 and found.args.stderr == 0
