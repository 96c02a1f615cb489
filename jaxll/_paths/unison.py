"""Without jumps, every path takes the grid's own steps."""

from typing import Any

from jaxtyping import Array

from jaxll._jax.loop import checkpoints_for, repeat
from jaxll._linalg.basics import Scalar
from jaxll._paths.ensemble import Ensemble, hopefully, in_substeps
from jaxll._paths.grid import Grid
from jaxll._paths.march import Leg, Observe, Step, march
from jaxll._paths.stepper import Parts, Stepper
from jaxll._paths.table import StepTable
from jaxll._paths.witness import Witness
from jaxll._random.bits import BRIDGES, Streams
from jaxll._random.noise import Source


class InUnison:
    """One pass over the chunk for each step, with the noise drawn a few steps ahead."""

    def __init__(
        self,
        stepper: Stepper,
        table: StepTable | None,
        streams: Streams,
        source: Source,
        substeps: int | Array,
        witness: Witness | None,
    ) -> None:
        self._stepper, self._table, self._witness = stepper, table, witness
        self._streams, self._source, self._substeps = streams, source, substeps

    def march(self, grid: Grid, observe: Observe, ensemble: Ensemble) -> tuple[Ensemble, Any]:
        return march(grid, self._cross, observe, ensemble._replace(block=self._source.block))

    def _cross(self, leg: Leg, ensemble: Ensemble) -> Ensemble:
        return repeat(
            lambda done, current: self._step(leg.grid, leg.step(done), current),
            leg.steps,
            ensemble,
            checkpoints_for(leg.most_steps),
        )

    def _step(self, grid: Grid, step: Step, ensemble: Ensemble) -> Ensemble:
        def substep(_: Array, t: Scalar, h: Scalar, current: Ensemble) -> Ensemble:
            draws, block = self._source.next_draws(current.taken, current.block)
            xi, bare = self._stepper.drawn(draws), current._replace(block=())

            def run(stepper: Stepper, start: Ensemble) -> tuple[Ensemble, None]:
                return self._moved(stepper, start, t, h, xi), None

            return hopefully(run, self._stepper, bare)[0]._replace(block=block)

        t, h = grid.t0 + step.begin, step.width
        stepped = in_substeps(substep, self._substeps, t, h, ensemble)
        ensemble = stepped.noted(self._witness, step.cell, t, h).about_to_step(self._witness)
        return self._tracked(ensemble, t + h, h)

    def _moved(
        self, stepper: Stepper, ensemble: Ensemble, t: Scalar, h: Scalar, xi: Parts
    ) -> Ensemble:
        shared = None if self._table is None else self._table.at(ensemble.taken, t, h)
        moved = stepper.step(ensemble.moved, t, ensemble.parts, h, xi, {}, shared)
        return moved._replace(taken=ensemble.taken + 1)

    def _tracked(self, ensemble: Ensemble, t: Scalar, h: Scalar) -> Ensemble:
        bridges = self._streams.child(ensemble.taken, BRIDGES)
        tracked = self._stepper.advance_tracked(ensemble.tracked, t, h, ensemble.parts, bridges)
        return ensemble._replace(tracked=tracked)
