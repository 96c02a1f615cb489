import jax
import numpy as np
import pytest

from jaxll._linalg.solve import solve


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("d", [3, 5, 10, 11])
def test_a_solve_that_needs_pivots_and_its_derivative(d):
    A, change = np.random.default_rng(d).normal(size=(2, d, d))
    A, b = (A * (1 - np.eye(d))) * np.geomspace(1, 1e6, d)[:, None], np.arange(d) + 1.0
    found, slope = jax.jit(lambda A: jax.jvp(lambda A: solve(A, b), (A,), (change,)))(A)
    exact = np.linalg.solve(A, b)
    np.testing.assert_allclose(found, exact, rtol=1e-8)
    np.testing.assert_allclose(slope, -np.linalg.solve(A, change @ exact), rtol=1e-8)
