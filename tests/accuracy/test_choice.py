"""`scheme=None`."""

from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import copies
from scipy import linalg
from support.settings import estimator, runner

from jaxll import SDE, Heun, MomentLL, Running, Sobol, ThreePoint, expectation, problems, simulate
from tests.oracles import assert_within_error

KEY = jax.random.key(0)
# A wall of stiffness args[0] beyond args[1], towards which the drift carries the paths.
WALL = SDE(lambda t, x, args: 1 - args[0] * jnp.maximum(x - args[1], 0), 0.3)
RUN = {"t1": 3.0, "steps": 12, "key": KEY}


def identity(x, args):
    return x


@pytest.mark.slow
@pytest.mark.exhaustive_for("cos 3y", "pendulum-6-4-Heun", "y\\xb2-None-16-MomentLL")
@pytest.mark.parametrize(
    ("name", "d", "steps", "expected"),
    [
        ("double-well", 24, 4, "Heun"),
        ("pendulum", 6, 4, "Heun"),
        ("y²", None, 16, "MomentLL"),
        ("cos 3y", 12, 16, "Heun"),
    ],
)
def test_it_is_about_as_accurate_as_moment_ll(name, d, steps, expected):
    problem, single = copies.at_size(name, d)
    # On cos 3y no affordable step will do: SharedLL's puts 7% on the slow variance.
    with pytest.warns(match="slow component") if name == "cos 3y" else nullcontext():
        ours = copies.measured(problem, steps, 2**14)
    with pytest.warns(match="too long") if name == "cos 3y" else nullcontext():
        theirs = copies.measured(single, steps, 2**16, scheme=MomentLL())
    assert ours.scheme.startswith(expected) and copies.excess(ours, theirs) <= 1


