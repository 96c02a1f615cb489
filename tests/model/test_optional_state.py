"""Every way to write the parameters of a noise or a rate gives the answer, or says why not."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxll
from jaxll import SDE, Euler, Jump, Observation

pytestmark = [pytest.mark.usefixtures("quick_compile"), pytest.mark.portable]

STATE, ARGS = 100.0, 0.5


class Scaled(eqx.Module):
    scale: float = 0.2

    def __call__(self, t, s, args=None):
        return self.scale * s


class ScaledWithoutArgs(eqx.Module):
    scale: float = 0.2

    def __call__(self, t, x):
        return self.scale * x


def hidden(fn):
    return lambda *given, **named: fn(*given, **named)


# Each is 20. The model's other functions are written in (t, s, p).
OF_THE_STATE = {
    "in full": lambda t, a, b: 0.2 * a,
    "args has a default": lambda t, s, args=None: 0.2 * s,
    "under any name": lambda t, price, args=0.0: 0.4 * args * price,
    "named as in the drift": lambda t, s, p=0.0: 0.4 * p * s,
    "both have defaults": lambda t, s=1.0, args=None: 0.2 * s,
    "only args is used": lambda t, _, args=1.0: 40 * args,
    "a further default": lambda t, s, args, sigma=0.2: sigma * s,
    "(t, x)": lambda t, x: 0.2 * x,
    "(t, s)": lambda t, s: 0.2 * s,
    "a keyword": lambda t, x, *, sigma=0.2: sigma * x,
    "the rest": lambda t, s, *rest: 0.4 * rest[0] * s,
    "keywords": lambda t, x, **_: 0.2 * x,
    "partial by name": partial(lambda t, x, sigma: sigma * x, sigma=0.2),
    "partial by place": partial(lambda sigma, t, s, args=None: sigma * s, 0.2),
    "a module": Scaled(),
    "a module without args": ScaledWithoutArgs(),
    "a method": Scaled().__call__,
    "a wrapper": hidden(lambda t, s, args: 0.2 * s),
}
OF_ARGS = {
    "(t, args)": lambda t, args: 40 * args,
    "named as in the drift": lambda t, p: 40 * p,
    "under another name": lambda t, sigma: 40 * sigma,
    "with a default": lambda t, args=None: 40 * args,
    "with a loop's variable": lambda t, theta, k=40: k * theta,
    "partial": partial(lambda t, args, k: k * args, k=40),
    "a wrapper": hidden(lambda t, args: 40 * args),
    "an unused x": lambda t, x: 20.0,
    "an unused x and a default": lambda t, x, sigma=20.0: sigma,
    "neither is used": lambda t, s, args=None: 20.0,
    "nothing is used": lambda *_: 20.0,
}
WRAPPERS = {"bare": lambda fn: fn, "jit": jax.jit, "filter_jit": eqx.filter_jit}
FORMS = {f"state, {name}": fn for name, fn in OF_THE_STATE.items()}
FORMS |= {f"args, {name}": fn for name, fn in OF_ARGS.items()}


def still(t, s, p):
    return 0 * s


ROLES = {
    "diffusion": lambda fn: SDE(still, fn),
    "rate": lambda fn: Jump(fn, lambda t, s, mark, p: 1.0, compensated=True),
    "noise": lambda fn: Observation(lambda t, s, p: s, fn, (STATE, 0.0)),
}


@pytest.mark.filterwarnings(r"ignore:\s*Possibly assigning")
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("role", ROLES)
def test_each_form_is_given_what_it_names(role, wrapper):
    for name, fn in FORMS.items():
        model = ROLES[role](WRAPPERS[wrapper](fn))
        takes_state = getattr(model, f"{role}_takes_state")
        assert takes_state == name.startswith("state"), name
        assert getattr(model, role)(0.0, *[STATE] * takes_state, ARGS) == pytest.approx(20), name


@pytest.mark.parametrize("name", ["args has a default", "(t, x)", "a module without args"])
def test_the_variance_of_a_price(name):
    sde = ROLES["diffusion"](OF_THE_STATE[name])
    run = {"t1": 1.0, "steps": 16, "paths": 20_000, "key": jax.random.key(0), "args": ARGS}
    found = jaxll.expectation(lambda s, p: (s - STATE) ** 2, sde, STATE, scheme=Euler(), **run)
    assert abs(found.value - STATE**2 * np.expm1(0.04)) < 4 * found.stderr


@pytest.mark.slow
def test_a_rate_and_an_error_written_without_args():
    fn = OF_THE_STATE["(t, x)"]
    births = SDE(still, 0.0, Jump(fn, lambda t, s, mark, p: 1.0))
    run = {"t1": 1.0, "steps": 4, "paths": 2000, "key": jax.random.key(0), "args": ARGS}
    found = jaxll.expectation(lambda s, p: s, births, STATE, scheme=Euler(), **run)
    assert abs(found.value - STATE * np.exp(0.2)) < 4 * found.stderr
    with jax.enable_x64(False):
        seen = {"observation": ROLES["noise"](fn), "args": ARGS}
        found = jaxll.log_likelihood(SDE(still, 0.0), [0, 1], [90.0, 120.0], **seen)
    assert found == pytest.approx(stats.norm(STATE, 20).logpdf([90, 120]).sum())


@pytest.mark.parametrize("role", ROLES)
def test_an_unclear_form_is_refused_or_warned_of(role):
    for fn in (lambda t, x, sigma=0.2: sigma * x, lambda t, s, *, args=0.2: args * s):
        with pytest.raises(TypeError, match=rf"unclear .* Write {role}\(t, ., args\)"):
            ROLES[role](fn)
    for fn in (lambda t, y: 0.2 * y, lambda *given: 0.2 * given[1], hidden(Scaled())):
        with pytest.warns(RuntimeWarning, match="may be meant for the state"):
            assert getattr(ROLES[role](fn), role)(0.0, ARGS) == 0.1


def test_a_name_means_what_it_does_in_the_drift():
    sde = SDE(lambda t, y, x: -x[0] * y, lambda t, x: x[1])
    assert Euler().moments(sde, 0.0, 1.0, 1.0, jnp.array([1.0, 3.0]))[1] == 9
