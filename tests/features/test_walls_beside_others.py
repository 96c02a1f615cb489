"""Walls that are thin, coincide, are in other units, or act on a part of the state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.walls import still
from scipy import integrate, special, stats

import jaxll
from jaxll import SDE, Absorb, Barrier, Reflect, Reset

RUN = dict(t1=1.0, paths=2**15, key=jax.random.key(0), scheme=jaxll.Heun())
slow = pytest.mark.slow


def agrees(found, truth):
    return (abs(found.value - truth) <= 4 * found.stderr).all()


def survival(distance, time=1.0):
    return special.erf(distance / (2 * time) ** 0.5)


def thin(t, x, a):
    return abs(x) - 0.01


@pytest.mark.slow
def test_no_path_steps_over_a_thin_wall_that_reflects():
    found = jaxll.expectation(
        lambda x, a: jnp.array([x < 0, x]),
        SDE(still, 1.0, walls=Reflect(thin)),
        0.5,
        steps=4,
        **RUN,
    )
    assert agrees(found, np.array([0, 0.01 + stats.foldnorm(0.49).mean()]))


@slow
def test_nor_over_one_that_absorbs_or_is_watched():
    sde, alive = SDE(still, 1.0, walls=Absorb(thin)), survival(0.49)
    found = jaxll.expectation(lambda x, a: jnp.array([x > 0.0101, x < 0]), sde, 0.5, steps=4, **RUN)
    assert agrees(found, np.array([alive, 0]))
    run = dict(steps=4, track=Barrier(thin), **RUN)
    assert agrees(jaxll.expectation(lambda x, b, a: b.survival, SDE(still, 1.0), 0.5, **run), alive)


@slow
@pytest.mark.parametrize("distance", [lambda x: x**2 - 1e-4, lambda x: jnp.tanh(1e4 * x**2 - 1)])
def test_a_thin_wall_that_no_tangent_can_place_is_warned_of(distance):
    with pytest.warns(RuntimeWarning, match="thin"):
        sde = SDE(still, 1.0, walls=Reflect(lambda t, x, a: distance(x)))
        jaxll.expectation(lambda x, a: x, sde, 0.5, steps=4, **RUN)


@slow
def test_a_distance_that_dips_and_stays_positive_is_no_wall():
    sde = SDE(still, 1.0, walls=Absorb(lambda t, x, a: jnp.array([abs(x) + 10, jnp.inf])))
    assert agrees(jaxll.expectation(lambda x, a: x**2, sde, 0.5, steps=4, **RUN), 1.25)


@pytest.mark.parametrize("behind", [0.0, -0.01, 0.01], ids=["on", "in front of", "behind"])
def test_a_wall_that_absorbs_near_one_that_reflects(behind):
    walls = Reflect(lambda t, x, a: jnp.array([x, 2 - x])), Absorb(lambda t, x, a: x + a)
    run = dict(steps=16, args=behind, **RUN)
    found = jaxll.expectation(lambda x, a: x > -a, SDE(still, 1.0, walls=walls), 0.5, **run)
    start, width = 0.5 + behind, 4 + 2 * behind
    k = np.pi * np.arange(1, 40, 2)
    truth = (4 / k * np.sin(k * start / width) * np.exp(-((k / width) ** 2) / 2)).sum()
    assert behind or abs(truth - 0.3825) < 1e-4
    assert agrees(found, 1 if behind > 0 else truth)


@pytest.mark.slow
def test_the_time_of_a_touch_is_the_same_in_any_units():
    truth = integrate.quad(lambda t: survival(0.3, t), 0, 1)[0]
    assert abs(truth - 0.3959) < 1e-4
    sde = SDE(
        lambda t, x, a: jnp.array([0.0, 1]),
        lambda t, a: jnp.array([[a], [0]]),
        walls=Absorb(lambda t, x, a: x[0]),
    )
    for unit in np.float32([1e-12, 1e-10, 1, 1e11, 1e12]):
        x0 = np.float32([0.3 * unit, 0])
        assert agrees(
            jaxll.expectation(lambda x, a: x[1], sde, x0, steps=2, args=unit, **RUN), truth
        )


@pytest.mark.slow_for("a clock")
@pytest.mark.parametrize("noise", [0.0, 1.0], ids=["a clock", "a noisy one"])
def test_a_brownian_motion_keeps_its_variance_beside_ten_resets_in_a_step(noise):
    sde = SDE(
        lambda t, x, a: jnp.array([10.0, 0]),
        lambda t, a: jnp.array([a, 1]),
        walls=Reset(lambda t, x, a: 1 - x[0], lambda t, x, a: jnp.array([-1, 0])),
    )
    found = jaxll.expectation(lambda x, a: x[1] ** 2, sde, [0.05, 0], steps=1, args=noise, **RUN)
    assert agrees(found, 1)


@slow
def test_uncoupled_neurons_each_fire_as_one_does():
    """With a constant drift, the n-th spike has an inverse Gaussian time."""
    count, levels = 16, np.arange(1.0, 20)

    def fire(t, x, a):
        has_fired = x[0] >= 1
        return jnp.stack([-1.0 * has_fired, 1.0 * has_fired])

    sde = SDE(
        lambda t, x, a: 0 * x + np.array([[1.0], [0]]),
        np.outer([1.0, 0], np.ones(count)),
        walls=Reset(lambda t, x, a: 1 - x[0], fire),
    )
    run = {**RUN, "paths": 2**12, "steps": 2}
    found = jaxll.expectation(lambda x, a: x[1].mean(), sde, np.zeros((2, count)), **run)
    assert agrees(found, stats.invgauss.cdf(1, 1 / levels, scale=levels**2).sum())


@slow
def test_a_fast_component_keeps_its_variance_where_a_path_is_absorbed():
    """Its ends alone would give two thirds of that, and undamped noise 80 times as much."""
    sde = SDE(
        lambda t, x, a: jnp.array([0, -1e3 * x[1]]),
        np.array([1, 2e3**0.5]),
        walls=Absorb(lambda t, x, a: x[0]),
    )
    run = {**RUN, "steps": 4, "scheme": jaxll.SharedLL()}
    assert 0.7 < jaxll.expectation(lambda x, a: x[1] ** 2, sde, [0.5, 1.0], **run).value < 1.05


@pytest.mark.exhaustive_for("default")
@slow
@pytest.mark.parametrize("scheme", [None, jaxll.Heun()], ids=["default", "Heun"])
def test_a_wall_catches_a_drift_that_blows_up(scheme):
    """Fourcaud-Trocmé and others (2003), "How spike generation mechanisms determine the neuronal
    response to fluctuating inputs"."""
    sde = SDE(
        lambda t, x, a: jnp.array([(-50.6 - x[0] + 2 * jnp.exp((x[0] + 50.4) / 2)) / 9.37, 0]),
        np.array([[2.0], [0]]),
        walls=Reset(lambda t, x, a: -x[0], lambda t, x, a: jnp.array([-60 - x[0], 1])),
    )
    run = {**RUN, "t1": 1000.0, "steps": 10_000, "paths": 256, "scheme": scheme}
    assert agrees(jaxll.expectation(lambda x, a: x[1], sde, np.float32([-60, 0]), **run), 35.86)