@pytest.mark.slow
def test_a_bias_that_averaging_amplifies_is_warned_of_and_the_remedy_works():
    def drift(t, x, weights):
        coupling = weights[0] * x[1] ** 2 + weights[1] * x[1]
        return jnp.array([coupling - x[0], -1000 * x[1]])

    sde, truth = SDE(drift, np.array([0, 1000**0.5])), 0.5 - np.exp(-1) * 1000 / 1999
    run = partial(expectation, lambda x, a: x[0], sde, np.zeros(2), t1=1.0, paths=2**12, key=KEY)
    with pytest.warns(match="slow component averages"):
        rough = run(steps=2048, args=(1.0, 0.0))
    assert rough.doubtful and abs(rough.value - truth) > 3 * rough.stderr
    assert_within_error(run(steps=2048 * 3 * rough.substeps, args=(1.0, 0.0)), truth)
    # The mean of a linear function does not depend on the spread.
    assert_within_error(run(steps=2048, args=(0.0, 1.0)), 0.0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_stiff_field_takes_the_shared_matrix_and_a_network_takes_none():
    field = runner(problems.allen_cahn(48, modes=None), 8, 64)()
    assert field.scheme == "SharedLL" and field.substeps <= 4 and "chose SharedLL" in str(field)
    network = problems.network()
    result = runner(network, 32, 2**14)()
    assert (result.scheme, result.substeps) == ("Heun", 1)
    assert_within_error(result, network.truth)
    answer = estimator(network, 3e-3)(0)
    assert answer.scheme == "Heun" and abs(answer.value - network.truth) < 3e-3


@pytest.mark.slow
def test_a_stiff_direction_that_no_component_shows_is_still_right():
    def drift(t, x, args):
        return jnp.stack([-1, 1]) * 10 * (x[0] - x[1]) + 0.01 * jnp.sin(x)

    settings = {"t1": 8.0, "steps": 200, "paths": 2**16, "key": KEY}
    result = expectation(lambda x, a: (x[0] - x[1]) ** 2, SDE(drift, 1.0), np.zeros(2), **settings)
    assert_within_error(result, 1 / 20)


@pytest.mark.parametrize("d", [3, 60])
def test_a_linear_equation_is_exact_in_one_step(d):
    A = np.random.default_rng(0).normal(size=(d, d)) / d - np.diag(np.geomspace(0.1, 1e4, d))
    paths = simulate(
        SDE(lambda t, x, args: A @ x, 0.0), np.ones(d), t1=2, steps=1, paths=1, key=KEY
    )
    np.testing.assert_allclose(paths.xs[0, 1], linalg.expm(2 * A) @ np.ones(d), atol=1e-6)
    assert (paths.scheme, paths.substeps) == ("SharedLL", 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*far too long")
def test_stiffness_far_from_the_start_is_seen_whatever_the_key_paths_and_function():
    soft, hard = (
        expectation(identity, WALL, 0.0, paths=9, args=(k, 1.5), **RUN) for k in (0.1, 1e4)
    )
    assert (soft.scheme, hard.scheme) == ("Heun", "MomentLL")
    few = simulate(WALL, 0.0, paths=2, args=(5.0, 1.5), save_at=[3.0], **RUN)
    many = expectation(identity, WALL, 0.0, paths=9, args=(5.0, 1.5), **{**RUN, "key": KEY})
    other = expectation(
        identity, WALL, 0.0, paths=9, args=(5.0, 1.5), **{**RUN, "key": jax.random.key(1)}
    )
    assert few.substeps == many.substeps == other.substeps > 1
    all_paths = simulate(WALL, 0.0, paths=9, args=(5.0, 1.5), **RUN).xs
    np.testing.assert_allclose(few.xs[:, 0], all_paths[:2, -1], rtol=1e-12)
    np.testing.assert_allclose(many.value, all_paths[:, -1].mean(), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.filterwarnings("ignore:.*far too long")
def test_jit_vmap_and_grad_make_the_choice_that_a_plain_call_does():
    def run(stiffness):
        result = expectation(identity, WALL, 0.0, paths=9, args=(stiffness, 1.5), **RUN)
        return result.value, result

    stiffnesses = np.array([0.1, 5.0, 1e4])
    slopes, together = jax.jit(jax.vmap(jax.grad(run, has_aux=True)))(stiffnesses)
    alone = [run(each)[1] for each in stiffnesses]
    assert together.scheme == [each.scheme for each in alone]
    assert list(together.substeps) == [each.substeps for each in alone]
    np.testing.assert_allclose(together.value, [each.value for each in alone], rtol=1e-9)
    differences = [
        (run(k * (1 + 1e-6))[0] - run(k * (1 - 1e-6))[0]) / (2e-6 * k) for k in stiffnesses
    ]
    np.testing.assert_allclose(slopes, differences, rtol=1e-4, atol=1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_under_jit_known_values_compile_one_scheme_and_a_closed_over_tracer_works():
    def run(key, rate=1.0):
        sde = SDE(lambda t, x, args: -rate * jnp.sin(x), 1.0)
        # Two programs may round a normal draw differently, but not these.
        settings = {"t1": 1.0, "steps": 16, "paths": 9, "key": key, "noise": ThreePoint()}
        return expectation(identity, sde, 0.5, **settings).value

    assert "reciprocal" not in str(jax.make_jaxpr(run)(KEY))
    assert jax.jit(run)(KEY, 1.0) == pytest.approx(float(run(KEY)), rel=1e-12)


def test_a_wall_that_only_the_run_meets_is_reported():
    with pytest.warns(RuntimeWarning, match=r"stiffer than.*scheme=MomentLL\(\)"):
        result = expectation(identity, WALL, 0.0, paths=10**5, args=(30.0, 4.9), **RUN)
    assert result.scheme == "Heun" and result.failed == 0
    assert 0 < result.doubtful < 100 and "DOUBTFUL" in str(result)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_substeps_are_steps_of_the_scheme_that_a_functional_does_not_see():
    well, run = problems.double_well(), {"t1": 1.0, "paths": 32, "key": KEY, "noise": Sobol()}
    counter = Running(0, lambda count, t, x, args: count + 1)
    chosen = simulate(well.sde, 0.5, steps=2, track=counter, **run)
    given = simulate(well.sde, 0.5, steps=2 * chosen.substeps, scheme=Heun(), **run)
    assert chosen.substeps > 1 and (chosen.tracked == np.arange(3)[None]).all()
    np.testing.assert_allclose(chosen.xs, given.xs[:, :: chosen.substeps], atol=1e-6)


@pytest.mark.slow
def test_a_long_run_is_judged_to_its_end():
    late = SDE(lambda t, x, args: -jnp.where(t > 90, 1e4, 0.1) * (x + x**3), 1.0)
    assert simulate(late, 0.0, t1=80, steps=2000, paths=2, key=KEY).scheme == "Heun"
    assert simulate(late, 0.0, t1=100, steps=2000, paths=2, key=KEY).scheme == "MomentLL"
