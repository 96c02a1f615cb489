"""Walls that reflect, absorb and reset."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import walls
from cases.walls import still
from scipy import special, stats

import jaxll
from jaxll import SDE, Absorb, Reflect, Reset

KEY = jax.random.key(0)
HEUN = dict(key=KEY, scheme=jaxll.Heun())
FLOOR = Reflect(lambda t, x, a: x)
COUNTER = SDE(
    lambda t, x, a: jnp.array([1.0, 0]),
    np.array([[0.7], [0]]),
    walls=Reset(lambda t, x, a: 1 - x[0], lambda t, x, a: jnp.array([-1, 1])),
)


def error(case, steps, paths, **settings):
    run = dict(t1=case.t1, steps=steps, paths=paths, **{**HEUN, **settings})
    found = jaxll.expectation(case.fn, case.sde, case.x0, **run)
    return found.value - case.truth, found.stderr


@pytest.mark.parametrize("name", ["box", "piston"])
def test_a_flat_wall_and_a_constant_drift_are_exact_at_any_step(name):
    assert abs(walls.box().truth - 0.29999) < 1e-5
    bias, stderr = error({**walls.FLOAT32, **walls.FLOAT64}[name](), 2, 2**18)
    assert abs(bias) < 4 * stderr < 0.004


def oblique():
    """In a disc, with noise that is not along the normal. u = x₀(3 − |x|²) has no normal slope on
    the circle, so u less the integral of its generator is a martingale."""
    G = np.array([[1.0, 0.0], [0.9, 0.4]])

    def u(x):
        return x[0] * (3 - x @ x)

    def noise(t, x, a):
        return G * (1 + x[1] / 4)

    def generator(t, x, a):
        return (jax.hessian(u)(x) * (noise(t, x, a) @ noise(t, x, a).T)).sum() / 2

    sde, x0 = SDE(still, noise, walls=Reflect(lambda t, x, a: 1 - x @ x)), np.array([0.2, 0.9])
    case = walls.Case(lambda x, area, a: u(x) - area, sde, x0, 0.25, 0, u(x0))
    return case, {"track": jaxll.Integral(generator)}


@pytest.mark.slow
@pytest.mark.exhaustive_for("oblique-2")
@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("ruin", 2),
        pytest.param("held in a well", 8, marks=pytest.mark.slow),
        pytest.param("oblique", 2, marks=pytest.mark.slow),
    ],
)
def test_four_times_the_steps_leave_under_a_quarter_of_the_error(name, steps):
    """A scheme of order ½ would leave half."""
    cases = {**walls.FLOAT32, **walls.FLOAT64}
    case, settings = oblique() if name == "oblique" else (cases[name](), {})
    (coarse, _), (fine, stderr) = (error(case, n, 2**20, **settings) for n in (steps, 4 * steps))
    assert abs(fine) < abs(coarse) / 4 + 2.5 * stderr < abs(coarse) / 2


@pytest.mark.slow
def test_an_absorbed_path_rests_where_it_touched_a_moving_wall():
    """It takes no jumps, and its maximum grows no more."""
    kick = jaxll.Jump(5.0, lambda t, x, mark, a: jnp.array([0, 1]))
    sde = SDE(still, np.array([[1.0], [0]]), kick, walls=Absorb(lambda t, x, a: 1 + t - x[0]))
    top = jaxll.Maximum(lambda t, x, a: x[0])
    paths = jaxll.simulate(sde, [0.5, 0], t1=2.0, steps=2, paths=20_000, track=top, **HEUN)
    rests = np.asarray(paths.xs[:, 1, 0] == paths.xs[:, 2, 0])
    chance = special.ndtr(-1.5) + np.exp(-1) * special.ndtr(0.5)
    assert abs(rests.mean() - chance) < 4 * stats.sem(rests)
    assert (paths.xs[rests, 1] == paths.xs[rests, 2]).all()
    np.testing.assert_allclose(paths.tracked[rests, 1], paths.tracked[rests, 2], rtol=1e-14)
    touches = stats.invgauss(2, scale=0.25)
    times = paths.xs[rests, 1, 0] - 1
    assert stats.kstest(times, lambda t: touches.cdf(t) / touches.cdf(1)).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.exhaustive_for("compensated sums")
@pytest.mark.parametrize("steps", [7, 1100], ids=["plain sums", "compensated sums"])
def test_a_comparison_tells_which_paths_are_absorbed(steps):
    """Rounding must not leave one just inside a wall."""

    def distance(t, x, a):
        return jnp.array([x[0], 1.3 - x[0], 0.7 - 0.3 * x[1], 1.1 - jnp.exp(-x[1])])

    sde = SDE(still, 1.0, walls=Absorb(distance))
    with jax.enable_x64(False):
        run = dict(t1=30.0, steps=steps, paths=500, save_at=[30.0], **HEUN)
        ends = jaxll.simulate(sde, [0.6, 0.5], **run).xs[:, 0]
        nearest = jax.vmap(distance, (None, 0, None))(0, ends, None).min(axis=1)
    assert (nearest <= 0).all()
    assert np.median(nearest) > -1e-4
    assert (np.asarray(ends)[:, 0] == np.float32(1.3)).mean() > 0.15


@pytest.mark.slow
@pytest.mark.exhaustive_for("wall")
@pytest.mark.parametrize(
    "sde",
    [
        SDE(still, 1.0, walls=Absorb(lambda t, x, a: jnp.array([x, 1.3 - x]))),
        SDE(still, lambda t, x, a: jnp.sqrt(x * (1.3 - x)), lower=0, upper=1.3),
    ],
    ids=["wall", "bound"],
)
def test_a_path_that_rests_on_the_edge_of_an_event_is_no_rounding_error(sde):
    with jax.enable_x64(False):
        found = jaxll.estimate(lambda x, a: x >= 1.3, sde, 0.4, t1=10.0, tol=0.01, key=KEY)
    assert found.converged
    assert abs(found.value - 0.4 / 1.3) < 0.01


@pytest.mark.slow
@pytest.mark.exhaustive_for("MomentLL", "SharedLL")
@pytest.mark.parametrize(
    "scheme",
    [
        jaxll.Heun(),
        pytest.param(jaxll.SharedLL(), marks=pytest.mark.slow),
        pytest.param(jaxll.MomentLL(), marks=pytest.mark.slow),
    ],
    ids=lambda each: type(each).__name__,
)
def test_many_resets_in_one_step_are_exact_for_a_constant_drift(scheme):
    levels = np.arange(1.0, 40)
    truth = stats.invgauss.cdf(6, 0.49 / levels, scale=levels**2 / 0.49).sum()
    case = walls.Case(lambda x, a: x[1], COUNTER, np.zeros(2), 6.0, 0, truth)
    bias, stderr = error(case, 1, 2**15, scheme=scheme)
    assert abs(bias) < 4 * stderr < 0.05


@pytest.mark.slow
def test_a_neuron_fires_at_siegerts_rate():
    assert abs(walls.interval_moments()[0] - 103.70) < 0.005
    bias, stderr = error(walls.spikes(), 500, 2**14, scheme=None)
    assert abs(bias) < 4 * stderr < 0.06


def ball(restitution):
    bounce = Reset(lambda t, x, a: x[0], lambda t, x, a: jnp.array([0, -(1 + restitution) * x[1]]))
    return SDE(lambda t, x, a: jnp.array([x[1], -2.0]), 0.0, walls=bounce)


@pytest.mark.slow
@pytest.mark.portable
def test_a_ball_bounces_at_the_right_times_within_a_step():
    """It lands at 1, 2.6 and 3.88, and then leaves at a speed of 2 × 0.8³."""
    end = jaxll.simulate(ball(0.8), [1.0, 0.0], t1=4.0, steps=1, paths=1, **HEUN).xs[0, -1]
    np.testing.assert_allclose(end, [1.024 * 0.12 - 0.12**2, 1.024 - 0.24], rtol=1e-9)


@pytest.mark.slow
def test_a_jump_meets_the_walls_at_once():
    """A queue with arrivals at rate 1 and services at rate 2 has a geometric law."""
    jumps = [jaxll.Jump(1.0, lambda t, x, m, a: 1.0), jaxll.Jump(2.0, lambda t, x, m, a: -1.0)]
    run = dict(t1=60.0, steps=1, paths=4000, **HEUN)
    ends = jaxll.simulate(SDE(still, 0.0, jumps, walls=FLOOR), 0.0, **run).xs[:, -1]
    assert ends.min() == 0 and abs(ends.mean() - 1) < 4 * stats.sem(ends)


@pytest.mark.slow
@pytest.mark.portable
def test_a_reflected_mean_has_its_derivatives():
    def mean(x0, wall):
        sde = SDE(still, 1.0, walls=Reflect(lambda t, x, a: x - a))
        run = dict(t1=1.0, steps=2, paths=2**16, args=wall, **HEUN)
        return jaxll.expectation(lambda x, a: x, sde, x0, **run).value

    untouched = 2 * special.ndtr(0.5) - 1
    slopes = jax.grad(mean, (0, 1))(0.5, 0.0)
    np.testing.assert_allclose(slopes, [untouched, 1 - untouched], atol=4 * 0.5 / 2**8)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.slow
def test_a_derivative_through_a_touch_is_refused(derivative):
    def mean(level, power):
        sde = SDE(still, 1.0, walls=Reset(lambda t, x, a: level - x, lambda t, x, a: -1.0))
        run = dict(t1=1.0, steps=2, paths=8, args=power, **HEUN)
        return jaxll.expectation(lambda x, a: a * x, sde, 0.0, **run).value

    with pytest.raises(TypeError, match="`Reset` wall cannot be differentiated"):
        derivative(mean)(1.0, 2.0)
    np.testing.assert_allclose(derivative(mean, 1)(1.0, 2.0), mean(1.0, 1.0))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_paths_are_the_same_in_a_batch_and_on_several_devices():
    def ends(t1, **settings):
        return jaxll.simulate(COUNTER, [0.0, 0.0], t1=t1, steps=3, paths=12, **HEUN, **settings).xs

    batch = jax.jit(jax.vmap(ends))(jnp.array([1.0, 5.0]))
    np.testing.assert_allclose(batch[1], ends(5.0, devices=3, chunk=2), atol=1e-5)


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    ("sde", "x0"),
    [
        (SDE(still, 1.0, walls=Reset(lambda t, x, a: x, lambda t, x, a: -1.0)), 0.1),
        (SDE(still, 1.0, walls=Reset(lambda t, x, a: x, lambda t, x, a: 0.0)), 0.1),
        (ball(0.5), [1.0, 0.0]),
    ],
    ids=["outside", "on the wall", "endless bounces"],
)
def test_a_reset_that_does_not_get_away_marks_the_path(sde, x0):
    with pytest.warns(RuntimeWarning, match="failed.*a `Reset` left the path"):
        jaxll.simulate(sde, x0, t1=4.0, steps=4, paths=8, **HEUN)


@pytest.mark.usefixtures("quick_compile")
def test_bad_walls_are_refused():
    sde, run = SDE(still, 1.0, walls=FLOOR), dict(t1=1.0, steps=2, paths=8, **HEUN)
    with pytest.raises(ValueError, match="started beyond a wall"):
        jaxll.simulate(sde, -0.1, **run)
    with pytest.raises(TypeError, match="not a condition"):
        jaxll.simulate(SDE(still, 1.0, walls=Absorb(lambda t, x, a: x > 0)), 1.0, **run)
    with pytest.raises(TypeError, match="Reflect"):
        SDE(still, 1.0, walls=[jaxll.Barrier(lambda t, x, a: x)])
    with pytest.raises(ValueError, match="has walls, and no likelihood"):
        jaxll.log_likelihood(sde, [0.0, 1.0], [1.0, 2.0])


@pytest.mark.slow
def test_a_distance_with_no_slope_at_its_wall_is_not_passed_in_silence():
    sde = SDE(still, 1.0, walls=Absorb(lambda t, x, a: x**3))
    with pytest.warns(RuntimeWarning, match="slope"):
        jaxll.simulate(sde, 0.5, t1=1.0, steps=16, paths=100, **HEUN)
    with pytest.warns(RuntimeWarning):
        found = jaxll.estimate(
            lambda x, a: x <= 0, sde, 0.5, t1=1.0, tol=0.01, key=KEY, max_work=10**7
        )
    assert not found.converged
