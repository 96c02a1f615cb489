"""What a bound does must not depend on how the model is written, or on what stands beside it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.walls import still

import jaxll
from jaxll import SDE

pytestmark = pytest.mark.usefixtures("quick_compile")
RUN = dict(t1=1.0, steps=16, paths=64, key=jax.random.key(0), scheme=jaxll.Heun())


@pytest.mark.parametrize(
    ("noise", "x0", "speed"),
    [
        (lambda x: 0.3 * x, 0.0, 0),
        (lambda x: x**0.75, 0.0, 0),
        (lambda x: x * (1 - x), 1.0, 0),
        (lambda x: 0.1 * jnp.sqrt(x * (1 - x)), 0.0, 0.0025),
    ],
    ids=["linear", "power", "upper", "root"],
)
def test_stratonovichs_drift_on_a_bound_is_its_limit(noise, x0, speed):
    """Where that is 0, the least trace of it would grow until the path had left."""
    sde = SDE(
        lambda t, x, a: x * (1 - x) * (1 - 2 * x),
        lambda t, x, a: noise(x),
        stratonovich=True,
        lower=0,
        upper=1,
    )
    mean, _ = jaxll.Euler().moments(sde, 0.0, np.float32(x0), 1.0)
    np.testing.assert_allclose(mean - x0, speed, rtol=1e-4)


@pytest.mark.slow
def test_a_population_that_starts_extinct_stays_so():
    sde = SDE(lambda t, x, a: x * (1 - x), lambda t, x, a: 0.3 * x, stratonovich=True, lower=0)
    assert not jaxll.simulate(sde, np.float32(0), **{**RUN, "t1": 40.0, "steps": 100}).xs.any()


@pytest.mark.parametrize(
    ("noise", "x0", "lower", "upper"),
    [
        (1.0, 0.2, 0, 1),
        (lambda t, x, a: jnp.sqrt(1 - x), 0.2, 0, 1),
        (np.array([[1.0], [-1.0]]), [0.2, 0.0], [0, -1e3], None),
    ],
    ids=["both", "vanishing at the other", "on another component"],
)
def test_a_second_bound_does_not_excuse_noise_at_the_first(noise, x0, lower, upper):
    with pytest.warns(RuntimeWarning, match="does not vanish"):
        jaxll.simulate(SDE(still, noise, lower=lower, upper=upper), x0, **RUN)


@pytest.mark.parametrize(
    ("drift", "jumps", "message"),
    [
        (-1.0, (), "drift points out"),
        (0.0, jaxll.Jump(0.2, lambda t, x, m, a: jnp.array([-0.7, 0])), "after a jump"),
    ],
    ids=["drift", "jump"],
)
def test_a_large_component_does_not_hide_a_path_that_leaves(drift, jumps, message):
    sde = SDE(
        lambda t, x, a: jnp.array([drift, 0]),
        lambda t, x, a: jnp.array([0.1 * jnp.sqrt(x[0]), 0]),
        jumps,
        lower=0,
    )
    with pytest.warns(RuntimeWarning, match=f"failed.*{message}"):
        jaxll.simulate(sde, np.float32([0.5, 1e6]), **RUN)


@pytest.mark.slow
def test_a_drift_that_points_out_by_rounding_alone_is_no_fault():
    sde = SDE(lambda t, x, a: jnp.array([1 - x[1] - x[2], 0, 0]), 0.0, lower=0)
    x0 = np.float32([0, 0.6, 0.4])
    assert 1 - x0[1] - x0[2] < 0
    assert jaxll.simulate(sde, x0, **RUN).ok.all()
