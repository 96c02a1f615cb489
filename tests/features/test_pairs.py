"""Every pair of features, and every way to write each, against a generator on a grid."""

from contextlib import nullcontext

import jax
import numpy as np
import pytest
from scipy import special

import jaxll
from tests.features.generator import Chain
from tests.features.models import (
    FEATURES,
    Model,
    Units,
    all_pairs,
    mixes_with_every_pair,
    pairs_in,
    written,
)

MIXES = mixes_with_every_pair(4)
# The rest are exhaustive.
QUICK, SLOW = (20, 26), (5, 7, 22, 23)
STEPS, PATHS, FEW = 64, 17 * 960, 960
UNITS = [Units(), Units(1e-12, 1e-9, 1e-20), Units(1e12, 1e9, 1e20), Units(1e-3, 1e12, 1e12)]


def truths(model):
    """In the form that `written` gives its results."""
    chain, track = Chain(model), model.mix["track"]
    values = [chain.mean(chain.x), chain.mean(chain.x**2)]
    if track == "Integral":
        values.append(chain.mean(0, np.cos(2 * chain.x)))
    elif track != "nothing":
        values.append(Chain(model, model.level).mean(1))
    return np.array([values]), chain.mean(0, ~chain.is_absorbed)


def check(mix, seed):
    """Other units must give the same paths, which a few of them are enough to show."""
    model, run = Model(mix, seed), dict(steps=STEPS, chunk=FEW, key=jax.random.key(seed))
    with jax.enable_x64(mix["dtype"] == "float64"):
        found = jaxll.expectation(**written(model, Units()), paths=PATHS, **run)
        first, *others = (jaxll.expectation(**written(model, u), paths=FEW, **run) for u in UNITS)
    for i, truth in enumerate(truths(model)):
        assert_within(found.value[i], truth, 4 * found.stderr[i], "the generator")
        for units, other in zip(UNITS[1:], others, strict=True):
            assert_within(other.value[i], first.value[i], first.stderr[i] / 2, units)


def assert_within(value, expected, tolerance, name):
    is_close = (abs(np.asarray(value) - np.asarray(expected)) < np.asarray(tolerance)).all()
    assert is_close, f"{name}: {value} is not {expected} ± {tolerance}"


def test_the_mixes_hold_every_pair():
    assert set().union(*map(pairs_in, MIXES)) == all_pairs()


def test_the_generator_gives_a_closed_form():
    """Brownian motion that is reflected below, and watched at a level above."""
    plain = {name: values[0] for name, values in FEATURES.items()}
    model = Model({**plain, "below": "Reflect"}, 0)
    model.drift = lambda xp, t, x: 0 * x
    gap, sigma = model.start - 0.6, model.sigma
    folded = gap * special.erf(gap / sigma / 2**0.5)
    folded += sigma * (2 / np.pi) ** 0.5 * np.exp(-((gap / sigma) ** 2) / 2)
    assert abs(Chain(model).mean(Chain(model).x) - 0.6 - folded) < 1e-4
    k = np.pi * (np.arange(20) + 0.5)
    modes = 2 * np.sin(k) / k * np.cos(k * gap / 0.75) * np.exp(-((k * sigma / 0.75) ** 2) / 2)
    assert abs(Chain(model, 1.35).mean(1) - modes.sum()) < 2e-4


def case(seed):
    marks = [] if seed in QUICK else [pytest.mark.slow]
    marks += [] if seed in QUICK + SLOW else [pytest.mark.exhaustive]
    return pytest.param(seed, id=f"{seed}: {', '.join(MIXES[seed].values())}", marks=marks)


@pytest.mark.exhaustive_for("23:", "7:")
@pytest.mark.parametrize("seed", [case(seed) for seed in range(len(MIXES))])
def test_a_mix(seed):
    with quickest_for(MIXES[seed]):
        check(MIXES[seed], seed)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [i for i, mix in enumerate(MIXES) if mix["signal"] == "step"])
def test_a_mix_with_impulses(seed):
    """They take the place of the steps, and so meet every other feature."""
    with quickest_for(MIXES[seed]):
        check({**MIXES[seed], "signal": "impulse"}, seed)


def quickest_for(mix):
    """Written out as scalars, a step within bounds takes minutes to compile."""
    return nullcontext() if mix["bounds"] == "unbounded" else jaxll.plain()
