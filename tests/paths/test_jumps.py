import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import weak_error
from scipy import stats

import jaxll
from jaxll import (
    LL,
    SDE,
    Euler,
    Jump,
    MatrixFreeLL,
    MidpointLL,
    ThreePoint,
    expectation,
    problems,
    simulate,
)
from tests.oracles import assert_within_error

KEY = jax.random.key(0)


def still(t, x, args):
    return jnp.zeros_like(x)


def add_one(t, x, mark, args):
    return jnp.ones_like(x)


def add_mark(t, x, mark, args):
    return mark


def halve(t, x, mark, args):
    return -x / 2


def two_moments(x, args):
    return jnp.stack([x, x**2])


def run(sde, x0=0.0, fn=two_moments, **changes):
    settings = {"t1": 1.0, "steps": 10, "paths": 50_000, "key": KEY, "scheme": Euler(), **changes}
    return expectation(fn, sde, x0, **settings)


@pytest.mark.slow
@pytest.mark.exhaustive_for("sine-jump")
@pytest.mark.parametrize("name", ["sine-jump", "merton"])
def test_reference_problems(name):
    problem = problems.get(name)
    settings = {"t1": problem.t1, "steps": problem.steps, "paths": 300_000, "key": KEY}
    assert_within_error(expectation(problem.fn, problem.sde, problem.x0, **settings), problem.truth)


@pytest.mark.slow
@pytest.mark.exhaustive_for("f", "l")
@pytest.mark.parametrize("scheme", [LL(), MidpointLL(), MatrixFreeLL()], ids="lmf")
@pytest.mark.filterwarnings("ignore:.*far too long")
def test_coarse_steps_have_exactly_the_bias_of_the_jump_adapted_grid(scheme):
    problem = problems.sine_jump()
    result = run(problem.sde, problem.x0, problem.fn, steps=1, scheme=scheme)
    own_mean = weak_error.backward_expectation_with_jumps(scheme, problem, steps=1)
    assert abs(own_mean - problem.truth) > 8 * result.stderr
    assert_within_error(result, own_mean)


def test_every_jump_has_its_own_mark_and_none_is_lost():
    jump = Jump(50, add_mark, lambda key, args: jax.random.normal(key))
    assert_within_error(run(SDE(still, 0.0, jump)), [0, 50])


@pytest.mark.slow
@pytest.mark.exhaustive_for("1.0")
@pytest.mark.parametrize("max_rate", [None, 1.0])
def test_a_rate_that_moves(max_rate):
    jump = Jump(lambda t, args: t, lambda t, x, mark, args: 1 - x, max_rate=max_rate)
    result = run(SDE(still, 0.0, jump), steps=1, save_at=[0.5, 1.0], fn=lambda x, args: x)
    assert_within_error(result, -np.expm1([-1 / 8, -1 / 2]))


@pytest.mark.slow
def test_saved_times_stay_the_grid_and_a_step_restarts_after_the_jump():
    sde = SDE(lambda t, x, args: -0.01, 0.2, [Jump(2.0, halve)])
    result = simulate(sde, 0.0, t1=1.0, steps=100, paths=20_000, key=KEY)
    np.testing.assert_allclose(result.ts, np.linspace(0, 1, 101))
    ends = np.asarray(two_moments(result.xs[:, -1], None)).T
    assert (abs(ends.mean(axis=0) - [-0.00632121, 0.02076221]) < 4 * stats.sem(ends)).all()


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_a_path_depends_on_neither_its_chunk_nor_the_saved_times():
    # Two programs may round a normal draw differently, but not these.
    settings = {"t1": 1.0, "steps": 4, "key": KEY, "noise": ThreePoint()}
    sde = problems.sine_jump().sde
    full = simulate(sde, 0.5, paths=50, **settings)
    some = simulate(sde, 0.5, paths=20, chunk=3, save_at=[0.75, 1.0], **settings)
    np.testing.assert_allclose(some.xs, full.xs[:20, 3:], rtol=1e-10)


@pytest.mark.slow
def test_several_sources_count_as_poisson_in_float32():
    def only(i):
        return lambda t, x, mark, args: jnp.eye(3)[i] * (1 if mark is None else mark)

    jumps = [
        Jump(300.0, only(0)),
        Jump(lambda t, args: 3 * (t - 100), only(1)),
        Jump(0.0, only(2), lambda key, args: jax.random.poisson(key, 2.0)),
    ]
    x0, means = np.zeros(3, np.float32), np.array([600, 6, 0])
    result = run(SDE(still, 0.0, jumps), x0, t0=100.0, t1=102.0, steps=2, paths=4000)
    assert result.value.dtype == np.float32
    assert_within_error(result, [means, means + means**2], bias=1e-9)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_compensation_leaves_a_martingale_with_the_right_variance():
    def mark(key, args):
        sign, size = jax.random.split(key)
        return jnp.where(jax.random.bernoulli(sign, 0.8), 0.2, -0.1) * jax.random.exponential(size)

    jumps = [
        Jump(4.0, lambda t, x, mark, args: x * mark, mark, compensated=True),
        Jump(lambda t, args: 2 * t, halve, compensated=True),
    ]
    result = run(SDE(still, 0.0, jumps), 1.0, steps=8, scheme=LL())
    mean_square_mark = 2 * (0.8 * 0.2**2 + 0.2 * 0.1**2)
    assert_within_error(result, [1, np.exp(4 * mean_square_mark + 1 / 4)])


