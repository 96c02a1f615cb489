import hard_cases
import jax.numpy as jnp
import numpy as np
import pytest
from settings import runner

from jaxll import LL, SDE, MomentLL, Sobol, problems


@pytest.mark.parametrize(("name", "allowed"), [("quadratic-fast", 1e-3), ("slow-fast", 5e-3)])
@pytest.mark.parametrize("scheme", [MomentLL(), None], ids=["given", "default"])
def test_it_is_right_on_stiff_noise_with_16_steps(name, allowed, scheme):
    problem = problems.get(name)
    result = runner(problem, 16, 2**16, noise=Sobol(), scheme=scheme)()
    assert (abs(result.value - problem.truth) + 3 * result.stderr < allowed).all()


def test_the_papers_scheme_is_not():
    assert runner(problems.quadratic_fast(), 8, 1000, scheme=LL())().value > 30


@pytest.mark.parametrize(
    ("name", "allowed"),
    [("y², oscillating", 1e-3), ("y² from y = 10", 0.02), ("y⁴", 0.005), ("cos 3y", 0.005)],
)
def test_hard_couplings(name, allowed):
    problem = hard_cases.CASES[name]()
    result = runner(problem, 64, 2**14, scheme=MomentLL())()
    assert abs(result.value - problem.truth) < allowed + 4 * result.stderr


@pytest.mark.parametrize("power", [1, 2])
def test_the_shortcuts_for_polynomials_change_nothing(power):
    def drift(t, x, args):
        return jnp.stack([x[1] ** power - x[0] + t, -30 * x[1] + x[0]])

    # The absolute value of a positive number hides the degree from the tracer.
    hidden = SDE(lambda t, x, args: drift(t, abs(x + 50) - 50, args), [0.5, 4.0])
    fast, general = (
        MomentLL().moments(sde, 0.0, [1.0, 0.5], 0.3) for sde in (SDE(drift, [0.5, 4.0]), hidden)
    )
    for a, b in zip(fast, general, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12)
