"""Impulses along paths, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxll
from jaxll import SDE, Input, Jump

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(0)
TIMES, AMOUNTS = np.array([0, 0.3, 0.3, 1.05, 2]), np.array([1, 2, 3, 4, 5.0])
DOSE = Input(TIMES, AMOUNTS, "impulse")
ARGS = {"k": 0.7, "F": 0.8, "dose": DOSE}
SAVED = np.array([0, 0, 0.1, 0.3, 3 * 0.1, 0.31, 0.31, 1.05, 1.06, 2])


def drift(t, x, args):
    return args["F"] * args["dose"](t) - args["k"] * x


def shares(t):
    """Of each amount, at these times."""
    lags = np.subtract.outer(t, TIMES)
    return 0.8 * np.exp(-0.7 * lags) * (lags > 1e-6)


def simulate(sde, x0=0.0, **settings):
    run = {"t1": 2.0, "steps": 3, "paths": 4, "key": KEY, "args": ARGS, **settings}
    return jaxll.simulate(sde, x0, **run)


def nothing(t, x, mark, args):
    return 0 * x


CASES = {
    "plain": (SDE(drift, 0.0), {}),
    "jumps": (SDE(drift, 0.0, Jump(30.0, nothing)), {}),
    "closed over": (SDE(jax.jit(lambda t, x, a: 0.8 * DOSE(t) - 0.7 * x), 0.0), {"args": None}),
    "state rate": (
        SDE(drift, 0.0, Jump(lambda t, x, args: 1 + 0 * x, nothing)),
        {"scheme": jaxll.MomentLL()},
    ),
    "bounds": (SDE(drift, 0.0, lower=0.0), {"scheme": jaxll.MomentLL(jaxll.Pade(6, 6))}),
    "Krylov": (SDE(drift, 0.0), {"scheme": jaxll.MatrixFreeLL()}),
}


@pytest.mark.slow_for(*list(CASES)[1:])
@pytest.mark.exhaustive_for(*list(CASES)[2:])
@pytest.mark.parametrize("case", CASES)
def test_each_acts_once_and_after_any_reading_at_its_time(case):
    sde, settings = CASES[case]
    found = simulate(sde, save_at=SAVED, **settings).xs
    expected = np.tile(shares(SAVED) @ AMOUNTS, (4, 1))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("is_x64", [False, True])
def test_times_in_float32_still_meet_them(is_x64):
    ts = np.linspace(0, 2, 41, dtype=np.float32)
    with jax.enable_x64(is_x64):
        found = simulate(SDE(drift, 0.0), t1=None, steps=None, ts=ts).xs[0]
    np.testing.assert_allclose(found, shares(ts.astype(float)) @ AMOUNTS, rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_reaches_amounts_times_and_parameters():
    def mean(times, amounts, F):
        args = {**ARGS, "F": F, "dose": Input(times, amounts, "impulse")}
        run = {"t1": 2.0, "steps": 2, "paths": 4, "key": KEY, "args": args}
        scheme = jaxll.LL(exponential=jaxll.Pade(6, 6))
        return jaxll.expectation(lambda x, a: x, SDE(drift, 0.0), 0.0, scheme=scheme, **run).value

    amounts = AMOUNTS * (TIMES > 0)
    by_time, by_amount, by_F = jax.grad(mean, (0, 1, 2))(TIMES, amounts, 0.8)
    np.testing.assert_allclose(by_amount, shares(2.0), rtol=1e-8)
    np.testing.assert_allclose(by_F, shares(2.0) @ amounts / 0.8, rtol=1e-8)
    np.testing.assert_allclose(by_time[3], 0.7 * 4 * shares(2.0)[3], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [{}, {"method": "differences", "wrt": ["F"]}])
def test_the_slope_of_a_chance_with_a_dose_in_the_last_step(method):
    mean, std = shares(2.0) @ AMOUNTS, np.sqrt((1 - np.exp(-2.8)) / 1.4)
    run = {"t1": 2.0, "steps": 1, "paths": 20_000, "key": KEY, "args": ARGS, **method}
    found = jaxll.derivatives(lambda x, args: 1.0 * (x > 3), SDE(drift, 1.0), 0.0, **run)
    slope, expected = found.args, stats.norm.pdf(3, mean, std) * mean / 0.8
    assert abs(slope.value["F"] - expected) < 4 * slope.stderr["F"] < 0.15


@pytest.mark.slow
def test_the_default_takes_substeps_for_the_stiffness_after_a_dose():
    sde, dose = SDE(lambda t, x, args: args(t) - x**3, 0.0), Input([1.03], [12.0], "impulse")
    found = simulate(sde, steps=100, args=dose)
    np.testing.assert_allclose(found.xs[:, -1], (12**-2 + 2 * 0.97) ** -0.5, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_estimate_follows_a_saturating_drug():
    def saturating(t, x, args):
        return args["dose"](t) - 6 * x / (1 + x)

    x = 0.0
    for begin, end, amount in zip(TIMES, TIMES[1:], AMOUNTS, strict=False):
        x += amount
        if end > begin:
            x = integrate.solve_ivp(lambda t, x: -6 * x / (1 + x), (begin, end), [x], rtol=1e-9).y[
                0, -1
            ]
    run = {"t1": 2.0, "tol": 1e-3, "key": KEY, "args": ARGS}
    found = jaxll.estimate(lambda x, args: x, SDE(saturating, 1e-4), 0.0, **run)
    assert found.converged and abs(found.value - x) < 1e-3


@pytest.mark.slow
def test_functionals_see_an_impulse_as_a_jump():
    top = shares(1.05 + 2e-6) @ AMOUNTS
    track = {
        "top": jaxll.Maximum(lambda t, x, args: x),
        "area": jaxll.Integral(lambda t, x, args: x),
        "under": jaxll.Barrier(lambda t, x, args: top - 0.001 - x),
        "over": jaxll.Barrier(lambda t, x, args: top + 0.001 - x),
        "calls": jaxll.Running(0, lambda count, t, x, args: count + 1),
    }
    found = simulate(SDE(drift, 0.0), steps=200, save_at=[2.0], track=track).tracked
    np.testing.assert_allclose(found["top"], top, rtol=1e-5)
    area = (0.8 * AMOUNTS[:-1].sum() - shares(2.0) @ AMOUNTS) / 0.7
    np.testing.assert_allclose(found["area"], area, rtol=1e-5)
    assert (found["under"].survival == 0).all() and (found["over"].survival == 1).all()
    assert (found["calls"] == 200 + 3).all()


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("wall", "expected"),
    [(jaxll.Reflect, 3 * np.exp(-0.7 * 0.95)), (jaxll.Absorb, 0.8 * (np.exp(-0.21) + 5))],
)
def test_walls_see_an_impulse_as_a_jump(wall, expected):
    found = simulate(SDE(drift, 0.0, walls=wall(lambda t, x, args: 3 - x)), steps=200).xs[:, -1]
    np.testing.assert_allclose(found, expected, rtol=1e-8)


MASS = np.array([[2, 1], [1, 3.0]])
PULSES = {
    "cull": (lambda x, u: -x * u / np.array([10, 1000]), np.exp([-1, -0.01]) * [1, 0.5]),
    "turn": (
        lambda x, u: jnp.array([-x[1], x[0]]) * u,
        [np.cos(10) - 0.5 * np.sin(10), np.sin(10) + 0.5 * np.cos(10)],
    ),
    "mass": (lambda x, u: jnp.linalg.solve(MASS, jnp.array([u, 0])), [7, -1.5]),
}


@pytest.mark.slow
@pytest.mark.exhaustive_for("mass")
@pytest.mark.parametrize("case", PULSES)
def test_it_is_the_limit_of_a_short_pulse(case):
    response, expected = PULSES[case]
    sde = SDE(lambda t, x, args: response(x, args["dose"](t)), 0.0)
    found = simulate(sde, np.array([1, 0.5]), scheme=jaxll.Euler()).xs[0, -1]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_one_that_leaves_the_bounds_is_refused():
    with pytest.raises(ValueError, match="outside `lower` or `upper`.*an impulse"):
        simulate(SDE(drift, 0.0, upper=3.0), scheme=jaxll.Euler())


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda t, x, args: DOSE(t) * DOSE(t), "linear in an impulse"),
        (lambda t, x, args: jnp.minimum(DOSE(t), 3), "linear in an impulse"),
        (
            lambda t, x, args: jax.lax.cond(x > 0, lambda: DOSE(t), lambda: x),
            "linear in an impulse",
        ),
        (lambda t, x, args: DOSE(t - 0.1), "at another time than t"),
        (lambda t, x, args: x**2 * DOSE(t), "constant or linear in the state"),
        (lambda t, x, args: Input(TIMES + args["k"], AMOUNTS, "impulse")(t), "put it in `args`"),
    ],
)
def test_a_drift_with_no_such_limit_is_refused(wrong, message):
    with pytest.raises(ValueError, match=message):
        simulate(SDE(wrong, 0.0))


def reading(t, *_):
    return 1 + DOSE(t)


@pytest.mark.parametrize(
    ("sde", "track"),
    [
        (SDE(drift, lambda t, args: reading(t)), None),
        (SDE(drift, 1.0, Jump(lambda t, args: reading(t), nothing)), None),
        (SDE(drift, 1.0), jaxll.Integral(reading)),
    ],
    ids=["noise", "rate", "functional"],
)
def test_only_the_drift_may_read_one(sde, track):
    with pytest.raises(ValueError, match="has no value to read"):
        simulate(sde, track=track, scheme=jaxll.Euler())


def test_moments_are_refused():
    with pytest.raises(ValueError, match="between impulses"):
        jaxll.LL().moments(SDE(drift, 1.0), 0.0, 0.0, 1.0, ARGS)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_time_that_float32_cannot_put_after_an_impulse_is_noticed():
    with jax.enable_x64(False), pytest.warns(RuntimeWarning, match="1e-09 after the impulse"):
        simulate(SDE(drift, 0.0), save_at=[0.3 + 1e-9])


def test_called_by_hand_it_is_0():
    assert (DOSE(TIMES) == 0).all()
