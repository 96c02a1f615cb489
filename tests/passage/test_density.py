"""`passage_density` against closed forms, and against the forward equation on a plain grid."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from cases.passage import NONLINEAR, inverse_gaussian, on_a_grid, wiener
from numpy.testing import assert_allclose
from scipy import stats

from jaxll import SDE, Absorb, Input, Jump, Reflect, lamperti, passage_density
from jaxll._linalg.tridiagonal import solve_tridiagonal

pytestmark = pytest.mark.usefixtures("quick_compile")

TS = np.geomspace(0.02, 5, 40)
BOTH = Absorb(lambda t, x, a: [x + 1, 1 - x])


def steady(drift, noise=1.0, walls=BOTH, **more):
    return SDE(lambda t, x, a: drift + 0 * x, noise, walls=walls, **more)


def assert_close_near_the_peak(found, truth, rtol=0.01):
    is_high = truth > truth.max(axis=0) / 100
    assert_allclose(np.asarray(found)[is_high], truth[is_high], rtol=rtol)


@pytest.mark.portable
def test_a_constant_drift_is_exact_from_the_earliest_times():
    ts = np.geomspace(2e-3, 3, 50)[::-1]
    found = passage_density(steady(2.5), 0.3, np.append(0, ts))
    assert found[1:].min() < 1e-150 and not found[0].any()
    assert_allclose(found[1:], wiener(ts, 2.5, -1, 1, 0.3), rtol=1e-7)


@pytest.mark.slow_for("-1")
@pytest.mark.parametrize("side", [1, -1])
def test_one_wall_gives_the_inverse_gaussian(side):
    sde = SDE(lambda t, x, a: a + 0 * x, 0.7, walls=Absorb(lambda t, x, a: 2 - side * x))
    for towards in (1.5, 0.0, -0.4):
        found = passage_density(sde, side * 1.0, TS, args=side * towards)
        assert_allclose(found, inverse_gaussian(TS, 1, towards, 0.7), rtol=1e-5)


@pytest.mark.portable
def test_a_pull_to_the_wall_is_right_at_early_times_too():
    # Ornstein and Uhlenbeck's process is a Brownian motion on another clock.
    ts = np.geomspace(2e-3, 6, 60)
    clock = np.expm1(2 * ts) / 2
    truth = inverse_gaussian(clock, 1, 0, 1) * np.exp(2 * ts)[:, None]
    found = passage_density(SDE(lambda t, x, a: -x, 1.0, walls=Absorb(lambda t, x, a: x)), 1.0, ts)
    assert truth.min() < 1e-100
    assert_allclose(found, truth, rtol=0.003)


def _daniels(ts):
    """Daniels (1969): the images of 0 at 1 and 2, with weights ½, make a curved wall."""
    wall = 0.5 - ts * np.log(0.25 + 0.25 * np.sqrt(1 + 8 * np.exp(-1 / ts)))
    images = ((0, 1), (1, -0.5), (2, -0.5))
    return sum(w * (wall - c) / (2 * ts) * stats.norm.pdf(wall, c, ts**0.5) for c, w in images)


def _extinction(ts):
    """Feller's branching process, with growth 0.5 and variance x, from 0.8."""
    lost = -np.expm1(-0.5 * ts)
    return np.exp(-0.8 / lost) * 0.4 * (1 - lost) / lost**2


def _geometric(level, **more):
    wall = Absorb(lambda t, x, a: np.sign(1 - level) * (x - level))
    return SDE(lambda t, x, a: 0.1 * x, lambda t, x, a: 0.8 * x, walls=wall, **more)


