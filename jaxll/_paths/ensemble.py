"""What a chunk of paths carries from one step to the next."""

from itertools import repeat
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxll._linalg.basics import add_compensated
from jaxll._model.faults import FAILING, first_fault
from jaxll._model.inputs import PyTree
from jaxll._paths.arrivals import Candidate
from jaxll._paths.clocks import Clock
from jaxll._paths.step_sample import Notes
from jaxll._paths.stepper import Move
from jaxll._random.noise import Block
from jaxll._speed.arrangement import Parts
from jaxll._speed.together import together

PathFaults = Int[Array, " paths"]


class Jumping(NamedTuple):
    """Each path's next candidate for a jump, and the log density of its jumps so far."""

    candidate: Candidate
    log_density: Float[Array, " paths"]


class Departure(NamedTuple):
    """Where each path's latest step of any length began."""

    number: Array
    t: Array
    h: Array
    states: Any
    tracked: PyTree
    clock: Clock | None


class Report(NamedTuple):
    """What the steps so far have said about each path. The fields are those of `Move`."""

    faults: PathFaults
    overshoots: Array | None = None
    lacks_squarings: Array | None = None
    stopped: Array | None = None


class Ensemble(NamedTuple):
    parts: Parts
    lost: Parts | None
    """What rounding has kept out of the states, if they are summed by Kahan's method."""
    taken: Int[Array, "..."]
    """The number of steps so far: shared, or for each path where there are jumps."""
    tracked: PyTree
    """What each path functional carries."""
    report: Report
    notes: Notes | None = None
    """A sample of the steps taken."""
    block: Block = ()
    """Noise that has been drawn ahead."""
    jumping: Jumping | None = None
    speculates: Array | None = None
    """Whether steps are still tried without their loop of squarings."""
    clock: Clock | None = None
    departure: Departure | None = None
    left: Array | None = None
    """The time that a reset has left of the latest step."""

    @property
    def is_sound(self) -> Array:
        return self.report.faults & FAILING == 0

    @property
    def time_left(self) -> Array:
        assert self.left is not None
        return jnp.where(self.is_sound & (self.left > 0), self.left, 0)

    def unless_absorbed(self, where: Any) -> Any:
        """Of these paths, those that no wall holds. None stands for all."""
        if (stopped := self.report.stopped) is None:
            return where
        return (stopped == 0) & (True if where is None else where)

    def marked(self, faults: Array) -> "Ensemble":
        return self.reporting(faults=first_fault(self.report.faults, faults))

    def moved(self, move: Move) -> "Ensemble":
        if self.lost is None:
            parts, lost = tuple(map(jnp.add, self.parts, move.changes)), None
        else:
            sums = map(add_compensated, self.parts, self.lost, move.changes)
            parts, lost = zip(*sums, strict=True)
        if move.rest is not None:
            flags, states = move.rest
            parts = tuple(map(jnp.where, flags, states, parts))
            lost = lost and tuple(map(jnp.where, flags, repeat(0), lost))
        reported = {
            name: (first_fault if name == "faults" else jnp.bitwise_or)(old, new)
            for name, old in self.report._asdict().items()
            if old is not None and (new := getattr(move, name)) is not None
        }
        parts, lost, reported, left = together((parts, lost, reported, move.left))
        left = self.left if left is None else left
        return self._replace(parts=parts, lost=lost, left=left).reporting(**reported)

    def reporting(self, **fields: Any) -> "Ensemble":
        return self._replace(report=self.report._replace(**fields))
