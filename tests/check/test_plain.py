"""`plain()` turns off every rewrite, and changes results only by rounding."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxll
from jaxll.__main__ import NOISES, SCHEMES, main
from jaxll._check import report
from jaxll._check.comparisons import against_plain, difference
from jaxll._compiler.cache import programs
from jaxll._compiler.interpreter import equations_in
from tests.inference.models import ARGS, OU, POSITIVE, TS, YS

pytestmark = pytest.mark.full_compile

KEY = jax.random.key(0)
ARCTAN = jaxll.SDE(lambda t, x, args: -2 * jnp.arctan(2 * x), 1.2)
SINE = jaxll.SDE(lambda t, x, rate: -rate * jnp.sin(x), 0.5)


def square(x, args):
    return x**2


@pytest.mark.portable
def test_it_leaves_no_rewrite_and_no_option_even_in_the_users_jit(monkeypatch):
    @jax.jit
    def everything(rate):
        run = {"t1": 1.0, "steps": 4, "paths": 8, "key": KEY, "args": rate}
        seen = jaxll.Observation(lambda t, x, args: x, 0.1, (0.0, 1.0))
        mean = jaxll.expectation(square, SINE, 1.0, scheme=jaxll.LL(), **run).value
        return mean + jaxll.log_likelihood(SINE, TS, YS, args=rate, observation=seen)

    def primitives():
        return {each.primitive.name for each in equations_in(everything.trace(1.0).jaxpr.jaxpr)}

    rewrites = {"together", "reciprocal", "reciprocal_root", "round"}
    assert rewrites <= primitives()
    monkeypatch.setattr(programs, "_options", lambda effort: pytest.fail("An option was used"))
    with jaxll.plain():
        assert (rewrites | {"small_call"}).isdisjoint(primitives()) and "sin" in primitives()
        assert np.isfinite(jaxll.log_likelihood(OU, TS, YS, args=ARGS))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_check_passes_here(capsys):
    assert main(["--check"]) == 0
    printed = capsys.readouterr().out
    assert f"jaxlib {jax.lib.__version__}" in printed and printed.count("agrees") == 8


def test_a_comparison_that_differs_or_cannot_be_made_fails_the_check(monkeypatch, capsys):
    for compare, word in ((lambda: 3.0, "DIFFERS"), (lambda: 1 / 0, "NOT CHECKED")):
        monkeypatch.setattr(report, "_comparisons", lambda devices, fn=compare: [("one", 32, fn)])
        assert main(["--check"]) == 1 and word in capsys.readouterr().out
    assert difference([np.nan, 1.0], [1.0, 1.0]) == difference([np.inf], [np.nan]) == np.inf


@cache
def mean_square():
    """Of the arctangent model, by the backward equation on a grid."""
    x, dx = np.linspace(-8, 8, 801, retstep=True)
    up, down = (0.72 / dx**2 - sign * np.arctan(2 * x) / dx for sign in (1, -1))
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return (linalg.expm(generator - np.diag(generator.sum(axis=1))) @ x**2)[450]


# Each scheme and each noise, in both precisions.
PAIRS = [(scheme, list(NOISES)[i % len(NOISES)]) for i, scheme in enumerate(SCHEMES)]


@pytest.mark.slow
@pytest.mark.usefixtures("unexamined")
@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize(("scheme", "noise"), PAIRS)
def test_a_drift_with_an_arctangent(scheme, noise, x64):
    settings = {"scheme": SCHEMES[scheme], "noise": NOISES[noise], "key": KEY}
    with jax.enable_x64(x64):
        found = jaxll.expectation(square, ARCTAN, 1.0, t1=1.0, steps=128, paths=4096, **settings)
    assert abs(found.value - mean_square()) < 4 * found.stderr < 0.05


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("quick_compile")
def test_the_default_scheme_and_estimate_choose_alike():
    def run():
        settings = {"t1": 1.0, "key": KEY, "args": 6.0}
        mean = jaxll.expectation(square, SINE, 1.0, steps=4, paths=500, **settings)
        found = jaxll.estimate(square, SINE, 1.0, tol=2e-3, **settings)
        return mean.value, mean.substeps, found.value, found.error(), found.steps, found.work

    assert against_plain(run) <= 1


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compile")
def test_fits_and_particles_agree():
    seen = jaxll.Observation(lambda t, x, args: x, 0.1, (1.0, 1.0))

    def fitted():
        found = jaxll.fit(OU, TS, YS, args=ARGS, bounds=POSITIVE, observation=seen)
        return found.args, found.log_likelihood

    particles = {"args": 0.3, "observation": seen, "particles": 64, "key": KEY}
    simulated = partial(jaxll.simulated_log_likelihood, SINE, TS[:20], YS[:20], **particles)
    assert against_plain(fitted) <= 1 and against_plain(simulated) <= 1
