import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxll._compiler.cpu.batch_last import batch_last
from jaxll._compiler.cpu.trigonometry import sine_and_cosine
from jaxll._compiler.cpu.unroll import unrolled
from jaxll._compiler.interpreter import equations_in
from jaxll._compiler.loop import repeat

MATRIX = np.array([[0.0, 1.0, 0.0], [-2.0, 0.5, 0.0], [1.0, 0.0, 3.0]])
WIDE = np.random.default_rng(0).normal(size=(40, 3))

FUNCTIONS = {
    "indexing": lambda x: (
        x[::-1] * x[np.array([2, 0, 0])] + x.at[1].set(x[0] ** 3) + x.at[np.array([0, 0, 2])].add(x)
    ),
    "shapes": lambda x: (
        jnp.roll(x, 1) * jnp.diff(jnp.pad(x, 1), 2)
        + jnp.tile(x, 2).reshape(3, 2).T[1]
        + jax.lax.pad(x, 2.0, [(-1, -1, 1)])
    ),
    "products": lambda x: (
        MATRIX @ jnp.sin(x) + jnp.cross(x, x**2) + jnp.einsum("i,jk,ik->j", x, MATRIX, jnp.diag(x))
    ),
    "reductions": lambda x: x / jnp.linalg.norm(x) + x.max() * jnp.cumsum(x) + jnp.prod(x),
    "branches": lambda x: (
        jnp.where(x > 0, x**2, jnp.cos(x))
        + jax.nn.softplus(x)
        + jax.lax.cond(x[0] > 0, jnp.exp, jnp.tanh, x)
    ),
    "tables": lambda x: jnp.interp(x, np.linspace(-3, 3, 40), WIDE[:, 0]) + x[jnp.argmax(x)],
    "network": lambda x: WIDE.T @ jnp.tanh(WIDE @ x),
    "loop": lambda x: repeat(
        lambda k, M: M @ M.T / 4 + k * jnp.diag(x), (x[0] > 0) + 2, MATRIX * x[1]
    ).sum(axis=0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.portable
def test_unrolling_changes_neither_value_nor_jacobian(name):
    def both(x):
        return FUNCTIONS[name](x), jax.jacfwd(FUNCTIONS[name])(x)

    xs = np.random.default_rng(1).normal(size=(6, 3))
    actual, expected = jax.jit(lambda xs: (jax.vmap(unrolled(both, 8))(xs), jax.vmap(both)(xs)))(xs)
    for one, other in zip(actual, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_last_batch_axis_changes_no_value(name):
    xs, fn = np.random.default_rng(1).normal(size=(3, 6)), FUNCTIONS[name]
    actual, expected = jax.jit(lambda xs: (batch_last(fn)(xs), jax.vmap(fn, -1, -1)(xs)))(xs)
    np.testing.assert_allclose(actual, expected, rtol=1e-12, atol=1e-13)


def test_known_zeros_cost_nothing():
    def diagonal_jacobian_squared(x):
        jacobian = jax.jacfwd(jnp.exp)(x)
        return jnp.sum(jacobian @ jacobian)

    jaxpr = jax.make_jaxpr(unrolled(diagonal_jacobian_squared, 8))(jnp.ones(8))
    assert sum(equation.primitive.name == "mul" for equation in equations_in(jaxpr.jaxpr)) == 8


@pytest.mark.parametrize(("dtype", "exact_up_to"), [(np.float32, 6e3), (np.float64, 1e6)])
def test_sine_and_cosine(dtype, exact_up_to):
    sizes = np.geomspace(1e-30, 1e30, 20001)
    x = np.concatenate([sizes, -sizes, np.linspace(-20, 20, 20001)]).astype(dtype)
    eps = np.finfo(dtype).eps
    allowed = 2 * eps * np.where(abs(x) < exact_up_to, np.minimum(abs(x), 1), abs(x))
    sine, cosine = jax.jit(sine_and_cosine)(x)
    assert (abs(sine - np.sin(x.astype(float))) <= allowed).all()
    assert (abs(cosine - np.cos(x.astype(float))) <= np.maximum(allowed, 2 * eps)).all()
    assert max(abs(sine).max(), abs(cosine).max()) <= 1
    assert np.isnan(sine_and_cosine(jnp.array([np.inf, np.nan], dtype))).all()


def test_a_while_loop_runs_as_long_as_each_member_needs():
    def halved(x, weights):
        def turn(carry):
            y, count, long = carry
            return y / 2 + y[::-1] / 8, count + 1, long + weights * y[0]

        start = x, 0, jnp.zeros(20)
        return jax.lax.while_loop(lambda carry: carry[0].sum() > 1, turn, start)

    inputs = np.geomspace([0.1, 0.2], [50, 90], 7), np.arange(20.0)
    found, expected = (jax.vmap(fn, (0, None))(*inputs) for fn in (unrolled(halved), halved))
    assert len(set(np.asarray(expected[1]))) > 3
    jax.tree.map(np.testing.assert_allclose, found, expected)
