"""Unless jumps arrive at times of their own, every path takes the grid's own steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._jax.branches import unless_all
from jaxll._jax.loop import checkpoints_for, repeat
from jaxll._linalg.basics import Scalar
from jaxll._paths.ensemble import Ensemble
from jaxll._paths.grid import Grid
from jaxll._paths.integrator import Integrator, Observe
from jaxll._paths.intervals import Interval, Step
from jaxll._paths.stepper import FLAG, Stepper
from jaxll._paths.table import StepTable
from jaxll._speed.arrangement import Parts


@dataclass(frozen=True)
class FixedSteps(Integrator):
    """One pass over the chunk for each step, with the noise drawn a few steps ahead."""

    table: StepTable | None

    def integrate(self, grid: Grid, observe: Observe, ensemble: Ensemble) -> tuple[Ensemble, Any]:
        return super().integrate(grid, observe, ensemble._replace(block=self.source.block))

    def _cross(self, interval: Interval, ensemble: Ensemble) -> Ensemble:
        return repeat(
            lambda done, current: self._step(interval.grid, interval.step(done), current),
            interval.steps,
            ensemble,
            checkpoints_for(interval.most_steps),
        )

    def _step(self, grid: Grid, step: Step, ensemble: Ensemble) -> Ensemble:
        def substep(_: Array, t: Scalar, h: Scalar, current: Ensemble) -> Ensemble:
            draws, block = self.source.next_draws(current.taken, current.block)
            xi = self.stepper.drawn(draws)

            def run(stepper: Stepper, start: Ensemble) -> tuple[Ensemble, None]:
                return self._moved(stepper, start, t, h, xi), None

            return self._speculatively(run, 0, current._replace(block=()))[0]._replace(block=block)

        t, h = grid.t0 + step.begin, step.width
        ensemble = self._in_substeps(substep, t, h, ensemble)
        ensemble = self._noting_start(self._noting_end(ensemble, step.cell, t, h))
        return ensemble._replace(tracked=self._tracked(ensemble, t + h, h))

    def _moved(
        self, stepper: Stepper, ensemble: Ensemble, t: Scalar, h: Scalar, xi: Parts
    ) -> Ensemble:
        shared = None if self.table is None else self.table.at(ensemble.taken, t, h)
        moved = self.events.stepped(stepper, ensemble, ensemble.taken, t, h, xi, shared)
        return moved._replace(taken=ensemble.taken + 1)

    def _speculatively(
        self,
        run: Callable[[Stepper, Ensemble], tuple[Ensemble, Any]],
        squarings: int,
        ensemble: Ensemble,
    ) -> tuple[Ensemble, Any]:
        """`run` with so many squarings and no loop, and again with the loop if a path needed more.

        Each path's result is the same either way. After one failure, the chunk stops speculating.
        """
        if ensemble.speculates is None:
            return run(self.stepper, ensemble)
        in_full = jax.jit(lambda: run(self.stepper, ensemble._replace(speculates=jnp.bool(False))))

        @jax.named_scope("speculation")
        def tried() -> tuple[Ensemble, Any]:
            start = ensemble.reporting(lacks_squarings=jnp.zeros_like(ensemble.report.faults, FLAG))
            end, records = run(replace(self.stepper, squarings=squarings), start)
            flags: Any = end.report.lacks_squarings
            return end.reporting(lacks_squarings=None)._replace(
                speculates=flags.max() == 0
            ), records

        def untried() -> tuple[Ensemble, Any]:
            return ensemble, jax.tree.map(jnp.zeros_like, jax.eval_shape(in_full)[1])

        first: Any = unless_all(~ensemble.speculates, tried, untried)
        return unless_all(first[0].speculates, in_full, lambda: first)
