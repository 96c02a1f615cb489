"""What each noise gains on `sine`, and how well its interval covers.

Coverage is that of the 95% interval for the scheme's own mean, over 500 small runs.
"""

import jax
import numpy as np
from cases.noises import NOISES, coverage
from support.measuring import Table, measure, parser
from support.settings import runner

import jaxll

STEPS, PATHS = 32, 2**17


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
