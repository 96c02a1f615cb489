import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxll import (
    SDE,
    Barrier,
    Input,
    Integral,
    Jump,
    Maximum,
    Running,
    Sobol,
    expectation,
    simulate,
)

KEY = jax.random.key(0)
OU = SDE(lambda t, x, args: -x, 1.0)


@pytest.mark.slow
def test_an_integral_has_order_two():
    """E(∫x)² for dx = −x dt + dW from 1. A rectangle rule would have order 1."""
    truth = (1 - np.exp(-1)) ** 2 + 2 * np.exp(-1) - np.exp(-2) / 2 - 0.5
    settings = {
        "t1": 1.0,
        "paths": 2**19,
        "key": KEY,
        "noise": Sobol(),
        "track": Integral(lambda t, x, args: x),
    }
    coarse, fine = (
        expectation(lambda x, area, args: area**2, OU, 1.0, steps=n, **settings) for n in (4, 8)
    )
    assert fine.stderr < abs(fine.value - truth) / 30
    assert np.log2((coarse.value - truth) / (fine.value - truth)) == pytest.approx(2, abs=0.2)


def test_tracked_values_are_those_of_the_saved_path():
    track = {
        "peak": Running(0, lambda peak, t, x, args: jnp.maximum(peak, x)),
        "mean": Integral(lambda t, x, args: t * x, average=True),
    }
    result = simulate(OU, 0.0, ts=[1, 1.5, 1.7, 3], paths=9, key=KEY, track=track)
    ts, xs = np.asarray(result.ts), np.asarray(result.xs)
    np.testing.assert_allclose(result.tracked["peak"], np.maximum.accumulate(xs, axis=1))
    np.testing.assert_allclose(result.tracked["mean"][:, -1], np.trapezoid(ts[None] * xs, ts) / 2)


@pytest.mark.slow
def test_a_jump_is_seen_from_both_sides():
    """For a Poisson count at rate 3, E ∫x = 3/2 even in one step, with slope ½ in the rate."""
    counting = SDE(
        lambda t, x, args: 0 * x,
        0.0,
        Jump(lambda t, rate: rate, lambda t, x, mark, args: 1 + 0 * x),
    )

    def mean(rate):
        settings = {
            "t1": 1.0,
            "steps": 1,
            "paths": 10**5,
            "key": KEY,
            "track": Integral(lambda t, x, args: x),
        }
        result = expectation(lambda x, area, args: area, counting, 0.0, args=rate, **settings)
        return result.value, result.stderr

    value, slope, stderr = jax.jvp(mean, (3.0,), (1.0,), has_aux=True)
    assert abs(value - 1.5) < 4 * stderr and abs(slope - 0.5) < 4 * stderr


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_functionals_see_the_value_that_an_input_holds_within_each_step():
    signal = Input([0, 0.1, 0.3, 0.7], [1, 5, -2, 9], hold="step")
    track = (
        Integral(lambda t, x, u: u(t)),
        Maximum(lambda t, x, u: u(t) - x),
        Barrier(lambda t, x, u: u(t) + 1.5),
    )
    clock = SDE(lambda t, x, u: 1 + 0 * x, 0.0)
    found = simulate(clock, 0.0, t1=0.7, steps=2, paths=1, key=KEY, args=signal, track=track)
    area, peak, passage = jax.tree.map(lambda leaf: leaf[0, -1], found.tracked)
    assert (area, peak, passage.time) == pytest.approx((0.1 + 1 - 0.8, 4.9, 0.3))


@pytest.mark.usefixtures("quick_compile")
def test_a_distance_that_is_nan_fails_its_path():
    track, settings = Barrier(lambda t, x, args: jnp.sqrt(x) + 5), {"t1": 1.0, "steps": 8}
    with pytest.warns(RuntimeWarning, match="paths failed"):
        found = expectation(
            lambda x, wall, args: wall.survival,
            OU,
            0.5,
            paths=200,
            key=KEY,
            track=track,
            **settings,
        )
    lowest = simulate(OU, 0.5, paths=200, key=KEY, **settings).xs.min(axis=1)
    assert np.isnan(found.value) and found.failed == (lowest < 0).sum() > 0
