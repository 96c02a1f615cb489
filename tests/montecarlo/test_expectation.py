import subprocess
import sys
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxll import (
    LL,
    SDE,
    Antithetic,
    Euler,
    Gaussian,
    Pade,
    Sobol,
    ThreePoint,
    expectation,
    problems,
    simulate,
)
from tests.oracles import assert_within_error

KEY = jax.random.key(0)
DECAY = SDE(lambda t, x, p: -p["theta"] * x, lambda t, p: p["sigma"])


def square(x, args):
    return jnp.sum(x**2)


def run_problem(name, **changes):
    problem = problems.get(name)
    settings = {"t1": problem.t1, "steps": problem.steps, "paths": 400_000, "key": KEY, **changes}
    return expectation(problem.fn, problem.sde, problem.x0, **settings)


@pytest.mark.slow
@pytest.mark.exhaustive_for("slow-fast", "benes", "pendulum")
@pytest.mark.parametrize(
    "name", ["sine", "double-well", "benes", "time-dependent", "pendulum", "slow-fast"]
)
def test_reference_problems(name):
    assert_within_error(run_problem(name), problems.get(name).truth)


def test_order_two_meets_the_truth_where_order_one_misses_it():
    truth, settings = problems.sine().truth, {"steps": 24, "paths": 10**6, "noise": ThreePoint()}
    one_solve = Pade(1, 1, squarings=0)
    assert_within_error(run_problem("sine", scheme=LL(2, one_solve), **settings), truth)
    with pytest.raises(AssertionError):
        assert_within_error(run_problem("sine", scheme=LL(1, one_solve), **settings), truth)


@pytest.mark.slow
@pytest.mark.parametrize("paths", [2, 20_011])
def test_statistics_are_those_of_the_simulated_paths(paths):
    def fn(x, args):
        return {"powers": jnp.stack([x, x**2]), "positive": x > 0, "wave": jnp.exp(1j * x)}

    settings = {"t1": 1.0, "steps": 4, "paths": paths, "key": KEY, "save_at": [0.3, 1.0]}
    result = expectation(fn, problems.sine().sde, 0.5, **settings)
    xs = simulate(problems.sine().sde, 0.5, **settings).xs
    assert result.paths == paths
    for name, values in jax.vmap(jax.vmap(lambda x: fn(x, None)))(xs).items():
        values = np.asarray(values) + 0.0
        np.testing.assert_allclose(result.value[name], values.mean(axis=0), rtol=1e-11)
        stderr = values.std(axis=0, ddof=1) / np.sqrt(paths)
        np.testing.assert_allclose(result.stderr[name], stderr, rtol=1e-9)


@pytest.mark.slow
def test_one_path_has_no_standard_error():
    result = run_problem("sine", paths=1, steps=1)
    assert np.isfinite(result.value) and np.isnan(result.stderr)


@pytest.mark.slow
def test_float32_statistics_survive_a_large_mean():
    sde = SDE(lambda t, x, args: 0 * x, 1.0)
    settings = {"t1": 1.0, "steps": 1, "paths": 4 * 10**6, "key": KEY, "scheme": Euler()}
    result = expectation(lambda x, args: x, sde, np.float32(1e4), **settings)
    xs = np.asarray(simulate(sde, np.float32(1e4), **settings).xs[:, 1], float)
    assert result.value.dtype == np.float32
    assert result.value == np.float32(xs.mean())
    np.testing.assert_allclose(result.stderr, stats.sem(xs), rtol=1e-5)


def test_failures_are_counted_and_never_averaged_away():
    sde = SDE(lambda t, x, args: x**3, 1.0)
    settings = {"t1": 1.0, "steps": 20, "paths": 9001, "key": KEY, "scheme": Euler()}
    with pytest.warns(RuntimeWarning):
        ok = simulate(sde, 0.0, **settings).ok
    with pytest.warns(RuntimeWarning, match=f"{(~ok).sum()} of 9001 paths failed"):
        result = expectation(lambda x, args: x > 0, sde, 0.0, save_at=[0.1, 1.0], **settings)
    assert result.failed == (~ok).sum() > 0
    assert np.isfinite(result.value[0]) and np.isnan(result.value[1])
    with pytest.warns(RuntimeWarning, match="`fn` gave NaN"):
        result = expectation(lambda x, args: jnp.log(x), sde, 0.0, **{**settings, "steps": 1})
    assert result.failed > 4000 and np.isnan(result.value)


@pytest.mark.usefixtures("quick_compile")
def test_new_numbers_compile_nothing(compilations):
    def drift(t, x, args):
        return -args["theta"] * x

    def run(seed, x0, t1, theta, sigma):
        settings = {"steps": 4, "paths": 10, "key": jax.random.key(seed), "save_at": [0.5]}
        sde = SDE(drift, sigma)
        return expectation(square, sde, x0, t1=t1, args={"theta": theta}, **settings).value

    first = run(0, 0.5, 1.0, 1.0, 1.0)
    others = [run(1, 0.5, 1.0, 1.0, 1.0), run(0, 2, 3, 4, 5), run(0, np.float64(1), 0.7, 0.1, 0.2)]
    assert compilations("_expectation") == 1 and first not in others


