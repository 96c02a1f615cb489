"""How fine a grid must be, found by setting it against a finer one."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxll._base.warnings import warn
from jaxll._passage.forward import CELLS_IN_A_SUBSTEP, GridSize
from jaxll._passage.refusals import Refusal

CHECKING_SUBSTEPS = 4
"""No coarser grid is trusted to check another."""
_TRACED_SUBSTEPS = 16
_MOST_CELLS_IN_A_SOLVE = 2**21
# From this many times the wanted error, one more doubling is unlikely to be enough.
_FAR_OFF = 16.0


class Found(NamedTuple):
    values: Any
    refusals: Any
    """For each value."""
    is_abrupt: Any


class Accuracy(NamedTuple):
    """A measure of the difference between two grids' values, and what to make of it."""

    error: Callable[[Any, Any], Any]
    wanted: float
    notable: float
    complaint: str
    """To be formatted with the error."""
    most_work: int = 2**25
    """The cells of all the steps and solves of one call."""

    def note(self, error: Any, remedy: str = "") -> str | None:
        if error <= self.notable:
            return None
        if np.isinf(error):
            return (
                "The times of passage may be far off: a wall jumps or starts at infinite speed, "
                "the noise has a step in the state, or the grid cannot follow the model. Smooth "
                f"any such place, as with `jax.nn.sigmoid`.{remedy}"
            )
        return (
            f"{self.complaint.format(float(error))} Smooth any step in the drift or the noise, "
            f"give a switch in time as an `Input`, or leave out times far in a tail.{remedy}"
        )

    def of(self, coarse: Found, fine: Found) -> Any:
        """Infinite where they cannot be compared."""
        xp = np if isinstance(fine.values, np.ndarray) else jnp
        error = self.error(coarse.values, fine.values)
        return xp.where(fine.is_abrupt | xp.isnan(error), np.inf, error)


class Resolution(NamedTuple):
    substeps: int
    """The fewest that were tried and are enough, or else the most that were tried."""
    found: Found
    """On the finest grid."""
    note: str | None


def resolved(
    at: Callable[[int], Found], substeps: int, size: GridSize, solves: int, accuracy: Accuracy
) -> Resolution:
    """Refine from `substeps` until a finer grid agrees, or until a value is refused."""
    # The work grows as the square of the substeps. The user may ask for more than this allows.
    room = min(_MOST_CELLS_IN_A_SOLVE, accuracy.most_work / solves) / size.work
    most = max(2 ** int(np.log2(size.cells / CELLS_IN_A_SUBSTEP * room**0.5)), CHECKING_SUBSTEPS)
    known: dict[int, Found] = {}

    def values(substeps: int) -> Found:
        if substeps not in known:
            known[substeps] = jax.device_get(at(substeps))
        return known[substeps]

    while True:
        if size.is_exact or np.any(values(substeps).refusals & ~Refusal.UNSOLVED.value):
            return Resolution(substeps, values(substeps), None)
        finer = max(2 * substeps, CHECKING_SUBSTEPS)
        with np.errstate(all="ignore"):
            error = accuracy.of(values(substeps), values(finer))
        if error <= accuracy.wanted:
            return Resolution(substeps, values(finer), None)
        if finer >= most and finer == 2 * substeps:
            # The finer grid's own error is less than the change, if that is seen to fall fast.
            with np.errstate(all="ignore"):
                fall = accuracy.of(values(-(-substeps // 2)), values(substeps)) / error
            error = error / 2 if 3 < fall < np.inf else error
            note = accuracy.note(error, f" Or try substeps={2 * finer}, which is slower.")
            return Resolution(finer, values(finer), note)
        wanted = substeps * (2 if error < _FAR_OFF * accuracy.wanted else 4)
        substeps = max(min(wanted, most // 2), substeps + 1)


def traced(at: Callable[[int], Found], substeps: int, size: GridSize, accuracy: Accuracy) -> Found:
    """Under a trace no grid can be chosen. One is taken, and warns as it runs if it falls short."""
    substeps = max(substeps, _TRACED_SUBSTEPS)
    found = at(substeps)
    if size.is_exact:
        return found
    error = accuracy.of(*lax.stop_gradient((at(substeps // 2), found)))
    error = jnp.where((found.refusals != 0).any(), 0, error)
    remedy = f" Under `jit`, `grad` or `vmap` the grid is fixed: try substeps={4 * substeps}."
    report = partial(jax.debug.callback, partial(_warn_of, accuracy, remedy))
    lax.cond(error > accuracy.notable, report, lambda _: None, error)
    return found


def _warn_of(accuracy: Accuracy, remedy: str, error: Any) -> None:
    if note := accuracy.note(np.asarray(error), remedy):
        warn(note)
