"""A derivative along paths warns if it leaves out what a jump or a kink contributes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxll import (
    LL,
    SDE,
    Barrier,
    Euler,
    Heun,
    Integral,
    Jump,
    Maximum,
    MomentLL,
    Reflect,
    SharedLL,
    expectation,
)

pytestmark = pytest.mark.usefixtures("quick_compile")

DECAY = SDE(lambda t, x, a: -x, 1.0)
RUN = {"t1": 1.0, "steps": 8, "paths": 64, "key": jax.random.key(0), "scheme": Heun()}


def mean_of(fn, sde=DECAY, **settings):
    return lambda x0, a: expectation(fn, sde, x0, args=a, **{**RUN, **settings}).value


def traced(transform, fn):
    """The warning comes when the derivative is traced."""
    return jax.eval_shape(transform(fn), 0.5, 0.3)


def in_args(fn):
    return jax.grad(fn, 1)


def lowered(t, x, a):
    """The distance to a wall that comes down at the time `a`."""
    return jnp.where(t < a, 2.0, 1.0) - x


WALL = Reflect(lowered)


@pytest.mark.parametrize(
    ("mean", "transform", "name"),
    [
        (mean_of(lambda x, a: x > 0.3), jax.grad, "`fn`"),
        (mean_of(lambda x, a: jnp.where(x > a, x, 0.0)), lambda f: in_args(jax.jit(f)), "`fn`"),
        (mean_of(lambda x, a: abs(x - 1) < 0.1), jax.jacfwd, "`fn`"),
        (mean_of(lambda x, y, a: y > 1, track=Integral(lambda t, x, a: x)), jax.grad, "`fn`"),
        (mean_of(lambda x, y, a: y, track=Integral(lambda t, x, a: x > a)), in_args, "integrand"),
        (mean_of(lambda x, y, a: y.survival, track=Barrier(lowered)), in_args, "distance"),
        (mean_of(lambda x, y, a: y, track=Maximum(lowered)), in_args, "value"),
        (mean_of(lambda x, a: x, SDE(DECAY.drift, 1.0, walls=[WALL])), in_args, "distance"),
    ],
)
def test_a_derivative_through_a_jump_warns(mean, transform, name):
    with pytest.warns(RuntimeWarning, match=f"{name} has a step in it"):
        traced(transform, mean)


@pytest.mark.parametrize(
    ("mean", "transform"),
    [
        (mean_of(lambda x, a: jnp.maximum(x - 0.3, 0)), lambda f: jax.grad(jax.grad(f))),
        (mean_of(lambda x, a: jax.nn.relu(x - a)), lambda f: jax.hessian(jax.jit(f), 1)),
        (mean_of(lambda x, a: abs(x)), lambda f: jax.grad(jax.jit(jax.grad(f)))),
        (mean_of(lambda x, a: x, SDE(lambda t, x, a: -abs(x), 1.0)), jax.hessian),
        (mean_of(lambda x, y, a: y.survival, track=Barrier(lambda t, x, a: 2 - x)), jax.hessian),
    ],
)
def test_a_second_derivative_through_a_kink_warns(mean, transform):
    with pytest.warns(RuntimeWarning, match="has a kink in it"):
        traced(transform, mean)


@pytest.mark.slow
def test_right_derivatives_stay_quiet():
    call = mean_of(lambda x, a: jnp.where(x > a, x - a, 0.0))
    slope = (call(0.5001, 0.3) - call(0.4999, 0.3)) / 2e-4
    assert jax.grad(call)(0.5, 0.3) == pytest.approx(float(slope), rel=1e-6)
    jumps = SDE(DECAY.drift, 1.0, Jump(lambda t, a: a, lambda t, x, mark, a: 1.0))
    for transform, mean in (
        (jax.hessian, mean_of(lambda x, a: 0.01 * jax.nn.softplus((x - a) / 0.01))),
        (jax.hessian, mean_of(lambda x, a: jnp.maximum(x - a, 0) ** 2)),
        (in_args, mean_of(lambda x, a: a * (x > 0.3))),
        (in_args, mean_of(lambda x, a: x > 0.3, jumps)),
        (jax.grad, mean_of(lambda x, y, a: y.survival, track=Barrier(lowered))),
        (in_args, mean_of(lambda x, y, a: y.time, track=Barrier(lambda t, x, a: 3 * a - abs(x)))),
    ):
        assert traced(transform, mean).dtype == np.float64


@pytest.mark.exhaustive_for("scheme1-jacfwd", "scheme4-<lambda>", "scheme7-grad", "scheme8-grad")
@pytest.mark.parametrize(
    ("scheme", "transform"),
    [
        (Heun(), jax.grad),
        *(
            pytest.param(scheme, transform, marks=pytest.mark.slow)
            for scheme, transform in (
                (Heun(), jax.jacfwd),
                (Heun(), lambda f: jax.jit(jax.grad(f))),
                (Heun(), lambda f: lambda x0: jax.linearize(f, x0)),
                (Heun(), lambda f: lambda x0: jax.vmap(jax.grad(f))(jnp.full(2, x0))),
                *((each, jax.grad) for each in (None, Euler(), LL(), MomentLL(), SharedLL())),
            )
        ),
    ],
)
def test_a_derivative_of_a_probability_warns_outside_jit_too(scheme, transform):
    mean = mean_of(lambda x, a: x > 0.3, scheme=scheme)
    with pytest.warns(RuntimeWarning, match="`fn` has a step in it"):
        transform(lambda x0: mean(x0, None))(0.5)


@pytest.mark.slow
def test_a_level_that_fn_closes_over_warns_outside_jit():
    with pytest.warns(RuntimeWarning, match="`fn` has a step in it"):
        jax.grad(lambda level: mean_of(lambda x, a: x > level)(0.5, None))(0.3)
