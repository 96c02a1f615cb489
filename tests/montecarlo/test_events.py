"""One event, written with each operation that can express it, has one derivative."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from scipy import stats

from jaxll import SDE, Heun, Reflect, TwoPoint, derivatives, expectation

pytestmark = pytest.mark.usefixtures("quick_compile")

BROWNIAN = SDE(lambda t, x, a: 0 * x, 1.0)
RUN = {"t1": 1.0, "steps": 2, "paths": 4000, "key": jax.random.key(0), "scheme": Heun()}
START = np.zeros(2)
SLOPE = stats.norm.pdf(0, 0, 2**0.5) * np.array([1, -1])

# An operation that no list can know.
step_p = Primitive("step")
step_p.def_impl(lambda u: jnp.heaviside(u, 0.0))
step_p.def_abstract_eval(lambda aval: aval)
mlir.register_lowering(step_p, mlir.lower_fun(step_p.impl, multiple_results=False))
ad.defjvp(step_p, lambda du, u: 0 * du)
batching.defvectorized(step_p)


@jax.custom_jvp
def straight_through(u):
    return jnp.where(jnp.signbit(u), 0.0, 1.0)


straight_through.defjvps(lambda du, *_: du)


def of_gap(fn):
    return lambda x: fn(x[0] - x[1])


def of_sign(fn):
    return of_gap(lambda u: (1 + fn(u)) / 2)


def bits(u):
    return lax.bitcast_convert_type(u, f"int{8 * u.dtype.itemsize}")


def by_callback(u):
    call = jax.custom_jvp(
        lambda u: jax.pure_callback(np.sign, jax.typeof(u), u, vmap_method="expand_dims")
    )
    call.defjvps(lambda du, *_: 0 * du)
    return call(u)


EVENTS = {
    "argsort": lambda x: jnp.argsort(x)[0],
    "x / abs(x)": of_sign(lambda u: u / abs(u)),
    "equal to the maximum": lambda x: x[0] == x.max(),
    "top_k": lambda x: 1 - lax.top_k(x, 1)[1][0],
    "signbit": of_gap(lambda u: ~jnp.signbit(u)),
    "copysign": of_sign(lambda u: jnp.copysign(1.0, u)),
    "comparison": lambda x: x[0] > x[1],
    "argmax": lambda x: 1 - jnp.argmax(x),
    "argpartition": lambda x: jnp.argpartition(x, 0)[0],
    "sort": lambda x: jnp.sort(x)[1] == x[0],
    "sort_key_val": lambda x: lax.sort_key_val(x, jnp.arange(2.0))[1][0],
    "lexsort": lambda x: jnp.lexsort([x])[0],
    "cummax": lambda x: lax.cummax(x)[1] != x[1],
    "isin": lambda x: jnp.isin(x[0], x.max()),
    "isclose": lambda x: jnp.isclose(x[0], x.max(), rtol=0, atol=0),
    "searchsorted": lambda x: jnp.searchsorted(x[1:], x[0]),
    "digitize": lambda x: jnp.digitize(x[0], x[1:]),
    "heaviside": of_gap(lambda u: jnp.heaviside(u, 0.5)),
    "sign": of_sign(jnp.sign),
    "floor": of_gap(lambda u: 1 + jnp.floor(jnp.tanh(u) / 2)),
    "round": of_gap(lambda u: jnp.round(jax.nn.sigmoid(u))),
    "astype(int)": of_gap(lambda u: (1 + jnp.tanh(u) / 2).astype(int)),
    "astype(bool)": of_gap(lambda u: jax.nn.relu(u).astype(bool)),
    "rem": of_gap(lambda u: (v := 1 + jnp.tanh(u) / 2) - lax.rem(v, 1.0)),
    "count_nonzero": of_gap(lambda u: jnp.count_nonzero(jnp.clip(u, 0, 1))),
    "bits": of_gap(lambda u: bits(u) > 0),
    "cond": of_gap(lambda u: lax.cond(u > 0, lambda: 1.0, lambda: 0.0)),
    "switch": lambda x: lax.switch(jnp.argsort(x)[0], [lambda: 0.0, lambda: 1.0]),
    "while": of_gap(lambda u: lax.while_loop(lambda n: n < jnp.tanh(u), lambda n: n + 1, 0.0)),
    "scan": of_sign(lambda u: lax.scan(lambda v, _: (abs(v), u / v), u, length=2)[1][1]),
    "checkpoint": of_sign(jax.checkpoint(lambda u: abs(u) / u)),
    "custom_jvp": of_gap(straight_through),
    "x / sqrt(x * x)": of_sign(lambda u: u / jnp.sqrt(u * u)),
    "rsqrt": of_sign(lambda u: u * lax.rsqrt(u * u)),
    "power": of_sign(lambda u: u * (u * u) ** -0.5),
    "norm": of_sign(lambda u: u / jnp.linalg.norm(u[None])),
    "relu(x) / x": of_gap(lambda u: jax.nn.relu(u) / u),
    "the slope of a kink": of_gap(jax.grad(lambda u: jnp.maximum(u, 0))),
    "arctan(1 / x)": of_sign(lambda u: (jnp.arctan(u) + jnp.arctan(1 / u)) * 2 / np.pi),
    "arctan2": of_gap(lambda u: 1 - jnp.arctan2(0.0, u) / np.pi),
    "complex logarithm": of_gap(lambda u: 1 - abs(jnp.log(u + 0j).imag) / np.pi),
    "isnan": of_gap(lambda u: ~jnp.isnan(jnp.sqrt(u))),
    "isfinite": of_gap(lambda u: jnp.isfinite(jnp.log(u))),
    "eigenvectors": lambda x: jnp.linalg.eigh(jnp.diag(x))[1][0, 1] ** 2,
    "slogdet": of_sign(lambda u: jnp.linalg.slogdet(u * jnp.eye(3))[0]),
    "callback": of_sign(by_callback),
    "unknown": of_gap(step_p.bind),
}
CONTINUOUS = {
    "softsign": lambda x: x[0] / (1 + abs(x[0])),
    "maximum": lambda x: jnp.maximum(x[0], x[1]),
    "abs": lambda x: abs(x[0]) / 2,
    "sort": lambda x: jnp.sort(x)[0],
    "top_k": lambda x: lax.top_k(x, 1)[0][0],
    "logsumexp": jax.nn.logsumexp,
    "softmax": lambda x: jax.nn.softmax(x)[0],
    "softplus": lambda x: jax.nn.softplus(x[0]),
    "a guarded quotient": lambda x: jnp.where(x[0] == 0, 1, jnp.sin(x[0]) / x[0]),
    "direction": lambda x: x[0] / jnp.sqrt(1 + x @ x),
    "Hill": lambda x: (y := abs(x[0]) ** 2.5) / (1 + y),
    "solve": lambda x: jnp.linalg.solve(jnp.eye(2) + jnp.outer(x, x), x)[0],
    "eigenvalues": lambda x: jnp.linalg.eigvalsh(jnp.diag(x) + 1)[0],
}


def cases(names, quick):
    return [
        pytest.param(each, marks=() if i < quick else pytest.mark.slow)
        for i, each in enumerate(names)
    ]


def traced_gradient(fn, sde=BROWNIAN):
    """The warning comes when the derivative is traced."""
    return jax.eval_shape(jax.grad(lambda x0: expectation(fn, sde, x0, **RUN).value), START)


@pytest.mark.exhaustive_for("all")
@pytest.mark.parametrize(
    "names",
    [
        pytest.param(["argsort"], marks=pytest.mark.portable),
        pytest.param(list(EVENTS), marks=pytest.mark.slow),
    ],
    ids=["one", "all"],
)
def test_an_event_has_one_derivative_however_it_is_written(names):
    def fn(x, a):
        return {name: EVENTS[name](x) for name in names}

    found = derivatives(fn, BROWNIAN, START, **RUN).x0
    for name in names:
        assert (abs(found.value[name] - SLOPE) < 4 * found.stderr[name]).all(), name
        assert (found.stderr[name] < 0.01).all(), name


@pytest.mark.parametrize("name", cases(EVENTS, 3))
def test_each_form_alone_is_known_to_jump(name):
    """Only holding the last step is refused with this noise."""
    with pytest.raises(ValueError, match="on a lattice"):
        derivatives(lambda x, a: EVENTS[name](x), BROWNIAN, START, noise=TwoPoint(), **RUN)


@pytest.mark.parametrize("name", cases(EVENTS, 3))
def test_a_drift_that_steps_at_the_event_is_warned_of(name):
    sde = SDE(lambda t, x, a: EVENTS[name](x) - x, 1.0)
    with pytest.warns(RuntimeWarning, match="The drift has a step"):
        traced_gradient(lambda x, a: x[0], sde)


@pytest.mark.parametrize("name", cases(CONTINUOUS, 1))
def test_a_continuous_function_keeps_its_derivatives_along_the_paths(name):
    sde, run = SDE(lambda t, x, a: CONTINUOUS[name](x) - x, 1.0), dict(RUN, noise=TwoPoint())
    jax.eval_shape(lambda: derivatives(lambda x, a: CONTINUOUS[name](x), sde, START, **run))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["argsort", "x / abs(x)", "equal to the maximum", "signbit"])
def test_a_parameter_that_moves_such_an_event_is_warned_of(name):
    with pytest.warns(RuntimeWarning, match="moves a step in `fn`"):
        jax.eval_shape(
            lambda a: derivatives(lambda x, a: EVENTS[name](x + a), BROWNIAN, START, args=a, **RUN),
            START,
        )


@pytest.mark.slow
def test_what_was_right_with_a_suspect_form_is_neither_refused_nor_doubted():
    walled = SDE(BROWNIAN.drift, 1.0, walls=[Reflect(lambda t, x, a: x[0] + 1)])
    for fn, sde in (
        (lambda x, a: jnp.copysign((x[0] - a) ** 2, x[0] - a), walled),
        (lambda x, a: (a * x)[jnp.argsort(a * x)[0]], walled),
        (lambda x, a: jax.scipy.special.log_ndtr(x[0] - a), BROWNIAN),
        (lambda x, a: jnp.copysign(1.0, a) * x[0], BROWNIAN),
        (lambda x, a: jnp.sqrt(a + x[0] ** 2) / (a + x[1] ** 2) > 1, BROWNIAN),
    ):
        jax.eval_shape(lambda fn=fn, sde=sde: derivatives(fn, sde, START, args=0.5, **RUN))


@pytest.mark.slow
def test_a_kink_written_with_a_root_has_its_second_derivative():
    found = derivatives(lambda x, a: jnp.sqrt(x * x), BROWNIAN, 0.0, order=2, **RUN).x0_x0
    assert abs(found.value - 2 * stats.norm.pdf(0)) < 4 * found.stderr < 0.2


@pytest.mark.slow
def test_a_function_with_only_a_backward_rule_is_searched():
    for inner, is_warned in ((CONTINUOUS["softsign"], False), (EVENTS["x / abs(x)"], True)):
        fn = jax.custom_vjp(inner)
        fn.defvjp(lambda x, inner=inner: jax.vjp(inner, x), lambda back, dy: back(dy))
        with pytest.warns(RuntimeWarning, match="step") if is_warned else nullcontext():
            traced_gradient(lambda x, a, fn=fn: fn(x))
