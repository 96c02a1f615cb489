import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

from jaxll import LL, SDE, Euler, MomentLL, Pade, problems, simulate
from jaxll._compiler.plain import without
from tests import oracles

KEY = jax.random.key(0)
EXACT = LL(exponential=Pade(6, 6))
SINE = problems.sine().sde
DECAY = SDE(lambda t, x, args: -x, 1.0)


@pytest.mark.usefixtures("quick_compile")
def test_saved_times_and_extra_paths_change_no_path():
    settings = {"t0": 0.1, "t1": 1.1, "steps": 10, "key": KEY}
    full = simulate(SINE, 0.5, paths=10_000, **settings)
    some = simulate(SINE, 0.5, paths=3, save_at=[0.1, 0.4, 0.4, 1.1], **settings)
    assert full.xs.shape == (10_000, 11) and full.ok.all() and (full.xs[:, 0] == 0.5).all()
    assert len(np.unique(full.xs[:, -1])) == 10_000
    np.testing.assert_allclose(full.ts, np.linspace(0.1, 1.1, 11))
    np.testing.assert_allclose(some.xs, np.asarray(full.xs)[:3, [0, 3, 3, 10]], rtol=1e-12)


@pytest.mark.slow
def test_a_saved_time_inside_a_step_splits_it():
    run = {"paths": 3, "key": KEY, "scheme": Euler()}
    split = simulate(SINE, 0.5, t1=1.0, steps=2, save_at=[0.1, 0.2, 0.7, 1.0], **run)
    uneven = simulate(SINE, 0.5, ts=[0, 0.1, 0.2, 0.5, 0.7, 1.0], **run)
    both = simulate(SINE, 0.5, ts=[0, 0.1, 0.5, 1.0], save_at=[0.2, 0.7], **run)
    np.testing.assert_allclose(split.xs, np.asarray(uneven.xs)[:, [1, 2, 4, 5]], rtol=1e-12)
    np.testing.assert_allclose(both.xs, split.xs[:, 1:3], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.exhaustive_for("0")
@pytest.mark.parametrize("scheme", [MomentLL(), LL(2, Pade(1, 1, squarings=0)), Euler()], ids="012")
@pytest.mark.usefixtures("quick_compile")
def test_the_unrolled_path_matches_the_general_one(scheme):
    def run(**chunk):
        sde = SDE(lambda *a: problems.lorenz().sde.drift(*a), lambda t, args: 1 + t * jnp.arange(3))
        return simulate(
            sde, [1, 1, 20], t1=0.3, steps=6, paths=5, key=KEY, scheme=scheme, **chunk
        ).xs

    fast = run()
    with without("unrolling"):
        np.testing.assert_allclose(run(chunk=2), fast, rtol=1e-10)


@pytest.mark.parametrize("d", [3, 10])
@pytest.mark.filterwarnings("ignore:.*far too long")
def test_a_step_has_the_law_that_quadrature_gives(d):
    A = np.random.default_rng(0).normal(size=(d, d)) - np.diag(np.geomspace(1, 300, d))
    model, x0, paths = oracles.linear_model(A, m=1, moving=True), np.ones(d), 20_000
    xs = simulate(oracles.MOVING, x0, t1=1.0, steps=1, paths=paths, key=KEY, args=model).xs[:, 1]
    mean, covariance = oracles.moments_by_quadrature(model, 0.0, x0, 1.0)
    scale = np.sqrt(np.diag(covariance))
    assert (abs(np.mean(xs, axis=0) - mean) < 4 * scale / np.sqrt(paths)).all()
    assert (abs(np.cov(xs.T) - covariance) < 4 * np.outer(scale, scale) * (2 / paths) ** 0.5).all()


@pytest.mark.parametrize(("d", "dtype"), [(2, np.float32), (2, np.float64), (6, np.float32)])
def test_shared_noise_keeps_components_equal(d, dtype):
    sde = SDE(DECAY.drift, np.ones((d, 1)))
    xs = simulate(sde, np.zeros(d, dtype), t1=3.0, steps=4, paths=100, key=KEY).xs
    assert xs.dtype == dtype and np.isfinite(xs).all() and xs[:, -1].std() > 0.5
    np.testing.assert_allclose(xs[..., 0], xs[..., -1], rtol=0, atol=4 * np.finfo(dtype).eps)


def test_a_million_float32_steps_end_exactly_and_lose_nothing():
    sde = SDE(lambda t, x, args: jnp.ones_like(x), 0.0)
    result = simulate(sde, np.float32(0), t1=0.7, steps=1e6, paths=1, key=KEY)
    assert result.ts[-1] == np.float32(0.7) and (np.diff(result.ts) > 0).all()
    np.testing.assert_allclose(result.xs[0, -1], 0.7, rtol=1e-6)


@pytest.mark.slow
def test_the_drift_sees_the_time_and_not_the_step():
    def particular(t):
        return (np.sin(t) - np.cos(t)) / 2

    sde = SDE(lambda t, x, args: -x + jnp.sin(t), 0.0)
    result = simulate(sde, 1.0, t0=100, t1=102, steps=400, paths=1, key=KEY)
    exact = particular(result.ts) + (1 - particular(100)) * np.exp(100 - result.ts)
    np.testing.assert_allclose(result.xs[0], exact, atol=1e-5)


@pytest.mark.slow
def test_zero_diffusion_solves_the_ode():
    drift = problems.pendulum().sde.drift
    xs = simulate(SDE(drift, 0), [1, 0], t1=1, steps=200, paths=2, key=jax.random.PRNGKey(0)).xs
    exact = integrate.solve_ivp(lambda t, x: [x[1], -np.sin(x[0])], (0, 1), [1, 0], rtol=1e-10)
    np.testing.assert_allclose(xs[:, -1], [exact.y[:, -1]] * 2, atol=1e-5)


def test_a_random_start_is_independent_of_the_noise():
    def stationary(key):
        return {"u": jax.random.normal(key) / 2**0.5}

    sde = SDE(lambda t, x, args: {"u": -x["u"]}, 1.0)
    xs = simulate(sde, stationary, t1=0.5, steps=1, paths=20_000, key=KEY).xs["u"]
    assert stats.kstest(xs[:, 1] * 2**0.5, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(xs.T)[0, 1] - np.exp(-0.5)) < 4 / np.sqrt(20_000)


@pytest.mark.slow
def test_an_overflow_is_marked_and_spoils_no_other_path():
    def run(limit):
        sde = SDE(lambda t, x, limit: jnp.where(x > limit, x**3 * 1e30, -x), 1.0)
        return simulate(
            sde, 0.0, t1=1.0, steps=8, paths=200, key=KEY, args=limit, scheme=MomentLL()
        )

    calm = run(100.0)
    with pytest.warns(RuntimeWarning, match=r"of 200 paths failed.*overflowed.*Raise `steps`"):
        wild = run(0.8)
    np.testing.assert_array_equal(wild.ok, (calm.xs[:, :-1] <= 0.8).all(axis=1))
    assert 0 < wild.ok.sum() < 200 and not np.isfinite(wild.xs[~wild.ok, -1]).any()
    np.testing.assert_array_equal(wild.xs[wild.ok], calm.xs[wild.ok])


def test_bad_times_under_a_trace_mark_every_path():
    @jax.jit
    def run(t1, save_at):
        return simulate(DECAY, 1.0, t1=t1, steps=2, paths=2, key=KEY, save_at=save_at)

    assert run(1.0, np.array([0.5, 1.0])).ok.all()
    for t1, save_at in [(-1.0, [-1.0, -0.5]), (1.0, [0.5, 2.0]), (1.0, [0.7, 0.2])]:
        result = run(t1, np.array(save_at))
        assert not result.ok.any() and np.isnan(result.xs).all()
