"""Everyday jobs, each as a function of an array, and the point at which it is called."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from cases import state_noise

import jaxll
from jaxll import SDE

KEY = jax.random.key(0)
RUN = {"t1": 1.0, "steps": 32, "paths": 2**15, "key": KEY}
HEUN = jaxll.Heun()


class Job(NamedTuple):
    fn: Callable[[Any], Any]
    at: Any

    @property
    def with_gradient(self) -> "Job":
        return Job(jax.grad(self.fn), self.at)

    @property
    def in_forward_mode(self) -> "Job":
        return Job(jax.jacfwd(self.fn), self.at)

    def compiled(self) -> Callable[[], Any]:
        """As a user would call it, under a `jit` of their own."""
        return partial(jax.jit(self.fn), self.at)


def _mean(fn: Any, sde: SDE, x0: Any, at: Any, as_args: Any = lambda p: p, **run: Any) -> Job:
    return Job(lambda p: jaxll.expectation(fn, sde, x0, args=as_args(p), **RUN | run).value, at)


def _size(x: Any, args: Any) -> Any:
    return jnp.sum(x**2)


def pendulum(scheme: Any = HEUN, **run: Any) -> Job:
    def drift(t: Any, x: Any, p: Any) -> Any:
        return jnp.stack([x[1], p[2] - p[0] * jnp.sin(x[0]) - p[1] * x[1]])

    at = np.array([1.5, 0.04, 0.1, 0.3])
    return _mean(_size, SDE(drift, lambda t, p: p[3]), np.ones(2), at, scheme=scheme, **run)


def call(x: Any, args: Any) -> Any:
    return state_noise.calls(x, args)[1]


HESTON = {"sde": state_noise.HESTON, "x0": np.array([0, 0.04]), "scheme": HEUN}
HESTON_AT = np.array([1.5, 0.04, 0.5, -0.7])


def as_heston(p: Any) -> state_noise.Heston:
    return state_noise.Heston(0.04, *p)


def heston() -> Job:
    return _mean(call, at=HESTON_AT, as_args=as_heston, **HESTON)


def network(d: int = 2, scheme: Any = None) -> Job:
    weights, rest = eqx.partition(eqx.nn.MLP(d, d, 32, 2, jnp.tanh, key=KEY), eqx.is_array)
    sde = SDE(lambda t, x, weights: eqx.combine(weights, rest)(x) - x, 0.5)
    return _mean(_size, sde, np.ones(d), weights, scheme=scheme, paths=1024)


def spins() -> Job:
    """Two of them, by the Landau–Lifshitz equation in a random field."""

    def torque(m: Any, field: Any) -> Any:
        return jnp.cross(m, field) + 0.1 * jnp.cross(m, jnp.cross(m, field))

    def noise(t: Any, m: Any, strengths: Any) -> Any:
        fields = np.eye(6).reshape(6, 2, 3) * strengths[None, :, None]
        return jax.vmap(partial(torque, m), out_axes=-1)(fields)

    sde = SDE(lambda t, m, a: torque(m, np.array([[0.0, 0, 1]] * 2)), noise, stratonovich=True)
    run = {"t1": 0.1, "steps": 1, "paths": 64, "scheme": HEUN}
    return _mean(lambda m, a: m[0, 2], sde, np.eye(3)[:2], np.array([0.3, 0.2]), **run)


def box(d: int, wall: Any = jaxll.Reflect) -> Job:
    sde = SDE(lambda t, x, k: -k * x, 1.0, walls=wall(lambda t, x, k: jnp.append(1 - x, 1 + x)))
    return _mean(_size, sde, np.zeros(d), 1.0, t1=0.1, steps=10, paths=1000, scheme=HEUN)


def jumps() -> Job:
    jump = jaxll.Jump(2.0, lambda t, x, mark, k: mark, lambda key, k: jax.random.normal(key))
    return _mean(_size, SDE(lambda t, x, k: k * x - x**3, 0.5, jump), 0.5, 1.0, scheme=HEUN)


def field(d: int = 32) -> Job:
    sde = SDE(lambda t, x, k: k * jnp.diff(jnp.pad(x, 1), 2) + x - x**3, 0.3)
    return _mean(_size, sde, np.zeros(d), 100.0, paths=1024, scheme=jaxll.SharedLL())


def _likelihood(sde: SDE, start: Any, at: list[float], seen: bool = True) -> Job:
    ts = np.arange(200) / 4
    first = jaxll.Observation(lambda t, x, p: jnp.ravel(x)[0], 0.1, (start, 0.01)) if seen else None
    total = partial(jaxll.log_likelihood, sde, ts, 1 + 0.3 * np.sin(ts), observation=first)
    return Job(lambda p: total(args=p), np.array(at))


def exact_well() -> Job:
    return _likelihood(
        SDE(lambda t, x, p: p[0] * x - x**3, lambda t, p: p[1]), 1.0, [1, 0.5], False
    )


def noisy_oscillator() -> Job:
    def drift(t: Any, x: Any, p: Any) -> Any:
        return jnp.stack([x[1], p[0] * (x[0] - x[0] ** 3) - p[1] * x[1]])

    return _likelihood(SDE(drift, lambda t, p: p[2]), np.array([1.0, 0]), [1, 0.3, 0.2])


def logistic_growth() -> Job:
    sde = SDE(lambda t, x, p: p[0] * x * (1 - x / p[1]), lambda t, x, p: p[2] * x**0.5, lower=0)
    return _likelihood(sde, 1.0, [1, 1, 0.2])


def predation() -> Job:
    def drift(t: Any, x: Any, p: Any) -> Any:
        return jnp.stack([x[0] * (p[0] - x[1]), x[1] * (x[0] - p[1])])

    return _likelihood(SDE(drift, lambda t, x, p: p[2] * x, lower=0), np.ones(2), [1, 1, 0.2])
