"""What each noise gains on `sine`, and how well its interval covers."""

import jax
import numpy as np
from measuring import Table, measure, parser
from settings import runner
from weak_error import GAUSSIAN, THREE_POINT, TWO_POINT, backward_expectation

import jaxll

NOISES = {
    "Gaussian": (jaxll.Gaussian(), GAUSSIAN),
    "TwoPoint": (jaxll.TwoPoint(), TWO_POINT),
    "ThreePoint": (jaxll.ThreePoint(), THREE_POINT),
    "Antithetic": (jaxll.Antithetic(), GAUSSIAN),
    "Sobol": (jaxll.Sobol(), GAUSSIAN),
}
STEPS, PATHS = 32, 2**17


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


def main() -> None:
    options = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    sine, plain = jaxll.problems.sine(), None
    table = Table(
        {"noise": 12, "variance cut": 14, "gain a second": 15, "coverage": 9, "problem": 8}
    )
    for label, (noise, _) in NOISES.items():
        run = runner(sine, STEPS, PATHS, noise=noise)
        seconds = measure(run).run
        variance = np.mean([run(key=jax.random.key(seed)).stderr ** 2 for seed in range(8)])
        plain = plain or (variance, seconds)
        cut = plain[0] / variance
        table.add(label, cut, cut * plain[1] / seconds, coverage(label), "sine")
    table.save(options, "noise", "gain a second", line="problem")


if __name__ == "__main__":
    main()