@pytest.mark.slow
def test_derivatives_in_the_rate_the_marks_and_the_time():
    def mean(p, key):
        jump = Jump(lambda t, p: p[0] + p[1] * t, add_mark, lambda key, p: p[2])
        sde = SDE(lambda t, x, p: -x, 0.0, jump)
        settings = {"t1": p[3], "steps": 2, "paths": 3000, "key": key, "scheme": LL()}
        return run(sde, 5.0, lambda x, p: x + 1000, args=p, **settings).value

    def exact(p):
        decay = jnp.exp(-p[3])
        return 5 * decay + p[2] * (p[0] * (1 - decay) + p[1] * (p[3] - 1 + decay))

    p = jnp.array([2.0, 1.0, 0.5, 1.5])
    gradient = jax.jit(jax.grad(mean))
    samples = np.array([gradient(p, key) for key in jax.random.split(KEY, 30)])
    assert (stats.sem(samples) < 0.01).all()
    assert (abs(samples.mean(axis=0) - jax.grad(exact)(p)) < 4 * stats.sem(samples)).all()


@pytest.mark.slow
def test_first_and_second_derivatives_in_a_constant_rate():
    def slope(rate, key):
        def moments(rate):
            return run(SDE(still, 0.0, Jump(rate, add_one)), t1=2.0, paths=5000, key=key).value

        return jax.jvp(moments, (rate,), (1.0,))[1]

    both = jax.jit(lambda rate, key: jnp.stack(jax.jvp(lambda r: slope(r, key), (rate,), (1.0,))))
    samples = np.array([both(1.5, key) for key in jax.random.split(KEY, 30)])
    # E x = 2λ and E x² = 2λ + 4λ².
    assert (abs(samples.mean(axis=0) - [[2, 14], [0, 8]]) < 4 * stats.sem(samples)).all()
    assert np.isnan(both(0.0, KEY)).all()


@pytest.mark.slow
def test_simulate_refuses_a_derivative_that_paths_cannot_give():
    def mean(rate, size):
        sde = SDE(still, 0.0, Jump(rate, lambda t, x, mark, size: size))
        settings = {"t1": 1.0, "steps": 1, "paths": 9, "key": KEY, "scheme": Euler()}
        return simulate(sde, 0.0, args=size, **settings).xs[:, 1].mean()

    with pytest.raises(TypeError, match="Use `expectation`"):
        jax.grad(mean)(2.0, 1.0)
    value, slope = jax.jvp(lambda size: mean(2.0, size), (1.0,), (1.0,))
    assert value == slope > 0


@pytest.mark.slow
def test_a_rate_out_of_bounds_marks_the_paths():
    jump = Jump(lambda t, p: p[0] * t, add_one, max_rate=1.0)
    for slope in (3.0, -1.0, np.nan):
        with pytest.warns(RuntimeWarning, match="max_rate"):
            result = run(SDE(still, 0.0, jump), args=[slope], paths=10)
        assert result.failed == 10 and np.isnan(result.value).all()


def test_a_rate_that_would_never_finish_is_refused():
    with pytest.raises(ValueError, match="would not finish"):
        run(SDE(still, 0.0, Jump(1e12, add_one)), paths=10)


def test_slips_in_a_jump():
    with pytest.raises(ValueError, match="`rate` must be finite and 0 or more"):
        Jump(-1.0, add_one)
    with pytest.raises(TypeError, match=r"effect\(t, x, mark, args\)"):
        Jump(1.0, still)
    with pytest.raises(ValueError, match="`effect` gave shape"):
        run(SDE(still, 0.0, Jump(1.0, lambda t, x, mark, args: 1.0)), np.zeros(2))
    with pytest.raises(ValueError, match="has jumps"):
        LL().moments(problems.sine_jump().sde, 0.0, 0.0, 1.0)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_compensation_by_marks_makes_a_linear_drift_nonlinear():
    """Taken as linear, it errs by 0.050 and 0.016. Compensated jumps leave the mean as it was."""
    jump = jaxll.Jump(
        6.0,
        lambda t, x, mark, args: mark * jnp.sin(2 * x),
        lambda key, args: jax.random.uniform(key, maxval=0.5),
        compensated=True,
    )
    sde, key = jaxll.SDE(lambda t, x, args: -x, 1.0, jump), jax.random.key(0)
    run = {"t1": 1.0, "steps": 16, "paths": 2**18, "key": key, "scheme": jaxll.MomentLL()}
    found = jaxll.expectation(lambda x, args: x, sde, 0.5, **run)
    assert abs(found.value - 0.5 / np.e) < 3 * found.stderr < 0.006


@pytest.mark.slow
def test_a_gradient_in_a_rate_counts_a_narrow_pulse():
    """The mean count is the scale times the pulse's area, which is ½."""
    pulse = jaxll.Input([0.0, 0.4, 0.401], [0.0, 500.0, 0.0], hold="step")
    count = jaxll.Jump(lambda t, a: a[0] * a[1](t), lambda t, x, mark, a: 1.0)
    sde = jaxll.SDE(lambda t, x, a: 0 * x, 0.0, count)

    def mean(scale):
        run = dict(t1=1.0, steps=1, paths=2**11, key=jax.random.key(0), scheme=jaxll.Heun())
        return jaxll.expectation(lambda x, a: x + 3, sde, 0.0, args=(scale, pulse), **run).value

    assert abs(jax.jacfwd(mean)(1.0) - 0.5) < 4 * 3 * 2**-5.5