def second_moment(p, x0, t1):
    decay = jnp.exp(-2 * p["theta"] * t1)
    return jnp.sum(x0**2 * decay + p["sigma"] ** 2 * (1 - decay) / (2 * p["theta"]))


@pytest.mark.slow
def test_gradients_with_repeated_eigenvalues_in_both_modes():
    def value(p, x0, t1, key):
        return expectation(square, DECAY, x0, t1=t1, steps=1, paths=10_000, key=key, args=p).value

    point = ({"theta": 1.0, "sigma": 0.7}, jnp.array([0.0, 0.3]), 1.0)
    keys = jax.random.split(KEY, 30)
    reverse = jax.jit(jax.vmap(lambda key: jax.grad(value, (0, 1, 2))(*point, key)))(keys)
    exact = jax.grad(second_moment, (0, 1, 2))(*point)
    assert exact[0]["sigma"] == pytest.approx(2 * 0.7 * (1 - np.exp(-2)))
    for samples, truth in zip(jax.tree.leaves(reverse), jax.tree.leaves(exact), strict=True):
        assert (abs(samples.mean(axis=0) - truth) < 4 * stats.sem(samples)).all()
    forward = jax.jvp(lambda *at: value(*at, keys[0]), point, jax.tree.map(jnp.ones_like, point))[1]
    np.testing.assert_allclose(forward, sum(g[0].sum() for g in jax.tree.leaves(reverse)))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_zero_diffusion_has_no_error_and_finite_gradients():
    def total(p):
        result = expectation(square, DECAY, 1.0, t1=1.0, steps=200, paths=9000, key=KEY, args=p)
        return result.value + result.stderr, result

    gradient, result = jax.grad(total, has_aux=True)({"theta": 1.0, "sigma": 0.0})
    assert result.stderr == 0 and gradient["sigma"] == 0
    np.testing.assert_allclose([result.value, gradient["theta"]], np.exp(-2) * np.array([1, -2]))


class Neural(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t, x, args):
        return self.network(x) - 3 * x


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.usefixtures("unexamined")
def test_gradient_reaches_a_neural_drift_through_saved_times():
    drift = Neural(eqx.nn.MLP(1, 1, 16, 1, activation=jnp.tanh, key=KEY))

    @eqx.filter_jit
    def loss(drift):
        settings = {"t1": 1.0, "steps": 3, "paths": 20, "key": KEY, "save_at": [0.5, 1.0]}
        return expectation(square, SDE(drift, 0.5), jnp.ones(1), **settings).value.sum()

    gradient = eqx.filter_grad(loss)(drift)
    up, down = (
        loss(eqx.apply_updates(drift, jax.tree.map(lambda g, s=step: s * g, gradient)))
        for step in (1e-5, -1e-5)
    )
    slope = sum(jnp.sum(g**2) for g in jax.tree.leaves(gradient))
    np.testing.assert_allclose((up - down) / 2e-5, slope, rtol=1e-6)


def test_working_memory_grows_with_neither_paths_nor_steps():
    def memory(transform, steps, paths):
        def value(x0):
            settings = {"t1": 1.0, "steps": steps, "paths": paths, "key": KEY, "scheme": Euler()}
            return expectation(square, problems.sine().sde, x0, **settings).value

        return jax.jit(transform(value)).lower(0.5).compile().memory_analysis().temp_size_in_bytes

    assert memory(lambda f: f, 10**6, 2**36) < 1.1 * memory(lambda f: f, 16, 2**15)
    assert memory(jax.grad, 10**4, 2**24) < 64 * 2**20


def test_the_demo_runs_and_importing_changes_no_setting():
    script = (
        "import jax, jaxll.__main__ as demo; assert not jax.config.jax_enable_x64; "
        "demo.main('--problem benes --scheme one-solve --steps 64 --paths 1e5 --float32'.split())"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stdout
    _, _, _, _, estimate, stderr, truth, *_ = output.splitlines()[2].split()
    assert float(truth) == 2.712117 and abs(float(estimate) - float(truth)) < 4 * float(stderr)


@pytest.mark.parametrize(
    "noise",
    [Gaussian(), pytest.param(Antithetic(Sobol()), marks=pytest.mark.slow)],
    ids=["plain", "pairs"],
)
def test_new_steps_and_paths_compile_nothing_and_give_the_static_result(noise, compilations):
    def run(steps, paths, key=KEY):
        sde, fn = SDE(lambda t, x, args: -jnp.sin(x), 1.0), lambda x, args: x**2
        found = expectation(fn, sde, 0.5, t1=1.0, steps=steps, paths=paths, key=key, noise=noise)
        return found.value, found.stderr

    results = [run(*size) for size in ((16, 8192), (700, 10**4), (3, 30_001))]
    assert compilations("_expectation") == compilations("trial") == 1
    np.testing.assert_allclose(results[2], jax.jit(partial(run, 3, 30_001))(KEY), rtol=1e-6)
