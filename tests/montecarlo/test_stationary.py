"""Means in the long run, against known laws."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxll
from benchmarks.cases.long_runs import HARD, ORDINARY, stationary_mean
from jaxll._montecarlo.long_run.settling import first_settled

KEY = jax.random.key(3)
LINEAR = jaxll.SDE(lambda t, x, a: -x, 1.0)


def square(x, args):
    return x**2


def itself(x, args):
    return x


def assert_covers(result, truth):
    assert result.converged, result.reason
    assert (abs(result.value - truth) <= result.error(0.999)).all(), f"{result} is not {truth}"


def unconverged(fn, sde, x0, **settings):
    with pytest.warns(RuntimeWarning, match="`stationary` stopped short"):
        result = jaxll.stationary(fn, sde, x0, **{"tol": 0.01, "key": KEY, **settings})
    assert not result.converged and np.isinf(result.bias).all()
    return result.reason


@pytest.mark.portable
def test_a_far_start_is_forgotten_in_any_units():
    sde = jaxll.SDE(lambda t, x, a: -a["rate"] * x, lambda t, a: a["noise"])
    for rate, size in [(1.0, 1.0), (1e9, 1e-12), (1e-7, 1e5)]:
        args = {"rate": rate, "noise": size * rate**0.5}
        result = jaxll.stationary(square, sde, 1e3 * size, rtol=4e-3, args=args, key=KEY)
        assert_covers(result, size**2 / 2)
        assert result.error() <= 4e-3 * result.value
    assert pickle.loads(pickle.dumps(result)).value == result.value


@pytest.mark.slow
def test_a_histogram_has_gibbs_law_and_the_bias_of_the_steps_is_included():
    edges, drift = np.linspace(-2, 2, 9), lambda x: x - x**3

    def fn(x, args):
        return {"bins": jnp.histogram(x, edges)[0], "square": x**2}

    sde = jaxll.SDE(lambda t, x, a: drift(x), 1.0)
    result = jaxll.stationary(fn, sde, 0.0, tol=3e-3, key=KEY, scheme=jaxll.Euler())
    assert result.converged and result.scheme == "Euler"
    x = np.linspace(-4, 4, 80_000, endpoint=False) + 5e-5
    density = np.exp(x**2 - x**4 / 2)
    truth = np.histogram(x, edges, weights=density / density.sum())[0]
    assert abs(result.value["bins"] - truth).max() < 3e-3
    assert abs(result.value["square"] - stationary_mean(np.square, drift, 1.0, (-4, 4))) < 3e-3


def _births_and_deaths():
    births = jaxll.Jump(10.0, lambda t, n, mark, a: 1.0)
    deaths = jaxll.Jump(lambda t, n, a: n, lambda t, n, mark, a: -1.0)
    return jaxll.SDE(lambda t, n, a: 0 * n, 0.0, [births, deaths])


def _regimes():
    """The second component is 0 for three quarters of the time, and else 1."""
    switch = jaxll.Jump(
        lambda t, x, a: 1e-2 * (1 + 2 * x[1]), lambda t, x, m, a: jnp.stack([0, 1 - 2 * x[1]])
    )
    return jaxll.SDE(lambda t, x, a: jnp.stack([x[1] - x[0], 0]), np.array([1.0, 0]), switch)


def _root_transform():
    return jaxll.lamperti(
        lambda t, x, a: 2 * (1 - x),
        lambda t, x, a: 0.5 * jnp.sqrt(x),
        lambda x, a: jnp.sqrt(x),
        lambda y, a: y**2,
    )


MODELS = {
    "an angle": (
        lambda x, a: jnp.cos(x),
        jaxll.SDE(lambda t, x, a: -jnp.sin(x), 2**0.5),
        0.0,
        special.i1(1) / special.i0(1),
    ),
    "a total that nothing reads, and a random start": (
        lambda x, a: x["v"] ** 2,
        jaxll.SDE(lambda t, x, a: {"v": -x["v"], "x": x["v"]}, {"v": 1.0, "x": 0.0}),
        lambda key: {"v": jax.random.normal(key), "x": 0.0},
        0.5,
    ),
    "counts": (lambda n, a: n <= 8, _births_and_deaths(), 0.0, stats.poisson.cdf(8, 10)),
    "slow regimes": (lambda x, a: x[0], _regimes(), np.zeros(2), 0.25),
    "a queue": (
        itself,
        jaxll.SDE(lambda t, x, a: 0 * x - 1, 1.0, walls=jaxll.Reflect(lambda t, x, a: x)),
        0.0,
        0.5,
    ),
    "a transform": (square, _root_transform(), 0.5, 1 + 0.5**2 / 4),
    "no noise": (square, jaxll.SDE(lambda t, x, a: 2 - x**3, 0.0), 0.0, 2 ** (2 / 3)),
    "a stiff follower": (
        lambda x, a: x[0] ** 2,
        jaxll.SDE(lambda t, x, a: jnp.stack([-x[0] - x[0] ** 3, 1e4 * (x[0] - x[1])]), 1.0),
        np.zeros(2),
        stationary_mean(np.square, lambda x: -x - x**3, 1.0, (-4, 4)),
    ),
}


@pytest.mark.slow
@pytest.mark.exhaustive_for("regimes", "noise", "stiff", "total", "counts")
@pytest.mark.parametrize("name", MODELS)
def test_models_of_each_kind(name):
    *inputs, truth = MODELS[name]
    assert_covers(jaxll.stationary(*inputs, tol=0.01, key=KEY), truth)


@pytest.mark.slow
@pytest.mark.exhaustive_for("volatility", "well_mean")
@pytest.mark.parametrize("name", ["well_mean", "faint_slow_mode", "volatility"])
def test_benchmarks(name):
    problem = {**ORDINARY, **HARD}[name]
    assert_covers(problem.run(KEY), problem.truth())


@pytest.mark.slow
def test_devices_share_the_chains(capsys):
    result = jaxll.stationary(square, LINEAR, 0.0, tol=1e-3, key=KEY, devices=3, progress=True)
    assert_covers(result, 0.5)
    assert "path-steps" in capsys.readouterr().err


@pytest.mark.parametrize(
    "sde",
    [
        jaxll.SDE(lambda t, x, a: jnp.sin(t) - x, 1.0),
        jaxll.SDE(LINEAR.drift, 1.0, jaxll.Jump(lambda t, a: 1 + t, lambda t, x, m, a: 1.0)),
        jaxll.SDE(LINEAR.drift, 1.0, jaxll.Jump(1.0, lambda t, x, m, a: jnp.cos(t))),
        jaxll.SDE(LINEAR.drift, 1.0, walls=jaxll.Reflect(lambda t, x, a: 2 + t - x)),
    ],
)
def test_a_model_that_depends_on_time_has_no_long_run(sde):
    assert "depends on time" in unconverged(square, sde, 0.0)


@pytest.mark.slow_for("sign")
@pytest.mark.parametrize("fn", [square, lambda x, a: x > 0], ids=["square", "sign"])
def test_a_model_that_spreads_for_ever_does_not_converge(fn):
    assert "drift off" in unconverged(fn, jaxll.SDE(lambda t, x, a: 0 * x, 1.0), 0.0)


@pytest.mark.slow
def test_a_well_that_no_chain_would_find_is_found():
    """Its barrier is 200 kT."""
    reason = unconverged(itself, jaxll.SDE(lambda t, x, a: x - x**3, 0.05), 1.0)
    assert "separate wells" in reason and "[-" in reason


def test_a_budget_ends_it():
    assert "`max_work`" in unconverged(square, LINEAR, 0.0, max_work=1e5)


def test_the_settling_time_is_the_first_whose_law_stays_the_last():
    draws = np.random.default_rng(0).normal(size=(15, 1024, 3))
    draws[:3, :, 1] += 0.5
    draws[4, :, 2] *= 2.5
    assert first_settled(draws, np.zeros(3), 1e-16).tolist() == [0, 3, 5]


def test_bad_inputs_are_named():
    with pytest.raises(TypeError, match="Give `tol`"):
        jaxll.stationary(square, LINEAR, 0.0, key=KEY)
    with pytest.raises(TypeError, match=r"fn\(x, args\)"):
        jaxll.stationary(lambda x: x, LINEAR, 0.0, tol=0.1, key=KEY)
    with pytest.raises(TypeError, match="complex"):
        jaxll.stationary(lambda x, a: 1j * x, LINEAR, 0.0, tol=0.1, key=KEY)
    with pytest.raises(TypeError, match="`stationary` cannot be traced"):
        jax.jit(lambda x: jaxll.stationary(square, LINEAR, x, tol=0.1, key=KEY).value)(0.0)