CLOSED_FORMS = {
    "default": (_geometric(0.6), 1.0, inverse_gaussian(TS, -np.log(0.6), 0.22, 0.8)),
    "target": (_geometric(2), 1.0, inverse_gaussian(TS, np.log(2), -0.22, 0.8)),
    "stratonovich": (
        _geometric(2, stratonovich=True, lower=0.0),
        1.0,
        inverse_gaussian(TS, np.log(2), 0.1, 0.8),
    ),
    "logarithm": (
        steady(-0.5, walls=Absorb(lambda t, x, a: jnp.log(x / (1 + 0.3 * t)))),
        2.0,
        inverse_gaussian(TS, 1, 0.8, 1),
    ),
    "daniels": (
        steady(
            0.0,
            walls=Absorb(
                lambda t, x, a: (
                    0.5 - t * jnp.log(0.25 + 0.25 * jnp.sqrt(1 + 8 * jnp.exp(-1 / (t + 1e-9)))) - x
                )
            ),
        ),
        0.0,
        _daniels(TS)[:, None],
    ),
    "rising noise": (
        steady(0.0, lambda t, a: jnp.sqrt(2 * t)),
        0.2,
        2 * TS[:, None] * wiener(np.minimum(TS**2, 8), 0, -1, 1, 0.2),
    ),
    "extinction": (
        SDE(
            lambda t, x, a: 0.5 * x,
            lambda t, x, a: jnp.sqrt(x),
            lower=0.0,
            walls=Absorb(lambda t, x, a: x),
        ),
        0.8,
        _extinction(TS)[:, None],
    ),
    "both sides at once": (
        steady(1.0, walls=Absorb(lambda t, x, a: 1 - x**2)),
        0.0,
        wiener(TS, 1, -1, 1).sum(axis=1, keepdims=True),
    ),
    "two noises, in a dictionary": (
        SDE(
            lambda t, x, a: {"v": 1.0},
            {"v": np.array([0.6, 0.8])},
            walls=[Absorb(lambda t, x, a: 1 - x["v"]), Absorb(lambda t, x, a: 5 * x["v"] + 5)],
        ),
        {"v": 0.0},
        wiener(TS, 1, -1, 1)[:, ::-1],
    ),
}


@pytest.mark.slow
@pytest.mark.exhaustive_for("stratonovich", "logarithm", "rising", "default")
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms(name):
    sde, x0, truth = CLOSED_FORMS[name]
    assert_close_near_the_peak(passage_density(sde, x0, TS), truth, 0.003)


@pytest.mark.slow
@pytest.mark.exhaustive_for(*(name for name in NONLINEAR if name not in ("leaky", "hilltop")))
@pytest.mark.parametrize("name", NONLINEAR)
def test_nonlinear_models(name):
    case = NONLINEAR[name]
    assert_close_near_the_peak(passage_density(case.sde, case.x0, case.ts), case.truth(case.ts))


@pytest.mark.slow
def test_a_root_that_gathers_on_its_floor():
    # Far from Feller's condition, most of the mass is in the last cell. The transform is Kummer's.
    walls, ts = Absorb(lambda t, x, a: 1 - x), [0.3, 1.0, 3.0]
    sde = SDE(lambda t, x, a: a - x, lambda t, x, a: jnp.sqrt(x), walls=walls)
    for a in (0.02, 0.1, 0.4):

        def transform(s, a=a):
            return mpmath.hyp1f1(s, 2 * a, 0.8) / mpmath.hyp1f1(s, 2 * a, 2)

        truth = [float(mpmath.invertlaplace(transform, t)) for t in ts]
        assert_allclose(passage_density(sde, 0.4, ts, args=a)[:, 0], truth, rtol=0.002)


@pytest.mark.slow
def test_the_order_is_two():
    case = NONLINEAR["leaky"]
    coarse, middle, fine = (
        jax.jit(lambda x0, n=n: passage_density(case.sde, x0, [0.5], substeps=n)[0, 1])(0.0)
        for n in (16, 32, 64)
    )
    assert (coarse - middle) / (middle - fine) == pytest.approx(4, rel=0.15)


@pytest.mark.slow
@pytest.mark.exhaustive_for("closed")
@pytest.mark.parametrize("held", ["in args", "closed over"])
def test_a_brief_pulse_is_not_missed(held):
    pulse = Input([0.0, 0.4, 0.401], [0.0, 300.0, 0.0], "step")
    sde = SDE(lambda t, x, a: (a or pulse)(t) - x, 1.0, walls=BOTH)
    ts = np.append(np.linspace(0.1, 0.39, 5), np.linspace(0.42, 2, 30))
    truth = on_a_grid(
        lambda t, x: 300 * (0.4 < t < 0.401) - x,
        lambda t, x: 1,
        lambda t: (-1, 1),
        0.0,
        ts,
        switches=(0.4, 0.401),
        cells=1000,
        steps=1000,
    )
    found = passage_density(sde, 0.0, ts, args=pulse if held == "in args" else None)
    assert_close_near_the_peak(found, truth)


