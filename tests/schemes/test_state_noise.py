"""Noise that depends on the state: each scheme's order, by quadrature, and its stability."""

import itertools
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import state_noise

import jaxll
from jaxll._model.lamperti import bind

pytestmark = pytest.mark.usefixtures("quick_compile")
KEY = jax.random.key(0)
SCHEMES = {
    "Euler": jaxll.Euler(),
    "Heun": jaxll.Heun(),
    "SharedLL": jaxll.SharedLL(),
    "MomentLL": jaxll.MomentLL(),
    "Chebyshev": jaxll.MatrixFreeLL(exponential=jaxll.Chebyshev()),
    "Arnoldi": jaxll.MatrixFreeLL(),
}
STIFF = ["SharedLL", "MomentLL", "Chebyshev", "Arnoldi"]


def drift(t, x, args):
    return jnp.sin(x[::-1] + t) - x / 2


NOISES = {
    "general": lambda t, x, a: jnp.array(
        [[jnp.cos(x[1] + t), x[0] * x[1] / 2], [jnp.exp(-x[0]), 1 + jnp.sin(x[0] - x[1]) / 2]]
    ),
    "one column": lambda t, x, a: jnp.array([[jnp.cos(x[1] + t)], [x[0] ** 2]]),
    "separate": lambda t, x, a: jnp.sqrt(x + t),
    "diagonal": lambda t, x, a: jnp.sqrt(x * x[::-1]),
}
X, T = np.array([0.8, 1.3]), 0.2


def observables(x):
    return jnp.cos(np.array([[1.0, 0.4], [-0.7, 1.1], [0.2, -1.5]]) @ x + np.arange(3))


def generator(sde, u):
    """Kolmogorov's, with time as a further variable."""

    def applied(t, x):
        G = sde.diffusion(t, x, None)
        G, f = jnp.diag(G) if G.ndim == 1 else G, sde.drift(t, x, None)
        if sde.stratonovich:
            slopes = jax.jacfwd(lambda y: sde.diffusion(t, y, None))(x)
            f += (
                jnp.einsum(
                    "ijl,lj", slopes if slopes.ndim == 3 else jax.vmap(jnp.diag, 1, 2)(slopes), G
                )
                / 2
            )
        second = jnp.einsum("kij,ij", jax.jacfwd(jax.jacfwd(u, 1), 1)(t, x), G @ G.T)
        return jax.jvp(u, (t, x), (1.0, f))[1] + second / 2

    return applied


def quadrature(leading, others, signs):
    """Gauss's rule in the leading draws, with each of the small others in turn on its axis."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    grid = np.array(list(itertools.product(*[nodes] * leading, *[[-1, 1]] * signs)))
    shares = np.prod(list(itertools.product(*[weights] * leading, *[[1, 1]] * signs)), axis=1)
    axes = others**0.5 * np.r_[np.eye(others), -np.eye(others)] if others else np.zeros((1, 0))
    xi = [np.r_[row[:leading], axis, row[leading:]] for row in grid for axis in axes]
    return np.array(xi), np.repeat(shares, len(axes)) / shares.sum() / len(axes)


def local_order(scheme, sde):
    """One less than that of a step's error against the Itô–Taylor series of the true mean."""
    system = bind(sde, jnp.asarray(X), None)
    draws, signs = scheme.draws(system), scheme.signs(system)
    xi, weights = quadrature(system.m, draws - system.m, signs)

    @jax.jit
    def mean(h):
        step = partial(scheme.increment, system, jnp.asarray(T), jnp.asarray(X), h)
        return weights @ jax.vmap(lambda each: observables(X + step(each).change))(xi)

    once = generator(sde, lambda t, x: observables(x))
    terms = jax.jit(lambda: (observables(X), once(T, X), generator(sde, once)(T, X) / 2))()
    errors = [
        abs(mean(h) - sum(term * h**k for k, term in enumerate(terms))).max() for h in (2e-3, 1e-3)
    ]
    return np.log2(errors[0] / errors[1]) - 1


