"""Each function of `jax.numpy` and `jax.lax` in a model, against steps by hand in plain JAX."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxll
from jaxll import LL, SDE, Euler, TwoPoint
from jaxll._compiler.cache.frames import split
from jaxll._compiler.cache.tracing import Trace
from tests.check.functions import CALLS, PUBLIC, UNFIT

pytestmark = [pytest.mark.portable, pytest.mark.usefixtures("quick_compile", "unexamined")]

X0, STEP = np.array([0.31, 0.72, 0.46]), 2.0**-10
RUN = {"t1": 2 * STEP, "steps": 2, "paths": 4, "chunk": 2, "key": jax.random.key(0)}
NAMES = list(CALLS)
SAMPLE = ["numpy.interp", "numpy.digitize", "numpy.sort", "numpy.linalg.solve", "lax.custom_root"]
GROUPS = [NAMES[i : i + 40] for i in range(0, len(NAMES), 40)]


def cases(*marks):
    """A quick sample, and then everything."""
    every = (pytest.param(x, marks=[pytest.mark.slow, *marks], id=f"{x[0]}…") for x in GROUPS)
    sample = pytest.param(SAMPLE, marks=[pytest.mark.slow] * bool(marks), id="sample")
    return pytest.mark.parametrize("names", [sample, *every])


def one_number(name, x):
    """Of order 1, and it depends on every entry of the function's results and on its place."""
    entries = jnp.concatenate([jnp.ravel(each) + 0j for each in jax.tree.leaves(CALLS[name](x))])
    weights = np.linspace(1, 2, len(entries)) / len(entries)
    return jnp.arcsinh(((entries.real + entries.imag / 2).astype(x.dtype) * weights).sum())


def numbers(names, x):
    with jax.numpy_rank_promotion("allow"):
        return jnp.stack([one_number(name, x[:3]) for name in names])


def field(names, x):
    """It has the shape of x, and all the functions are in it."""
    return jnp.cos(numbers(names, x).mean() + x) / 2


def those_that_allow(transform, names):
    """Not every function has derivatives in JAX."""

    def allows(name):
        try:
            jax.eval_shape(transform(partial(numbers, [name])), X0)
        except (NotImplementedError, ValueError, TypeError):
            return False
        return True

    return list(filter(allows, names))


def test_every_public_function_is_tried_or_is_known_to_be_unfit():
    assert not PUBLIC - set(CALLS) - UNFIT, "Add these to tests/check/functions.py"
    assert not UNFIT & set(CALLS)


def check_eulers_steps(names, x0):
    run = RUN | {"scheme": Euler(), "noise": TwoPoint()}
    sde = SDE(lambda t, x, args: field(names, x), lambda t, x, args: 0.1 + field(names, x) / 9)
    found = jaxll.expectation(lambda x, args: (x, numbers(names, x)), sde, x0, **run).value

    walks = jaxll.simulate(SDE(lambda t, x, args: 0 * x, 1.0), 0 * x0, **run).xs
    by_hand = jax.jit(lambda x: (field(names, x), numbers(names, x)))
    ends = []
    for increments in np.diff(walks, axis=1):
        x = x0
        for increment in increments:
            f = np.asarray(by_hand(x)[0])
            x = x + STEP * f + (0.1 + f / 9) * increment
        ends.append(x)
    expected = np.mean([by_hand(x)[1] for x in ends], axis=0)
    assert not [
        x for x, a, b in zip(names, found[1], expected, strict=True) if not abs(a - b) < 1e-9
    ]
    np.testing.assert_allclose(found[0], np.mean(ends, axis=0), rtol=0, atol=1e-12)


@cases()
def test_in_a_drift_a_noise_and_fn(names):
    check_eulers_steps(names, X0)


@cases(pytest.mark.exhaustive)
def test_in_a_state_too_large_to_unroll(names):
    check_eulers_steps(names, np.resize(X0, 15))


@pytest.mark.exhaustive
@cases(pytest.mark.exhaustive)
def test_in_a_linearised_drift(names):
    drift = partial(field, those_that_allow(lambda fn: jax.jacfwd(jax.jacfwd(fn)), names))
    run = RUN | {"t1": 0.5, "steps": 1, "scheme": LL(exponential=jaxll.Pade(6, 6))}
    found = jaxll.expectation(lambda x, a: x, SDE(lambda t, x, a: drift(x), 0.0), X0, **run)
    generator = np.zeros((4, 4))
    generator[:3] = np.column_stack(jax.jit(lambda x: (jax.jacfwd(drift)(x), drift(x)))(X0))
    np.testing.assert_allclose(found.value, X0 + linalg.expm(generator / 2)[:3, 3], rtol=1e-9)


@cases(pytest.mark.exhaustive)
@pytest.mark.filterwarnings("ignore:.*derivative")
def test_in_a_gradient(names):
    drift = partial(field, those_that_allow(jax.jacrev, names))
    run, sde = RUN | {"t1": 0.5, "steps": 1, "scheme": Euler()}, SDE(lambda t, x, a: drift(x), 0.0)
    found = jax.grad(lambda x0: jaxll.expectation(lambda x, a: x.sum(), sde, x0, **run).value)
    expected = jax.grad(lambda x: (x + drift(x) / 2).sum())
    np.testing.assert_allclose(jax.jit(found)(X0), jax.jit(expected)(X0), rtol=1e-9)


@cases(pytest.mark.exhaustive)
def test_in_a_likelihood_with_float64_off(names):
    """Its table makes the drift one that must be traced and then widened."""
    names = those_that_allow(lambda fn: jax.jacfwd(jax.jacfwd(fn)), names)
    table, ys = np.ones(3), np.stack([X0, X0 + 0.1])
    sde = SDE(lambda t, x, args: table * field(names, x), 0.01)
    with jax.enable_x64(False):
        found = jaxll.log_likelihood(sde, [0.0, 1.0], ys, scheme=Euler())
    expected = stats.norm(X0 + jax.jit(partial(field, names))(X0), 0.01).logpdf(ys[1]).sum()
    assert found == pytest.approx(expected, rel=1e-6)


@cases(pytest.mark.exhaustive)
def test_a_new_function_with_the_same_body_is_known_again(names):
    def fingerprint(name):
        trace = Trace(split((lambda x, _: numbers([name], x), (X0,), None))[0], [jax.typeof(X0)])
        return trace.fingerprint

    assert not [name for name in names if fingerprint(name) != fingerprint(name)]
