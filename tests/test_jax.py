"""What users of JAX do every day."""

import os
import warnings
from functools import partial

import jax
import numpy as np
import optax
import pytest
from jax.experimental import checkify
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxll
from jaxll._base import memory
from tests.inference.models import ARGS, OU, POSITIVE, TS, YS

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(0)
RUN = {"t1": 1.0, "steps": 4, "paths": 12, "key": KEY}
CUBIC = jaxll.SDE(lambda t, x, rate: -rate * x - x**3, 0.5)
RATES = np.array([0.5, 1.0, 2.0])


def identity(x, args):
    return x


def mean(rate, **settings):
    return jaxll.expectation(identity, CUBIC, 1.0, args=rate, **{**RUN, **settings}).value


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=["explicit", "auto"])
@pytest.mark.portable
def test_a_mesh_that_is_also_the_current_one(kind):
    mesh = jax.make_mesh((3,), ("x",), (kind,))
    with jax.set_mesh(mesh):
        shared = mean(1.0, devices=mesh)
        paths = jaxll.simulate(CUBIC, 1.0, args=1.0, devices=mesh, scheme=jaxll.Heun(), **RUN)
    assert shared == pytest.approx(float(mean(1.0))) and "12 paths, 0 failed" in str(paths)
    assert [each.data.shape for each in paths.xs.addressable_shards] == [(4, 5)] * 3


@pytest.mark.slow
@pytest.mark.exhaustive_for("default", "MomentLL")
@pytest.mark.parametrize("scheme", [None, jaxll.MomentLL()], ids=["default", "MomentLL"])
@pytest.mark.usefixtures("unexamined")
def test_parameters_that_are_sharded_or_inside_a_shard_map(scheme):
    mesh, spec = jax.make_mesh((3,), ("x",), (AxisType.Explicit,)), PartitionSpec("x")
    both = jax.vmap(jax.value_and_grad(partial(mean, scheme=scheme)))
    rates, expected = jax.device_put(RATES, NamedSharding(mesh, spec)), both(RATES)
    # Draws are made in float32, and each program rounds them in its own way. One mean is near 0,
    # so that rounding is measured against its standard error of 0.07.
    assert_same = partial(np.testing.assert_allclose, atol=0.07 * np.finfo(np.float32).eps)
    assert_same(jax.jit(both)(rates), expected)
    assert_same(jax.vmap(partial(mean, scheme=scheme))(rates), expected[0])
    with jax.set_mesh(mesh):
        assert_same(jax.jit(both)(rates), expected)
        mapped = jax.shard_map(both, in_specs=spec, out_specs=spec, check_vma=True)
        assert_same(jax.jit(mapped)(rates), expected)


@pytest.mark.portable
def test_a_shared_parameter_inside_a_shard_map_has_its_whole_gradient():
    def value(rate, key):
        sde = jaxll.SDE(lambda t, x, args: -rate * x - args * x**3, 0.5)
        settings = {**RUN, "key": key, "scheme": jaxll.Heun()}
        return jaxll.expectation(identity, sde, 1.0, args=rate, **settings).value

    keys, each = jax.random.split(KEY, 3), jax.vmap(value, (None, 0))
    mesh, spec = jax.make_mesh((3,), ("x",), (AxisType.Auto,)), PartitionSpec("x")
    mapped = jax.shard_map(each, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec)
    slopes = [jax.jit(jax.grad(lambda r, fn=fn: fn(r, keys).sum()))(1.0) for fn in (mapped, each)]
    np.testing.assert_allclose(*slopes)


