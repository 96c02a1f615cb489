"""`MatrixFreeLL(exponential=Chebyshev())`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from scipy import fft, linalg, stats
from scipy.special import exprel

from jaxll import (
    SDE,
    Chebyshev,
    Heun,
    Jump,
    MatrixFreeLL,
    estimate,
    expectation,
    problems,
    simulate,
)
from jaxll._check.comparisons import against_plain
from jaxll._linalg import chebyshev_tables as tables
from tests import oracles

KEY = jax.random.key(0)
SCHEME = MatrixFreeLL(exponential=Chebyshev())


@pytest.mark.parametrize(("reach", "error"), [(1, 1e-4), (32, 5e-3), (2**10, 0.03), (2**18, 0.06)])
def test_the_series_give_the_mean_and_every_covariance(reach, error):
    z = np.r_[-np.geomspace(0.01, reach, 60), 0.3, 1]
    series = tables.solution(reach, tables.degree_for(reach))
    values = chebval((2 * z + reach - 1) / (reach + 1), series)
    np.testing.assert_allclose(values[0], np.expm1(z) / z, rtol=error)
    values[tables.NOISE_TERMS - 1 :] *= 2 ** (-tables.SIGNS / 2)
    exact = exprel(z[:, None] + z)
    assert abs((values.T @ values - exact) / np.sqrt(np.outer(*[np.diag(exact)] * 2))).max() < error


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(("degree", "error"), [(None, 0.01), (61, 1e-3)])
def test_a_cascade_of_fast_variables_has_its_moments(degree, error):
    A, x = np.array([[-200, 0, 0], [80, -70, 0], [0, 30, -1.0]]), np.array([1.0, -1.0, 2.0])
    G, scheme = np.array([[3.0], [0], [0]]), MatrixFreeLL(exponential=Chebyshev(degree))
    mean, covariance = scheme.moments(SDE(lambda t, x, args: A @ x, G), 0.0, x, 0.5)
    E = linalg.expm(0.5 * A)
    exact = linalg.solve_continuous_lyapunov(A, E @ G @ G.T @ E.T - G @ G.T)
    np.testing.assert_allclose(mean, E @ x, atol=error)
    assert abs((covariance - exact) / np.sqrt(np.outer(*[np.diag(exact)] * 2))).max() < error


@pytest.mark.slow
@pytest.mark.usefixtures("unexamined")
def test_heat_has_its_variance_in_every_mode_and_a_path_ignores_its_chunk():
    d, h = 64, 0.5
    sde = SDE(lambda t, x, rate: rate * jnp.diff(jnp.pad(x, 1), 2), 1.0)
    run = {"t1": h, "steps": 1, "paths": 6000, "key": KEY, "scheme": SCHEME}
    squares = fft.dst(simulate(sde, np.zeros(d), args=50.0, **run).xs[:, 1], 1, norm="ortho") ** 2
    rates = 200 * np.sin(np.pi * np.arange(1, d + 1) / (2 * (d + 1))) ** 2
    exact = -np.expm1(-2 * rates * h) / (2 * rates)
    np.testing.assert_array_less(abs(squares.mean(axis=0) - exact), 4 * stats.sem(squares))
    with pytest.warns(RuntimeWarning, match="did not cover"):
        assert not simulate(sde, np.zeros(d), args=1e6, **run).ok.any()


def _uneven(rate=30.0, **settings):
    """Each path has a stiffness of its own."""
    sde = SDE(lambda t, x, rate: rate * (jnp.roll(x, 1) / 4 - x) * (1 + x @ x), 0.3)
    run = {"t1": 0.05, "steps": 3, "paths": 6, "key": KEY, "scheme": SCHEME, "args": rate}
    return simulate(sde, lambda key: jax.random.normal(key, (5,)), **run | settings).xs


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.usefixtures("quick_compile", "unexamined")
def test_a_path_is_the_same_alone_and_in_the_plain_program():
    np.testing.assert_allclose(_uneven(chunk=1), _uneven(), atol=1e-12)
    assert against_plain(_uneven) <= 1


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile", "unexamined")
def test_the_gradient_is_that_of_finite_differences():
    def size(rate):
        return (_uneven(rate) ** 2).sum()

    difference = (size(30 + 1e-6) - size(30 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(size)(30.0), difference, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile", "unexamined")
def test_only_paths_that_turn_too_fast_for_the_step_are_marked():
    def drift(t, x, args):
        return jnp.array([x[2] * x[1], -x[2] * x[0], 0, -500 * x[3]])

    def start(key):
        return jnp.array([1.0, 0, jnp.where(jax.random.bernoulli(key), 6.0, 0.5), 1])

    run = {"t1": 1.0, "steps": 1, "paths": 16, "key": KEY, "scheme": SCHEME}
    with pytest.warns(RuntimeWarning, match="Krylov"):
        paths = simulate(SDE(drift, 0.0), start, **run)
    np.testing.assert_array_equal(paths.ok, paths.xs[:, 0, 2] < 1)
    np.testing.assert_allclose(
        paths.xs[paths.ok, 1][0], [np.cos(0.5), -np.sin(0.5), 0.5, 0], atol=0.03
    )


@pytest.mark.slow
@pytest.mark.usefixtures("unexamined")
def test_a_fast_noisy_variable_may_enter_the_drift_squared():
    problem = problems.get("quadratic-fast")
    run = {"t1": problem.t1, "steps": 16, "paths": 4000, "key": KEY, "scheme": SCHEME}
    oracles.assert_within_error(
        expectation(problem.fn, problem.sde, problem.x0, **run), problem.truth
    )


@pytest.mark.slow
@pytest.mark.usefixtures("unexamined")
def test_jumps_in_float32():
    jump = Jump(3.0, lambda t, x, mark, args: jnp.ones_like(x))
    rates = np.geomspace(1, 300, 5)
    with jax.enable_x64(False):
        sde = SDE(lambda t, x, args: -rates.astype(x.dtype) * x, 0.5, jump)
        run = {"t1": 1.0, "steps": 2, "paths": 4000, "key": KEY, "scheme": SCHEME}
        found = expectation(lambda x, args: x[:3], sde, np.zeros(5), **run)
    oracles.assert_within_error(found, (-3 * np.expm1(-rates) / rates)[:3])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_default_and_estimate_take_it_where_the_stiffness_varies():
    field = problems.nonlinear_diffusion(48)
    run = {"t1": field.t1, "key": KEY}
    mean = expectation(field.fn, field.sde, field.x0, steps=16, paths=256, **run)
    answer = estimate(field.fn, field.sde, field.x0, tol=1e-3, **run)
    assert mean.scheme == answer.scheme == "MatrixFreeLL" and not mean.doubtful
    fine = expectation(field.fn, field.sde, field.x0, steps=2000, paths=1024, scheme=Heun(), **run)
    assert abs(mean.value - fine.value) < 4 * np.hypot(mean.stderr, fine.stderr)
    assert abs(answer.value - fine.value) < 1e-3 + 4 * fine.stderr


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_traced_choice_is_that_of_a_plain_call_however_dear_the_step():
    field = problems.nonlinear_diffusion(128)

    def run(x0):
        return expectation(field.fn, field.sde, x0, t1=1.0, steps=16, paths=32, key=KEY)

    plain, traced = run(field.x0), jax.jit(run)(field.x0)
    assert plain.scheme == traced.scheme == "MatrixFreeLL"
    assert traced.value == pytest.approx(float(plain.value), rel=1e-7)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_its_memory_is_in_proportion_to_the_state():
    d = 100_000
    problem = problems.allen_cahn(d, modes=None)

    def run(key):
        settings = {"t1": 1.0, "steps": 10, "paths": 1000, "key": key, "scheme": SCHEME}
        return expectation(problem.fn, problem.sde, problem.x0, **settings)

    assert jax.jit(run).lower(KEY).compile().memory_analysis().temp_size_in_bytes < 300 * 8 * d


def test_a_bad_degree_is_refused():
    for degree, error in ((2, ValueError), (10**5, ValueError), (8.5, TypeError)):
        with pytest.raises(error, match="`degree` must be"):
            Chebyshev(degree)
    with pytest.raises(TypeError, match="Chebyshev"):
        MatrixFreeLL(exponential=Chebyshev)
