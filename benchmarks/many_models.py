"""Memory and mappings over a thousand new models in one process.

One in twenty is simulated. The rest only give their moments, which compiles sooner.
"""

from pathlib import Path

import jax
from support.measuring import Table, parser

import jaxll


def footprint() -> tuple[float, int]:
    """The resident MiB, and the number of mappings. It needs Linux."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmRSS"].split()[0]) / 1024, Path("/proc/self/maps").read_text().count("\n")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--models", type=int, default=1000)
    options = arguments.parse_args()
    table = Table({"models": 9, "MiB": 9, "mappings": 10, "call": 12})
    run = {"t1": 1.0, "steps": 2, "paths": 8, "key": jax.random.key(0), "scheme": jaxll.Euler()}
    for count in range(1, options.models + 1):
        sde = jaxll.SDE(lambda t, x, args, rate=count: rate - x, 1.0)
        if count % 20:
            jaxll.Euler().moments(sde, 0.0, 0.0, 1.0)
        else:
            jaxll.simulate(sde, 0.0, **run)
        if count % (options.models // 10) == 0:
            table.add(count, *footprint(), "mixed")
    table.save(options, "models", "MiB", line="call")


if __name__ == "__main__":
    main()
