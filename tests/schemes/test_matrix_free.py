import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import weak_error
from scipy import fft, stats

from jaxll import LL, SDE, Krylov, MatrixFreeLL, Pade, ThreePoint, expectation, problems, simulate
from jaxll._linalg.krylov_flow import draws_for_noise, krylov_noise
from tests import oracles

KEY = jax.random.key(0)


@pytest.mark.slow
def test_with_few_columns_the_step_is_that_of_dense_ll():
    problem = problems.allen_cahn(40, viscosity=0.02)
    point = (problem.sde, 0.0, problem.x0 + np.cos(np.arange(40)), 0.1)
    dense = LL(2, Pade(6, 6)).moments(*point)
    for actual, expected in zip(MatrixFreeLL().moments(*point), dense, strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.exhaustive_for("None-settings1")
@pytest.mark.parametrize(("modes", "settings"), [(2, {}), (None, {"noise": ThreePoint()})])
@pytest.mark.usefixtures("unexamined")
def test_a_simulated_step_has_its_moments(modes, settings):
    problem = problems.allen_cahn(10, modes=modes)
    # A faint noise keeps the variance of the sampled curvature out of the comparison.
    sde = SDE(problem.sde.drift, 0.1 * problem.sde.diffusion)
    oracles.assert_step_has_its_moments(MatrixFreeLL(), sde, problem.x0, 0.1, 4000, **settings)


@pytest.mark.slow
@pytest.mark.exhaustive_for("0.1", "100000.0")
@pytest.mark.parametrize("stiffness", [0.1, 30.0, 120.0, 1e5])
def test_a_draw_has_the_gramian_of_quadrature_by_panels_and_beyond_them(stiffness):
    rng, krylov = np.random.default_rng(0), Krylov()
    Z = rng.normal(size=(5, 5)) - np.diag(np.geomspace(0.01, stiffness, 5))
    v, model = rng.normal(size=5), oracles.linear_model(Z, m=1)

    def draw(xi):
        return krylov_noise(lambda u: Z @ u, jnp.asarray(v), krylov, xi)[:2]

    roots = jax.jit(jax.vmap(draw))(np.eye(draws_for_noise(krylov, 5)))
    for root, span in zip(roots, (0.5, 1.0), strict=True):
        exact = oracles.moments_by_quadrature({**model, "G": v[:, None]}, 0.0, v, span)[1]
        scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
        np.testing.assert_allclose(root.T @ root / scale, exact / scale, atol=1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_slow_mode_feels_one_sign():
    """The sum of many would give a step's noise a fourth moment of 9, and weak order 1."""
    settings = {"t1": 1.0, "steps": 1, "paths": 2000, "key": KEY, "scheme": MatrixFreeLL()}
    xs = simulate(SDE(lambda t, x, args: -1e-3 * x, 1.0), np.zeros(9), **settings).xs[:, 1]
    assert abs(np.mean(xs**4) - 3) < 4 * stats.sem(np.ravel(xs**4))


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("unexamined")
def test_heat_has_its_variance_in_every_mode_at_stiffness_100():
    d, h = 64, 0.5
    problem = problems.heat(d, viscosity=100 / h / (4 * (d + 1) ** 2))
    settings = {"t1": h, "steps": 1, "paths": 3000, "key": KEY, "scheme": MatrixFreeLL()}
    result = simulate(problem.sde, np.zeros(d), **settings)
    squares = fft.dst(result.xs[:, 1], type=1, norm="ortho") ** 2
    rates = 100 / h * np.sin(np.pi * np.arange(1, d + 1) / (2 * (d + 1))) ** 2
    exact = (d + 1) * -np.expm1(-2 * rates * h) / (2 * rates)
    np.testing.assert_array_less(abs(squares.mean(axis=0) - exact), 4 * stats.sem(squares))
    with pytest.warns(RuntimeWarning, match="Raise `dim`"):
        short = {**settings, "paths": 4, "scheme": MatrixFreeLL(2, Krylov(10))}
        assert not simulate(problem.sde, np.zeros(d), **short).ok.any()


@pytest.mark.slow
@pytest.mark.exhaustive
def test_noise_on_every_component_keeps_the_second_order_term():
    cubic = problems.Problem(SDE(lambda t, x, args: -(x**3), 1.0), 1.0, lambda x, _: x, (), None)
    settings = {"t1": 1.0, "steps": 8, "paths": 1500, "key": KEY}
    scheme = MatrixFreeLL(2, Krylov(7, Pade()))
    result = expectation(lambda x, _: x.mean(), cubic.sde, [1.0] * 12, scheme=scheme, **settings)
    oracles.assert_within_error(result, weak_error.backward_expectation(LL(), cubic, 256))
    with pytest.raises(AssertionError):
        oracles.assert_within_error(result, weak_error.backward_expectation(LL(1), cubic, 8))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_the_gradient_is_right_from_a_state_at_rest():
    sde, direction = SDE(problems.heat(40, 0.01).sde.drift, 0.0), np.cos(np.arange(40))

    @jax.jit
    def end(x0):
        settings = {"t1": 0.2, "steps": 1, "paths": 1, "key": KEY, "scheme": MatrixFreeLL(1)}
        return simulate(sde, x0, **settings).xs[0, 1]

    A = jax.jacfwd(lambda x: sde.drift(0.0, x, None))(jnp.zeros(40))
    expected = jax.scipy.linalg.expm(0.2 * A) @ direction
    np.testing.assert_allclose(jax.jvp(end, (jnp.zeros(40),), (direction,))[1], expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_no_square_array_is_formed():
    d = 100_000
    problem = problems.allen_cahn(d, modes=None)

    def run(key):
        settings = {"t1": 1.0, "steps": 10, "paths": 1000, "key": key, "scheme": MatrixFreeLL()}
        return expectation(problem.fn, problem.sde, problem.x0, **settings)

    assert jax.jit(run).lower(KEY).compile().memory_analysis().temp_size_in_bytes < 300 * 8 * d
