import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import battery, trials, two_scales
from support.settings import estimator

from jaxll import SDE, Euler, Heun, Jump, MomentLL, Running, estimate, expectation, problems
from jaxll._montecarlo.multilevel import refinement
from jaxll._montecarlo.multilevel.bias import measure_bias
from jaxll._montecarlo.multilevel.levels import Levels

KEY = jax.random.key(0)
SINE = problems.sine()


def errors(name, count, looser):
    found = list(trials.runs(name, count, looser, max_seconds=None))
    assert all(result.converged for result, _ in found)
    return np.array([error for _, error in found])


@pytest.mark.slow
@pytest.mark.exhaustive_for("merton", "digital")
@pytest.mark.parametrize("name", ["sine", "digital", "merton"])
def test_it_is_within_its_tolerance(name):
    """At 95% coverage, four misses in twenty have probability 0.016."""
    assert np.count_nonzero(errors(name, 20, looser=3) > 1) <= 3


@pytest.mark.slow
@pytest.mark.exhaustive_for("turned axes")
@pytest.mark.parametrize(
    "name",
    [
        "wall",
        "daily cycle",
        "turned axes",
        "soft spring",
        "cubic",
        "running maximum",
        "running exit",
        "heavy tail",
        "Fourier weight",
        "extinction",
        "twisted",
        "ruin",
        "Hawkes",
    ],
)
def test_grids_that_agree_with_each_other_do_not_fool_it(name):
    assert errors(name, 1, looser=1.5) < 1


@pytest.mark.slow
def test_a_second_opinion_refutes_a_scheme_that_is_wrong_at_every_long_step():
    case = battery.turned_axes()
    settings = {"t1": 1.0, "tol": 0.05, "key": KEY, "scheme": MomentLL(), "max_work": 2e7}
    with pytest.warns(RuntimeWarning, match="second scheme on another grid differs"):
        result = estimate(case.fn, case.sde, case.x0, **settings)
    assert not result.converged and abs(result.value - case.truth) < 1.1 * result.error()


@pytest.mark.slow
def test_steps_that_cannot_resolve_the_drift_give_no_bound_and_the_reason():
    sde = SDE(lambda t, x, args: battery.soft_spring(t, x, jnp), 1.0)
    settings = {"t1": 1e5, "tol": 0.05, "key": KEY, "scheme": MomentLL(), "max_work": 4e6}
    with pytest.warns(RuntimeWarning, match="do not resolve the drift"):
        result = estimate(lambda x, a: x**2, sde, 0.0, **settings)
    assert not result.converged and np.isinf(result.bias) and "Shorten the span" in result.reason
    assert (
        abs(estimate(lambda x, a: x**2, sde, 0.0, t1=20.0, tol=0.05, key=KEY).value - 0.75) < 0.05
    )


@pytest.mark.slow
def test_rounding_of_the_state_is_part_of_the_error():
    sde, settings = SDE(lambda t, x, args: 0 * x, 0.01), {"t1": 1.0, "tol": 1e-6, "key": KEY}
    with pytest.warns(RuntimeWarning, match="rounding.*float64"):
        assert not estimate(lambda x, a: (x - 1e5) ** 2, sde, np.float32(1e5), **settings).converged
    assert abs(estimate(lambda x, a: (x - 1e5) ** 2, sde, 1e5, **settings).value - 1e-4) < 1e-6


@pytest.mark.slow
def test_a_mean_that_rare_paths_carry_is_not_claimed():
    case = battery.stock(25.0, 0.1)
    with pytest.warns(RuntimeWarning, match="few paths carry"):
        result = estimate(case.fn, case.sde, 1.0, t1=25.0, tol=0.1, key=KEY, max_work=2e7)
    assert not result.converged


@pytest.mark.slow
def test_a_count_is_not_taken_for_a_rounded_state():
    sde = SDE(lambda t, x, args: 0 * x, 0.0, Jump(2.0, lambda t, x, mark, args: 1 + 0 * x))
    result = estimate(lambda x, a: x == 2, sde, 0.0, t1=1.0, tol=0.01, key=KEY)
    assert result.converged and abs(result.value - 2 * np.exp(-2)) < 0.01


def test_one_program_serves_every_tolerance(compilations):
    def fn(x, args):
        return {"cos": SINE.fn(x, args)}

    loose = estimate(fn, SINE.sde, SINE.x0, t1=1.0, tol=1e-2, key=KEY)
    tight = estimate(fn, SINE.sde, SINE.x0, t1=1.0, rtol=1e-3, key=KEY)
    assert compilations("sample") == compilations("evidence_of") == 1 and tight.work > loose.work
    low, high = tight.interval()
    assert tight.converged and low["cos"] < SINE.truth < high["cos"] < low["cos"] + 2 * 2.14e-4


@pytest.mark.parametrize(("order", "is_extrapolated"), [(2, True), (1, False), (0.5, False)])
def test_it_extrapolates_only_at_the_order_that_it_sees(order, is_extrapolated):
    errors = 2.0 ** (-order * np.arange(4))
    means = errors[:, None, None] + np.random.default_rng(0).normal(0, 1e-5, (4, 1, 32))
    bias = measure_bias(means, 2, np.zeros(1))
    assert bias.best.mean() == pytest.approx(0 if is_extrapolated else errors[-1], abs=1e-5)
    assert abs(bias.best.mean()) < bias.bound[0] < 1.1 * errors[-1]


