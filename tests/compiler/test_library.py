import jax
import numpy as np

from jaxll._compiler.cache.library import solve_by_library


def test_independent_solves_make_no_batched_call_that_could_deadlock():
    def both(a, b):
        return solve_by_library(a, b) + solve_by_library(b, a)

    A, B = np.random.default_rng(0).normal(size=(2, 64, 17, 17))
    program = jax.jit(jax.vmap(jax.grad(lambda a, b: both(a, b).sum()))).lower(A, B).compile()
    calls = [line for line in program.as_text().splitlines() if 'target="lapack' in line]
    assert calls and not any("[64," in line for line in calls)
    exact = np.linalg.solve(A, B) + np.linalg.solve(B, A)
    np.testing.assert_allclose(jax.vmap(both)(A, B), exact, atol=1e-8)