def test_paths_that_devices_cannot_share_are_counted_on_each(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda device: 2**27)
    run = partial(jaxll.simulate, CUBIC, 1.0, t1=1.0, steps=4, key=KEY, args=1.0, devices=3)
    assert jax.eval_shape(lambda: run(paths=10**6 - 1, scheme=jaxll.Heun())).ok.shape == (
        10**6 - 1,
    )
    with pytest.raises(ValueError, match="multiple of the 3 devices"):
        run(paths=10**6, scheme=jaxll.Heun())


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"steps": 200, "scheme": jaxll.MomentLL()}, {}], ids=["long", "default"]
)
@pytest.mark.exhaustive_for("default")
def test_checkify_in_a_drift(settings):
    def drift(t, x, limit):
        checkify.check(x < limit, "too high")
        return 1 - x**3 / 100

    def run(limit):
        sde = jaxll.SDE(drift, 0.01)
        return jaxll.expectation(identity, sde, 0.0, args=limit, **{**RUN, **settings}).value

    checked = jax.jit(checkify.checkify(run))
    error, value = checked(9.0)
    assert error.get() is None and value == pytest.approx(1, abs=0.02)
    assert "too high" in checked(0.5)[0].get()


@pytest.mark.slow
@pytest.mark.portable
def test_debugging_and_strict_settings():
    plain = mean(1.0, noise=jaxll.Sobol())
    with jax.debug_nans(True), jax.disable_jit(), jax.numpy_dtype_promotion("strict"):
        assert mean(1.0, noise=jaxll.Sobol()) == plain
        assert np.isfinite(jaxll.log_likelihood(OU, TS, np.where(YS > 2, np.nan, YS), args=ARGS))
        assert jaxll.estimate(identity, CUBIC, 1.0, t1=1.0, tol=0.1, key=KEY, args=1.0).converged
        with pytest.raises(FloatingPointError, match="overflowed"):
            mean(-1e200, scheme=jaxll.Heun())


@pytest.mark.portable
def test_a_key_as_a_mark_and_a_raw_rbg_key():
    jump = jaxll.Jump(2.0, lambda t, x, key, a: jax.random.poisson(key, 3.0), lambda key, a: key)
    sde, key = jaxll.SDE(lambda t, x, a: 0 * x, 0.0, jump), jax.random.PRNGKey(0, impl="rbg")
    found = jaxll.expectation(identity, sde, 0.0, t1=1.0, steps=1, paths=4000, key=key)
    assert abs(found.value - 6) < 4 * found.stderr < 0.4


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/jobs/7/step", "jobs/7/memory.max"),
        ("4:cpu,memory:/jobs/7", "memory/jobs/memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_any_enclosing_group(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123456\n")
    (tmp_path / "own").write_text(f"{line}\n")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    assert memory.capacity() == 123456


@pytest.mark.skipif(not os.path.exists("/proc/meminfo"), reason="It stands in for sysconf")
def test_memory_is_known_without_sysconf(monkeypatch):
    expected = memory.capacity()
    monkeypatch.delattr(os, "sysconf")
    assert memory.capacity() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.adam(0.05), 2),
        optax.MultiSteps(optax.lbfgs(), 2),
        optax.lookahead(optax.adam(0.05), 3, 0.5),
    ],
    ids=["MultiSteps", "MultiSteps with a line search", "lookahead"],
)
def test_wrapped_optimisers_reach_the_maximum(optimizer):
    fit = partial(jaxll.fit, OU, TS, YS, args=dict.fromkeys(ARGS, 1.0), bounds=POSITIVE)
    assert fit(optimizer=optimizer).log_likelihood == pytest.approx(fit().log_likelihood, abs=1e-3)


def test_an_optimiser_that_stalls_or_runs_off_has_not_converged():
    fit = partial(jaxll.fit, OU, TS, YS, args=dict.fromkeys(ARGS, 1.0), bounds=POSITIVE)
    best = fit().log_likelihood
    for optimizer in (optax.polyak_sgd(), optax.polyak_sgd(f_min=-1e3), optax.sgd(5.0)):
        with warnings.catch_warnings(action="ignore"):
            found = fit(optimizer=optimizer, max_steps=200)
        assert found.converged == (found.log_likelihood > best - 0.01)
