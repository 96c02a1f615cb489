"""A program is used again exactly when the user's functions compute the same thing."""

import gc
import subprocess
import sys
import types
import weakref
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxll
from jaxll._compiler.cache import programs

pytestmark = pytest.mark.usefixtures("quick_compile")

RUN = {"t1": 1.0, "steps": 2, "paths": 3, "key": jax.random.key(0), "scheme": jaxll.Euler()}
P = {}


@pytest.fixture
def entries(monkeypatch):
    monkeypatch.setattr(programs, "_entries", [])
    return programs._entries


def speed(drift, args=None):
    """Of a path with no noise and a constant drift."""
    return jaxll.Euler().moments(jaxll.SDE(drift, 0.0), 0.0, 0.0, 1.0, args)[0]


def test_a_global_is_read_by_its_value_and_not_by_its_place(monkeypatch):
    def drift(t, x, args):
        return P["a"] + 0 * x

    for values in ({"a": 1, "b": 2}, {"b": 1, "a": 2}):
        monkeypatch.setitem(globals(), "P", values)
        assert speed(drift) == values["a"]


def test_a_count_of_calls_neither_hides_a_change_nor_compiles(entries):
    held = {"calls": 0, "rate": 1.0}

    def drift(t, x, args):
        held["calls"] += 1
        return held["rate"] + 0 * x

    assert speed(drift) == speed(drift) == 1 and len(entries) == 1
    held["rate"] = 2.0
    assert speed(drift) == 2


@pytest.mark.portable
def test_a_new_function_with_the_same_body_compiles_nothing(entries):
    for rate in (1.0, 2.0, 1.0, 2.0):
        found = speed(lambda t, x, args, rate=rate: jax.nn.relu(x + rate * jnp.ones(3)).mean())
        assert found == rate
    assert len(entries) == 2


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.portable
def test_an_array_that_changes_in_place(x64):
    table, scale = np.ones(40), np.ones(1)
    sde = jaxll.SDE(lambda t, x, args: (table * (1 + 0 * x)).mean()[None], lambda t, args: scale)
    with jax.enable_x64(x64):
        for value in (1.0, 3.0, 1.0):
            table[:] = scale[:] = value
            mean, variance = jaxll.Euler().moments(sde, 0.0, np.zeros(1), 1.0)
            assert (mean[0], variance[0, 0]) == pytest.approx((value, value**2))