@pytest.mark.slow
def test_a_running_maximum_converges_at_order_one_half():
    brownian, peak = (
        SDE(lambda t, x, args: 0 * x, 1.0),
        Running(0, lambda m, t, x, a: jnp.maximum(m, x)),
    )
    result = estimate(
        lambda x, m, a: m, brownian, 0.0, t1=1.0, tol=0.04, key=KEY, track=peak, scheme=Euler()
    )
    assert result.converged and abs(result.value - (2 / np.pi) ** 0.5) < 0.04


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_bias_that_stands_still_on_a_stiff_problem_is_found():
    problem = two_scales.nonlinear_fast()
    result = estimator(problem, 0.01)(0)
    assert result.converged and abs(result.value - problem.truth) < 0.01 and result.steps > 1000


@pytest.mark.slow
def test_it_returns_what_it_has_when_stopped(monkeypatch):
    with pytest.warns(RuntimeWarning, match="max_work"):
        result = estimator(SINE, 1e-5, max_work=2e6)(0)
    assert not result.converged and result.work <= 2e6 and "NOT converged" in str(result)
    assert abs(result.value - SINE.truth) < result.error() < 0.01

    run = Levels._run

    def interrupted(levels, *arguments):
        if levels.budget.work > 1e6:
            raise KeyboardInterrupt
        return run(levels, *arguments)

    monkeypatch.setattr(Levels, "_run", interrupted)
    with pytest.warns(RuntimeWarning, match="interrupted"):
        result = estimator(SINE, 1e-5)(0)
    assert not result.converged and abs(result.value - SINE.truth) < result.error() < 0.01
    with pytest.warns(RuntimeWarning, match="rounding"):
        assert not estimator(SINE, 1e-12)(0).converged


@pytest.mark.slow
def test_paths_that_always_fail_give_nan_and_the_cause():
    exploding = SDE(lambda t, x, args: x**2, 0.1)
    with pytest.warns(RuntimeWarning) as caught:
        result = estimate(
            lambda x, a: x, exploding, 5.0, t1=9.0, tol=0.1, key=KEY, scheme=Euler(), chunk=256
        )
    assert (
        np.isnan(result.value) and not result.converged and "overflowed" in str(caught[0].message)
    )


@pytest.mark.parametrize("tol", [0, -1.0, np.nan, "small", None])
def test_a_bad_tolerance_is_refused(tol):
    with pytest.raises((TypeError, ValueError), match="`tol`"):
        estimator(SINE, tol)(0)


@pytest.mark.usefixtures("quick_compile")
def test_a_sample_with_no_event_has_an_error_and_meets_no_relative_tolerance(monkeypatch):
    monkeypatch.setattr(refinement, "_MOST_CHUNKS_WITH_NO_EVENT", 4)
    decay, truth = SDE(lambda t, x, args: -x, 1.0), 5.1e-8

    def run(sign, **tolerance):
        return estimate(
            lambda x, s: s * x > s * 3.5, decay, 0.0, t1=1.0, key=KEY, args=sign, **tolerance
        )

    with pytest.warns(RuntimeWarning, match="no event occurred"):
        rare = run(1.0, rtol=0.1)
    assert not rare.converged and rare.value == 0 and truth < rare.error() < 1e-3
    for found, exact in ((run(1.0, tol=5e-4), truth), (run(-1.0, rtol=1e-3), 1 - truth)):
        assert found.converged and abs(found.value - exact) < found.error()
        assert found.error() == pytest.approx(3 / found.paths, rel=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_paths_that_fail_in_the_first_few_steps_are_not_blamed_on_the_model():
    sde = SDE(lambda t, x, a: x - x**3, lambda t, a: jnp.sqrt(2 * a))
    run = dict(t1=100.0, args=0.5, key=KEY, scheme=Heun())
    with pytest.warns(RuntimeWarning) as caught:
        result = estimate(lambda x, a: x, sde, np.float32(3), tol=0.01, max_work=1, **run)
    assert len(caught) == 1 and "lower=0" not in str(caught[0].message)
    assert "Raise `max_seconds` or `max_work`" in result.reason
    # No bound could help, since the root is of a parameter.
    with pytest.warns(RuntimeWarning, match="overflowed") as caught:
        expectation(lambda x, a: x, sde, np.float32(3), steps=4, paths=8, **run)
    assert "lower=0" not in str(caught[0].message)


@pytest.mark.slow
def test_a_rare_indicator_is_not_told_to_be_bounded():
    run = dict(t1=1.0, rtol=0.01, key=KEY, max_work=2e6)
    with pytest.warns(RuntimeWarning, match="rare events") as caught:
        estimate(lambda x, a: x > 2.6, SDE(lambda t, x, a: -x, 1.0), 0.0, **run)
    assert "bounded" not in str(caught[0].message)


@pytest.mark.slow
@pytest.mark.exhaustive_for("plain")
@pytest.mark.parametrize("rate", [2e4, lambda t, n, a: 2e4], ids=["plain", "of the state"])
def test_many_jumps_are_taken_a_few_paths_at_a_time(rate):
    """One call cannot be interrupted, so its size sets how late a budget or Ctrl-C is seen."""
    sde = SDE(lambda t, n, a: 0 * n, 0.0, Jump(rate, lambda t, n, mark, a: 1.0))
    with pytest.warns(RuntimeWarning, match="max_work"):
        result = estimate(lambda n, a: n, sde, 0.0, t1=1.0, tol=1.0, key=KEY, max_work=512)
    assert result.paths == 256 and abs(result.value - 2e4) < 50
