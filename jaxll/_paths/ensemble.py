"""What a chunk of paths carries through time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxll._jax.branches import unless_all
from jaxll._jax.loop import repeat
from jaxll._linalg.basics import add_compensated
from jaxll._model.faults import first_fault
from jaxll._model.inputs import PyTree
from jaxll._paths.arrivals import Candidate
from jaxll._paths.stepper import DOUBT, Move, Parts, Stepper
from jaxll._paths.witness import Notes, Witness
from jaxll._random.noise import Block
from jaxll._speed.together import together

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
    is_short: Array | None = None
    """1 for each path that has needed more doublings than a hopeful step gave it."""
    has_hope: Array | None = None
    """Whether no path has yet, where steps are tried `hopefully`."""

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
        if self.is_short is not None and move.is_short is not None:
            fields["is_short"] = self.is_short | move.is_short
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


def hopefully(
    run: Callable[[Stepper, Ensemble], tuple[Ensemble, Any]], stepper: Stepper, ensemble: Ensemble
) -> tuple[Ensemble, Any]:
    """`run` with no loop of doublings, and again with it if any path needed more.

    Each path's result is the same either way. Once one has needed more, the chunk stops trying.
    """
    if ensemble.has_hope is None:
        return run(stepper, ensemble)
    in_full = jax.jit(lambda: run(stepper, ensemble._replace(has_hope=jnp.bool(False))))

    @jax.named_scope("hopefully")
    def tried() -> tuple[Ensemble, Any]:
        start = ensemble._replace(is_short=jnp.zeros(len(ensemble.faults), DOUBT))
        end, records = run(stepper.hopeful(), start)
        assert end.is_short is not None
        return end._replace(is_short=None, has_hope=end.is_short.max() == 0), records

    def untried() -> tuple[Ensemble, Any]:
        records = jax.tree.map(jnp.zeros_like, jax.eval_shape(in_full)[1])
        return ensemble, records

    first: Any = unless_all(~ensemble.has_hope, tried, untried)
    return unless_all(first[0].has_hope, in_full, lambda: first)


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
