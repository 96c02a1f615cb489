"""Rare events and escapes, against closed forms and Kolmogorov's equation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxll
from benchmarks.cases.long_runs import HARD, ORDINARY, mean_passage_time, touch_probability
from jaxll._montecarlo.splitting.resampling import resampled
from jaxll._montecarlo.splitting.single_jumps import _chance_of_one
from jaxll._random.bits import Streams
from jaxll._random.chunk import Chunk
from jaxll._random.sobol import Stratified

KEY = jax.random.key(5)
LINEAR = jaxll.SDE(lambda t, x, a: -x, 1.0)
BROWNIAN = jaxll.SDE(lambda t, x, a: 0 * x, 1.0)


def under(t, x, level):
    return level - x


def chance(sde, level, distance=under, x0=0.0, **settings):
    settings = {"t1": 1.0, "rtol": 0.15, "key": KEY, "args": level, **settings}
    return jaxll.rare_event(distance, sde, x0, **settings)


def escape(sde, level, x0=0.0, **settings):
    return jaxll.escape_time(under, sde, x0, **{"rtol": 0.1, "key": KEY, "args": level, **settings})


def assert_covers(result, truth):
    assert result.converged, result.reason
    assert abs(result.value - truth) <= result.error(0.999), f"{result} is not {truth}"


def reason_of(call, *inputs, **settings):
    with pytest.warns(RuntimeWarning, match="stopped short"):
        result = call(*inputs, **settings)
    assert not result.converged
    return result.reason


@pytest.mark.parametrize("floor", [0.0, 1e-3])
def test_resampling_keeps_each_paths_weight_on_average(floor):
    rng = np.random.default_rng(0)
    weights = np.exp(-8 * rng.random(16)) * (np.arange(16) != 3)
    # One score has ties, and the other is unrelated.
    scores = np.stack([np.round(-np.log(weights + 1e-9)), rng.normal(size=16)], axis=1)

    def passed_on(turn):
        parents, inherited, _ = resampled(jnp.array(weights), jnp.array(scores), floor, turn)
        return jnp.zeros(16).at[parents].add(inherited)

    turns = (np.arange(2**14) + 0.5) / 2**14
    np.testing.assert_allclose(jax.vmap(passed_on)(turns).mean(axis=0), weights, rtol=5e-3)


def test_stratified_draws_are_white_noise_whose_totals_are_spread():
    chunk = Chunk(Streams(jnp.uint32(1), jnp.uint32(2)), jnp.int32(0), 32 * 64, jnp.int32(32 * 64))
    source = Stratified(np.int32(2)).source(chunk, 2, np.dtype(float), np.int32(6))
    draws = jax.vmap(lambda k: source.draws_at(k)(slice(None)))(jnp.arange(6, dtype=jnp.int32))
    moments = np.cov(draws.reshape(12, -1))
    assert abs(moments - np.eye(12)).max() < 4.5 * (2 / chunk.size) ** 0.5
    cells = np.floor(64 * stats.norm.cdf(draws[:3, 0].sum(axis=0) / 3**0.5)).reshape(32, 64)
    assert (np.sort(cells, axis=1) == np.arange(64)).mean() > 0.99


@pytest.mark.parametrize(
    "law, level", [(stats.expon(), 20), (stats.pareto(2.5), 2000), (stats.norm(), 6)]
)
def test_the_chance_of_a_mark_beyond_the_sample_has_the_right_size(law, level):
    found = _chance_of_one(law.rvs(2**21, random_state=0) / level)
    assert 0.03 < found / law.sf(level) < 30


def test_touches_between_the_steps_are_seen_whether_rare_or_common():
    """At the steps alone, the rare one would seem a quarter less likely."""
    assert_covers(chance(BROWNIAN, 5.0), 2 * stats.norm.sf(5))
    common = chance(BROWNIAN, 1.0, rtol=0.01)
    assert_covers(common, 2 * stats.norm.sf(1))
    plain = jaxll.estimate(
        lambda x, passage, a: 1 - passage.survival,
        BROWNIAN,
        0.0,
        t1=1.0,
        rtol=0.01,
        key=KEY,
        args=1.0,
        track=jaxll.Barrier(under),
    )
    assert common.work <= 1.5 * plain.work


@pytest.mark.slow
def test_it_is_unbiased_and_its_errors_are_those_of_its_groups():
    results = [chance(BROWNIAN, 5.0, rtol=0.3, key=jax.random.key(i)) for i in range(24)]
    values, errors = np.array([(each.value, each.stderr) for each in results]).T
    assert abs(values.mean() - 2 * stats.norm.sf(5)) < 3.5 * values.std() / 24**0.5
    assert 0.6 < values.std(ddof=1) / np.sqrt((errors**2).mean()) < 1.6


def _impulses():
    doses = jaxll.Input([0.3, 0.7], [1.0, 0.1], hold="impulse")
    return chance(jaxll.SDE(lambda t, x, a: doses(t) + 0 * x, 1.0), 6.0, at_end=True)


def _counts():
    arrivals = jaxll.Jump(4.0, lambda t, n, mark, a: 1.0)
    return chance(jaxll.SDE(BROWNIAN.drift, 0.0, arrivals), 14.5, rtol=0.2)


def _births():
    births = jaxll.Jump(lambda t, n, a: n, lambda t, n, mark, a: 1.0)
    return chance(jaxll.SDE(BROWNIAN.drift, 0.0, births), 24.5, x0=1.0, rtol=0.2)


def _in_float32():
    with jax.enable_x64(False):
        return chance(BROWNIAN, 7.0, rtol=0.2)


def _fused():
    with pytest.MonkeyPatch.context() as patch:
        for module in ("multilevel.levels", "splitting.tuning"):
            patch.setattr(f"jaxll._montecarlo.{module}.is_on_an_accelerator", lambda job: True)
        return chance(BROWNIAN, 4.0, chunk=4096, scheme=jaxll.Heun())


EVENTS = {
    "impulses, at the end": (_impulses, stats.norm.sf(4.9)),
    "counts": (_counts, stats.poisson.sf(14, 4)),
    "a rate that takes the state": (_births, (1 - np.exp(-1)) ** 24),
    "float32": (_in_float32, 2 * stats.norm.sf(7)),
    "an accelerator's form": (_fused, 2 * stats.norm.sf(4)),
    "devices": (lambda: chance(BROWNIAN, 4.0, rtol=0.02, devices=3), 2 * stats.norm.sf(4)),
    "paths that blow up beyond it": (
        lambda: chance(jaxll.SDE(lambda t, x, a: x * x - x, 0.17), 3.0, t1=10.0),
        touch_probability(lambda x: x * x - x, 0.17, 0.0, 10.0, (-1, 3)),
    ),
    "bounds": (
        lambda: chance(
            jaxll.SDE(lambda t, x, a: 0.02 * x, lambda t, x, a: 0.2 * x, lower=0),
            0.4,
            lambda t, x, level: x - level,
            1.0,
        ),
        2 * stats.norm.cdf(np.log(0.4) / 0.2),
    ),
}


@pytest.mark.slow
@pytest.mark.exhaustive_for("bounds", "counts", "float32", "takes the state")
@pytest.mark.parametrize("name", EVENTS)
def test_events_of_each_kind(name):
    run, truth = EVENTS[name]
    assert_covers(run(), truth)


@pytest.mark.slow
@pytest.mark.exhaustive_for("ou_8", "well_touch", "escape_", "overflow", "ruin")
@pytest.mark.parametrize(
    "name",
    ["ou_6", "ou_8", "well_touch", "misleading_score", "escape_8", "escape_20", "overflow", "ruin"],
)
def test_benchmarks(name):
    problem = {**ORDINARY, **HARD}[name]
    assert_covers(problem.run(KEY), problem.truth())


@pytest.mark.slow
def test_an_edge_that_the_distance_hides_is_found():
    def either_edge(t, x, level):
        return jnp.minimum(x + level + 0.5, 1e3 * (level - x))

    truth = 2 * stats.norm.sf(5) + 2 * stats.norm.sf(5.5)
    assert_covers(chance(BROWNIAN, 5.0, either_edge), truth)


@pytest.mark.slow
def test_a_distance_that_shows_no_progress_needs_a_score():
    def step(t, x, level):
        return jnp.where(x[0] > level, -1.0, 1.0)

    inputs = BROWNIAN, 5.0, step, np.zeros(7)
    assert "Give a `score`" in reason_of(chance, *inputs, at_end=True)
    led = chance(*inputs, at_end=True, score=lambda t, x, level: x[0], rtol=0.3)
    assert_covers(led, stats.norm.sf(5))


@pytest.mark.slow
@pytest.mark.exhaustive_for("rate")
@pytest.mark.parametrize("rare", ["rate", "mark"])
def test_a_jump_that_is_too_rare_to_be_tried_is_not_passed_over(rare):
    problem = HARD["heavy_jumps"]
    sde = jaxll.SDE(LINEAR.drift, 1.0, jaxll.Jump(1e-7, lambda t, x, mark, a: 10.0))
    with pytest.warns(RuntimeWarning, match="one jump may bring the event"):
        result = problem.run(KEY) if rare == "mark" else chance(sde, 5.0)
    truth = problem.truth() if rare == "mark" else 1e-7
    assert not result.converged and result.bias > 0.5 * (truth - result.value)


@pytest.mark.slow
def test_a_distance_that_is_nan_is_named():
    reason = reason_of(chance, LINEAR, 4.0, lambda t, x, level: level - jnp.sqrt(x + 0.5))
    assert "`distance` or `score` gave NaN" in reason


def test_an_escape_in_a_few_relaxation_times_and_one_that_has_happened():
    truth = mean_passage_time(np.negative, 1.0, 0.0, (-6, 0.5))
    assert_covers(escape(LINEAR, 0.5, rtol=0.03), truth)
    at_once = escape(LINEAR, -1.0)
    assert at_once.converged and at_once.value == 0


@pytest.mark.slow
def test_an_escape_past_a_wall_that_moves():
    result = jaxll.escape_time(lambda t, x, a: 3 - t - x, BROWNIAN, 0.0, rtol=0.05, key=KEY)
    assert_covers(result, 3.0)


@pytest.mark.slow
def test_an_infinite_mean_does_not_converge():
    assert "may be infinite" in reason_of(escape, BROWNIAN, 1.0, rtol=0.3)


@pytest.mark.slow
def test_a_mean_that_a_few_long_waits_carry():
    """From so near, the survival falls as a power of time until the pull is felt."""
    assert_covers(escape(LINEAR, 0.01), mean_passage_time(np.negative, 1.0, 0.0, (-6, 0.01)))


@pytest.mark.slow
def test_a_trap_behind_the_start_is_not_passed_over():
    """It doubles the mean, though hardly any path has entered it when the rate seems settled."""
    sde = jaxll.SDE(lambda t, x, a: x - x**3, 0.2)
    assert "another well" in reason_of(escape, sde, 1.5, x0=1.0, max_work=1e8)


def test_bad_inputs_are_named():
    with pytest.raises(TypeError, match=r"distance\(t, x, args\)"):
        chance(LINEAR, 1.0, lambda x: x)
    with pytest.raises(TypeError, match=r"score\(t, x, args\)"):
        escape(LINEAR, 1.0, score=lambda x: x)
    with pytest.raises(TypeError, match="`at_end` must be True or False"):
        chance(LINEAR, 1.0, at_end="yes")
    with pytest.raises(TypeError, match="not a condition"):
        chance(LINEAR, 1.0, lambda t, x, level: x < level)
    with pytest.raises(ValueError, match="`score` gave shape"):
        chance(LINEAR, 1.0, score=lambda t, x, a: jnp.stack([x, x]))
