"""Derivatives with standard errors, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import slopes
from jax.flatten_util import ravel_pytree
from scipy import special, stats

import jaxll
from jaxll import SDE, derivatives, problems
from jaxll._paths.driver import Method

KEY = jax.random.key(0)
SMALL = dict(t1=1.0, steps=4, paths=64, key=KEY, scheme=jaxll.Heun())
pytestmark = pytest.mark.usefixtures("quick_compile")


def test_the_closed_forms_have_the_known_values():
    found = (
        slopes.probability().truth["x0"],
        slopes.kink().truth["x0_x0"],
        slopes.call().truth["x0_x0"],
    )
    np.testing.assert_allclose(found, [0.2198, 0.0808, 0.018762], rtol=6e-4)


@pytest.mark.slow
@pytest.mark.exhaustive_for("call", "crashes", "position", "births")
@pytest.mark.parametrize(
    "name",
    [
        "probability",
        *(pytest.param(each, marks=pytest.mark.slow) for each in list(slopes.CASES)[1:]),
    ],
)
def test_derivatives_are_within_their_errors(name):
    case = slopes.CASES[name]()
    result = case.run(paths=40_000, key=KEY)
    for part, truth in case.truth.items():
        value, stderr = (
            ravel_pytree(getattr(getattr(result, part), each))[0] for each in ("value", "stderr")
        )
        assert (abs(value - np.array(truth)) < 4 * stderr).all()
        assert (stderr < 0.25 * np.abs(truth)).all()


@pytest.mark.slow
def test_a_smooth_function_takes_the_derivatives_along_its_paths():
    """With trees, saved times, an input, quasi-random noise and several devices."""
    sde = SDE(lambda t, x, a: {"u": a["push"](t) - a["rates"] * x["u"]}, 0.5)
    push, x0 = jaxll.Input([0.0, 1.0], [0.0, 1.0], hold="linear"), {"u": jnp.array([1.0, 2.0])}
    run = dict(SMALL, save_at=[0.5, 1.0], noise=jaxll.Sobol())

    def fn(x, a):
        return {"kinked": jnp.maximum(x["u"], 1).sum()}

    def mean(x0, rates):
        return jaxll.expectation(fn, sde, x0, args={"push": push, "rates": rates}, **run).value

    rates = jnp.array([0.5, 1.5])
    found = derivatives(fn, sde, x0, args={"push": push, "rates": rates}, devices=2, **run)
    in_x0, in_rates = jax.jacfwd(mean, (0, 1))(x0, rates)["kinked"]
    np.testing.assert_allclose(found.x0.value["kinked"]["u"], in_x0["u"], rtol=1e-9)
    np.testing.assert_allclose(found.args.value["kinked"]["rates"], in_rates, rtol=1e-9)
    assert found.args.stderr["kinked"]["push"] is None


@pytest.mark.slow
def test_a_choice_among_components_needs_no_comparison():
    sde, run = SDE(lambda t, x, a: 0 * x, 1.0), dict(SMALL, paths=20_000)
    found = jax.jit(lambda x0: derivatives(lambda x, a: jnp.argmax(x), sde, x0, **run))(
        jnp.array([0.0, 0.5])
    ).x0
    assert (
        abs(found.value - stats.norm.pdf(0.5, 0, 2**0.5) * np.array([-1, 1])) < 4 * found.stderr
    ).all()


@pytest.mark.portable
def test_a_result_prints_merges_and_pickles():
    first, second = (
        derivatives(
            lambda x, a: x**2, slopes.RELAXING, 0.5, args={"sigma": 1.0}, **dict(SMALL, key=key)
        )
        for key in jax.random.split(KEY)
    )
    both = pickle.loads(pickle.dumps(first)).merge(second)
    assert both.args.value["sigma"] == pytest.approx(
        float(first.args.value["sigma"] + second.args.value["sigma"]) / 2
    )
    low, high = both.x0.interval()
    lines = [line.split() for line in str(both).splitlines()]
    assert lines[2] == [
        "d/dx0",
        f"{both.x0.value:.6g}",
        f"{both.x0.stderr:.2g}",
        f"{low:.6g}",
        f"{high:.6g}",
    ]
    assert lines[3][:2] == ["d/dargs", "sigma"] and lines[4] == ["(128", "paths)"]


@pytest.mark.slow
def test_a_jump_that_no_noise_reaches_is_not_given_a_derivative_of_zero():
    sde = SDE(lambda t, x, a: jnp.array([-x[0], -a * x[1]]), np.array([1.0, 0.0]))

    def start(key):
        return jax.random.normal(key, (2,))

    with pytest.warns(RuntimeWarning, match="no noise reaches"):
        found = derivatives(lambda x, a: x[1] > 0.2, sde, start, args=1.0, **SMALL)
    assert np.isnan(found.args.value) and np.isfinite(found.mean.value) and found.x0 is None


@pytest.mark.slow
def test_chaos_is_noticed():
    lorenz, run = problems.lorenz(), dict(SMALL, t1=15.0, steps=1500)
    with pytest.warns(RuntimeWarning, match="blow up"):
        assert derivatives(lambda x, a: x[2], lorenz.sde, lorenz.x0, **run).mean.doubtful


@pytest.mark.slow
def test_steps_in_the_model_itself_are_noticed():
    coin = jaxll.Jump(1.0, lambda t, x, m, a: 1.0 * m, lambda key, a: jax.random.bernoulli(key, a))
    with pytest.warns(RuntimeWarning) as caught:
        derivatives(
            lambda x, a: x, SDE(lambda t, x, a: -jnp.sign(x), 1.0, coin), 0.5, args=0.3, **SMALL
        )
    text = " ".join(str(each.message) for each in caught)
    assert "`mark` makes a choice" in text and "The drift has a step" in text


@pytest.mark.parametrize(
    ("fn", "settings", "message"),
    [
        (lambda x, a: (x / a["sigma"]).astype(int), {}, "cannot follow"),
        (
            lambda x, area, a: abs(area),
            {"order": 2, "track": jaxll.Integral(lambda t, x, a: x)},
            "tracked value",
        ),
        (lambda x, a: x, {"order": 3}, "1 or 2"),
    ],
    ids=["hidden", "tracked", "order"],
)
def test_what_cannot_be_right_is_refused(fn, settings, message):
    with pytest.raises(ValueError, match=message):
        derivatives(fn, slopes.RELAXING, 0.5, args={"sigma": 1.0}, **SMALL, **settings)


@pytest.mark.slow
def test_many_parameters_go_in_reverse_mode_with_the_same_values_and_errors():
    sde, args = SDE(lambda t, x, a: jnp.polyval(a, jnp.tanh(x)), 1.0), jnp.linspace(-0.5, 0.5, 8)
    run = dict(SMALL, paths=5001, args=args)
    one = derivatives(lambda x, a: x**2, sde, 0.5, **run).args
    two = derivatives(lambda x, a: jnp.array([x**2, x]), sde, 0.5, **run).args
    assert (one.groups, two.groups) == (32, 5001)
    np.testing.assert_allclose(one.value, two.value[0], rtol=1e-9)
    # A standard error from 32 groups has itself a relative error of 1/√62.
    np.testing.assert_allclose(one.stderr, two.stderr[0], rtol=4 / 62**0.5)


BRANCHING = SDE(lambda t, x, a: a[0] + a[1] * x, lambda t, x, a: jnp.sqrt(x), lower=0)


@pytest.mark.slow
def test_a_bound_that_paths_reach_is_warned_of_where_the_variance_is_infinite():
    """Intervals there covered 52 to 82% of runs, and 92 to 98% with a drift of ¼ or more."""
    run = dict(t1=3.0, steps=16, paths=4000, key=KEY, scheme=jaxll.Heun())
    for inflow in (0.0, 0.05):
        with pytest.warns(RuntimeWarning, match="onto a bound"):
            jaxll.derivatives(lambda x, a: x, BRANCHING, 0.6, args=np.array([inflow, -0.2]), **run)
    found = jaxll.derivatives(lambda x, a: x, BRANCHING, 0.6, args=np.array([0.5, -0.2]), **run).x0
    assert abs(found.value - np.exp(-0.6)) < 4 * found.stderr < 0.1


@pytest.mark.slow
def test_equality_with_a_bound_is_a_jump():
    run = dict(t1=1.0, steps=4, paths=10**5, key=KEY, scheme=jaxll.Heun(), args=np.zeros(2))
    with pytest.warns(RuntimeWarning, match="onto a bound"):
        found = jaxll.derivatives(lambda x, a: x == 0, BRANCHING, 0.6, **run).x0
    assert abs(found.value + 2 * np.exp(-1.2)) < 4 * found.stderr

    def slope(fn):
        mean = jax.grad(lambda x0: jaxll.expectation(fn, BRANCHING, x0, **run).value)
        return jax.eval_shape(mean, 0.6)

    for fn in (lambda x, a: x == 0, lambda x, a: x <= 0):
        with pytest.warns(RuntimeWarning, match="has a step"):
            slope(fn)
    slope(lambda x, a: jnp.sqrt(x))


@pytest.mark.slow
@pytest.mark.portable
def test_a_probability_counts_the_last_steps_jumps_by_the_states_rates():
    """Yule's process has a geometric law."""
    sde = SDE(lambda t, n, a: 0 * n, 0.0, jaxll.Jump(lambda t, n, a: a * n, lambda *_: 1.0))
    run = {**SMALL, "steps": 1, "paths": 20_000, "args": 0.8}
    found = derivatives(lambda n, a: n > 2.5, sde, lambda key: 1.0, **run)
    chance = -np.expm1(-0.8)
    for part, truth in ((found.mean, chance**2), (found.args, 2 * chance * (1 - chance))):
        assert abs(part.value - truth) < 4 * part.stderr < 0.03


