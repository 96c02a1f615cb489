"""`SharedLL` and `Heun`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import weak_error
from scipy import linalg, stats

from jaxll import SDE, Euler, Heun, Jump, Pade, SharedLL, expectation, problems, simulate
from jaxll._model.lamperti import bind
from jaxll._paths.grid import table
from jaxll._schemes import shared
from tests import oracles

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(0)
EXACT = Pade(6, 6)
UNEVEN = {"ts": [0.0, 0.1, 0.2, 0.5, 0.6], "save_at": [0.15, 0.2, 0.6]}


def ring(t, x, args):
    return jnp.sin(jnp.roll(x, 1) + t) - x**3


def by_hand(A, G, x, ts, draws):
    """The formula, with SciPy's exponential and a Cholesky factor."""
    d, states = len(x), [x]
    for t, h, xi in zip(ts, np.diff(ts), draws, strict=False):
        blocks = linalg.expm(h * np.block([[A, np.eye(d, 2 * d)], [np.eye(2 * d, 3 * d, 2 * d)]]))
        model = {**oracles.linear_model(A, d), "G": G}
        root = np.linalg.cholesky(oracles.moments_by_quadrature(model, t, x, h)[1])
        f = ring(t, x, None)
        c = blocks[:d, d : 2 * d] @ f + root @ xi
        x = x + c + blocks[:d, 2 * d :] @ (ring(t + h, x + c, None) - f - A @ c) / h
        states.append(x)
    return np.array(states)


@pytest.mark.slow
@pytest.mark.exhaustive_for(
    "matrix-13", "matrix-2", "zero-13", "zero-2", "jacobian-13", "jacobian-2"
)
@pytest.mark.parametrize("d", [2, 13])
@pytest.mark.parametrize("form", ["zero", "diagonal", "matrix", "jacobian"])
@pytest.mark.filterwarnings("ignore:.*far too long")
def test_a_path_follows_the_formula_on_an_uneven_grid(form, d):
    rng, ts = np.random.default_rng(0), np.array([0.0, 0.1, 0.15, 0.2, 0.5, 0.6])
    x0, scales, A = rng.normal(size=d), np.linspace(0.5, 1, d), rng.normal(size=(d, d)) / d
    scheme, A = {
        "zero": (Heun(), 0 * A),
        "diagonal": (SharedLL(-scales, EXACT), -np.diag(scales)),
        "matrix": (SharedLL(A, EXACT), A),
        "jacobian": (SharedLL(None, EXACT), np.asarray(jax.jacfwd(ring, 1)(0.0, x0, None))),
    }[form]
    still, run = SDE(lambda t, x, args: 0 * x, 1.0), {"paths": 1, "key": KEY}
    draws = np.diff(simulate(still, 0 * x0, t1=5, steps=5, scheme=Euler(), **run).xs[0], axis=0)
    xs = simulate(SDE(ring, scales), x0, scheme=scheme, **UNEVEN, **run).xs[0]
    np.testing.assert_allclose(xs, by_hand(A, np.diag(scales), x0, ts, draws)[[2, 3, 5]], atol=1e-9)


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("is_given", [False, True])
def test_a_linear_equation_is_exact_at_any_stiffness(is_given, moving):
    A = np.random.default_rng(0).normal(size=(5, 5)) - np.diag(np.geomspace(1, 1e4, 5))
    model, sde = (
        oracles.linear_model(A, 2, moving=moving),
        oracles.MOVING if moving else oracles.LINEAR,
    )
    found = SharedLL(A if is_given else None, EXACT).moments(sde, 0.3, np.ones(5), 1.5, model)
    exact = oracles.moments_by_quadrature(model, 0.3, np.ones(5), 1.5)
    for actual, expected in zip(found, exact, strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-9)


@pytest.mark.slow
def test_a_diagonal_with_few_columns_has_the_dense_covariance_and_no_square_array():
    rates, G = np.geomspace(1e-2, 1e7, 80), np.random.default_rng(0).normal(size=(80, 2))
    sde = SDE(lambda t, x, rates: -rates * x, G)
    sums = rates[:, None] + rates[None]
    exact = G @ G.T * -np.expm1(-sums) / sums
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    found = SharedLL().moments(sde, 0.0, np.ones(80), 1.0, rates)[1]
    np.testing.assert_allclose(found / scale, exact / scale, atol=1e-5)

    d = 50_000
    large = SDE(lambda t, x, args: -x - x**3, np.ones((d, 1)))
    settings = {"t1": 1.0, "steps": 4, "paths": 1000, "scheme": SharedLL()}
    run = jax.jit(
        lambda key: expectation(lambda x, a: x[0], large, np.ones(d), key=key, **settings)
    )
    assert run.lower(KEY).compile().memory_analysis().temp_size_in_bytes < 400 * 8 * d


