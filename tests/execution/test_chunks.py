from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxll
from jaxll import problems
from jaxll._compiler.cache import programs
from jaxll._execution import plan
from jaxll._execution.chunks import chunk_that_fits
from jaxll._execution.job import Job

SINE = problems.sine()
RUN = {"t1": 1.0, "steps": 8, "key": jax.random.key(0), "scheme": jaxll.Heun()}


@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("chunk", [None, 600])
def test_paths_that_pad_a_chunk_are_not_counted(chunk):
    unpadded = jaxll.simulate(SINE.sde, SINE.x0, paths=1001, chunk=143, **RUN).xs
    padded = jaxll.simulate(SINE.sde, SINE.x0, paths=1001, chunk=chunk, **RUN).xs
    np.testing.assert_allclose(padded, unpadded, atol=1e-12)

    ends = np.asarray(unpadded[:, -1])
    mean = jaxll.expectation(lambda x, args: x, SINE.sde, SINE.x0, paths=1001, chunk=chunk, **RUN)
    expected = [ends.mean(), ends.std(ddof=1) / 1001**0.5]
    np.testing.assert_allclose([mean.value, mean.stderr], expected, rtol=1e-10)


class Planned(Exception):
    """Stops a call before it runs, with the size of its chunks."""


@pytest.fixture
def gpu_with(monkeypatch):
    """The device claims to be a GPU with this many bytes. Its programs are compiled for the CPU."""

    def install(room):
        device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": room})
        monkeypatch.setattr(programs, "_entries", [])
        monkeypatch.setattr(Job, "device", device)

    return install


@pytest.fixture
def chunk_of(monkeypatch):
    def stop(planner, method, finish):
        raise Planned(planner.inputs(method, accelerator=True).plan.size)

    def planned(call):
        monkeypatch.setattr(plan.Planner, "run", stop)
        with pytest.raises(Planned) as caught:
            call()
        return caught.value.args[0]

    return planned


def cubic(t, x, args):
    return jax.numpy.roll(x, 1) - x - x**3


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize(
    ("scheme", "d", "gibibytes"), [(jaxll.SharedLL(), 128, 11), (jaxll.MomentLL(), 32, 40)]
)
def test_a_chunk_that_is_too_large_for_a_gpu_is_cut(gpu_with, chunk_of, scheme, d, gibibytes):
    gpu_with(gibibytes * 2**30)
    run, sde = RUN | {"paths": 10**6, "scheme": scheme}, jaxll.SDE(cubic, 1.0)
    x0 = np.zeros(d, "f4")
    assert 10**4 < chunk_of(lambda: jaxll.expectation(lambda x, a: x[0], sde, x0, **run)) < 10**6


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_and_then_gives_the_same_answer_unless_the_user_set_it(gpu_with):
    def mean(**settings):
        run = RUN | {"paths": 4000, "steps": 1, "scheme": jaxll.LL()} | settings
        return jaxll.expectation(lambda x, a: x[0], jaxll.SDE(cubic, 0.1), np.ones(13) / 9, **run)

    expected = float(mean().value)
    gpu_with(2**26)
    assert mean().value == pytest.approx(expected, rel=1e-6)
    with pytest.raises(ValueError, match="a smaller `chunk`"):
        mean(chunk=4000)


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
@pytest.mark.parametrize("transform", [lambda fn: fn, jax.jit], ids=["outermost", "under jit"])
def test_the_paths_that_simulate_keeps_do_not_cut_its_chunk_to_nothing(
    gpu_with, chunk_of, transform
):
    gpu_with(16 * 2**30)

    def run(steps):
        settings = RUN | {"steps": steps, "paths": 4 * 10**6}
        return transform(lambda: jaxll.simulate(SINE.sde, SINE.x0, **settings).xs)

    # Steps that are written out would take a minute to compile.
    with jaxll.plain():
        assert chunk_of(run(265)) > 10**4
    with pytest.raises(ValueError, match="keep fewer times"):
        chunk_of(run(1000))


@pytest.mark.parametrize(("kept", "least"), [(0, 500), (900, 100), (5000, 100), (10**5, 100)])
def test_only_what_a_smaller_chunk_saves_is_counted(kept, least):
    assert least <= chunk_that_fits(lambda chunk: kept + chunk, 10**6, room=1000) <= 1000