@pytest.mark.slow
@pytest.mark.exhaustive_for("state")
@pytest.mark.parametrize(
    "rate", [lambda t, x, a: 1.0 * (x > a), lambda t, a: 1.0 + (t > a)], ids=["state", "time"]
)
def test_a_step_in_a_rate_is_warned_of(rate):
    sde = SDE(lambda t, x, a: 0 * x, 1.0, jaxll.Jump(rate, lambda *_: 1.0))
    with pytest.warns(RuntimeWarning, match="A jump's rate has a step"):
        derivatives(lambda x, a: x, sde, lambda key: 0.0, args=0.4, **SMALL)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_parameter_of_a_transform_moves_a_jump():
    maps = lambda x, a: jnp.log(x) / a, lambda y, a: jnp.exp(a * y)
    sde = jaxll.lamperti(lambda t, x, a: 0.05 * x, lambda t, x, a: a * x, *maps)
    with jax.enable_x64(False):
        found = derivatives(lambda x, a: x > 1.1, sde, 1.0, args=0.3, **{**SMALL, "paths": 10**5})
    rise = 0.05 - np.log(1.1)
    truth = stats.norm.pdf(rise / 0.3 - 0.15) * (-rise / 0.09 - 0.5)
    assert abs(found.args.value - truth) < 4 * found.args.stderr < 0.05


