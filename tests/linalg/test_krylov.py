import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse

from jaxll import Krylov, expm_multiply
from jaxll._linalg.krylov_flow import forced_response

pytestmark = pytest.mark.usefixtures("quick_compile")

N = 60
RNG = np.random.default_rng(0)
RANDOM = 3 * RNG.normal(size=(N, N)) / np.sqrt(N)
LAPLACIAN = 3 * (np.eye(N, k=1) + np.eye(N, k=-1) - 2 * np.eye(N))
V = RNG.normal(size=N)
MODE = np.sin(np.pi * np.arange(1, N + 1) / (N + 1))
CASES = {
    "non-symmetric": (RANDOM, V),
    "advection": (LAPLACIAN + 3 * (np.eye(N, k=1) - np.eye(N)), V),
    "tiny vector": (RANDOM, 1e-200 * V),
    "huge vector": (RANDOM, 1e200 * V),
    "zero vector": (RANDOM, 0 * V),
    "eigenvector": (LAPLACIAN, MODE),
    "exact eigenvector": (np.diag(-np.linspace(1, 9, N)), np.eye(N)[3]),
    "identity": (-2 * np.eye(N), V),
    "zero operator": (np.zeros((N, N)), V),
    "nilpotent": (np.eye(N, k=1), np.eye(N)[2]),
}


@jax.jit
def action(A, v):
    return expm_multiply(lambda u: A @ u, v)


@pytest.mark.parametrize("name", CASES)
def test_agrees_with_scipy(name):
    A, v = CASES[name]
    expected = sparse.linalg.expm_multiply(A, v)
    np.testing.assert_allclose(action(A, v), expected, rtol=0, atol=1e-12 * abs(expected).max())


DA, DV = RNG.normal(size=(N, N)) / np.sqrt(N), RNG.normal(size=N)
forward = jax.jit(lambda A, v: jax.jvp(action, (A, v), (DA, DV))[1])
reverse = jax.jit(jax.grad(lambda A, v: action(A, v) @ V, (0, 1)))


@pytest.mark.parametrize("name", [name for name in CASES if name[:4] not in ("tiny", "huge")])
def test_derivatives_are_right_at_breakdown_too(name):
    A, v = CASES[name]
    E, dE = linalg.expm_frechet(A, DA)
    expected = dE @ v + E @ DV
    np.testing.assert_allclose(forward(A, v), expected, atol=1e-7)
    to_A, to_v = reverse(A, v)
    np.testing.assert_allclose(jnp.sum(to_A * DA) + to_v @ DV, expected @ V, atol=1e-6)


def test_a_batch_of_small_float32_arrays():
    A = RANDOM[:3, :3].astype(np.float32)
    vs = np.stack([np.ones((3, 2)), np.zeros((3, 2))]).astype(np.float32)
    actual = jax.vmap(action, (None, 0))(A, vs)
    assert actual.dtype == np.float32
    np.testing.assert_allclose(actual, linalg.expm(A) @ vs, rtol=1e-5)


@pytest.mark.slow
def test_too_few_iterations_are_reported():
    with pytest.warns(RuntimeWarning, match=r"Raise `dim` in Krylov\(dim=8\)"):
        expm_multiply(lambda u: LAPLACIAN @ u, V, Krylov(8))
    value, estimate = expm_multiply(lambda u: LAPLACIAN @ u, V, Krylov(8), return_error=True)
    assert 1 < estimate / np.linalg.norm(value - linalg.expm(LAPLACIAN) @ V) < 10


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_component_that_nothing_reaches_stays_at_exactly_zero(dtype):
    """An epidemic with nobody infected, where rounding would start an outbreak."""
    A = np.array([[0, -9, 0.3], [0, 8, 0], [0, 1, -0.3]], dtype)
    v = np.array([1, 0, 2], dtype)
    found = expm_multiply(lambda u: A @ u, v)
    conditioning = np.exp(A[1, 1]) * np.finfo(dtype).eps
    np.testing.assert_allclose(found, linalg.expm(A.astype(float)) @ v, rtol=conditioning)
    assert found[1] == 0
    for forcing in (v, 0 * v):
        assert forced_response(lambda u: A @ u, forcing, 0 * v, Krylov())[0][1] == 0
