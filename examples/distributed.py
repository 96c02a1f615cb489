"""One expectation over the devices of several machines.

Start one copy on each. Under Slurm it needs no arguments; see `distributed.slurm`. By hand:

    python distributed.py --coordinator FIRST_HOST:12355 --processes 2 --rank 0
    python distributed.py --coordinator FIRST_HOST:12355 --processes 2 --rank 1
"""

import argparse

import jax

import jaxll


def main() -> None:
    parser = argparse.ArgumentParser(description="One expectation over several machines.")
    parser.add_argument("--coordinator", help="host:port of the process with rank 0")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--rank", type=int)
    parser.add_argument("--paths", type=float, default=1e7)
    parser.add_argument("--progress", action="store_true")
    options = parser.parse_args()
    # This must come before any other use of JAX. The coordinator listens on that address alone.
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.rank,
        coordinator_bind_address=options.coordinator,
    )

    # Every process makes the same calls with the same key, and gets the whole result.
    sine = jaxll.problems.sine()
    settings = {"t1": sine.t1, "key": jax.random.key(0), "devices": jax.devices()}
    fixed = jaxll.expectation(
        sine.fn,
        sine.sde,
        sine.x0,
        steps=16,
        paths=options.paths,
        progress=options.progress,
        **settings,
    )
    chosen = jaxll.estimate(sine.fn, sine.sde, sine.x0, tol=1e-3, **settings)
    paths = jaxll.simulate(sine.sde, sine.x0, steps=16, paths=64 * jax.device_count(), **settings)
    if jax.process_index() == 0:
        print(paths)
    print(f"{jax.device_count()} devices: {float(fixed.value):.7f} with 16 steps, and {chosen}")
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
