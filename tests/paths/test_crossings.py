"""`Barrier` and `Maximum`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import integrate, special, stats

from jaxll import SDE, Barrier, Heun, Jump, Maximum, Sobol, estimate, expectation, lamperti
from tests.oracles import assert_within_error

KEY = jax.random.key(0)
DRIFTING = SDE(lambda t, x, args: 0 * x + 0.3, 1.0)
LEAKY = SDE(lambda t, x, args: 1.5 - x, 0.5)


def below(level, t):
    """P(max < level) for Brownian motion with drift 0.3."""
    return ndtr((level - 0.3 * t) / t**0.5) - np.exp(0.6 * level) * ndtr(
        (-level - 0.3 * t) / t**0.5
    )


@pytest.mark.slow
def test_brownian_motion_with_drift_is_exact_at_saved_times_and_a_moving_wall():
    track = {
        "fixed": Barrier(lambda t, x, args: 1 - x),
        "moving": Barrier(lambda t, x, args: 1 + 0.3 * t - x),
        "peak": Maximum(lambda t, x, args: x),
    }

    def fn(x, seen, args):
        return jnp.stack([seen["fixed"].survival, seen["peak"] < 1, seen["moving"].survival])

    settings = {"t1": 2.0, "steps": 2, "save_at": [0.5, 2.0], "paths": 10**5, "key": KEY}
    exact = [[below(1, t), below(1, t), special.erf((2 * t) ** -0.5)] for t in (0.5, 2.0)]
    assert_within_error(expectation(fn, DRIFTING, 0.0, track=track, **settings), exact)


@pytest.mark.slow
def test_two_walls_give_the_mean_time_to_leave():
    sde, walls = (
        SDE(lambda t, x, args: 0 * x + 1, 1.0),
        Barrier(lambda t, x, a: jnp.stack([1 - x, 1 + x])),
    )
    result = estimate(
        lambda x, seen, a: seen.time, sde, 0.0, t1=10.0, tol=5e-3, key=KEY, track=walls
    )
    assert result.converged and abs(result.value - np.tanh(1)) < 5e-3


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_down_and_out_call_and_its_delta():
    stock = lamperti(
        lambda t, x, a: 0 * x,
        lambda t, x, a: 0.3 * x,
        lambda x, a: jnp.log(x),
        lambda y, a: jnp.exp(y),
    )

    def call(spot):
        upper = jnp.log(spot) / 0.3 + 0.15
        return spot * ndtr(upper) - ndtr(upper - 0.3)

    def exact(spot):
        return call(spot) - spot / 0.85 * call(0.85**2 / spot)

    def price(spot, key):
        settings = {"t1": 1.0, "steps": 128, "paths": 2**12, "noise": Sobol(), "scheme": Heun()}
        wall = Barrier(lambda t, x, a: x - 0.85)
        return expectation(
            lambda x, seen, a: seen.survival * jnp.maximum(x - 1, 0),
            stock,
            spot,
            key=key,
            track=wall,
            **settings,
        ).value

    found = jax.lax.map(
        lambda key: jnp.stack(jax.value_and_grad(price)(1.0, key)), jax.random.split(KEY, 16)
    )
    truth = np.array(jax.value_and_grad(exact)(1.0))
    np.testing.assert_array_less(abs(found.mean(axis=0) - truth), 4 * stats.sem(found))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*twice as many")
def test_siegerts_time_to_threshold_at_order_one_or_better():
    truth = np.pi**0.5 * integrate.quad(lambda u: special.erfcx(-u), -3, -1)[0]
    settings = {
        "t1": 8.0,
        "paths": 2**17,
        "key": KEY,
        "noise": Sobol(),
        "track": Barrier(lambda t, x, a: 1 - x),
    }
    coarse, fine = (
        expectation(lambda x, seen, a: seen.time, LEAKY, 0.0, steps=n, **settings) for n in (16, 64)
    )
    assert abs(coarse.value - truth) > 10 * coarse.stderr
    assert abs(fine.value - truth) < abs(coarse.value - truth) / 4


@pytest.mark.slow
def test_a_jump_across_a_wall_is_seen_even_if_the_path_returns():
    sde = SDE(lambda t, x, args: -50 * x, np.zeros(13), Jump(0.7, lambda t, x, m, a: 2 + 0 * x))
    track = Barrier(lambda t, x, a: 1 - x[:2]), Maximum(lambda t, x, a: x[0])

    def fn(x, seen, args):
        return jnp.stack([*seen[0], seen[1] > 1])

    result = expectation(fn, sde, np.zeros(13), t1=1.0, steps=1, paths=4000, key=KEY, track=track)
    assert_within_error(result, [np.exp(-0.7), -np.expm1(-0.7) / 0.7, -np.expm1(-0.7)])


@pytest.mark.slow
def test_a_step_beyond_the_relaxation_time_warns_and_estimate_refines_it():
    sde, peak = SDE(lambda t, x, args: -x, 1.0), Maximum(lambda t, x, args: x)
    settings = {"t1": 100.0, "key": KEY, "track": peak}
    with pytest.warns(RuntimeWarning, match="between steps"):
        expectation(lambda x, top, a: top > 2.5, sde, 0.0, steps=16, paths=100, **settings)
    result = estimate(lambda x, top, a: top > 2.5, sde, 0.0, tol=0.02, **settings)
    # From the Kolmogorov equation on a fine grid.
    assert result.converged and abs(result.value - 0.2160) < 0.02
