import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxll._compiler.loop import repeat

pytestmark = pytest.mark.usefixtures("quick_compile")


def body(k, state, theta):
    x, y, visits = state
    return jnp.sin(theta * x + y), 0.9 * y + 0.01 * k * x, visits + 1


def looped(theta, count, checkpoints=()):
    start = (theta * jnp.array([1.0, 2.0]), jnp.ones(2), jnp.int32(0))
    x, y, _ = repeat(lambda k, s: body(k, s, theta), count, start, checkpoints)
    return x @ y


def written_out(theta, count):
    start = (theta * jnp.array([1.0, 2.0]), jnp.ones(2), jnp.int32(0))
    x, y, _ = jax.lax.fori_loop(0, count, lambda k, s: body(k, s, theta), start)
    return x @ y


@pytest.mark.parametrize("checkpoints", [(), (4,), (3, 3)])
def test_gradient_at_every_count_and_checkpointing(checkpoints):
    gradient = jax.jit(jax.value_and_grad(lambda theta, n: looped(theta, n, checkpoints)))
    expected = jax.jit(lambda n: jax.jvp(lambda theta: written_out(theta, n), (0.7,), (1.0,)))
    for count in range(23):
        np.testing.assert_allclose(gradient(0.7, count), expected(count), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_any_mix_of_modes(outer, inner):
    actual = jax.jit(outer(inner(lambda theta, n: looped(theta, n, (2,)))))(0.7, 5)
    expected = jax.jit(jax.hessian(lambda theta: written_out(theta, 5)))(0.7)
    np.testing.assert_allclose(actual, expected, rtol=1e-12)


def test_each_member_of_a_batch_keeps_its_own_count():
    thetas, counts = jnp.array([0.3, 0.7, 1.1]), jnp.array([0, 6, 2])
    expected = jax.vmap(jax.jacfwd(written_out))(thetas, counts)
    grad_inside = jax.jit(jax.vmap(jax.grad(looped)))(thetas, counts)
    grad_outside = jax.jit(jax.grad(lambda ts: jax.vmap(looped)(ts, counts).sum()))(thetas)
    np.testing.assert_allclose(grad_inside, expected, rtol=1e-12)
    np.testing.assert_allclose(grad_outside, expected, rtol=1e-12)


@pytest.mark.portable
def test_a_body_may_hold_an_operation_that_jax_expands_late():
    """The table gives the slope −1 here, so each iteration multiplies x by 1 − a."""

    def shrunk(a, count):
        slopes = jnp.array([2.0, 0.0, -2.0])
        return repeat(lambda _, x: x + a * jnp.interp(x, -slopes, slopes), count, 1.0)

    found = jax.value_and_grad(jax.jit(shrunk))(0.5, 3)
    np.testing.assert_allclose(found, [0.125, -0.75], rtol=1e-12)


def test_reverse_mode_keeps_only_the_states_that_reach_a_derivative():
    """`late` reaches x only through `early`, an iteration on. The log reaches nothing."""

    def end(a, loop):
        def step(k, state):
            x, early, late, log = state
            return x * jnp.cos(a * early), late, late + 1, log.at[k].set(x)

        return loop(step, (1.0, 0.0, 0.5, jnp.zeros(10**4)))[0]

    ours = jax.jit(jax.grad(lambda a, n: end(a, lambda f, s: repeat(f, n, s, (50,)))))
    expected = jax.jacfwd(end)(0.1, lambda f, s: jax.lax.fori_loop(0, 9, f, s))
    np.testing.assert_allclose(ours(0.1, 9), expected, rtol=1e-12)
    assert ours.lower(0.1, 9).compile().memory_analysis().temp_size_in_bytes < 5 * 8 * 10**4


def test_a_linear_loop_needs_no_state_for_its_gradient():
    assert jax.grad(lambda x: repeat(lambda _, y: 2 * y, jnp.int32(5), x, (2, 2)))(1.0) == 32
