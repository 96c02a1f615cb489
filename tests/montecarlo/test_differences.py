"""Derivatives by differences, against closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import slopes
from jax.flatten_util import ravel_pytree
from scipy import stats

import jaxll
from jaxll import SDE, derivatives

KEY = jax.random.key(0)
RUN = dict(t1=1.0, steps=2, paths=4000, key=KEY, scheme=jaxll.Heun(), method="differences")
WALK = SDE(lambda t, x, a: 0 * x, 1.0)
pytestmark = pytest.mark.usefixtures("quick_compile", "unexamined")


def scores(case, **settings):
    """Each derivative's distance from the truth in its own errors, and those errors."""
    result = case.run(**settings)
    value, stderr = (
        ravel_pytree([getattr(getattr(result, part), each) for part in case.truth])[0]
        for each in ("value", "stderr")
    )
    return np.array([(value - np.hstack(list(case.truth.values()))) / stderr, stderr])


def assert_near(part, truth, precision):
    value, stderr = (ravel_pytree(each)[0] for each in (part.value, part.stderr))
    assert (abs(value - np.ravel(truth)) < 4 * stderr).all() and (stderr < precision).all()


@pytest.mark.exhaustive_for("heston", "extinction", "touching_root")
@pytest.mark.parametrize(
    "name",
    ["ruin", *(pytest.param(x, marks=pytest.mark.slow) for x in list(slopes.BY_DIFFERENCES)[1:])],
)
def test_they_are_within_their_errors(name):
    case = slopes.BY_DIFFERENCES[name]()
    found, stderr = scores(case, paths=20_000, key=KEY)
    assert (abs(found) < 4).all()
    assert (stderr < 0.1 * abs(np.hstack(list(case.truth.values()))).max()).all()


@pytest.mark.slow
def test_the_intervals_cover():
    case = slopes.ruin()
    found = np.array([scores(case, paths=2000, key=key)[0] for key in jax.random.split(KEY, 300)])
    assert (abs((abs(found) < 1.96).mean(axis=0) - 0.95) < 3 * (0.95 * 0.05 / 300) ** 0.5).all()


def test_the_shifts_find_the_scale_and_one_program_serves(compilations):
    """The first shift is up to a million times too long, or too short to move any path."""
    sde = SDE(lambda t, x, a: 0 * x, lambda t, a: a[1])
    for x0, scale in ((0.0, 1e-7), (1000.0, 1e-3), (1e-9, 1.0), (0.0, 100.0)):
        args = np.array([x0 + scale / 2, scale])
        found = derivatives(
            lambda x, a: jnp.stack([x > a[0], jnp.exp(-(((x - a[0]) / a[1]) ** 2) / 2)]),
            sde,
            x0,
            args=args,
            wrt="x0",
            **RUN,
        )
        truth = np.array([stats.norm.pdf(0.5), np.exp(-1 / 16) / 4 / 2**0.5]) / scale
        assert_near(found.x0, truth, 0.25 * truth)
        assert found.args is None
    assert compilations("by_differences") == 1 and not compilations("_expectation")


def test_with_no_noise_the_error_is_the_bias_and_merging_does_not_lessen_it():
    def run(key):
        still = SDE(lambda t, x, a: 0 * x, 0.0)
        return derivatives(lambda x, a: jnp.sin(30 * x), still, 1.0, **{**RUN, "key": key})

    first, second = map(run, jax.random.split(KEY))
    assert_near(first.x0, 30 * np.cos(30), 1e-6)
    merged = pickle.loads(pickle.dumps(first.merge(second)))
    assert merged.x0.paths == 8000
    np.testing.assert_allclose(merged.x0.stderr, first.x0.stderr, rtol=1e-6)


def test_an_error_that_is_not_known_is_infinite():
    def fn(x, a):
        return {"never": x > 50, "hardly": x > 3.4, "steps": jnp.floor(a) + x}

    with pytest.warns(RuntimeWarning, match="not known.*Raise `paths`"):
        found = derivatives(fn, WALK, 0.0, args=1.0, **RUN)
    errors = found.x0.stderr
    assert np.isinf([errors["never"], errors["hardly"], found.args.stderr["steps"]]).all()
    assert errors["steps"] < 1e-6 and found.x0.doubtful


@pytest.mark.slow
def test_they_find_a_slope_that_rare_paths_carry():
    wells = SDE(lambda t, x, a: x - x**3, 0.2)
    found = derivatives(lambda x, a: x, wells, 0.05, **{**RUN, "t1": 20.0, "steps": 400})
    assert_near(found.x0, 5.13, 1)


@pytest.mark.slow
def test_with_trees_saved_times_jumps_devices_and_a_trace():
    """The rate is 0, and can be shifted only upwards."""
    jump = jaxll.Jump(lambda t, a: a["rate"], lambda t, x, mark, a: {"u": jnp.ones(2)})
    sde = SDE(lambda t, x, a: {"u": a["push"](t) + a["k"]}, 0.5, jump)
    args = {
        "push": jaxll.Input([0.0, 1.0], [0.0, 1.0], hold="linear"),
        "k": np.ones(2),
        "rate": 0.0,
    }
    run = dict(RUN, save_at=[0.0, 1.0], noise=jaxll.Antithetic(), devices=2, wrt=["k[1]", "rate"])

    def slopes_at(args):
        return derivatives(lambda x, a: x["u"][1], sde, {"u": jnp.zeros(2)}, args=args, **run)

    found = jax.jit(slopes_at)(args)
    value, stderr = found.args.value, found.args.stderr
    assert found.x0 is None and not found.mean.doubtful and "k[1, 0]" not in str(found)
    np.testing.assert_allclose(value["k"], [[np.nan, 0], [np.nan, 1]], atol=1e-9)
    assert abs(value["rate"][1] - 1) < 4 * stderr["rate"][1] < 1


def test_wrt_also_picks_among_derivatives_along_the_paths():
    run = {**RUN, "method": None, "args": {"a": 2.0, "b": 3.0}}
    found = derivatives(lambda x, a: a["a"] * a["b"] + x, WALK, 0.0, wrt=["b"], **run)
    assert found.x0 is None and found.args.value == {"a": None, "b": 2}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"wrt": ["sigma"]}, r"names 'sigma'.*\['x0', 'k'\]"),
        ({"wrt": []}, "must list names"),
        ({"method": "finite"}, 'must be "differences"'),
        ({"order": 2}, "only first derivatives"),
    ],
)
def test_what_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        derivatives(lambda x, a: x, WALK, 0.0, args={"k": 1.0}, **{**RUN, **settings})


def test_a_refusal_names_them():
    with pytest.raises((TypeError, ValueError), match='method="differences"'):
        slopes.ruin().run(paths=64, key=KEY, method=None)
