"""Properties that hold for every input, on inputs that hypothesis chooses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxll import LL, SDE, MomentLL, Pade, expectation, simulate

pytestmark = pytest.mark.usefixtures("quick_compile")

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40)
KEY = jax.random.key(0)


def numbers(*shape, low=-2.0, high=2.0):
    """Multiples of 1/64, so that zeros, ties and singular matrices come up."""
    return arrays(int, shape, elements=st.integers(int(64 * low), int(64 * high))).map(
        lambda a: a / 64
    )


def bent(t, x, args):
    u = x / args["unit"]
    return args["unit"] * (args["A"] @ u + args["bend"] * jnp.sin(u[::-1])) / args["tick"]


MODEL = SDE(bent, lambda t, args: args["unit"][:, None] * args["G"] / args["tick"] ** 0.5)
SCHEMES = st.sampled_from([LL(2, Pade(6, 6)), MomentLL(Pade(6, 6))])
steps = numbers(low=1 / 64, high=1.0)


@st.composite
def models(draw, bend=1.0, stiffest=4.0):
    damping = 10 ** draw(numbers(2, low=-1.0, high=stiffest))
    A, G = draw(numbers(2, 2)) - np.diag(damping), draw(numbers(2, 1))
    return {"A": A, "G": G, "bend": bend, "unit": np.ones(2), "tick": 1.0}


@pytest.mark.slow
@seeded
@given(SCHEMES, models(), numbers(2), steps)
def test_a_covariance_is_symmetric_and_positive_semidefinite(scheme, args, x, h):
    covariance = np.asarray(scheme.moments(MODEL, 0.0, x, h, args)[1])
    assert (covariance == covariance.T).all()
    assert np.linalg.eigvalsh(covariance)[0] >= -1e-14 * covariance.trace()


@seeded
@given(SCHEMES, models(bend=0.0), numbers(2), steps)
def test_two_half_steps_are_one_on_a_linear_model(scheme, args, x, h):
    def half(x):
        return scheme.moments(MODEL, 0.0, x, h / 2, args)

    (middle, added), E = half(x), np.column_stack([half(e)[0] for e in np.eye(2)])
    mean, covariance = scheme.moments(MODEL, 0.0, x, h, args)
    np.testing.assert_allclose(half(middle)[0], mean, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(E @ added @ E.T + added, covariance, rtol=1e-9, atol=1e-12)


@seeded
@given(SCHEMES, models(), numbers(2), steps, numbers(3, low=-6.0, high=6.0))
def test_a_change_of_units_changes_nothing(scheme, args, x, h, exponents):
    unit, tick = 10 ** exponents[:2], float(10 ** exponents[2])
    mean, covariance = scheme.moments(MODEL, 0.0, x, h, args)
    scaled = scheme.moments(MODEL, 0.0, unit * x, tick * h, {**args, "unit": unit, "tick": tick})
    np.testing.assert_allclose(scaled[0] / unit, mean, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(scaled[1] / np.outer(unit, unit), covariance, rtol=1e-8, atol=1e-11)


@pytest.mark.slow
@pytest.mark.exhaustive
@seeded
@given(models(), numbers(2), st.integers(0, 2**31))
@pytest.mark.usefixtures("unexamined")
def test_a_path_does_not_depend_on_its_batch(args, x, seed):
    run = {"t1": 0.5, "steps": 3, "key": jax.random.key(seed), "args": args}
    few, many = simulate(MODEL, x, paths=3, chunk=1, **run), simulate(MODEL, x, paths=40, **run)
    np.testing.assert_allclose(few.xs, many.xs[:3], rtol=1e-7, atol=1e-7)


@jax.jit
@jax.value_and_grad
def value_and_slope(shift, args, direction):
    # Noise on both components, since a rank that changes is a true kink.
    args = {**args, "A": args["A"] + shift * direction, "G": jnp.eye(2) * (1 + shift)}
    return expectation(
        lambda x, a: x @ x,
        MODEL,
        np.ones(2),
        t1=0.3,
        steps=2,
        paths=8,
        key=KEY,
        args=args,
        scheme=LL(2, Pade(5, 5)),
    ).value


@pytest.mark.slow
@seeded
@given(models(stiffest=2.0), numbers(2, 2))
@pytest.mark.usefixtures("unexamined")
def test_gradients_match_finite_differences(args, direction):
    (below, _), (_, slope), (above, _) = (
        value_and_slope(s, args, direction) for s in (-1e-5, 0.0, 1e-5)
    )
    np.testing.assert_allclose(slope, (above - below) / 2e-5, rtol=1e-6, atol=1e-7)
