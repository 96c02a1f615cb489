"""The replacements for costly operations, against NumPy and SciPy."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

from jaxll._compiler.cpu.elementary import from_products
from jaxll._compiler.cpu.unroll import unrolled

pytestmark = [pytest.mark.portable, pytest.mark.full_compile]
DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
FUNCTIONS = {
    "sqrt": (lax.sqrt, np.sqrt),
    "rsqrt": (lax.rsqrt, lambda x: 1 / np.sqrt(x)),
    "exp": (lax.exp, np.exp),
    "log": (lax.log, np.log),
    "expm1": (lax.expm1, np.expm1),
    "log1p": (lax.log1p, np.log1p),
    "tanh": (lax.tanh, np.tanh),
    "logistic": (lax.logistic, special.expit),
    "inverse square": (lambda x: x**-2, lambda x: 1 / (x * x)),
}


def replaced(fn, *arrays):
    (equation,) = jax.make_jaxpr(fn)(*(each[0] for each in arrays)).eqns
    return np.asarray(jax.jit(jax.vmap(from_products(equation)))(*arrays))


def numbers(dtype, count=4001):
    info = np.finfo(dtype)
    sizes = np.exp(np.linspace(np.log(info.tiny) + 1e-3, np.log(info.max) - 1e-3, count))
    wide = np.linspace(0, 0.75 * info.maxexp, count)
    sizes = np.r_[sizes, wide, np.linspace(0.5, 2, count), np.inf, np.nan]
    return np.r_[sizes, -sizes].astype(dtype)


def assert_within(found, expected, units):
    """A CPU flushes what is under the least normal number."""
    info, is_zero = np.finfo(found.dtype), expected == 0
    np.testing.assert_allclose(found, expected, rtol=units * info.eps, atol=2 * info.tiny)
    assert (np.signbit(found[is_zero]) == np.signbit(expected[is_zero])).all()


@DTYPES
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_right_to_rounding_over_the_whole_range(name, dtype):
    (ours, theirs), x = FUNCTIONS[name], numbers(dtype)
    with np.errstate(all="ignore"):
        if name == "inverse square":
            x = x[~((x != 0) & (x * x < np.finfo(dtype).tiny))]
        assert_within(replaced(ours, x), theirs(x), 3)


@DTYPES
def test_a_quotient_is_right_to_rounding_over_the_whole_range(dtype):
    a, b = (each.ravel() for each in np.meshgrid(*[numbers(dtype, 61)] * 2))
    with np.errstate(all="ignore"):
        assert_within(replaced(lax.div, a, b), a / b, 2)


@DTYPES
def test_whole_numbers_stay_whole(dtype):
    a, b = (each.ravel().astype(dtype) for each in np.meshgrid(*[np.arange(1, 400)] * 2))
    assert (replaced(lax.sqrt, a * a) == a).all() and (replaced(lax.div, a * b, b) == a).all()
    assert replaced(lax.exp, 0 * a)[0] == 1 and replaced(lax.log, a)[0] == 0


def test_the_normal_tail():
    x = np.r_[np.linspace(-9, 9, 10001), 20, -20, np.inf, -np.inf, np.nan].astype(np.float32)
    np.testing.assert_allclose(replaced(lax.erfc, x), special.erfc(x.astype(float)), 1e-5, 1e-37)


@pytest.mark.exhaustive_for("60")
@pytest.mark.parametrize("turns", [10, pytest.param(60, marks=pytest.mark.slow)])
def test_a_long_program_and_its_derivatives_are_as_written(turns):
    def fn(x, a):
        for _ in range(turns):
            x = jnp.sqrt(1 + jnp.log1p(x**2)) / jnp.maximum(a[0], x[::-1]) + jnp.exp(-a[1] * x)
        return x.sum()

    def with_slopes(fn):
        each = jax.vmap(fn, (0, None))
        backwards = jax.grad(lambda *both: each(*both).sum(), (0, 1))(xs, a)
        return each(xs, a), backwards, jax.jacfwd(each, 1)(xs, a)

    xs, a = np.random.default_rng(0).uniform(0.5, 2, (8, 2)), np.array([1.1, 2.0])
    found = jax.jit(lambda: with_slopes(unrolled(fn)))()
    for ours, theirs in zip(*map(jax.tree.leaves, (found, with_slopes(fn))), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10)


@pytest.mark.parametrize("extreme", [jnp.maximum, jnp.minimum])
def test_the_slope_of_an_extreme_needs_no_two_copies_of_a_value_to_be_equal(extreme):
    """XLA may round a product and a sum once in one loop, and twice in another."""

    def slopes(fn):
        return jax.jit(jax.vmap(jax.grad(lambda x, y: fn(x, y) ** 2, (0, 1))))

    def fn(x, y):
        return extreme(2 * x + 1, y) + x

    xs, ys = np.array([1.0, 1, 1, np.inf]), np.array([2.0, 3, 4, 0])
    np.testing.assert_array_equal(slopes(unrolled(fn))(xs, ys), slopes(fn)(xs, ys))
    text = slopes(unrolled(fn)).lower(xs, ys).as_text()
    extremes = set(re.findall(r"(%\d+) = stablehlo.m(?:ax|in)imum", text))
    compared = re.findall(r"compare +EQ, \S+ (%\w+)", text)
    assert extremes and extremes.isdisjoint(compared)
