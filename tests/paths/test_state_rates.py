"""Jumps whose rates depend on the state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import walls
from cases.walls import still
from scipy import linalg, optimize

import jaxll
from jaxll import SDE, Jump

RUN = dict(key=jax.random.key(0), scheme=jaxll.Heun())


def error(case, steps, paths):
    run = dict(t1=case.t1, steps=steps, paths=paths, **RUN)
    found = jaxll.expectation(case.fn, case.sde, case.x0, **run)
    return found.value - case.truth, found.stderr


@pytest.mark.portable
def test_births_and_deaths_are_exact_in_one_step():
    bias, stderr = error(walls.births(), 1, 2**16)
    assert (abs(bias) < 4 * stderr).all()


@pytest.mark.slow
def test_a_dimerisation_follows_its_master_equation():
    def reaction(rate, change):
        return Jump(lambda t, x, a: rate(*x), lambda t, x, mark, a: jnp.array(change))

    jumps = [reaction(lambda a, b: a * (a - 1) / 10, [-2, 1]), reaction(lambda a, b: b, [2, -1])]
    pairs = np.arange(11)
    up, down = (20 - 2 * pairs) * (19 - 2 * pairs) / 10, pairs
    law = linalg.expm(0.3 * (np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)))[0]
    case = walls.Case(
        lambda x, a: x[1] == pairs[3:7], SDE(still, 0.0, jumps), [20, 0], 0.3, 0, law[3:7]
    )
    bias, stderr = error(case, 3, 2**15)
    assert (abs(bias) < 4 * stderr).all()


@pytest.mark.slow
@pytest.mark.exhaustive_for("hawkes-12")
@pytest.mark.parametrize(
    ("case", "steps"), [(walls.default, 2), pytest.param(walls.hawkes, 12, marks=pytest.mark.slow)]
)
def test_the_order_is_2(case, steps):
    (coarse, _), (fine, stderr) = (error(case(), n, 2**20) for n in (steps, 2 * steps))
    assert abs(fine) < abs(coarse) / 4 + 3 * stderr < abs(coarse) / 2


@pytest.mark.slow
def test_marks_compensation_and_a_plain_rate_work_beside_it():
    """With the default scheme, whose pilot takes the jumps too."""
    marked = Jump(
        lambda t, x, a: 1 + x**2, lambda t, x, m, a: m, lambda k, a: jax.random.uniform(k) / 2, True
    )
    sde = SDE(lambda t, x, a: -x, 0.3, [marked, Jump(2.0, lambda t, x, m, a: 0.1)])
    run = dict(t1=1.0, steps=16, paths=2**15, key=RUN["key"])
    found = jaxll.expectation(lambda x, a: x, sde, 0.5, **run)
    assert abs(found.value - (0.2 + 0.3 / np.e)) < 4 * found.stderr


@pytest.mark.exhaustive_for("explodes")
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda n: 1.5 - n, "rate was negative"),
        pytest.param(lambda n: n**2, "may explode", marks=pytest.mark.slow),
    ],
    ids=["negative", "explodes"],
)
def test_a_bad_rate_marks_its_paths(rate, message):
    sde = SDE(still, 0.0, Jump(lambda t, n, a: rate(n), lambda t, n, mark, a: 1.0))
    with pytest.warns(RuntimeWarning, match=f"failed.*{message}"):
        assert jaxll.simulate(sde, 1.0, t1=0.7, steps=2, paths=64, **RUN).ok.any()


@pytest.mark.usefixtures("quick_compile")
def test_a_step_over_which_the_rate_decays_is_noticed():
    with pytest.warns(RuntimeWarning, match="for a jump rate"):
        error(walls.hawkes(), 4, 64)


@pytest.mark.usefixtures("quick_compile")
def test_a_rate_that_cycles_within_a_step_is_noticed():
    cycle = Jump(lambda t, n, a: 1 + jnp.cos(16 * np.pi * t), lambda t, n, mark, a: 1.0)
    with pytest.warns(RuntimeWarning, match="varies in time"):
        jaxll.simulate(SDE(still, 0.0, cycle), 0.0, t1=1.0, steps=2, paths=8, **RUN)


@pytest.mark.usefixtures("quick_compile")
def test_derivatives_and_likelihoods_are_refused():
    sde = SDE(still, 0.0, Jump(lambda t, n, a: a * n, lambda t, n, mark, a: 1.0))

    def mean(rate):
        run = dict(t1=1.0, steps=2, paths=8, args=rate, **RUN)
        return jaxll.expectation(lambda n, a: n, sde, 1.0, **run).value

    with pytest.raises(TypeError, match="rate that takes the state cannot be differentiated"):
        jax.grad(mean)(1.0)
    with pytest.raises(ValueError, match="rate that takes the state, and no likelihood"):
        jaxll.simulated_log_likelihood(sde, [0.0, 1.0], [1.0, 2.0], args=1.0, key=RUN["key"])


@pytest.mark.slow
def test_a_high_rate_that_will_fall_is_not_taken_to_explode():
    decay = SDE(still, 0.0, Jump(lambda t, n, a: n, lambda t, n, mark, a: -1.0))
    assert not jaxll.simulate(decay, 2e4, t1=200.0, steps=4, paths=4, **RUN).xs[:, -1].any()

    infection = Jump(lambda t, x, a: 0.5 * x.prod() / 1e5, lambda t, x, m, a: jnp.array([-1, 1]))
    recovery = Jump(lambda t, x, a: 0.25 * x[1], lambda t, x, m, a: jnp.array([0, -1]))
    sde, run = SDE(still, 0.0, [infection, recovery]), dict(t1=365.0, steps=1, paths=16, **RUN)
    spared = jaxll.expectation(lambda x, a: x[0] / 1e5, sde, [1e5 - 100, 100], **run)
    truth = optimize.brentq(lambda s: s - 0.999 * np.exp(2 * (s - 1)), 0, 0.9)
    assert abs(spared.value - truth) < 4 * spared.stderr