@pytest.mark.slow
@pytest.mark.exhaustive_for("abs")
@pytest.mark.parametrize("form", ["pair", "abs"])
def test_no_path_outlasts_walls_that_meet(form):
    def distance(t, x, a):
        return 1 - t - (abs(x) if form == "abs" else jnp.array([-x, x]))

    ts = np.linspace(0, 1.5, 301)
    found = np.asarray(passage_density(steady(0.5, walls=Absorb(distance)), 0.0, ts)).sum(axis=1)
    grid = on_a_grid(lambda t, x: 0.5 + 0 * x, lambda *_: 1, lambda t: (t - 1, 1 - t), 0, ts[1:190])
    assert_close_near_the_peak(found[1:190], grid.sum(axis=1))
    assert found.sum() * ts[1] == pytest.approx(1, abs=1e-3) and found[200:].max() < 1e-12


@pytest.mark.slow
@pytest.mark.portable
def test_slopes_in_the_start_the_walls_the_time_and_the_model():
    sde = SDE(
        lambda t, x, a: a[0] - a[1] * x**3,
        lambda t, x, a: a[2] + 0.1 * x,
        walls=Absorb(lambda t, x, a: [x + 1, a[3] * jnp.exp(-a[4] * t) - x]),
    )

    def density(p):
        return passage_density(sde, p[5], p[6], args=p[:5])[1]

    def truth(p):
        ends = lambda t: (-1, p[3] * np.exp(-p[4] * t))  # noqa: E731
        model = lambda t, x: p[0] - p[1] * x**3, lambda t, x: p[2] + 0.1 * x
        return on_a_grid(*model, ends, p[5], p[6:], cells=800, steps=500)[0, 1]

    p = np.array([1.0, 2.0, 0.8, 1.2, 0.5, 0.1, 0.4])
    slopes = [(truth(p + 0.005 * e) - truth(p - 0.005 * e)) / 0.01 for e in np.eye(7)]
    assert_allclose(jax.jit(jax.grad(density))(p), slopes, rtol=0.005)


@pytest.mark.slow
def test_the_hessian_under_vmap_with_one_curved_wall():
    sde = SDE(lambda t, x, a: a[0] + 0 * x, 1.0, walls=Absorb(lambda t, x, a: a[1] - jnp.exp(x)))

    def exact(p):
        gap = jnp.log(p[1])
        return jnp.log(gap) - (gap - 0.7 * p[0]) ** 2 / 1.4

    points = np.array([[1.0, 3.0], [-0.5, 2.0]])
    ours = jax.hessian(lambda p: jnp.log(passage_density(sde, 0.0, 0.7, args=p)[0]))
    assert_allclose(jax.vmap(ours)(points), jax.vmap(jax.hessian(exact))(points), rtol=1e-5)


@pytest.mark.slow
def test_float32_inside_and_outside_a_trace():
    case = NONLINEAR["leaky"]
    truth = passage_density(case.sde, 0.0, case.ts)
    with jax.enable_x64(False):
        outside = passage_density(case.sde, 0.0, case.ts)
        inside = jax.jit(lambda x0: passage_density(case.sde, x0, case.ts))(0.0)
    assert outside.dtype == inside.dtype == np.float32
    assert_close_near_the_peak(outside, np.asarray(truth), 1e-6)
    assert_close_near_the_peak(inside, np.asarray(truth), 0.005)


@pytest.mark.slow
@pytest.mark.exhaustive_for("cycles", "root", "noise")
@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (steady(0.0, walls=Absorb(lambda t, x, a: [x + 1, 1 + (t > 0.5) - x])), "jumps"),
        (SDE(lambda t, x, a: 20 * jnp.sin(400 * t) - x, 1.0, walls=BOTH), "finest grid"),
        (steady(0.0, walls=Absorb(lambda t, x, a: [x + 1, 1 + t**0.5 - x])), "infinite speed"),
        (steady(0.0, lambda t, x, a: 1 + 0.5 * (x > 0.3)), "noise has a step"),
    ],
    ids=["a wall that jumps", "many cycles", "a wall like a root", "a step in the noise"],
)
def test_a_grid_that_falls_short_warns(sde, message):
    with pytest.warns(RuntimeWarning, match=message):
        passage_density(sde, 0.0, TS, substeps=32)
    with pytest.warns(RuntimeWarning, match="the grid is fixed"):
        jax.jit(lambda x0: passage_density(sde, x0, TS))(0.0).block_until_ready()
        jax.effects_barrier()


