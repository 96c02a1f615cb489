"""`stationary`, `rare_event` and `escape_time` on the random models, written in several ways."""

import jax
import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import jaxll
from tests.features.generator import Chain
from tests.features.models import FEATURES, Model, Units, written
from tests.features.test_pairs import quickest_for

PLAIN = {name: values[0] for name, values in FEATURES.items()} | {"dtype": "float64"}
MIXES = [
    {"written": "beside others", "noise": "Stratonovich", "below": "Reflect"},
    {"written": "verbosely", "jumps": "steady rate", "marks": "compensated", "dtype": "float32"},
    {"written": "with idle limits", "jumps": "state rate", "marks": "marks"},
    {"bounds": "both", "noise": "uneven", "scheme": "SharedLL"},
    {"below": "Reset", "scheme": "MomentLL"},
]
UNITS = [Units(), Units(1e-9, 1e6, 1e12)]
each_mix = pytest.mark.parametrize("mix", MIXES, ids=lambda mix: ", ".join(mix.values()))


def check(model, truth, call, rtol):
    with jax.enable_x64(model.mix["dtype"] == "float64"), quickest_for(model.mix):
        for units in UNITS:
            inputs = written(model, units)
            settings = {name: inputs[name] for name in ("sde", "x0", "args", "scheme")}
            result, unit = call(inputs, {**settings, "rtol": rtol, "key": jax.random.key(0)})
            assert result.converged, result.reason
            gap = abs(np.asarray(result.value) / unit - truth)
            assert (gap <= np.asarray(result.error(0.999)) / unit + 1e-3 * truth).all(), result


@pytest.mark.slow
@pytest.mark.exhaustive_for("verbosely", "idle", "both", "Reset")
@each_mix
def test_stationary(mix):
    model = Model(PLAIN | mix, 0)
    chain = Chain(model)
    # The chain forgets its start in a time of about 1.
    moves = chain.generator(0.0)[:-1, :-1].toarray()
    late = np.linalg.matrix_power(np.linalg.inv(np.eye(len(moves)) - 10 * moves), 32)
    law = late[np.searchsorted(chain.x, model.start)]

    def call(inputs, settings):
        return jaxll.stationary(lambda x, a: inputs["fn"](x, a)[0], **settings), 1

    check(model, np.array([[law @ chain.x, law @ chain.x**2]]), call, 0.02)


@pytest.mark.slow
@pytest.mark.exhaustive_for("beside", "idle", "both", "Reset")
@each_mix
def test_rare_event(mix, monkeypatch):
    monkeypatch.setattr("jaxll._montecarlo.rare_event._COMMON", 2)
    model = Model(PLAIN | mix | {"track": "Barrier"}, 0)
    model.level = 1.8

    def call(inputs, settings):
        return jaxll.rare_event(inputs["track"][0].distance, t1=inputs["t1"], **settings), 1

    check(model, 1 - Chain(model, model.level).mean(1), call, 0.15)


@pytest.mark.slow
@pytest.mark.exhaustive_for("idle", "verbosely", "both", "Reset")
@each_mix
def test_escape_time(mix):
    model = Model(PLAIN | mix | {"track": "Barrier"}, 0)
    model.level = 1.7
    chain = Chain(model, model.level)
    times = spsolve(chain.generator(0.0)[:-1, :-1], -np.ones(len(chain.x)))

    def call(inputs, settings):
        return jaxll.escape_time(inputs["track"][0].distance, **settings), inputs["t1"]

    check(model, np.interp(model.start, chain.x, times), call, 0.1)