@pytest.mark.parametrize("scheme", [Heun(), SharedLL(-4.0)], ids=["Heun", "wrong A"])
def test_sampled_paths_have_order_two(scheme):
    """On the step's own law, which is not Gaussian: each node of a rule is given as its noise."""
    sine, (nodes, weights) = problems.sine(), weak_error.GAUSSIAN

    def value_at(steps):
        system = bind(sine.sde, jnp.zeros(()), None)

        def end(xi, x):
            return x + scheme.increment(system, jnp.zeros(()), x, jnp.array(1 / steps), xi)[0]

        ends = jax.vmap(jax.vmap(end, (None, 0)), (0, None))(
            nodes[:, None], weak_error.GRID[:, None]
        )
        return weak_error.backward_by_ends(sine, ends[..., 0], weights, steps)

    errors = weak_error.errors(value_at, [64, 128], sine.truth)
    assert weak_error.order(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [Heun(), SharedLL()], ids=["Heun", "SharedLL"])
def test_a_simulated_step_has_its_moments(scheme):
    oracles.assert_step_has_its_moments(
        scheme, SDE(ring, 0.7), np.array([1.0, 0.0, -0.5]), 0.2, 20000
    )


def test_a_pytree_takes_a_diagonal_of_its_own_shape():
    rates = {"u": np.array([[1.0, 50.0]]), "v": 3.0}
    sde = SDE(lambda t, x, args: jax.tree.map(lambda a, b: -a * b, rates, x), 1.0)
    scheme = SharedLL(jax.tree.map(np.negative, rates), EXACT)
    mean, covariance = scheme.moments(sde, 0.0, {"u": np.ones((1, 2)), "v": 1.0}, 1.0)
    flat = np.array([1, 50, 3])
    np.testing.assert_allclose([*mean["u"][0], mean["v"]], np.exp(-flat), atol=1e-12)
    np.testing.assert_allclose(covariance, np.diag(-np.expm1(-2 * flat) / (2 * flat)), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("times", "count"), [({"t1": 1.0, "steps": 9}, 1), (UNEVEN, 3)])
def test_the_exponential_runs_once_for_each_step_length(times, count, monkeypatch):
    calls, operators = [], shared.dense_operators

    def counted(*arguments):
        jax.debug.callback(calls.append, arguments[-1])
        return operators(*arguments)

    monkeypatch.setattr(shared, "dense_operators", counted)
    sde = SDE(lambda *inputs: ring(*inputs), 1.0)
    simulate(sde, np.ones(3), paths=40, chunk=8, key=KEY, scheme=SharedLL(), **times)
    jax.effects_barrier()
    assert len(calls) == count


@pytest.mark.slow
@pytest.mark.usefixtures("unexamined")
def test_steps_that_find_no_room_in_the_table_are_the_same(monkeypatch):
    def run():
        sde = SDE(lambda *inputs: ring(*inputs), lambda t, args: 1 + t)
        return simulate(sde, np.ones(2), paths=3, key=KEY, scheme=SharedLL(), **UNEVEN).xs

    roomy = run()
    monkeypatch.setattr(table, "_MOST_ROWS", 2)
    np.testing.assert_allclose(run(), roomy, rtol=1e-12)


@pytest.mark.slow
def test_gradients_reach_the_matrix_and_equal_step_lengths_apart():
    @jax.jit
    def value(p):
        sde = SDE(lambda t, x, args: p[0] * ring(t, x, args), p[1])
        settings = {"ts": p[2:], "paths": 8, "key": KEY, "scheme": SharedLL()}
        return expectation(lambda x, args: x @ x, sde, np.array([1.0, 0.5]), **settings).value

    p = np.array([1.5, 0.5, 0.0, 0.25, 0.5])
    slopes = [(value(p + step) - value(p - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(jax.grad(value)(p), slopes, rtol=1e-6)
    np.testing.assert_allclose(jax.jvp(value, (p,), (p,))[1], p @ np.array(slopes), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.exhaustive_for("6-1")
@pytest.mark.parametrize(("d", "coupling"), [(1, 0), (6, 0), (6, 1)])
def test_jumps_leave_a_stiff_linear_equation_exact(d, coupling):
    A = coupling * np.eye(d, k=1) - np.diag(np.geomspace(40, 1, d))
    drift = (lambda t, x, args: A @ x) if coupling else (lambda t, x, args: np.diag(A) * x)
    sde = SDE(drift, 1.0, Jump(3.0, lambda t, x, mark, args: jnp.ones(d)))
    settings = {"t1": 1.0, "steps": 1, "paths": 4000, "key": KEY, "scheme": SharedLL()}
    xs = simulate(sde, np.zeros(d), **settings).xs[:, 1]
    exact = np.linalg.solve(A, (linalg.expm(A) - np.eye(d)) @ np.full(d, 3.0))
    np.testing.assert_array_less(abs(xs.mean(axis=0) - exact), 4 * stats.sem(xs))


def test_slips_in_the_matrix():
    with pytest.raises(ValueError, match=r"shape \(3, 3\), or a diagonal"):
        SharedLL(np.ones((2, 2))).moments(SDE(ring, 1.0), 0.0, np.ones(3), 0.1)
    with pytest.raises(ValueError, match="must be finite"):
        SharedLL([1.0, np.nan])
    with pytest.raises(TypeError, match="real matrix"):
        SharedLL(ring)
    with pytest.raises(ValueError, match="GiB"):
        SharedLL(np.broadcast_to(0.0, (10**6, 10**6)))
