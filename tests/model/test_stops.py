"""Steps land on the times of an `Input` wherever the model holds it."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, stats

import jaxll
from jaxll import SDE, Heun, Input, MomentLL

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.filterwarnings("error")]

TIMES, VALUES = [0, 12.3, 12.301], [0, 1e5, 0]
PULSE = Input(TIMES, VALUES, hold="step")
RUN = {"t1": 24.0, "steps": 24, "paths": 2, "key": jax.random.key(0)}


def after_the_pulse(t):
    return 1e6 * (np.exp(-0.1 * (t - 12.301)) - np.exp(-0.1 * (t - 12.3)))


def infused(t, x, args):
    return PULSE(t) - 0.1 * x


class Infused(eqx.Module):
    rate: Input

    def __call__(self, t, x, args):
        return self.rate(t) - 0.1 * x


DRIFTS = {
    "closed over": infused,
    "in a module": Infused(PULSE),
    "under jit": jax.jit(infused),
    "partial": partial(lambda u, t, x, args: u(t) - 0.1 * x, PULSE),
    "in a branch": lambda t, x, args: lax.cond(x < 1e9, infused, lambda *_: x, t, x, args),
    "in a potential": lambda t, x, args: jax.grad(lambda y: PULSE(t) * y - y**2 / 20)(x),
    "made inside": lambda t, x, args: Input(TIMES, VALUES, hold="step")(t) - 0.1 * x,
}
ALL_BUT_TWO = [
    *list(DRIFTS)[:2],
    *(pytest.param(x, marks=pytest.mark.slow) for x in list(DRIFTS)[2:]),
]


def end(sde, x0=0.0, **settings):
    return jaxll.expectation(lambda x, args: x, sde, x0, **RUN | settings).value


@pytest.mark.portable
@pytest.mark.parametrize("name", ALL_BUT_TWO)
def test_a_narrow_pulse_in_the_drift(name):
    assert end(SDE(DRIFTS[name], 0.0), scheme=MomentLL()) == pytest.approx(after_the_pulse(24))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [None, Heun()], ids=["default", "Heun"])
@pytest.mark.parametrize("t0", [0.0, -100.0])
def test_in_float32(scheme, t0):
    with jax.enable_x64(False):
        found = end(SDE(infused, 0.01), scheme=scheme, t0=t0, steps=124, paths=100)
    # The pulse is a thousand roundings wide.
    assert found == pytest.approx(31.04, rel=0.01)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_in_the_other_calls():
    sde, exact = SDE(lambda t, x, gain: gain * PULSE(t) - 0.1 * x, 0.1), after_the_pulse(24)
    run = {"t1": 24.0, "key": RUN["key"], "args": 1.0}
    paths = jaxll.simulate(sde, 0.0, steps=24, paths=100, scheme=MomentLL(), **run)
    assert paths.xs.shape == (100, 25) and abs(paths.xs[:, -1].mean() - exact) < 0.1
    found = jaxll.estimate(lambda x, gain: x, sde, 0.0, tol=0.01, scheme=Heun(), **run)
    assert found.converged and abs(found.value - exact) < 0.01
    slopes = jaxll.derivatives(
        lambda x, _: x, sde, 0.0, steps=24, paths=64, scheme=MomentLL(), **run
    )
    assert slopes.args.value == pytest.approx(exact)


@pytest.mark.slow
def test_in_the_noise_and_in_a_functional():
    ramp = Input([0, 3.3, 3.31, 3.32], [0, 0, 1e3, 0])
    sde = SDE(lambda t, x, args: 0 * x, lambda t, args: PULSE(t) / 1e3)
    track = {"area": jaxll.Integral(lambda t, x, args: ramp(t) + PULSE(t))}
    run = RUN | {"paths": 4000, "scheme": Heun(), "track": track}
    found = jaxll.expectation(lambda x, tracked, _: (x**2, tracked["area"]), sde, 0.0, **run)
    assert abs(found.value[0] - 10) < 4 * found.stderr[0]
    assert found.value[1] == pytest.approx(110)


@pytest.mark.slow
@pytest.mark.parametrize("is_in_args", [False, True])
def test_in_a_rate(is_in_args):
    burst = Input([0, 0.3001, 0.3006], [0, 2e3, 0], hold="step")
    jump = jaxll.Jump(lambda t, args: (args or burst)(t), lambda t, x, mark, args: 1.0)
    sde, args = SDE(lambda t, x, args: 0 * x, 0.0, jump), burst if is_in_args else None
    found = end(sde, t1=1.0, steps=2, paths=200, scheme=jaxll.Euler(), args=args)
    assert abs(found - 1) < 4 / np.sqrt(200)


@pytest.mark.portable
@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ALL_BUT_TWO)
def test_in_a_likelihood(name, x64):
    ts, ys = np.array([0.0, 12.0, 13.0, 24.0]), np.array([0.0, 0.4, 93.0, 32.0])
    decays = np.exp(-0.1 * np.diff(ts))
    means = ys[:-1] * decays + [0, after_the_pulse(13), 0]
    exact = stats.norm(means, np.sqrt(5 * (1 - decays**2))).logpdf(ys[1:]).sum()
    with jax.enable_x64(x64):
        assert jaxll.log_likelihood(SDE(DRIFTS[name], 1.0), ts, ys) == pytest.approx(exact)


@pytest.mark.slow
def test_a_forecast_across_a_narrow_ramp():
    knots, heights = [0, 3.3, 3.31, 3.32], [0, 0, 1e3, 0]
    ramp = Input(knots, heights)
    sde = SDE(lambda t, x, args: ramp(t) - x, 1.0)
    found = jaxll.filter_states(sde, [0.0, 1.0], [0.0, 0.0], forecast_at=[5.0]).forecast
    exact = integrate.quad(lambda t: np.interp(t, knots, heights) * np.exp(t - 5), 3.3, 3.32)[0]
    assert found.state.mean[0] == pytest.approx(exact)


@pytest.mark.slow
def test_under_the_users_own_trace():
    def final(signal):
        return end(SDE(lambda t, x, args: signal(t) - 0.1 * x, 0.0), scheme=MomentLL())

    slopes = jax.jit(jax.grad(lambda values: final(Input(TIMES, values, "step"))))(jnp.ones(3))
    assert slopes[1] == pytest.approx(after_the_pulse(24) / 1e5)
    with pytest.warns(RuntimeWarning, match="whose times are traced"):
        jax.eval_shape(final, PULSE)


@pytest.mark.slow
def test_a_table_of_the_state_adds_no_steps():
    table = Input(np.linspace(-5, 30, 50), np.linspace(5, -30, 50))
    ours, theirs = (
        end(SDE(drift, 1.0), scheme=jaxll.Euler(), t1=2.0)
        for drift in (lambda t, x, args: table(x), lambda t, x, args: -x)
    )
    assert ours == pytest.approx(theirs)
