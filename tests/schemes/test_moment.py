from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import two_scales
from scipy import integrate
from support.settings import runner

from jaxll import LL, SDE, MomentLL, Sobol, problems


@pytest.mark.slow
@pytest.mark.exhaustive_for(
    "default-slow-fast-0.005", "given-quadratic-fast-0.001", "given-slow-fast-0.005"
)
@pytest.mark.parametrize(("name", "allowed"), [("quadratic-fast", 1e-3), ("slow-fast", 5e-3)])
@pytest.mark.parametrize("scheme", [MomentLL(), None], ids=["given", "default"])
def test_it_is_right_on_stiff_noise_with_16_steps(name, allowed, scheme):
    problem = problems.get(name)
    result = runner(problem, 16, 2**18, noise=Sobol(), scheme=scheme)()
    assert (abs(result.value - problem.truth) + 3 * result.stderr < allowed).all()


@pytest.mark.slow
def test_the_papers_scheme_is_not():
    with pytest.warns(RuntimeWarning, match="with twice as many"):
        assert runner(problems.quadratic_fast(), 8, 1000, scheme=LL())().value > 30


@pytest.mark.slow
@pytest.mark.exhaustive_for("y\\xb2, oscillating-0.001", "cos 3y-0.005")
@pytest.mark.parametrize(
    ("name", "allowed"),
    [("y², oscillating", 1e-3), ("y² from y = 10", 0.02), ("y⁴", 0.005), ("cos 3y", 0.005)],
)
@pytest.mark.filterwarnings("ignore:.*twice as many")
def test_hard_couplings(name, allowed):
    problem = two_scales.CASES[name]()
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


WALLS = {
    "relu": lambda x: -x - 1000 * jnp.maximum(x - 0.5, 0),
    "softplus": lambda x: -x - 20 * jax.nn.softplus(50 * (x - 0.5)),
    "saturating": lambda x: -100 * jnp.tanh(x),
}


@pytest.mark.parametrize("name", WALLS)
def test_no_step_across_a_kink_is_far_worse_than_the_papers(name):
    """Without noise, so that an ODE solver gives the truth."""
    sde, force = SDE(lambda t, x, args: WALLS[name](x), 0.0), jax.jit(WALLS[name])
    for x, h in product((-1.0, 0.45, 0.55, 0.8, 1.2, 1.5, 3.0), (0.003, 0.03, 0.3)):
        truth = integrate.solve_ivp(lambda t, x: force(x), (0, h), [x], "LSODA", rtol=1e-6).y[0, -1]
        ours, theirs = (abs(each.moments(sde, 0.0, x, h)[0] - truth) for each in (MomentLL(), LL()))
        assert ours < 2 * theirs + 0.25 * abs(x - truth) + 0.01, (x, h)


def test_a_stiff_wall_holds():
    sde = SDE(lambda t, x, args: WALLS["relu"](x), 1.0)
    assert MomentLL().moments(sde, 0.0, 1.5, 0.3)[0] < 0.5


@pytest.mark.usefixtures("quick_compile")
def test_a_step_towards_a_blow_up_never_points_backwards():
    """The drift is positive and convex, so the mean must move by at least Euler's step."""
    sde, starts = SDE(lambda t, x, args: jnp.exp(x), 0.3), np.linspace(-1, 3, 41)
    means, variances = jax.vmap(lambda x: MomentLL().moments(sde, 0.0, x, 1.0))(starts)
    assert (means - starts > np.exp(starts)).all()
    assert (variances**0.5 < means - starts).all()