@pytest.mark.exhaustive_for("Arnoldi-general-{}", "SharedLL-diagonal-{'lower': 0}")
@pytest.mark.parametrize(
    ("name", "noise", "settings"),
    [
        ("Euler", "general", {}),
        ("Euler", "separate", {"lower": 0}),
        *(("Heun", noise, {}) for noise in NOISES),
        ("Heun", "general", {"lower": -0.5, "upper": 3}),
        ("Heun", "separate", {"lower": 0}),
        ("Heun", "diagonal", {"lower": 0}),
        ("Heun", "general", {"stratonovich": True}),
        ("Heun", "separate", {"stratonovich": True}),
        ("SharedLL", "general", {}),
        ("MomentLL", "general", {}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("SharedLL", "diagonal", {"lower": 0}),
                ("MomentLL", "diagonal", {"lower": 0}),
                ("Chebyshev", "general", {}),
                ("Arnoldi", "general", {}),
            ]
        ),
    ],
    ids=str,
)
def test_weak_order(name, noise, settings):
    scheme = SCHEMES[name]
    found = local_order(scheme, jaxll.SDE(drift, NOISES[noise], **settings))
    assert abs(found - scheme.weak_order) < 0.1


@pytest.mark.slow
def test_many_columns_go_through_a_loop_at_the_same_order():
    columns = np.random.default_rng(0).normal(size=(2, 2, 7)) / 3
    sde = jaxll.SDE(drift, lambda t, x, a: jnp.einsum("ikj,k->ij", columns, jnp.sin(x)))
    system, (nodes, weights) = bind(sde, jnp.asarray(X), None), ([-(3**0.5), 0, 3**0.5], [1, 4, 1])
    xi = np.array(list(itertools.product(*[nodes] * 7, [-1, 1])))
    shares = np.prod(list(itertools.product(*[weights] * 7, [1, 1])), axis=1)
    once = generator(sde, lambda t, x: observables(x))
    terms, errors = (observables(X), once(T, X), generator(sde, once)(T, X) / 2), []
    for h in (2e-3, 1e-3):
        step = partial(jaxll.Heun().increment, system, *map(jnp.asarray, (T, X, h)))
        mean = shares @ jax.vmap(observables)(X[None] + jax.vmap(step)(xi).change) / shares.sum()
        errors.append(abs(mean - sum(term * h**k for k, term in enumerate(terms))).max())
    assert abs(np.log2(errors[0] / errors[1]) - 3) < 0.1


@pytest.mark.parametrize("name", ["Heun", "MomentLL"])
def test_moments_have_order_2(name):
    model = state_noise.TWISTED

    def error(h):
        mean, covariance = SCHEMES[name].moments(model.sde(), 0.0, X, h)
        return abs(covariance + np.outer(mean, mean) - model.moment(X, h, 2)).max()

    assert abs(np.log2(error(0.02) / error(0.01)) - 3) < 0.1


@pytest.mark.exhaustive_for("Arnoldi", "Chebyshev")
@pytest.mark.parametrize(
    "name", [STIFF[0], *(pytest.param(each, marks=pytest.mark.slow) for each in STIFF[1:])]
)
def test_a_fast_mode_keeps_its_variance_at_a_long_step(name):
    """The rate is 19 times the step's, and the noise's columns mix the fast and the slow mode."""
    model = state_noise.TWISTED._replace(A=np.array([[-0.5, 1.0], [300.0, -600.0]]))

    def fn(x, args):
        return jnp.array([x[0] ** 2, (x[1] - x[0] / 2) ** 2])

    run = dict(t1=1.0, steps=32, paths=8000, key=KEY, scheme=SCHEMES[name])
    found, second = jaxll.expectation(fn, model.sde(), X, **run), model.moment(X, 1.0, 2)
    fast = np.array([-0.5, 1])
    assert (
        abs(found.value - np.array([second[0, 0], fast @ second @ fast])) < 4 * found.stderr
    ).all()


@pytest.mark.slow
def test_a_fast_variable_that_sets_the_noise_is_noticed():
    case = state_noise.fast_volatility()
    run = dict(t1=1.0, steps=8, paths=100, key=KEY, scheme=jaxll.SharedLL())
    with pytest.warns(RuntimeWarning, match="too long for the drift or the noise"):
        jaxll.expectation(case.fn, case.sde, case.x0, **run)


