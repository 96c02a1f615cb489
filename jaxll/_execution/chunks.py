"""How many paths a device steps at once."""

from collections.abc import Callable
from math import inf, lcm

from jaxll._base.memory import TooLarge
from jaxll._schemes.profiles import Profile

# On a CPU a chunk should stay in cache, yet be large enough to hide the cost of launching a loop.
CPU_PATHS, _CPU_NUMBERS = 2**13, 2**17
# A step with no matrices for each path has so little work that twice as many pay.
_LIGHT_PATHS = 2 * CPU_PATHS
# Fewer paths than this would not pay for reading a matrix that they share.
_PATHS_FOR_A_PRODUCT = 256
# XLA does not vectorise a loop that its threads cannot share evenly. The usual counts of threads
# divide 48, and from 480 paths on the padding is at most a tenth.
_EVENLY_SHARED, _FEWEST_PADDED = 48, 480
# `estimate` runs whole chunks, so a loose tolerance is met sooner with smaller ones.
_ESTIMATE_NUMBERS, _ESTIMATE_PATHS = 2**14, (2**8, 2**12)
# A chunk may take this share of the room, however much else is in it.
_LEAST_SHARE = 1 / 4


def largest_on_a_cpu(profile: Profile, tangents: int = 0) -> int:
    most = CPU_PATHS if profile.has_own_matrices else _LIGHT_PATHS
    fewest = min(_PATHS_FOR_A_PRODUCT, profile.shared // profile.footprint)
    fewest = CPU_PATHS if profile.prefers_scalars else fewest
    return max(1, max(fewest, min(most, _CPU_NUMBERS // profile.footprint)) // (1 + tangents // 16))


def for_estimate_on_a_cpu(profile: Profile, d: int) -> int:
    fewest, most = _ESTIMATE_PATHS
    return min(largest_on_a_cpu(profile), most, max(_ESTIMATE_NUMBERS // d, fewest))


def padded(size: int, multiple: int, limit: int | None) -> int:
    """Up to a multiple; and, as far as the user's `limit` allows, to one that threads can share."""
    common = lcm(multiple, _EVENLY_SHARED)
    shareable = -(-size // common) * common
    if size >= _FEWEST_PADDED and shareable <= (limit or shareable):
        return shareable
    return -(-size // multiple) * multiple


def chunk_that_fits(working_bytes: Callable[[int], float], wanted: int, room: float) -> int:
    """The first that fits is the program that then runs, so a job with room compiles once.

    What a smaller chunk would not save, such as a copy of `simulate`'s paths, may pass `room`.
    """
    larger: tuple[int, float] | None = None
    while True:
        wanted, needed = _not_refused(working_bytes, wanted, room)
        own = needed if larger is None else wanted * (larger[1] - needed) / (larger[0] - wanted)
        own = min(own, needed)
        allowed = max(room - (needed - own), _LEAST_SHARE * room)
        if own <= allowed or wanted == 1:
            return wanted
        larger, wanted = (wanted, needed), _cut(wanted, allowed / own)


def _not_refused(
    working_bytes: Callable[[int], float], wanted: int, room: float
) -> tuple[int, float]:
    """A chunk that passes the checks made before compiling, and what its program needs."""
    refused = inf
    while True:
        try:
            return wanted, working_bytes(wanted)
        except TooLarge as refusal:
            if wanted == 1 or refusal.needed >= refused:
                raise
            refused, wanted = refusal.needed, _cut(wanted, room / refusal.needed)


def _cut(size: int, share: float) -> int:
    return max(1, min(size // 2, int(size * share)))
