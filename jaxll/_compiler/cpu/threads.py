"""Independent calls of one program, on a thread for each core."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from jaxll._base.versions import enable_x64, is_x64_on


def may_share_cores(lowered: Any) -> bool:
    """Two calls of LAPACK at once can deadlock, and the user's callbacks may expect an order."""
    return jax.default_backend() == "cpu" and "custom_call" not in lowered.as_text()


def on_threads(executable: Callable[[Any], Any], calls: Sequence[Any]) -> list[Any]:
    is_x64 = is_x64_on()

    def run(arrays: Any) -> Any:
        # JAX's settings belong to a thread.
        with enable_x64(is_x64), jax.debug_nans(False), jax.debug_infs(False):
            return jax.block_until_ready(executable(arrays))

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(run, calls))
