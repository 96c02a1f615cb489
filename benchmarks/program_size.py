"""The operations in XLA's optimised program for everyday jobs on a CPU. It fails past a bound.

The wait for a first call follows this count, which unlike a time is the same on any machine.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

from cases import everyday
from support.measuring import Table, parser
from support.sizes import sizes_of

import jaxll

MOMENT = jaxll.MomentLL()


def _gradient(job: Callable[..., everyday.Job], *settings: object) -> everyday.Job:
    return job(*settings).with_gradient


# Each bound is about a fifth over the count with jax 0.10.2.
JOBS: dict[str, tuple[Callable[[], everyday.Job], int]] = {
    "Heun": (everyday.pendulum, 1_700),
    "MomentLL": (partial(everyday.pendulum, MOMENT), 5_600),
    "the default": (partial(everyday.pendulum, None), 12_400),
    "Sobol": (partial(everyday.pendulum, noise=jaxll.Sobol()), 2_100),
    "a field": (everyday.field, 2_500),
    "jumps": (everyday.jumps, 7_500),
    "bounds": (everyday.heston, 6_400),
    "two spins": (everyday.spins, 6_300),
    "a box": (partial(everyday.box, 30), 5_600),
    "gradient, Heun": (partial(_gradient, everyday.pendulum), 3_000),
    "gradient, MomentLL": (partial(_gradient, everyday.pendulum, MOMENT), 16_600),
    "gradient, bounds": (partial(_gradient, everyday.heston), 15_800),
    "forward mode, MomentLL": (lambda: everyday.pendulum(MOMENT).in_forward_mode, 13_300),
    "gradient, network": (partial(_gradient, everyday.network, 2, jaxll.Heun()), 2_600),
    "gradient, exact data": (partial(_gradient, everyday.exact_well), 2_300),
    "gradient, filter": (partial(_gradient, everyday.noisy_oscillator), 9_400),
    "gradient, state noise": (partial(_gradient, everyday.logistic_growth), 13_300),
}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    options, faults = arguments.parse_args(), []
    table = Table({"job": 24, "traced": 9, "optimised": 11, "bound": 9, "longest loop": 12})
    for name in options.only:
        make, bound = JOBS[name]
        with warnings.catch_warnings(action="ignore"):
            found = sizes_of(*make())
        table.add(name, found.traced, found.optimised, bound, found.longest_loop)
        if found.optimised > bound:
            faults.append(f"{name}: {found.optimised:,} operations, over {bound:,}")
    table.save(options, "job", "optimised", line="bound")
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
