"""The step of one path, called with no driver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxll import SDE, Heun, Integral, Jump, Reset
from jaxll._model.lamperti import bind
from jaxll._paths.advance import StepDraws, Stepper
from jaxll._paths.functionals.tracking import Tracker
from jaxll._random.bits import Streams

pytestmark = pytest.mark.usefixtures("quick_compile")


def after_one_step(sde, h, track, number):
    x, t = jnp.zeros(1), jnp.zeros(())
    system, stream = bind(sde, x[0], None), Streams(jnp.uint32(1), jnp.uint32(number))
    stepper = Stepper(system, Heun(), Tracker(system, track))
    start = stepper.begin(t, x, stream, has_clock=bool(sde.jumps))
    state, _ = stepper.advance(start, t, t + h, StepDraws(0 * x, stream, jnp.int32(0)))
    return state.x[0], stepper.tracker.read(state), state.faults


def test_resets_within_a_step_make_a_sawtooth():
    wall = Reset(lambda t, x, a: 1 - x, lambda t, x, a: -1.0)
    sde, area = SDE(lambda t, x, a: 1.0, 0.0, walls=wall), Integral(lambda t, x, a: x)
    found = jax.jit(lambda: after_one_step(sde, 2.5, area, 0))()
    np.testing.assert_allclose(found, (0.5, 1.125, 0), atol=1e-9)


def test_a_clock_gives_a_poisson_count_and_its_integral():
    sde = SDE(lambda t, x, a: 0.0, 0.0, Jump(3.0, lambda t, x, mark, a: 1.0))
    step = jax.vmap(lambda i: after_one_step(sde, 2.0, Integral(lambda t, x, a: x), i))
    counts, areas, _ = jax.jit(step)(np.arange(4000))
    assert abs(counts.mean() - 6) < 4 * (6 / 4000) ** 0.5 and abs(counts.var() - 6) < 0.6
    assert abs(areas.mean() - 6) < 4 * (8 / 4000) ** 0.5
