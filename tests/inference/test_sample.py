"""Smoothed paths, against a dense Gaussian conditional."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import jaxll
from tests.inference.models import ARGS, CIR, OU

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY, COUNT = jax.random.key(0), 20_000
A, PRIOR = np.array([[-0.3, 1.0], [-1.0, -0.2]]), np.array([[1.0, 0.3], [0.3, 0.5]])
TS = np.array([0.0, 0.4, 0.4, 1.0, 1.7, 2.0, 3.1])
YS = np.array([0.5, np.nan, 0.9, np.nan, -0.2, 0.1, np.nan])


def dense(ts, ys, A, noise, error, prior=PRIOR):
    """The mean and covariance of all the states, given the sum of each one's two components."""
    loads, sources = np.eye(2 * len(ts)), [prior]
    for k, gap in enumerate(np.diff(ts), 1):
        whole = expm(gap * np.block([[-A, np.diag(noise) ** 2], [0 * A, A.T]]) * np.any(noise))
        E = expm(gap * A)
        loads[2 * k : 2 * k + 2] += E @ loads[2 * k - 2 : 2 * k]
        sources.append(E @ whole[:2, 2:])
    P, H = loads @ block_diag(*sources) @ loads.T, np.repeat(np.eye(len(ts)), 2, 1)[~np.isnan(ys)]
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + error**2 * np.eye(len(H)))
    return gain @ ys[~np.isnan(ys)], P - gain @ H @ P


def check_law(paths, mean, covariance):
    flat, variances = np.reshape(paths, (COUNT, -1)).astype(float), np.diag(covariance)
    assert (abs(flat.mean(axis=0) - mean) <= 4.5 * (variances / COUNT) ** 0.5).all()
    errors = ((np.outer(variances, variances) + covariance**2) / COUNT) ** 0.5
    assert (abs(np.cov(flat.T) - covariance) <= 4.5 * errors).all()


def rotating(ts, ys, noise, error, A=A, **more):
    def drift(t, x, args):
        u, v = args["A"] @ jnp.stack([x["u"], x["v"]])
        return {"u": u + args["idle"](t), "v": v}

    sde = jaxll.SDE(drift, dict(zip("uv", noise, strict=True)))
    seen = jaxll.Observation(lambda t, x, a: x["u"] + x["v"], error, ({"u": 0.0, "v": 0.0}, PRIOR))
    args = {"A": A, "idle": jaxll.Input([0, 0.1, 0.2, 0.7, 1.8, 2.5], np.zeros(6), "step")}
    return jaxll.filter_states(sde, ts, ys, args=args, observation=seen, **more)


def stacked(paths):
    return np.stack([paths["u"], paths["v"]], axis=-1)


@pytest.mark.parametrize("noise, error", [((0.5, 0.3), 0.2), ((0.0, 0.6), 0.0), ((0.0, 0.0), 0.3)])
def test_the_joint_law_across_holes_inputs_and_series(noise, error):
    both = rotating(np.tile(TS, 2), np.append(YS, -YS), noise, error, series=np.repeat([1, 2], 7))
    for states, ys in zip(pickle.loads(pickle.dumps(both)), (YS, -YS), strict=True):
        paths = stacked(states.sample(KEY, COUNT))
        assert paths.shape == (COUNT, 7, 2)
        check_law(paths, *dense(TS, ys, A, noise, error))
        np.testing.assert_allclose(paths[:, 1], paths[:, 2], atol=1e-7)
        if not error:
            np.testing.assert_allclose(paths[:, 4].sum(axis=1), ys[4], atol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_float32_does_not_spoil_the_start_of_a_fast_decay():
    stiff = np.array([[-8.0, 0.0], [8.0, -0.1]])
    with jax.enable_x64(False):
        paths = stacked(rotating(TS, YS, (0.0, 0.0), 0.3, stiff).sample(KEY, COUNT))
    assert paths.dtype == np.float32
    check_law(paths, *dense(TS, YS, stiff, (0.0, 0.0), 0.3))


@pytest.mark.slow
def test_a_lamperti_model_keeps_each_series_own_inverse_through_a_pickle():
    sde = jaxll.lamperti(
        lambda t, x, a: 0.125 * x,
        lambda t, x, a: 0.5 * x,
        lambda x, a: jnp.log(x / a["unit"]),
        lambda y, a: a["unit"] * jnp.exp(y),
    )
    ts, ys = np.arange(-1.0, 4), np.array([np.nan, 1.0, np.nan, np.nan, np.e**3])
    units, unused = [{"unit": 1.0}, {"unit": 50.0}], {"weights": np.ones(1000)}
    with jax.enable_x64(False):
        both = jaxll.filter_states(sde, [ts, ts], [ys, ys], args=unused, covariates=units)
        for states in pickle.loads(pickle.dumps(both)):
            assert sum(leaf.size for leaf in jax.tree.leaves(states)) < 100
            paths = jax.jit(lambda each: each.sample(KEY, COUNT))(states)
            np.testing.assert_allclose(paths[:3], states.sample(KEY, 3), 1e-5)
            assert np.isnan(paths[:, 0]).all()
            np.testing.assert_allclose(paths[:, 4], ys[4], 1e-5)
            check_law(np.log(paths[:, 2:4]), [1, 2], np.array([[2, 1], [1, 2]]) / 12)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_states_from_jit_and_vmap_can_be_sampled():
    def states(sigma):
        return jaxll.filter_states(CIR, TS[2:6], 1 + YS[2:6], args={**ARGS, "sigma": sigma})

    batch, one = jax.jit(jax.vmap(states))(np.array([0.2, 0.4])), states(0.4)
    assert jax.tree.structure(batch) == jax.tree.structure(pickle.loads(pickle.dumps(one)))
    paths = jax.vmap(lambda each: each.sample(KEY, 5))(batch)
    np.testing.assert_allclose(paths[1], one.sample(KEY, 5), 1e-7)
    with pytest.raises(ValueError, match="are a batch"):
        batch.sample(KEY, 5)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_path_outside_a_bound_is_moved_onto_it_with_a_warning():
    sde = jaxll.SDE(OU.drift, lambda t, x, a: 2 * jnp.sqrt(x), lower=0)
    states = jaxll.filter_states(sde, TS[2:5], [0.1, np.nan, 0.1], args=ARGS)
    with pytest.warns(RuntimeWarning, match="moved onto the bound"):
        assert states.sample(KEY, 100).min() == 0


def test_older_pickles_and_particles_say_why_they_cannot_be_sampled():
    stored = pickle.loads((Path(__file__).parents[1] / "data/results_format_3.pickle").read_bytes())
    with pytest.raises(ValueError, match="earlier release"):
        stored["states"].sample(KEY, 1)
    with pytest.raises(ValueError, match="come from `particles`"):
        stored["particle_states"].sample(KEY, 1)
