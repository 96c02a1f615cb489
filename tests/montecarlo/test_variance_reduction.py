from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import noises
from scipy import stats
from scipy.stats import qmc
from support.settings import runner

import jaxll
from jaxll import SDE, Antithetic, Euler, Gaussian, Jump, Sobol, expectation, problems, simulate
from jaxll._random import sobol

KEY = jax.random.key(0)
BROWNIAN = SDE(lambda t, x, args: 0 * x, 1.0)


def curved(x, args):
    return jnp.exp(x / 2)


def run(entry, *fn, **settings):
    return entry(
        *fn, BROWNIAN, 0.0, **{"t1": 1.0, "steps": 3, "key": KEY, "scheme": Euler(), **settings}
    )


def test_the_unscrambled_points_are_scipys():
    indices = np.arange(256, dtype=np.uint32)
    ours = sobol._reversed(sobol.reversed_points(indices ^ (indices >> 1), indices)) / 2**32
    np.testing.assert_array_equal(ours.T, qmc.Sobol(256, scramble=False).random(256))


@pytest.mark.parametrize(("steps", "d"), [(11, 2), (150, 1), (3, 300)])
def test_sobol_increments_are_independent_normals(steps, d):
    """Through the bridge, the padding within its segments, and the padding past its dimensions."""
    paths, settings = 4000, {"t1": steps, "steps": steps, "noise": Sobol(), "scheme": Euler()}
    # With one point from each scrambling, the paths are independent.
    keys = jax.random.split(KEY, paths // 32)
    xs = jax.lax.map(
        lambda key: simulate(BROWNIAN, np.zeros(d), paths=32, key=key, **settings).xs, keys
    )
    draws = np.diff(xs, axis=2).reshape(paths, -1)
    assert abs(np.cov(draws.T) - np.eye(steps * d)).max() < 5.5 * (2 / paths) ** 0.5
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3


@pytest.mark.slow
def test_step_counts_that_double_follow_one_brownian_path():
    coarse, fine = (run(simulate, paths=32, steps=n, noise=Sobol()).xs for n in (128, 512))
    np.testing.assert_allclose(fine[:, ::4], coarse, atol=1e-5)


@pytest.mark.slow
def test_sobol_cuts_the_variance_a_hundredfold():
    sine = problems.sine()
    plain, quasi = (runner(sine, 32, 2**17, noise=noise)() for noise in (Gaussian(), Sobol()))
    assert (plain.stderr / quasi.stderr) ** 2 > 100


@pytest.mark.slow
@pytest.mark.exhaustive_for("ThreePoint", "TwoPoint", "Gaussian")
@pytest.mark.parametrize("label", noises.NOISES)
def test_intervals_cover_the_schemes_own_mean(label):
    assert 0.92 <= noises.coverage(label) <= 0.98


@pytest.mark.slow
def test_antithetic_errors_are_over_pairs_and_a_lone_path_counts():
    ends = np.asarray(run(simulate, paths=41, noise=Antithetic()).xs[:, -1])
    np.testing.assert_array_equal(ends[:40:2], -ends[1::2])
    values = np.exp(ends / 2)
    result = run(expectation, curved, paths=41, noise=Antithetic(), chunk=8)
    total = 20 * np.var(values[:40:2] + values[1::2], ddof=1) + values.var(ddof=1)
    np.testing.assert_allclose([result.value, result.stderr], [values.mean(), total**0.5 / 41])


@pytest.mark.slow
def test_sobol_errors_are_over_scramblings_in_any_chunks():
    noise = Antithetic(Sobol())
    values = np.exp(np.asarray(run(simulate, paths=330, noise=noise).xs[:, -1]) / 2)
    result = run(expectation, curved, paths=330, noise=noise, chunk=64)
    totals = np.bincount(np.arange(330) // 2 % 32, values - values.mean())
    spread = np.linalg.norm(totals) / 330 * (32 / 31) ** 0.5
    np.testing.assert_allclose([result.value, result.stderr], [values.mean(), spread], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_sobol_with_jumps_and_gradients():
    sde = SDE(
        BROWNIAN.drift, lambda t, a: a[0], Jump(lambda t, a: a[1], lambda t, x, mark, a: 1 + 0 * x)
    )

    def second_moment(args, key):
        settings = {"t1": 1.0, "steps": 4, "paths": 2048, "noise": Sobol(), "scheme": Euler()}
        return expectation(lambda x, a: x**2, sde, 0.0, key=key, args=args, **settings).value

    def both(key):
        return jnp.append(*jax.value_and_grad(second_moment)(jnp.array([1.5, 2.0]), key))

    found = np.asarray(jax.lax.map(both, jax.random.split(KEY, 30)))
    assert (abs(found.mean(axis=0) - [1.5**2 + 2 + 4, 3, 5]) < 4 * stats.sem(found)).all()


@pytest.mark.slow
def test_runs_merge_into_the_pooled_sample_and_print():
    keys = jax.random.split(KEY, 3)
    first, *others = (
        run(expectation, curved, paths=n, key=k) for n, k in zip((50, 50, 1), keys, strict=True)
    )
    ends = [run(simulate, paths=50, key=key).xs[:, -1] for key in keys]
    values, merged = np.exp(np.concatenate(ends)[:101] / 2), first.merge(*others)
    np.testing.assert_allclose([merged.value, merged.stderr], [values.mean(), stats.sem(values)])
    np.testing.assert_allclose(
        merged.interval(0.9), stats.t.interval(0.9, 100, values.mean(), stats.sem(values))
    )
    assert str(merged) == f"{values.mean():.3f} ± {stats.sem(values):.3f}  (101 paths)"
    with pytest.raises(ValueError, match="same key"):
        merged.merge(first)
    with pytest.raises(ValueError, match="different things"):
        first.merge(run(expectation, curved, paths=50, steps=1))


@pytest.mark.usefixtures("quick_compile")
def test_runs_of_different_models_warn_and_any_number_of_one_model_merge():
    sde = jaxll.SDE(lambda t, x, a: a - x, 1.0)

    def one(a, seed):
        settings = {"t1": 1.0, "steps": 4, "paths": 8, "scheme": jaxll.Euler(), "args": a}
        return expectation(lambda x, a: 1000 + x, sde, 0.0, key=jax.random.key(seed), **settings)

    with jax.enable_x64(False):
        with pytest.warns(RuntimeWarning, match="far more than their errors"):
            one(1.0, 0).merge(one(19.0, 1))
        first, rng = one(1.0, 0), np.random.default_rng(0)
        means = np.float32(first.value + 0.2 * rng.normal(size=2000))
        runs = [
            replace(first, value=mean, _seeds=np.array([[0, i]], np.uint32))
            for i, mean in enumerate(means)
        ]
        merged = runs[0].merge(*runs[1:])
    assert merged.paths == 16_000 and isinstance(merged.value, jax.Array)
    assert merged.value == np.float32(means.mean(dtype=float))
