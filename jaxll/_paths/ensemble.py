"""What a chunk of paths carries through time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxll._linalg.basics import add_compensated
from jaxll._model.faults import first_fault
from jaxll._model.inputs import PyTree
from jaxll._paths.arrivals import Candidate
from jaxll._paths.stepper import Move, Parts
from jaxll._paths.witness import Notes, Witness
from jaxll._random.noise import Block
from jaxll._staging.loop import repeat
from jaxll._staging.together import together

PathFaults = Int[Array, " paths"]

# Reverse mode takes linear time up to the product, which few runs pass.
_SUBSTEP_CHECKPOINTS = (8, 8)


class Jumping(NamedTuple):
    """Each path's next candidate, and the log density of its jumps so far."""

    candidate: Candidate
    log_density: Float[Array, " paths"]


class Ensemble(NamedTuple):
    parts: Parts
    lost: Parts | None
    """What rounding has kept out of the states, where that is worth carrying."""
    faults: PathFaults
    taken: Int[Array, "..."]
    """The number of steps so far: shared, or for each path where there are jumps."""
    tracked: PyTree
    """What each path functional carries."""
    doubts: Array | None
    """Where a watched step has overshot, as in `Move`."""
    block: Block = ()
    """The current block of noise, where the paths step in unison."""
    jumping: Jumping | None = None
    notes: Notes | None = None
    """A sample of the steps taken."""

    def moved(self, move: Move) -> "Ensemble":
        if self.lost is None:
            parts, lost = tuple(map(jnp.add, self.parts, move.changes)), None
        else:
            sums = map(add_compensated, self.parts, self.lost, move.changes)
            parts, lost = zip(*sums, strict=True)
        fields: dict[str, Any] = {"parts": parts, "lost": lost}
        if move.faults is not None:
            fields["faults"] = first_fault(self.faults, move.faults)
        if self.doubts is not None and move.doubts is not None:
            fields["doubts"] = self.doubts | move.doubts
        return self._replace(**together(fields))

    def about_to_step(self, witness: Witness | None) -> "Ensemble":
        if witness is None or self.notes is None:
            return self
        return self._replace(notes=witness.starting(self.notes, self.taken, self.parts))

    def noted(self, witness: Witness | None, cell: Array, t: Array, h: Array) -> "Ensemble":
        """With a note of the step that has just been taken."""
        if witness is None or self.notes is None:
            return self
        notes = witness.including(self.notes, self.taken - 1, cell, t, h, self.parts)
        return self._replace(notes=notes)


def in_substeps(
    advance: Callable[[Array, Array, Array, Ensemble], Ensemble],
    count: int | Array,
    t: Array,
    h: Array,
    ensemble: Ensemble,
) -> Ensemble:
    """Go from t to t + h in `count` equal parts, each by `advance(j, t, h, ensemble)`."""
    part = h / count
    return repeat(
        lambda j, current: advance(j, t + j.astype(t.dtype) * part, part, current),
        count,
        ensemble._replace(tracked=None, notes=None),
        _SUBSTEP_CHECKPOINTS,
    )._replace(tracked=ensemble.tracked, notes=ensemble.notes)
