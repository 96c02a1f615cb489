"""The gradient of a simulated likelihood with one substep, over its plain twin's."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxll

YS = np.array([0.5, 0.2, 1, 1.2, 0.7, 1, 0.3, 0.8, 1, 0.1])
DECAY = jaxll.SDE(lambda t, x, k: -k * x, lambda t, k: jnp.sqrt(2 * k))
EMISSION = jaxll.Emission(lambda y, t, x, k: -((y - x.sum()) ** 2) / 0.08, (0.5, 0.01))
CASES = {
    "emission": (DECAY, EMISSION),
    "limits": (DECAY, jaxll.Observation(lambda t, x, k: x, 0.2, (0.0, 1.0), limits=(0.6, None))),
    "bounds": (jaxll.SDE(lambda t, x, k: 1 - k * x, lambda t, x, k: x**0.5, lower=0), EMISSION),
    "bridges": (jaxll.SDE(lambda t, x, k: -k * jnp.sin(x), 1.0), None),
    "pair": (
        jaxll.SDE(lambda t, x, k: -k * jnp.sin(x[::-1]), 0.5),
        jaxll.Observation(lambda t, x, k: jnp.exp(x[0]), 0.2, (np.zeros(2), 1.0)),
    ),
}


def slope(sde, observation):
    run = {"observation": observation, "key": jax.random.key(0), "particles": 4096, "substeps": 1}

    def value(k):
        return jaxll.simulated_log_likelihood(sde, np.arange(10.0), YS, args=k, **run).value

    return jax.jit(jax.value_and_grad(value))(0.2)[1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    found = slope(*CASES[sys.argv[1]])
    with jaxll.plain():
        print(found / slope(*CASES[sys.argv[1]]))
