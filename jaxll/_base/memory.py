"""How much memory there is, so that a job that cannot fit is refused before it starts."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import suppress
from math import inf
from pathlib import Path, PurePosixPath
from typing import Any

import jax

from jaxll._base.warnings import warn

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
ARRAYS_IN_A_STEP = 24
"""About how many copies of its largest array a step keeps at once."""

# Smaller needs are not worth asking the system about.
_ALWAYS_FITS = 2**26


def capacity(device: Any = None) -> float:
    """Bytes on an accelerator; on a CPU, the least of the machine's, job's and process's."""
    device = device or jax.local_devices()[0]
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", inf)
    return min(each for each in (_physical(), *_of_groups(), *_of_the_process()) if each > 0)


def _physical() -> float:
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(AttributeError, OSError):
        kibibytes = ctypes.c_ulonglong()
        windows = ctypes.windll.kernel32  # type: ignore[attr-defined]
        if windows.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes)):
            return 1024 * kibibytes.value
    with suppress(OSError, ValueError, IndexError):
        return 1024 * int(Path("/proc/meminfo").read_text().split()[1])
    warn(
        "The size of this machine's memory could not be read, so a job that is too large will not "
        "be refused before it starts."
    )
    return inf


def _of_groups() -> Iterator[int]:
    """Read the limits of this process's control groups, as Slurm or a container sets them."""
    own = {PurePosixPath()}
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group = PurePosixPath(name.lstrip("/"))
                own |= {group, *group.parents}
    for group in own:
        for path in (
            _GROUPS / group / "memory.max",
            _GROUPS / "memory" / group / "memory.limit_in_bytes",
        ):
            with suppress(ValueError, OSError):
                yield int(path.read_text())


def _of_the_process() -> list[int]:
    with suppress(ImportError):
        import resource

        return [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return []


class TooLarge(ValueError):
    """A refusal of a job that would need `needed` bytes."""

    def __init__(self, message: str, needed: float = inf) -> None:
        super().__init__(message)
        self.needed = needed


def check_fits(what: str, needed: float, remedy: str, device: Any = None) -> None:
    if needed > _ALWAYS_FITS and needed > (room := capacity(device)):
        raise TooLarge(
            f"{what} would need about {needed / 2**30:,.1f} GiB, and there are "
            f"{room / 2**30:,.1f} GiB of memory. {remedy}",
            needed,
        )
