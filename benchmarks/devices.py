"""Speed on one device and on several. Each CPU case runs in a process of its own.

Each speed is also given over that of one device held to one core.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax
from support.measuring import Table, measure, parser
from support.settings import ONE_SOLVE, runner

from jaxll import MomentLL, problems

STEPS, PATHS = 64, 2**19
MOMENT = {"scheme": MomentLL()}
WORK = {"sine": MOMENT, "pendulum": MOMENT, "lorenz": ONE_SOLVE}


def speeds(devices: int, cores: int | None) -> list[float]:
    """Million path-steps a second."""
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
        jax.config.update("jax_num_cpu_devices", devices)
    jax.config.update("jax_enable_x64", True)
    paths = PATHS if cores else 64 * PATHS
    runs = (
        runner(problems.get(name), STEPS, paths, devices=devices, **WORK[name]) for name in WORK
    )
    return [STEPS * paths / measure(run).run / 1e6 for run in runs]


def main() -> None:
    options = parser(__doc__).parse_args()
    table = Table(
        {"problem": 10, "devices": 9, "cores": 7, "million a second": 18, "over the first": 14}
    )
    on_cpu, first = jax.default_backend() == "cpu", None
    for devices, cores in (
        [(1, 1), (1, 2), (2, 2)] if on_cpu else [(1, None), (jax.device_count(), None)]
    ):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found = (
                pool.submit(speeds, devices, cores).result() if on_cpu else speeds(devices, None)
            )
        first = first or found
        for name, speed, base in zip(WORK, found, first, strict=True):
            table.add(name, devices, cores, speed, speed / base)
    table.save(options, "devices", "million a second", line="problem")


if __name__ == "__main__":
    main()
