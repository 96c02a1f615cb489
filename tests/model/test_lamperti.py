import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxll
from tests.inference.models import CIR, reverting
from tests.oracles import assert_within_error

KEY = jax.random.key(0)
GBM = jaxll.lamperti(
    lambda t, x, args: 0.1 * x,
    lambda t, x, args: 0.3 * x,
    lambda x, args: jnp.log(x),
    lambda y, args: jnp.exp(y),
)


def cir_law(x, gap, kappa, mu, sigma):
    scale = sigma**2 * -np.expm1(-kappa * gap) / (4 * kappa)
    return stats.ncx2(4 * kappa * mu / sigma**2, x * np.exp(-kappa * gap) / scale, scale=scale)


@pytest.mark.slow
def test_geometric_brownian_motion_is_exact():
    mean, variance = jaxll.LL().moments(GBM, 0.0, 2.0, 1.0)
    assert mean == pytest.approx(2 * np.exp(0.1), rel=1e-10)
    assert variance == pytest.approx(4 * np.exp(0.2) * np.expm1(0.09), rel=1e-9)

    def density(x, y, gap):
        return stats.lognorm(0.3 * gap**0.5, scale=x * np.exp(0.055 * gap)).logpdf(y)

    ys = [[2.0, 1.0], [3.0, np.nan], [2.5, 0.7]]
    exact = density(2, 3, 1) + density(3, 2.5, 2) + density(1, 0.7, 3)
    assert jaxll.log_likelihood(GBM, [0, 1, 3], ys) == pytest.approx(exact, rel=1e-10)


@pytest.mark.slow
def test_cir_paths_that_come_near_zero_keep_their_moments():
    args = {"kappa": 2.0, "mu": 0.04, "sigma": 0.3}
    result = jaxll.expectation(
        lambda x, args: jnp.stack([x, x**2]),
        CIR,
        0.02,
        t1=1.0,
        steps=64,
        paths=10**5,
        key=KEY,
        args=args,
        scheme=jaxll.MomentLL(),
    )
    law = cir_law(0.02, 1.0, **args)
    assert (abs(result.value - np.array([law.moment(1), law.moment(2)])) < 4 * result.stderr).all()
    assert result.stderr[0] == pytest.approx(law.std() / 10**2.5, rel=0.02)


def test_the_cir_density_carries_the_jacobian():
    args, rng, ys = {"kappa": 0.3, "mu": 0.07, "sigma": 0.07}, np.random.default_rng(0), [0.05]
    for _ in range(200):
        ys.append(cir_law(ys[-1], 1 / 12, **args).rvs(random_state=rng))
    exact = cir_law(np.array(ys[:-1]), 1 / 12, **args).logpdf(ys[1:]).sum()
    ts = np.arange(201) / 12
    assert jaxll.log_likelihood(CIR, ts, ys, args=args) == pytest.approx(exact, abs=0.05)
    with pytest.raises(ValueError, match=r"ys\[200\]`.*outside the domain"):
        jaxll.log_likelihood(CIR, ts, [*ys[:-1], 0.0], args=args)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("forward", "inverse"),
    [(jnp.log, jnp.exp), (jnp.sqrt, lambda y: y**2 / 4)],
    ids=["not additive", "not the inverse"],
)
def test_a_wrong_transform_is_refused(forward, inverse):
    wrong = jaxll.lamperti(
        reverting, CIR.diffusion, lambda x, args: forward(x), lambda y, args: inverse(y)
    )
    args, euler = {"kappa": 1.0, "mu": 1.0, "sigma": 0.2}, jaxll.Euler()
    for use in (
        lambda: jaxll.simulate(
            wrong, 1.0, t1=1.0, steps=2, paths=4, key=KEY, args=args, scheme=euler
        ),
        lambda: jaxll.log_likelihood(wrong, [0, 1], [1.0, 1.1], args=args, scheme=euler),
        lambda: euler.moments(wrong, 0.0, 1.0, 0.1, args),
    ):
        with pytest.raises(ValueError, match="does not make the noise additive"):
            use()


@pytest.mark.slow
@pytest.mark.exhaustive_for("MomentLL")
@pytest.mark.parametrize("scheme", [None, jaxll.MomentLL()], ids=["default", "MomentLL"])
def test_a_tiny_state_does_not_overflow_float32(scheme):
    growth = jaxll.lamperti(
        lambda t, x, args: 0 * x, lambda t, x, args: x, GBM.forward, GBM.inverse
    )
    settings = {"t1": 25.0, "steps": 8, "paths": 4000, "key": KEY, "scheme": scheme}
    result = jaxll.expectation(lambda x, args: jnp.log(x), growth, np.float32(1e-9), **settings)
    assert_within_error(result, np.log(1e-9) - 12.5)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [jaxll.Heun(), None], ids=["Heun", "default"])
def test_paths_that_an_edge_holds_say_so_at_once(scheme):
    settings = {
        "t1": 5.0,
        "key": KEY,
        "args": {"kappa": 0.1, "mu": 0.1, "sigma": 0.5},
        "scheme": scheme,
    }
    with pytest.warns(RuntimeWarning) as caught:
        result = jaxll.estimate(lambda x, args: x, CIR, 0.05, tol=0.01, **settings)
    assert np.isnan(result.value) and not result.converged and result.steps <= 16
    assert "edge of the transform" in str(caught[0].message)
    assert not any("`steps`" in str(each.message) for each in caught)
