"""ShojiOzaki, MidpointLL and the Krylov–Padé scheme."""

import jax
import numpy as np
import pytest
from scipy import linalg

from jaxll import LL, SDE, Krylov, MidpointLL, Pade, ShojiOzaki, problems, simulate
from tests import oracles
from tests.schemes.test_moments import CURVED, JACOBIANS, SHAPE, START, curved_drift, curved_parts

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(0)


def assert_matches_quadrature(actual, p, x, h, tolerance):
    mean, covariance = oracles.moments_by_quadrature(p, 0.4, x, h)
    spread = np.sqrt(np.diag(covariance))
    assert (abs(actual[0] - mean) <= tolerance * (abs(mean) + abs(x) + spread)).all()
    assert (abs(actual[1] - covariance) <= tolerance * np.outer(spread, spread)).all()


@pytest.mark.parametrize("name", ["mild", "stiff"])
def test_the_closed_form_matches_quadrature(name):
    p = oracles.linear_model(JACOBIANS[name], m=1)
    actual = ShojiOzaki().moments(oracles.LINEAR, 0.4, START, 0.7, p)
    assert_matches_quadrature(actual, p, START, 0.7, 1e-9)


def test_the_closed_form_is_the_ll_step_on_a_nonlinear_equation():
    point = (SDE(curved_drift, SHAPE), 0.3, np.array([0.8, -0.4]), 0.6)
    exact = LL(2, Pade(6, 6)).moments(*point)
    for actual, expected in zip(ShojiOzaki().moments(*point), exact, strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 4e-3)])
@pytest.mark.parametrize("name", ["singular", "nilpotent", "zero", "oscillating"])
def test_the_closed_form_is_right_or_marked_near_a_singularity(name, dtype, tolerance):
    step = jax.jit(lambda p: ShojiOzaki().moments(oracles.LINEAR, 0.4, START.astype(dtype), 0.7, p))
    marked = []
    for damping in [0, *10.0 ** np.arange(-18, 1, 1.5)]:
        p = oracles.linear_model((JACOBIANS[name] - damping * np.eye(3)).astype(dtype), m=2)
        actual = step(p)
        marked.append(bool(np.isnan(actual[0]).all() and np.isnan(actual[1]).all()))
        if not marked[-1]:
            assert_matches_quadrature(actual, p, START, 0.7, tolerance)
    assert marked[0] and not marked[-1]


@pytest.mark.slow
def test_a_path_that_the_closed_form_cannot_take_points_to_ll():
    pendulum = problems.pendulum()
    with pytest.warns(RuntimeWarning, match=r"3 of 3 paths failed.*singular.*Use LL\(\)"):
        result = simulate(
            pendulum.sde, pendulum.x0, t1=1.0, steps=2, paths=3, key=KEY, scheme=ShojiOzaki()
        )
    assert not result.ok.any() and np.isnan(result.xs[:, 1:]).all()


def test_the_midpoint_scheme_follows_its_formula():
    t, x, h = 0.3, np.array([0.8, -0.4]), 0.6
    A, f, f_t, curvature = curved_parts(t, x, np.exp(t) * SHAPE)
    M = linalg.expm(h * A / 2)
    mean, covariance = MidpointLL().moments(CURVED, t, x, h)
    np.testing.assert_allclose(mean, M @ M @ x + h * M @ (f - A @ x + h * (f_t + curvature) / 2))
    np.testing.assert_allclose(covariance, h * np.exp(2 * t + h) * M @ SHAPE @ SHAPE.T @ M.T)


@pytest.mark.slow
@pytest.mark.exhaustive_for("k")
@pytest.mark.parametrize("scheme", [ShojiOzaki(), MidpointLL(), LL(2, Krylov(12))], ids="smk")
def test_a_simulated_step_has_the_moments_of_its_scheme(scheme):
    oracles.assert_step_has_its_moments(scheme, CURVED, np.array([0.8, -0.4]), 0.3, paths=5000)


@pytest.mark.parametrize("moving", [False, True])
def test_krylov_is_right_in_any_units_or_marked(moving):
    sde, scheme = oracles.MOVING if moving else oracles.LINEAR, LL(2, Krylov(25))
    for name in ("mild", "singular", "nilpotent", "zero"):
        for unit in (1e-9, 1.0, 1e9):
            p = oracles.linear_model(JACOBIANS[name], m=2, moving=moving)
            p = {key: value * (1 if key == "A" else unit) for key, value in p.items()}
            actual = scheme.moments(sde, 0.4, unit * START, 0.7, p)
            assert_matches_quadrature(actual, p, unit * START, 0.7, 1e-9)
    with pytest.warns(RuntimeWarning, match="Raise `dim`"):
        actual = scheme.moments(sde, 0.4, START, 0.7, {**p, "A": np.diag([-1.0, -30.0, -90.0])})
    assert np.isnan(actual[0]).all()