def test_a_derivative_that_would_move_a_step_is_refused():
    sde = SDE(lambda t, x, onset: 1.0 * (t > onset), 1.0, walls=BOTH)
    with pytest.raises(TypeError, match="sigmoid"):
        jax.eval_shape(jax.grad(lambda a: passage_density(sde, 0.0, 1.0, args=a)[0]), 0.3)


KICKS = Input([0.5], [1.0], "impulse")


@pytest.mark.parametrize(
    ("sde", "x0", "ts", "message"),
    [
        (steady(0.0, walls=()), 0.0, TS, "no wall"),
        (lamperti(*[lambda t, x, a: x] * 2, *[lambda x, a: x] * 2), 1.0, TS, "lamperti"),
        (steady(0.0, walls=[BOTH, Reflect(lambda t, x, a: 2 - x)]), 0.0, TS, "`Reflect`"),
        (steady(0.0, jumps=Jump(1.0, lambda t, x, m, a: 0.1)), 0.0, TS, "jumps"),
        (SDE(lambda t, x, a: KICKS(t), 1.0, walls=BOTH), 0.0, TS, "impulses"),
        (steady(0.0), np.zeros(2), TS, "2 components"),
        (steady(0.0, walls=[BOTH, BOTH]), 0.0, TS, "4 walls"),
        (steady(0.0), 0.0, [0.1, -0.2], r"`ts\[1\]` is -0.2"),
        (steady(0.0), 0.0, [np.nan], r"`ts\[0\]` is nan"),
    ],
)
def test_other_models_are_refused(sde, x0, ts, message):
    with pytest.raises(ValueError, match=message):
        passage_density(sde, x0, ts)


@pytest.mark.slow
def test_values_with_no_density_are_refused_or_give_nan():
    walls = Absorb(lambda t, x, a: [x + 1, a[2] * (x - 1)])
    sde = SDE(lambda t, x, a: a[0] + 0 * x, lambda t, a: a[1], walls=walls)
    cases = {
        "on or beyond": (1.0, (0.0, 1.0, -1.0)),
        "one side": (2.0, (0.0, 1.0, 1.0)),
        "noise is 0": (0.0, (0.0, 0.0, -1.0)),
        "drift is not finite": (0.0, (np.inf, 1.0, -1.0)),
    }
    traced = jax.jit(lambda x0, args: passage_density(sde, x0, TS, args=args))
    for message, (x0, args) in cases.items():
        with pytest.raises(ValueError, match=message):
            passage_density(sde, x0, TS, args=args)
        assert np.isnan(traced(x0, args)).all()


@pytest.mark.slow
def test_a_wall_that_no_path_can_reach_is_refused():
    sde = SDE(lambda t, x, a: 0 * x, lambda t, x, a: x, walls=Absorb(lambda t, x, a: x))
    with pytest.raises(ValueError, match="no path reaches"):
        passage_density(sde, 1.0, TS)


@pytest.mark.slow
def test_a_wall_that_arises_later_is_refused():
    sde = steady(0.0, walls=Absorb(lambda t, x, a: 1 - x - t * x**2))
    with pytest.raises(ValueError, match="a new one arose"):
        passage_density(sde, 0.0, TS)


def test_the_tridiagonal_solve_and_its_transpose():
    below, diagonal, above, right = np.random.default_rng(0).uniform(size=(4, 6))
    below[0], diagonal, above[-1] = 0, diagonal + 2, 0
    matrix = np.diag(below[1:], -1) + np.diag(diagonal) + np.diag(above[:-1], 1)
    found, pull = jax.vjp(lambda b: solve_tridiagonal(below, diagonal, above, b), right)
    assert_allclose(found, np.linalg.solve(matrix, right))
    assert_allclose(pull(right)[0], np.linalg.solve(matrix.T, right))
