"""What a chunk of paths carries through time."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxll._linalg.basics import add_compensated
from jaxll._model.faults import first_fault
from jaxll._model.inputs import PyTree
from jaxll._paths.arrivals import Candidate
from jaxll._paths.stepper import Parts
from jaxll._random.noise import Block
from jaxll._staging.together import together

PathFaults = Int[Array, " paths"]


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
    block: Block = ()
    """The current block of noise, where the paths step in unison."""
    jumping: Jumping | None = None

    def moved(self, changes: Parts, faults: PathFaults | None) -> "Ensemble":
        if self.lost is None:
            parts, lost = tuple(map(jnp.add, self.parts, changes)), None
        else:
            parts, lost = zip(*map(add_compensated, self.parts, self.lost, changes), strict=True)
        parts, lost, faults = together((parts, lost, faults))
        faults = self.faults if faults is None else first_fault(self.faults, faults)
        return self._replace(parts=parts, lost=lost, faults=faults)