def test_discrete_noise_is_refused_with_a_jump():
    with pytest.raises(ValueError, match="on a lattice"):
        derivatives(
            lambda x, a: x > 0, SDE(lambda t, x, a: -x, 1.0), 0.0, noise=jaxll.TwoPoint(), **SMALL
        )


SURFACES = {
    "a corner": (lambda x, a: x.max() > a, 0.5, -2 * stats.norm.cdf(0.5) * stats.norm.pdf(0.5)),
    "level at the mean": (lambda x, a: x[0] * x[1] > a, 0.5, -special.k0(0.5) / np.pi),
    "a small disc": (lambda x, a: x @ x < a, 0.005, np.exp(-0.0025) / 2),
    "a narrow band": (lambda x, a: abs(x[0] - 0.1) < a, 0.005, 2 * stats.norm.pdf(0.1)),
    "coarse rounding": (lambda x, a: x[0] + 2000 >= a, 2000.5, -stats.norm.pdf(0.5)),
}


@pytest.mark.slow
@pytest.mark.exhaustive_for("a small disc", "coarse rounding", "level at the mean", "a corner")
@pytest.mark.parametrize("name", SURFACES)
def test_a_parameter_moves_a_surface_of_any_shape(name):
    fn, level, truth = SURFACES[name]
    sde, run = SDE(lambda t, x, a: 0 * x, 1.0), {**SMALL, "steps": 1, "paths": 20_000}
    with jax.enable_x64(False):
        found = derivatives(fn, sde, lambda key: jnp.zeros(2), args=level, **run).args
    assert abs(found.value - truth) < 4 * found.stderr < abs(truth) / 8


@pytest.mark.slow
def test_surfaces_too_close_to_count_are_warned_of():
    sde = SDE(lambda t, x, a: 0 * x, 1.0)
    with pytest.warns(RuntimeWarning, match="very often"):
        found = derivatives(lambda x, a: jnp.floor(x / a), sde, 1.0, args=0.013, **SMALL)
    assert np.isnan(found.args.value)


@pytest.mark.slow
def test_a_probability_allows_for_the_skew_of_its_last_step():
    """A Gaussian step over the whole of it gave 0.296 and −12.5."""

    def chance(level):
        scale = 0.4**2 * -np.expm1(-15) / 12
        return stats.ncx2.cdf(0.02 / scale, 12 * level / 0.4**2, 0.04 * np.exp(-15) / scale)

    sde = SDE(lambda t, x, level: 3 * (level - x), lambda t, x, a: 0.4 * jnp.sqrt(x), lower=0)
    run = dict(t1=5.0, steps=64, paths=30_000, key=KEY, args=0.04, scheme=jaxll.Heun())
    found = derivatives(lambda x, a: x < 0.02, sde, 0.04, **run)
    slope = (chance(0.0401) - chance(0.0399)) / 2e-4
    assert abs(found.mean.value - chance(0.04)) < 4 * found.mean.stderr < 0.01
    assert abs(found.args.value - slope) < 4 * found.args.stderr < 0.6


@pytest.mark.slow
def test_the_last_step_is_cut_into_the_chosen_substeps(monkeypatch):
    """One step of a geometric Brownian motion is far from Gaussian."""
    eight = Method(jaxll.Heun(), np.int32(8))
    monkeypatch.setattr("jaxll._accuracy.checked.Method", lambda *_: eight)
    run = dict(SMALL, steps=1, paths=30_000, args=0.6)
    found = derivatives(lambda s, a: s > 1, slopes.STOCK, 1.0, **run)
    score = 0.05 / 0.6 - 0.3
    assert abs(found.mean.value - special.ndtr(score)) < 4 * found.mean.stderr
    assert abs(found.x0.value - stats.norm.pdf(score) / 0.6) < 4 * found.x0.stderr < 0.05
