"""Each noise with its quadrature rule, and how well its interval covers."""

import jax
import numpy as np
from cases.weak_error import GAUSSIAN, THREE_POINT, TWO_POINT, backward_expectation
from support.settings import runner

import jaxll

NOISES = {
    "Gaussian": (jaxll.Gaussian(), GAUSSIAN),
    "TwoPoint": (jaxll.TwoPoint(), TWO_POINT),
    "ThreePoint": (jaxll.ThreePoint(), THREE_POINT),
    "Antithetic": (jaxll.Antithetic(), GAUSSIAN),
    "Sobol": (jaxll.Sobol(), GAUSSIAN),
}


def coverage(label: str) -> float:
    """The share of 500 small runs whose 95% interval holds the scheme's own mean."""
    sine, (noise, rule) = jaxll.problems.sine(), NOISES[label]
    run, keys = (
        runner(sine, 4, 2048, noise=noise, scheme=jaxll.MomentLL()),
        jax.random.split(jax.random.key(0), 500),
    )
    low, high = jax.lax.map(lambda key: run(key=key).interval(), keys)
    own = backward_expectation(jaxll.MomentLL(), sine, 4, rule)
    return float(np.mean((low <= own) & (own <= high)))
