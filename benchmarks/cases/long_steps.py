"""Models on which steps of an innocent length give a wrong answer, and two that are dear."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cases.battery import Case
from cases.walls import still

from jaxll import SDE, Absorb, Jump
from jaxll.problems import Problem


def deep_well() -> Case:
    """Wells 8 kT deep. The mean time to cross is 437.5, and the wait is nearly exponential."""
    sde = SDE(lambda t, x, a: -32 * x * (x**2 - 1), 2**0.5, walls=Absorb(lambda t, x, a: 1 - x))
    return Case(lambda x, a: x < 1, sde, -1.0, 400.0, 0.01, np.exp(-400 / 437.5))


def tilted_well() -> Case:
    sde = SDE(lambda t, x, a: -36 * x * (x**2 - 1) + 0.3, 2**0.5)
    return Case(lambda x, a: x, sde, -1.0, 400.0, 0.01, -0.284)


def hawkes() -> Case:
    """Each event raises the rate by 1.6 on average, which decays at rate 2."""
    event = Jump(
        lambda t, x, a: 1 + x[0],
        lambda t, x, mark, a: jnp.array([mark, 1]),
        lambda key, a: 1.6 * jax.random.exponential(key),
    )
    sde = SDE(lambda t, x, a: jnp.array([-2 * x[0], 0]), 0.0, event)
    return Case(lambda x, a: x[1], sde, np.zeros(2), 20.0, 1.0, 90 + 10 * np.exp(-8))


def fast_noise_at_a_wall() -> Case:
    wall = Absorb(lambda t, x, a: x[0])
    sde = SDE(lambda t, x, a: jnp.array([x[1], -1e4 * x[1]]), np.array([0, 1e4]), walls=wall)
    return Case(lambda x, a: x[0] > 0, sde, np.array([1.0, 0]), 1.0, 0.01, 0.688)


def narrow_sink() -> Case:
    def rate(t: Any, x: Any, args: Any) -> Any:
        return 1e4 * x[1] * (abs(x[0]) < 1e-3)

    sde = SDE(still, np.array([[1.0], [0]]), Jump(rate, lambda t, x, m, a: jnp.array([0, -1])))
    return Case(lambda x, a: 1 - x[1], sde, np.array([0.5, 1]), 1.0, 0.01, 0.583)


def hopf_network(nodes: int = 68) -> Problem:
    """Oscillators near their bifurcation, coupled as in models of the whole brain."""
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(nodes, nodes)) * (rng.random((nodes, nodes)) < 0.3)
    weights = 0.1 * (weights + weights.T) / weights.max()
    coupling, speeds = weights - np.diag(weights.sum(axis=1)), rng.uniform(0.25, 0.45, nodes)

    def drift(t: Any, z: Any, gain: Any) -> Any:
        turning = speeds[None] * jnp.stack([-z[1], z[0]])
        return (-0.02 - (z**2).sum(axis=0))[None] * z + turning + gain * z @ coupling

    return Problem(SDE(drift, 0.02), np.full((2, nodes), 0.1), lambda z, a: z[0, 0], (), None, 2400)


def epidemic() -> Problem:
    """SEIR with two variants, of which the second can reinfect: 10 compartments and 9 flows."""
    S, E1, I1, R1, E2, I2, R2, E12, I12, R12 = range(10)
    ends = [(S, E1), (E1, I1), (I1, R1), (S, E2), (E2, I2), (I2, R2)]
    ends += [(R1, E12), (E12, I12), (I12, R12)]
    changes = np.stack([np.eye(10)[to] - np.eye(10)[source] for source, to in ends], axis=1)

    def flows(x: Any) -> Any:
        first, second = 0.35 * x[I1] / 1e5, 0.5 * (x[I2] + x[I12]) / 1e5
        rates = [first, 1 / 3, 1 / 5, second, 1 / 3, 1 / 5, second / 2, 1 / 3, 1 / 5]
        return jnp.stack([rate * x[source] for rate, (source, _) in zip(rates, ends, strict=True)])

    sde = SDE(
        lambda t, x, a: changes @ flows(x), lambda t, x, a: changes * flows(x)[None] ** 0.5, lower=0
    )
    x0 = 1e5 * np.eye(10)[S] + 100 * np.eye(10)[I1] + 2 * np.eye(10)[I2]
    return Problem(sde, x0, lambda x, a: x[R2], ("recovered",), None, 300.0)
