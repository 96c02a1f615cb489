"""The accelerator's form of the program, run on the CPU against the CPU's own."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir
from support.settings import ONE_SOLVE, estimator, runner

import jaxll
from jaxll import Antithetic, Heun, MomentLL, SharedLL, Sobol, TwoPoint, problems
from jaxll._compiler.gpu import kernel
from jaxll._execution import plan
from jaxll._execution.chunks import chunk_that_fits
from jaxll._execution.job import make_job
from jaxll._montecarlo.expectation import _expectation
from jaxll._montecarlo.multilevel import levels
from jaxll._paths.driver import Method
from jaxll._paths.grid.grid import Times

pytestmark = pytest.mark.usefixtures("quick_compile")

KEY = jax.random.key(3)
FORCED = replace(
    problems.sine(),
    sde=jaxll.SDE(lambda t, x, args: jnp.sin(x + 2 * t) - x**3, lambda t, args: 1 + t),
)
# It turns stiff only part of the way, so that some batches need their loop and others do not.
STIFFENING = replace(FORCED, sde=jaxll.SDE(lambda t, x, args: -400 * t**8 * x - x**3, 1.0))
DOSE = jaxll.Input([0.0, 0.21, 0.5, 1.0], [0.5, -1.0, 2.0, 4.0], "impulse")
DOSED = replace(FORCED, sde=jaxll.SDE(lambda t, x, args: (2 - x) * DOSE(t) - x**3, 1.0))
TRACK = {
    "area": jaxll.Integral(lambda t, x, args: jnp.sum(x)),
    "top": jaxll.Maximum(lambda t, x, args: jnp.sum(x)),
}


@pytest.fixture
def in_both_forms(monkeypatch):
    def lowered(rule):
        mlir.register_lowering(kernel.kernel_p, mlir.lower_fun(rule), platform="cpu")

    def run(call):
        plain = call()
        for module in (plan, levels):
            monkeypatch.setattr(module, "is_on_an_accelerator", lambda job: True)
        lowered(kernel.as_maps)
        return plain, call()

    yield run
    lowered(kernel._call)


def assert_same(plain, other):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(b, a, rtol=2e-5, atol=2e-5), plain, other)


@pytest.mark.slow
@pytest.mark.exhaustive_for("mirrored", "padded", "sobol", "doublings", "saved", "impulses")
@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (problems.lorenz(), {"scheme": Heun(), "steps": 19}),
        (problems.pendulum(), {**ONE_SOLVE, "steps": 37, "save_at": [0.0, 0.33, 0.34, 1.0]}),
        (FORCED, {"scheme": Heun(), "steps": 45, "noise": Antithetic(TwoPoint()), "track": TRACK}),
        (FORCED, {"scheme": SharedLL(), "steps": 70, "noise": Sobol(), "save_at": [0.9]}),
        (problems.double_well(), {"steps": 3, "track": TRACK["area"]}),
        (STIFFENING, {"scheme": MomentLL(), "steps": 40}),
        (problems.allen_cahn(16), {"scheme": SharedLL(), "steps": 6}),
        (problems.sine_jump(), {"scheme": Heun(), "steps": 5, "save_at": [0.5, 1.0]}),
        (DOSED, {"scheme": Heun(), "steps": 38, "save_at": [0.5, 0.51, 1.0], "track": TRACK}),
        (DOSED, {"steps": 4}),
        (
            replace(DOSED, sde=jaxll.SDE(DOSED.sde.drift, 1.0, problems.sine_jump().sde.jumps)),
            {"steps": 9},
        ),
    ],
    ids=[
        "padded",
        "saved",
        "mirrored",
        "sobol",
        "chosen",
        "doublings",
        "matrices",
        "jumps",
        "impulses",
        "impulses in substeps",
        "impulses and jumps",
    ],
)
def test_one_key_gives_the_same_paths(in_both_forms, problem, settings):
    def paths():
        found = jaxll.simulate(problem.sde, problem.x0, t1=1.0, paths=50, key=KEY, **settings)
        return found.xs, found.tracked, found.ok

    assert_same(*in_both_forms(paths))


@pytest.mark.slow
@pytest.mark.exhaustive_for("MomentLL")
@pytest.mark.parametrize("scheme", [Heun(), MomentLL()], ids=["Heun", "MomentLL"])
def test_and_the_same_gradients(in_both_forms, scheme):
    sde = jaxll.SDE(lambda t, x, a: -a[0] * x - x**3, lambda t, a: a[1])
    run = runner(replace(FORCED, sde=sde), 6, 40, scheme=scheme)
    slopes = jax.vmap(jax.grad(lambda args: run(args=args).value))
    assert_same(*in_both_forms(lambda: slopes(np.array([[1.0, 0.5], [3.0, 0.2]]))))


@pytest.mark.portable
@pytest.mark.parametrize(
    "transform", [lambda fn: fn, pytest.param(jax.jit, marks=pytest.mark.slow)]
)
def test_and_through_a_drift_with_its_own_backward_rule(in_both_forms, transform):
    """The rule doubles the true slope, so that the answer shows that it was used."""

    @jax.custom_vjp
    def doubled(a):
        return a

    doubled.defvjp(lambda a: (a, None), lambda _, cotangent: (2 * cotangent,))
    sde = jaxll.SDE(lambda t, x, a: doubled(a + 0 * x) - x, 1.0)
    sizes = {"t1": 1.0, "steps": 4, "paths": 8, "key": KEY, "scheme": jaxll.Euler()}
    run = partial(jaxll.expectation, lambda x, a: x, sde, 0.0, **sizes)
    slopes = in_both_forms(lambda: transform(jax.grad(lambda a: run(args=a).value))(0.5))
    assert slopes == pytest.approx((2 * (1 - 0.75**4),) * 2)


@pytest.mark.slow
def test_and_the_same_estimate(in_both_forms):
    run = estimator(problems.double_well(), 0.01, scheme=Heun(), chunk=512)
    plain, other = in_both_forms(lambda: run(0))
    assert other.converged and other.steps == plain.steps
    assert other.value == pytest.approx(float(plain.value), abs=1e-5)


@pytest.mark.portable
def test_a_step_that_is_too_long_is_still_noticed(in_both_forms):
    wall = jaxll.SDE(lambda t, x, args: 3 - 70 * t**4 * jnp.tanh(x), 1.0)

    def doubtful():
        run = runner(replace(FORCED, sde=wall), 8, 512, scheme=Heun())
        with pytest.warns(RuntimeWarning, match="far too long"):
            return run().doubtful

    assert in_both_forms(doubtful) == (512, 512)


def test_a_chunk_is_cut_until_its_compiled_program_fits():
    sine, tried = problems.sine(), []
    weights = np.linspace(0, 1, 500)
    wide = jaxll.SDE(lambda t, x, args: -jnp.sort(jnp.tanh(weights * x)) @ weights / 500, 1.0)
    job, size = make_job(
        wide,
        sine.x0,
        Times(0.0, 1.0, 2),
        paths=2**16,
        key=KEY,
        scheme=jaxll.Euler(),
        noise=jaxll.Gaussian(),
        **dict.fromkeys(("track", "chunk", "devices", "progress")),
    )

    def needed(chunk):
        planner = plan.Planner(_expectation, None, job, size._replace(chunk=chunk))
        inputs = planner.inputs(Method(jaxll.Euler()), accelerator=False)
        tried.append(_expectation.working_bytes(None, *inputs, sine.fn))
        return tried[-1]

    # Each path keeps 500 hidden values, which no rule from the size of the state would foresee.
    chunk = chunk_that_fits(needed, size.paths, room=2**24)
    assert tried[0] > 2**16 * 500 * 8 and 2**22 < tried[-1] <= 2**24 and chunk < 2**24 / 4000