def shared_with_numpy(size):
    """JAX takes an array without a copy if it is aligned."""
    room = np.ones(size + 8)
    table = room[-room.ctypes.data % 64 // 8 :][:size]
    return table, jax.device_put(table)


@pytest.mark.portable
@pytest.mark.parametrize("size", [3, 40])
def test_a_jax_array_that_shares_its_memory_with_one_that_changes(size, entries):
    def drift_with(placed):
        return lambda t, x, args: (placed * (1 + 0 * x)).mean()

    table, placed = shared_with_numpy(size)
    for table[:] in (1.0, 3.0, 1.0, 2.0):
        assert speed(drift_with(placed)) == placed.mean()
    assert len(entries) <= 3

    # A program that was made for the first array serves another with its old values.
    assert jax.jit(lambda: speed(drift_with(placed)))() == (before := float(placed.mean()))
    table[:] = 5.0
    other = jnp.full(size, before, table.dtype)
    assert jax.jit(lambda: 2 * speed(drift_with(other)))() == 2 * before


@pytest.mark.portable
def test_an_input_of_which_jax_holds_an_old_float32_copy():
    speeds, sde = np.ones(2), jaxll.SDE(lambda t, x, speeds: speeds.mean(), 1.0)

    def mean():
        return jaxll.Euler().moments(sde, 0.0, 0.0, 1.0, speeds)[0]

    with jax.enable_x64(False):
        held = jax.make_jaxpr(lambda x: x * speeds)(1.0)
        speeds[:] = 0.1
        assert held.consts and jax.jit(mean)() == np.float32(0.1)
    assert mean() == 0.1


@pytest.mark.portable
def test_an_array_that_changes_while_the_users_own_jit_holds_it():
    table = np.ones(40)

    def drift(t, x, args):
        return (table * (1 + 0 * x)).mean()

    with jax.enable_x64(False):
        own = jax.jit(drift)
        assert own(0.0, 0.0, None) == speed(drift) == 1
        table[:] = 3
        found = jaxll.log_likelihood(jaxll.SDE(drift, 1.0), [0, 1], [0, 3], scheme=jaxll.Euler())
        assert speed(drift) == 3 and found == pytest.approx(stats.norm.logpdf(0))


@pytest.mark.portable
def test_a_root_whose_equation_changes_and_whose_solver_does_not(entries):
    def slope_of_root(gain):
        def drift(t, x, args):
            def equation(y):
                return y - gain * x

            return jax.lax.custom_root(equation, x, lambda _, y: y, lambda g, y: y / g(1.0))

        # The variance of a linearised step shows the slope, which only the equation gives.
        return jaxll.LL().moments(jaxll.SDE(drift, 1.0), 0.0, 0.0, 1.0)[1]

    for gain in (1.0, -1.0, 1.0):
        assert slope_of_root(gain) == pytest.approx(np.expm1(2 * gain) / (2 * gain), rel=1e-4)
    assert len(entries) == 2


def test_whatever_holds_the_value():
    held = types.SimpleNamespace(rate=1.0)

    class Module(eqx.Module):
        def __call__(self, t, x, args):
            return held.rate + 0 * x

    @dataclass
    class Unhashable:
        def __call__(self, t, x, args):
            return getattr(held, "ra" + "te") + 0 * x

    def drift_of_args(t, x, args):
        return args(t, x, None)

    models = (Module(), None), (Unhashable(), None), (drift_of_args, Unhashable())
    for held.rate in (1.0, 2.0):
        assert [speed(*model) for model in models] == [held.rate] * 3


def test_one_function_in_two_roles_and_then_two():
    def one(t, x, args):
        return 1 + 0 * x

    def totals(second):
        track = jaxll.Integral(one), jaxll.Integral(second)
        found = jaxll.simulate(jaxll.SDE(one, 0.0), 0.0, track=track, **RUN).tracked
        return [each[0, -1] for each in found]

    assert totals(one) == [1, 1] and totals(lambda t, x, args: 2 + 0 * x) == [1, 2]


@pytest.mark.slow
@pytest.mark.usefixtures("unexamined")
def test_each_function_of_a_simulation():
    c = dict.fromkeys(("x0", "drift", "effect", "mark", "rate", "integrand", "fn"), 1.0)
    jump = jaxll.Jump(
        lambda t, a: 9 * c["rate"], lambda t, x, m, a: m * c["effect"], lambda key, a: c["mark"]
    )
    sde = jaxll.SDE(lambda t, x, a: c["drift"] + 0 * x, 0.0, jump)
    track = jaxll.Integral(lambda t, x, a: c["integrand"])
    inputs = lambda x, area, a: x + area + c["fn"], sde, lambda key: c["x0"]  # noqa: E731
    values = [jaxll.expectation(*inputs, track=track, **RUN).value]
    for name in c:
        c[name] = 2.0
        values.append(jaxll.expectation(*inputs, track=track, **RUN).value)
    assert (np.diff(values) > 0.99).all()


def test_the_last_digits_of_a_likelihoods_constants():
    held, ts, ys = {}, np.arange(3.0), 1e9 + np.array([0.0, 1.0, 0.5])
    sde = jaxll.SDE(lambda t, x, args: held["level"] - x, 1.0)
    with jax.enable_x64(False):
        for held["level"] in (1e9, 1e9 + 1):
            found = jaxll.log_likelihood(sde, ts, ys, scheme=jaxll.Euler())
            assert found == pytest.approx(stats.norm(held["level"]).logpdf(ys[1:]).sum())


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.portable
def test_a_derivative_rule_that_changes(order):
    held = {}

    def with_slope(slope):
        fn = jax.custom_jvp(lambda x: 0 * x)
        fn.defjvp(lambda xs, dxs: (fn(*xs), slope(*xs) * dxs[0]))
        return fn

    fn, derivative = with_slope(lambda x: held["slope"]), jax.grad
    if order == 2:
        fn, derivative = with_slope(fn), jax.hessian
    for held["slope"] in (2.0, 5.0):
        assert derivative(lambda a: speed(lambda t, x, a: fn(a), a))(1.0) == held["slope"]


@pytest.mark.portable
def test_a_backward_rule_that_changes():
    held, fn = {}, jax.custom_vjp(lambda x: x)
    fn.defvjp(lambda x: (x, None), lambda _, cotangent: (held["slope"] * cotangent,))
    for held["slope"] in (2.0, 5.0):
        assert jax.grad(lambda a: speed(lambda t, x, a: fn(a), a))(1.0) == held["slope"]


@pytest.mark.portable
def test_a_rule_that_closes_over_the_arguments():
    held = {}

    def drift(t, x, rate):
        fn = jax.custom_jvp(lambda x: 1 + 0 * x)
        fn.defjvp(lambda xs, dxs: (fn(*xs), -held["factor"] * rate * dxs[0]))
        return fn(x)

    for held["factor"] in (1.0, 2.0):
        mean, slope = (
            jaxll.LL().moments(jaxll.SDE(drift, 0.0), 0.0, 0.0, 1.0, 0.5)[0],
            held["factor"] / 2,
        )
        assert mean == pytest.approx(-np.expm1(-slope) / slope, rel=1e-5)


def test_a_function_may_close_over_a_tracer_or_call_the_library(entries):
    def of_rate(rate):
        return speed(lambda t, x, args: rate * speed(lambda t, y, args: 2 + 0 * (x + y)))

    with jax.checking_leaks():
        assert jax.jit(of_rate)(3.0) == 6 and not entries
    assert of_rate(4.0) == of_rate(4.0) == 8 and len(entries) == 1


def test_old_programs_and_all_functions_are_let_go(entries, monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    drifts, compiled = [], []
    for rate in range(4):
        drift = lambda t, x, args, rate=rate: -rate * x  # noqa: E731
        speed(drift)
        drifts.append(weakref.ref(drift))
        compiled.append(weakref.ref(entries[-1]))
    del drift
    gc.collect()
    assert [each() is None for each in compiled] == [True, True, False, False]
    assert not any(each() for each in drifts)


@pytest.mark.slow
def test_a_second_process_finds_every_program_in_the_cache_on_disk(tmp_path):
    script = f"""
import jax, jaxll
jax.config.update("jax_compilation_cache_dir", {str(tmp_path)!r})
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
sine = jaxll.problems.sine()
print(jaxll.expectation(sine.fn, sine.sde, 0.5, t1=1, steps=8, paths=99, key=jax.random.key(0)))
"""

    def run():
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
        return done.stdout, sorted(path.name for path in tmp_path.glob("*-cache"))

    first = run()
    assert any("_expectation" in name for name in first[1]) and run() == first
