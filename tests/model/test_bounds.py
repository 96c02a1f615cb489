"""States that stay within `lower` and `upper`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import state_noise

import jaxll
from jaxll._random.bounded import bounded_draw

KEY = jax.random.key(0)
HEUN = dict(key=KEY, scheme=jaxll.Heun())
LONGEST = pytest.mark.slow, pytest.mark.exhaustive
SCHEMES = [
    jaxll.Heun(),
    *(
        pytest.param(each, marks=pytest.mark.slow)
        for each in (jaxll.Euler(), jaxll.MomentLL(), jaxll.SharedLL())
    ),
    pytest.param(jaxll.MatrixFreeLL(exponential=jaxll.Chebyshev()), marks=LONGEST),
    pytest.param(jaxll.MatrixFreeLL(), marks=LONGEST),
]


@pytest.mark.parametrize("ratio", [0, 0.3, 1])
def test_the_law_on_an_interval_has_its_moments(ratio):
    xi = np.linspace(-7, 7, 100_001)
    weights = np.exp(-(xi**2) / 2) / np.exp(-(xi**2) / 2).sum()
    near = np.r_[0, np.geomspace(0.01, 0.94 / ratio**0.5 if ratio else 30, 40)]
    for low, high in ((near, ratio * near), (ratio * near, near)):
        draws = jax.jit(jax.vmap(lambda a, b: bounded_draw(xi, a, b, ratio > 0)))(low, high)
        assert (-draws.min(axis=1) * low <= 1 + 1e-12).all()
        assert (draws.max(axis=1) * high <= 1 + 1e-12).all()
        np.testing.assert_allclose(draws @ weights, 0, atol=1e-6)
        np.testing.assert_allclose(draws**2 @ weights, 1, atol=3e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_bound_absorbs(dtype):
    case = state_noise.extinction()

    def fn(m, args):
        return jnp.array([m, m**2, m == 0, m < 0])

    found = jaxll.expectation(fn, case.sde, dtype(1), t1=99.0, steps=200, paths=50_000, **HEUN)
    assert (abs(found.value - np.array([1, 4.96, case.truth, 0])) <= 4 * found.stderr).all()


@pytest.mark.slow
@pytest.mark.exhaustive_for("MomentLL", "SharedLL", "Euler")
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("scheme", SCHEMES, ids=lambda each: type(each).__name__)
def test_an_epidemic_keeps_its_total_and_has_no_negative_count(scheme):
    sde, x0 = state_noise.epidemic(lower=0), np.array([999.9, 0.1, 0.0])
    paths = jaxll.simulate(sde, x0, t1=60.0, steps=120, paths=200, key=KEY, scheme=scheme)
    assert paths.ok.all() and (paths.xs >= 0).all()
    np.testing.assert_allclose(paths.xs.sum(axis=-1), 1000, rtol=1e-8)
    # Most outbreaks die out altogether, and the rest infect most people.
    assert 0.7 < (paths.xs[:, -1, 1] == 0).mean() < 1 and paths.xs[:, -1, 2].max() > 600


@pytest.mark.slow
@pytest.mark.full_compile
def test_heston_calls_in_40_steps():
    model = state_noise.Heston()
    truth = np.array([model.call(strike, 10.0) for strike in state_noise.STRIKES])
    np.testing.assert_allclose(truth, [35.84977, 13.08467, 0.29577], atol=2e-5)
    run = dict(t1=10.0, steps=40, paths=2**19, key=KEY, args=model, noise=jaxll.Sobol())
    found = jaxll.expectation(state_noise.calls, state_noise.HESTON, [0, 0.04], **run)
    assert (abs(found.value - truth) < 0.05).all() and found.scheme == "Heun"


@pytest.mark.slow
@pytest.mark.portable
def test_a_bond_where_the_rate_touches_zero():
    case = state_noise.bond()
    assert abs(case.truth - 0.82166) < 1e-5
    run = dict(t1=5.0, steps=32, paths=2**16, track=case.track, noise=jaxll.Sobol(), **HEUN)
    found = jaxll.expectation(case.fn, case.sde, case.x0, **run)
    assert abs(found.value - case.truth) < 4 * found.stderr < 2e-3


@pytest.mark.slow
@pytest.mark.exhaustive_for("far from 0")
@pytest.mark.parametrize("sigma", [2.0, 20.0], ids=["far from 0", "near 0"])
def test_a_fast_variable_keeps_its_variance_or_says_that_it_has_not(sigma):
    sde, truth = state_noise.root_process(400.0, 1.0, sigma), sigma**2 / 800

    def run(scheme):
        settings = dict(t1=1.0, steps=8, paths=20_000, key=KEY, scheme=scheme)
        return jax.jit(lambda: jaxll.expectation(lambda r, a: (r - 1) ** 2, sde, 2.0, **settings))()

    moment, shared = run(jaxll.MomentLL()), run(jaxll.SharedLL())
    assert abs(moment.value - truth) < 4 * moment.stderr
    assert shared.doubtful if sigma > 2 else abs(shared.value - truth) < 4 * shared.stderr


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_the_functions_are_never_called_outside():
    seen = []

    def watched(fn):
        def call(t, p, args):
            jax.debug.callback(lambda p: seen.append(np.asarray(p)), p)
            return fn(p)

        return call

    drift, noise = watched(lambda p: 0.1 - p), watched(lambda p: jnp.sqrt(p * (1 - p)))
    sde = jaxll.SDE(drift, noise, lower=0, upper=1)
    jaxll.simulate(sde, 0.9, t1=2.0, steps=4, paths=8, **HEUN).xs.block_until_ready()
    assert len(seen) > 100 and min(map(np.min, seen)) >= 0 and max(map(np.max, seen)) <= 1


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_gradient_passes_through_paths_that_the_bound_absorbs():
    sde = jaxll.SDE(lambda t, m, a: a[0] * m, lambda t, m, a: a[1] * m ** a[2], lower=0)

    @jax.jit
    def value(a):
        run = dict(t1=1.0, steps=8, paths=500, args=a, **HEUN)
        return jaxll.expectation(lambda m, a: jnp.exp(-m), sde, 0.5, **run).value

    at, moves = jnp.array([0.2, 1.0, 0.6]), 1e-6 * np.eye(3)
    differences = [(value(at + each) - value(at - each)) / 2e-6 for each in moves]
    np.testing.assert_allclose(jax.grad(value)(at), differences, rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.slow
def test_bounds_fit_a_tree_and_may_be_traced():
    def noise(t, x, top):
        return {"share": jnp.sqrt(x["share"] * (top - x["share"])), "free": jnp.ones(())}

    def highest(top):
        upper = {"share": top, "free": np.inf}
        lower = {"share": 0, "free": -np.inf}
        sde = jaxll.SDE(
            lambda t, x, a: jax.tree.map(jnp.zeros_like, x), noise, lower=lower, upper=upper
        )
        x0 = {"share": jnp.full(2, 0.9), "free": 0.0}
        return (
            jaxll.simulate(sde, x0, t1=4.0, steps=16, paths=64, args=top, **HEUN).xs["share"].max()
        )

    np.testing.assert_array_equal(jax.vmap(highest)(jnp.array([1.0, 3.0])), [1, 3])


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    ("drift", "noise", "settings", "message"),
    [
        (lambda x: 0 * x - 1, jnp.sqrt, {"lower": 0}, "failed.*drift points out"),
        (lambda x: -x, jnp.sqrt, {}, "failed.*square root.*lower=0"),
        (lambda x: 0 * x, jnp.ones_like, {"lower": 0}, "may be wrong.*does not vanish"),
        (lambda x: -3 * jnp.sqrt(x), jnp.zeros_like, {"lower": 0}, "may be wrong.*went past"),
        (
            lambda x: 0 * x,
            jnp.sqrt,
            {"lower": 0, "jumps": jaxll.Jump(0.1, lambda t, x, m, a: 0 * x - 9)},
            "failed.*after a jump",
        ),
    ],
    ids=["drift", "no bounds", "noise", "overshoot", "jump"],
)
def test_a_model_that_does_not_respect_its_bounds_says_so(drift, noise, settings, message):
    sde = jaxll.SDE(lambda t, x, a: drift(x), lambda t, x, a: noise(x), **settings)
    with pytest.warns(RuntimeWarning, match=message):
        paths = jaxll.simulate(sde, 0.3, t1=1.0, steps=16, paths=100, **HEUN)
    assert paths.ok.all() == ("failed" not in message)


@pytest.mark.parametrize(
    ("settings", "run", "message"),
    [
        ({"lower": 0}, {"x0": [1.0, -0.1]}, "Component 1 of `x0` is -0.1.*below `lower`"),
        ({"lower": 2, "upper": 1}, {}, "below `lower`"),
        ({"upper": (2, 0.5)}, {}, "Component 1.*above `upper`"),
        ({"lower": [0, 0, 0]}, {}, r"`lower` has shape \(3,\)"),
        ({"lower": [0, np.nan]}, {}, "NaN.*-inf"),
        ({"lower": [0, None]}, {}, "Use -inf"),
        ({"stratonovich": "yes"}, {}, "True or False"),
        ({"lower": 0}, {"noise": jaxll.Antithetic(jaxll.ThreePoint())}, "discrete.*Gaussian"),
    ],
)
def test_bad_bounds_are_refused(settings, run, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sde = jaxll.SDE(lambda t, x, a: -x, lambda t, x, a: x, **settings)
        jaxll.simulate(sde, **{"x0": [1.0, 1.0], **run}, t1=1.0, steps=2, paths=2, key=KEY)