def test_a_step_that_is_far_too_long_for_the_noise_is_noticed():
    sde = jaxll.SDE(lambda t, x, a: 0 * x, lambda t, x, a: 3 * x)
    with pytest.warns(RuntimeWarning, match="too long for the drift or the noise"):
        jaxll.simulate(sde, 1.0, t1=1.0, steps=2, paths=100, key=KEY, scheme=jaxll.Heun())


@pytest.mark.parametrize("scheme", [jaxll.LL(), jaxll.ShojiOzaki(), jaxll.MidpointLL()], ids=str)
def test_a_scheme_for_additive_noise_is_refused(scheme):
    sde = state_noise.stock()
    with pytest.raises(ValueError, match="additive noise.*MomentLL"):
        jaxll.simulate(sde, 1.0, t1=1.0, steps=2, paths=2, key=KEY, scheme=scheme)
    with pytest.raises(ValueError, match="additive noise.*MomentLL"):
        jaxll.log_likelihood(sde, [0.0, 1.0], [1.0, 1.1], scheme=scheme)


def test_a_diffusion_that_ignores_the_state_is_additive():
    run = dict(t1=1.0, steps=4, paths=8, key=KEY, scheme=jaxll.LL())
    first, second = (
        jaxll.simulate(jaxll.SDE(lambda t, x, a: -x, each, stratonovich=True), 1.0, **run).xs
        for each in (0.5, lambda t, x, args=None: jnp.full_like(x, 0.5))
    )
    np.testing.assert_allclose(first, second, rtol=1e-12)


@pytest.mark.parametrize("name", ["arsinh", "area"])
def test_published_problems(name):
    case = state_noise.FLOAT64[name]()
    run = dict(t1=case.t1, steps=64, paths=2**15, key=KEY, noise=jaxll.Sobol())
    found = jaxll.expectation(case.fn, case.sde, case.x0, scheme=jaxll.Heun(), **run)
    assert abs(found.value - case.truth) < 4 * found.stderr < 0.05


@pytest.mark.slow
def test_a_gradient_reaches_a_network_and_its_noise():
    network = eqx.nn.MLP(2, 2, 8, 1, jnp.tanh, key=KEY)
    sde = jaxll.SDE(lambda t, x, a: a[0](x), lambda t, x, a: a[1] * x)

    @jax.jit
    def loss(numbers):
        sigma, bias = numbers[0], numbers[1:]
        args = eqx.tree_at(lambda each: each.layers[-1].bias, network, bias), sigma
        run = dict(t1=1.0, steps=8, paths=200, key=KEY, args=args, scheme=jaxll.Heun())
        mean, square = jaxll.expectation(lambda x, a: (x, x**2), sde, [2.0, 0.0], **run).value
        return ((mean - 1) ** 2 + (square - mean**2 - 0.5) ** 2).sum()

    at = jnp.array([0.2, 0.1, -0.1])
    differences = [(loss(at + move) - loss(at - move)) / 2e-6 for move in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(loss)(at), differences, rtol=1e-5)
    assert abs(differences[0]) > 0.1


@pytest.mark.slow
def test_a_step_in_the_noise_lowers_the_order_and_has_no_stratonovich_form():
    """Oscillating Brownian motion spends a third of its time on the side with twice the noise."""
    model = lambda t, x, a: 0 * x, lambda t, x, a: jnp.where(x > 0, a, 1)
    run = dict(t1=1.0, tol=0.01, args=2.0, key=jax.random.key(0))
    found = jaxll.estimate(lambda x, a: x > 0, jaxll.SDE(*model), 0.0, **run)
    assert found.converged and abs(found.value - 1 / 3) < 0.01
    with pytest.raises(ValueError, match="Itô's form"):
        jaxll.estimate(lambda x, a: x > 0, jaxll.SDE(*model, stratonovich=True), 0.0, **run)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_stratonovichs_form_warns_of_a_step_that_no_comparison_makes():
    def run(noise):
        sde = jaxll.SDE(lambda t, x, a: -x, lambda t, x, a: noise(x), stratonovich=True)
        settings = dict(t1=1.0, steps=64, paths=8, key=jax.random.key(0), scheme=jaxll.Heun())
        return jaxll.simulate(sde, 0.3, **settings)

    with pytest.warns(RuntimeWarning, match="has a step in it"):
        run(lambda x: 1 + x / abs(x) / 2)
    assert run(lambda x: 1 + x / (1 + abs(x)) / 2).ok.all()
