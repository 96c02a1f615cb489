"""With fixed steps, what is wrong in a way that the paths can show is said."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import battery
from cases.truths import kolmogorov

from jaxll import (
    LL,
    SDE,
    Euler,
    Heun,
    Jump,
    MatrixFreeLL,
    MomentLL,
    SharedLL,
    expectation,
    problems,
    simulate,
)

KEY = jax.random.key(0)
WALL = SDE(lambda t, x, args: battery.wall(t, x, jnp), 1.0)
pytestmark = pytest.mark.usefixtures("quick_compile")


@pytest.mark.slow
def test_a_fast_rotation_warns_until_the_step_resolves_it():
    case = battery.hopf()
    settings = {"t1": case.t1, "paths": 2000, "key": KEY, "scheme": MomentLL()}
    with pytest.warns(RuntimeWarning, match="far too long for the drift"):
        wrong = expectation(case.fn, case.sde, case.x0, steps=64, **settings)
    assert wrong.doubtful == 2000 and "DOUBTFUL" in str(wrong) and abs(wrong.value - 1.03) > 0.5
    right = expectation(case.fn, case.sde, case.x0, steps=2048, **settings)
    assert right.doubtful == 0 and abs(right.value - case.truth) < 4 * right.stderr


@pytest.mark.slow
@pytest.mark.exhaustive_for("None", "scheme2", "scheme5")
@pytest.mark.parametrize("scheme", [None, LL(), SharedLL(), Heun(), Euler(), MatrixFreeLL()])
def test_every_scheme_notices_a_wall_or_resolves_it(scheme):
    def run():
        return simulate(WALL, 0.0, t1=2.0, steps=8, paths=1000, key=KEY, scheme=scheme)

    if scheme is None:
        truth = kolmogorov(lambda t, x: battery.wall(t, x, np), 1, lambda x: x, 0, 2, (-5, 2))
        ends = run().xs[:, -1]
        assert abs(ends.mean() - truth) < 4 * ends.std() / 1000**0.5
    else:
        with pytest.warns(RuntimeWarning, match="far too long"):
            run()


@pytest.mark.slow
def test_a_bias_that_no_longer_depends_on_the_step_warns_and_shows_under_jit():
    sde = SDE(lambda t, x, a: battery.soft_spring(t, x, jnp), 1.0, Jump(1e-5, lambda t, x, m, a: x))
    settings = {"t1": 1e5, "steps": 100, "paths": 500, "scheme": MomentLL()}
    result = jax.jit(lambda key: expectation(lambda x, a: x**2, sde, 0.0, key=key, **settings))(KEY)
    assert result.doubtful == 500


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slow-fast", "quadratic-fast", "allen-cahn"])
def test_long_steps_that_are_right_stay_quiet(name):
    problem = problems.get(name)
    scheme = SharedLL() if name == "allen-cahn" else MomentLL()
    settings = {"t1": 1.0, "steps": 8, "paths": 4000, "key": KEY, "scheme": scheme}
    assert expectation(problem.fn, problem.sde, problem.x0, **settings).doubtful == 0


@pytest.mark.parametrize("build", [lambda: battery.forced(1, 32.0, 0), battery.pulsing_noise])
def test_a_cycle_that_the_steps_miss_warns(build):
    case = build()
    settings = {"t1": case.t1, "paths": 2000, "key": KEY}
    with pytest.warns(RuntimeWarning, match="varies in time"):
        expectation(case.fn, case.sde, case.x0, steps=16, scheme=Heun(), **settings)
    assert not expectation(
        case.fn, case.sde, case.x0, steps=500, scheme=Heun(), **settings
    ).doubtful


@pytest.mark.slow
def test_a_pulse_warns_unless_the_grid_lands_on_it():
    case, settings = battery.pulse(), {"paths": 10**5, "key": KEY, "scheme": MomentLL()}
    with pytest.warns(RuntimeWarning, match="varies in time"):
        expectation(case.fn, case.sde, 0.0, t1=8.0, steps=8, **settings)
    result = expectation(case.fn, case.sde, 0.0, ts=[0, 2.03, 2.05, 8], **settings)
    assert abs(result.value - case.truth) < 4 * result.stderr


def mean_after(drift):
    def mean(x0, a):
        settings = {"t1": 2.0, "steps": 64, "paths": 100, "key": KEY, "scheme": Heun()}
        return expectation(lambda x, a: x, SDE(drift, 1.0), x0, args=a, **settings).value

    return mean


@pytest.mark.parametrize(
    ("drift", "transform"),
    [
        (lambda t, x, a: -jnp.sign(x - a), jax.grad),
        (lambda t, x, a: -(x**3) + 0.1 * (x > 2 * a), lambda f: jax.jit(jax.jacfwd(f, 1))),
        (lambda t, x, a: jnp.where(t < a, 1.0, 0.0) - x, lambda f: jax.grad(jax.jit(f), 1)),
        (lambda t, x, a: -jnp.floor(x), jax.grad),
    ],
)
def test_a_derivative_through_a_step_warns(drift, transform):
    with pytest.warns(RuntimeWarning, match="step in it"):
        transform(mean_after(drift))(0.5, 0.7)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, a: -jnp.where(x > a, 3 * (x - a), 0) - jnp.sign(x) * x**2 - jax.nn.elu(x),
        lambda t, x, a: jnp.where(t < 1, a, 0.0) - jnp.interp(x, jnp.arange(3.0), jnp.arange(3.0)),
    ],
)
def test_a_kink_or_a_fixed_switch_in_time_has_a_right_derivative(drift):
    mean = jax.jit(mean_after(drift))
    slope = jax.grad(mean, 1)(0.5, 0.7)
    assert float(slope) == pytest.approx(
        float(mean(0.5, 0.7001) - mean(0.5, 0.6999)) / 2e-4, rel=1e-3
    )


@pytest.mark.portable
def test_a_step_of_no_height_does_not_hide_a_later_one():
    slope = jax.grad(mean_after(lambda t, x, a: -a * jnp.sign(x)))
    assert slope(0.5, jnp.asarray(0.0)) == pytest.approx(1)
    with pytest.warns(RuntimeWarning, match="step in it"):
        slope(0.5, jnp.asarray(1.0))


def test_many_starts_given_as_one_state_point_to_paths():
    with pytest.raises(ValueError, match=r"`paths=`.*vmap"):
        simulate(WALL, np.zeros(10**5), t1=1.0, steps=4, paths=1, key=KEY, scheme=MomentLL())
