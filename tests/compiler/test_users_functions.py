"""What a user's function means is kept, whatever it is written with."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxll
from jaxll import LL, SDE, Euler, Heun
from jaxll._compiler.cache.calls import call
from jaxll._compiler.quotients import with_safe_quotients

pytestmark = pytest.mark.usefixtures("quick_compile")

RUN = {"t1": 1.0, "paths": 4, "key": jax.random.key(0)}


def mean(drift, x0, args, **settings):
    sde = SDE(drift, 0.0)
    return jaxll.expectation(lambda x, a: x, sde, x0, args=args, **RUN, **settings).value


@pytest.mark.portable
@pytest.mark.parametrize("n", [1, 1.0])
def test_a_whole_exponent_has_derivatives_at_zero(n):
    found = LL().moments(SDE(lambda t, x, args: -(x ** args["n"]), 1.0), 0.0, 0.0, 0.5, {"n": n})
    assert found == pytest.approx((0, (1 - np.exp(-1)) / 2), rel=1e-5)


def test_a_power_keeps_its_other_derivatives():
    at = np.array([1.7, 2.3])
    ours, theirs = (
        jax.jit(jax.hessian(lambda z, f=f: f(z[0], z[1])))(at)
        for f in (partial(call, jnp.power), jnp.power)
    )
    np.testing.assert_allclose(ours, theirs)


def test_an_integer_that_only_an_index_can_take():
    sde = SDE(lambda t, x, i: jnp.take(jnp.array([2.0, 5.0]), i) + 0 * x, 0.0)
    assert Euler().moments(sde, 0.0, 0.0, 1.0, 1)[0] == 5


@pytest.mark.portable
def test_whole_numbers_do_not_overflow_and_still_index():
    ts, ys = np.arange(3.0), np.array([0.0, 0.9, 2.1])

    def drift(t, x, args):
        return args["gains"][args["group"]] * args["dose"] ** 3 / 3500.0**3 + 0 * x

    own = {"dose": np.int64(3500), "group": np.int64(1)}
    run = partial(jaxll.log_likelihood, SDE(drift, 0.1), ts, ys, scheme=Euler())
    gains, exact = {"gains": np.array([5.0, 1.0])}, stats.norm(1, 0.1).logpdf(np.diff(ys)).sum()
    with jax.enable_x64(False):
        assert run(args=gains, covariates=[own]) == pytest.approx(exact, rel=1e-5)
        assert Euler().moments(SDE(drift, 0.1), 0.0, 0.0, 1.0, gains | own)[0] == pytest.approx(1)


def test_a_remainder_of_integers_stays_exact():
    with jax.enable_x64(False):
        assert call(lambda n: n * n % 7, np.int32(30_001)) == 30_001**2 % 7


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, a: jnp.array([-1.0, 0 * jnp.sqrt(x[0])]),
        lambda t, x, a: np.array([[0.0, -1.0], [0.0, 0.0]]) @ jnp.array([jnp.sqrt(x[0]), 1.0]),
    ],
    ids=["a literal", "a matrix"],
)
def test_a_product_with_zero_does_not_hide_a_nan(drift):
    with pytest.warns(RuntimeWarning, match="4 of 4 paths failed"):
        mean(drift, np.array([0.3, 0.0]), None, steps=4, scheme=Euler())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_quotient_is_right_for_any_divisor(dtype):
    most = np.finfo(dtype).max
    a, b = np.array(
        [[most / 2, 3, 3, 3, 0, 1, np.inf], [most, np.inf, -0.0, 7, 0, np.nan, 2]], dtype
    )
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(with_safe_quotients(jnp.divide))(a, b), a / b, rtol=1e-6)


@pytest.mark.parametrize(
    "scheme", [Heun(), pytest.param(None, marks=pytest.mark.slow)], ids=["Heun", "default"]
)
def test_members_of_a_vmap_can_communicate(scheme):
    """Each decays at its own rate, and towards the others."""

    def drift(t, x, rate):
        return lax.pmean(x, "members") - rate * x + lax.axis_index("members") + 1e-9 * x**2

    rates = np.array([1.0, 300.0 if scheme is None else 3.0])
    run = partial(mean, drift, 1.0, steps=200, scheme=scheme)
    generator = np.zeros((3, 3))
    generator[:2] = np.column_stack([0.5 - np.diag(rates), [0, 1]])
    expected = (jax.scipy.linalg.expm(generator) @ np.ones(3))[:2]
    np.testing.assert_allclose(jax.vmap(run, axis_name="members")(rates), expected, rtol=2e-3)


def with_a_reference(t, x, rate):
    found = jax.new_ref(jnp.zeros_like(x))
    found[0] = x[1]
    lax.fori_loop(0, 2, lambda i, _: jax.ref.addupdate(found, i, -rate * x[i] ** 3), None)
    lax.cond(t < 2, lambda: found.__setitem__(slice(1, None), found[1:] - x[:1]), lambda: None)
    return jax.freeze(found)


def test_a_drift_may_use_references():
    def plainly(t, x, rate):
        return jnp.array([x[1], -x[0]]) - rate * x**3

    ours, theirs = (
        LL().moments(SDE(drift, 0.3), 0.0, np.array([1.0, 0.5]), 0.1, 2.0)
        for drift in (with_a_reference, plainly)
    )
    jax.tree.map(np.testing.assert_allclose, ours, theirs)


def test_a_reference_from_outside_is_read_at_each_call_and_may_not_be_written():
    rate = jax.new_ref(jnp.ones(()))
    for value in (1.0, 2.0):
        rate[...] = value
        found = mean(lambda t, x, a: -rate[...] * x, 1.0, None, steps=200, scheme=Heun())
        assert found == pytest.approx(np.exp(-value), rel=1e-4)
    with pytest.raises(TypeError, match="must be pure"):
        mean(lambda t, x, a: jax.ref.swap(rate, ..., x), 1.0, None, steps=2, scheme=Heun())
