"""What `track` sees of the jumps and resets within a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.walls import still
from scipy import linalg, special

import jaxll
from jaxll import SDE, Barrier, Integral, Jump, Maximum, Running

RUN = dict(paths=2**13, key=jax.random.key(0), scheme=jaxll.Heun())


def births_and_deaths(rate):
    birth = Jump(lambda t, n, a: rate(a), lambda t, n, mark, a: 1.0)
    return SDE(still, 0.0, [birth, Jump(lambda t, n, a: n, lambda t, n, mark, a: -1.0)])


def stays_under(level, t1):
    """By the master equation, with births at rate 10."""
    n = np.arange(level)
    rates = np.diag(10.0 + 0 * n[1:], 1) + np.diag(n[1:], -1) - np.diag(10.0 + n)
    return linalg.expm(t1 * rates)[0].sum()


@pytest.mark.slow
def test_one_step_of_births_and_deaths_is_exact():
    track = (
        Integral(lambda t, n, a: n),
        Barrier(lambda t, n, a: 17.5 - n),
        Maximum(lambda t, n, a: n),
        Running(0.0, lambda top, t, n, a: jnp.maximum(top, n)),
    )

    def fn(n, tracked, a):
        return jnp.array([tracked[0], tracked[1].survival, *tracked[2:]])

    sde = births_and_deaths(lambda a: 10.0)
    found = jaxll.expectation(fn, sde, 0.0, t1=10.0, steps=1, track=track, **RUN)
    top = sum(1 - stays_under(level, 10) for level in range(1, 50))
    truth = np.array([90 + 10 * np.exp(-10), stays_under(18, 10), top, top])
    np.testing.assert_allclose(truth[:3], [90, 0.672, 16.58], rtol=1e-3)
    assert (abs(found.value - truth) < 4 * found.stderr).all()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_so_is_the_derivative_of_its_integral():
    run = dict(t1=2.0, steps=1, args=10.0, track=Integral(lambda t, n, a: n), **RUN)
    sde = births_and_deaths(lambda a: a)
    found = jaxll.derivatives(lambda n, area, a: area, sde, lambda key: 0.0, **run)
    slope = 1 + np.exp(-2)
    assert abs(found.mean.value - 10 * slope) < 4 * found.mean.stderr
    assert abs(found.args.value - slope) < 4 * found.args.stderr


@pytest.mark.slow
def test_jumps_that_change_nothing_leave_a_bridge_exact():
    sde = SDE(still, 1.0, Jump(lambda t, x, a: 8.0, lambda t, x, mark, a: 0.0))
    track = Barrier(lambda t, x, a: 1 - x), Maximum(lambda t, x, a: x)
    run = dict(t1=1.0, steps=2, track=track, **RUN)
    found = jaxll.expectation(lambda x, f, a: jnp.array([f[0].survival, f[1]]), sde, 0.0, **run)
    truth = np.array([special.erf(0.5**0.5), (2 / np.pi) ** 0.5])
    assert (abs(found.value - truth) < 4 * found.stderr).all()


@pytest.mark.slow
def test_a_sawtooth_has_its_area_its_peak_and_its_first_touch():
    def distance(t, x, a):
        return 1 - x

    sde = SDE(lambda t, x, a: 1.0, 0.0, walls=jaxll.Reset(distance, lambda t, x, a: -1.0))
    track = Integral(lambda t, x, a: x), Maximum(lambda t, x, a: x), Barrier(distance)
    paths = jaxll.simulate(sde, 0.0, t1=3.5, steps=1, track=track, **{**RUN, "paths": 1})
    found = [leaf[0, -1] for leaf in jax.tree.leaves(paths.tracked)]
    np.testing.assert_allclose(found, [1.625, 1, 0, 1], atol=1e-12)
