"""Unless jumps arrive at times of their own, every path takes the grid's own steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._compiler.branches import unless_all
from jaxll._compiler.loop import checkpoints_for, repeat
from jaxll._data.signals import Window
from jaxll._linalg.basics import Scalar
from jaxll._paths.advance import StepDraws
from jaxll._paths.arrangement import Parts
from jaxll._paths.driver import Driver, Ensemble
from jaxll._paths.grid.intervals import Interval
from jaxll._paths.grid.table import StepTable
from jaxll._random.noise import Block


class Ahead(NamedTuple):
    block: Block
    """Noise that has been drawn ahead."""
    speculates: Array | None
    """Whether steps are still tried without their loop of squarings."""
    is_short: Array | None = None
    """While they are, which paths have needed that loop."""


@dataclass(frozen=True)
class FixedSteps(Driver):
    """One pass over the chunk for each step, with the noise drawn a few steps ahead."""

    table: StepTable | None
    speculates: bool

    def _begun(self, ensemble: Ensemble) -> Ensemble:
        speculates = jnp.bool(True) if self.speculates else None
        return ensemble._replace(own=Ahead(self.source.block, speculates))

    def _cross(self, interval: Interval, ensemble: Ensemble) -> Ensemble:
        return repeat(
            partial(self._step, interval),
            interval.steps,
            ensemble,
            checkpoints_for(interval.most_steps),
        )

    def _step(self, interval: Interval, done: Array, ensemble: Ensemble) -> Ensemble:
        def substep(
            _: Array, t: Scalar, h: Scalar, is_last: Any, window: Window | None, current: Ensemble
        ) -> Ensemble:
            draws, block = self.source.next_draws(current.taken, current.own.block)
            xi = self.arrangement.drawn(draws, self.stepper.width)

            def run(squarings: int | None, start: Ensemble) -> tuple[Ensemble, None]:
                return self._substep(squarings, start, t, h, xi, is_last, window), None

            end, _ = self._speculatively(run, 0, _with_own(current, block=()))
            return _with_own(end, block=block)

        step, window = interval.step(done), self._window(interval, done)
        t, h = interval.grid.t0 + step.begin, step.width
        return self._sampled(self._in_substeps(substep, t, h, window, ensemble), t + h, h)

    def _substep(
        self,
        squarings: int | None,
        start: Ensemble,
        t: Scalar,
        h: Scalar,
        xi: Parts,
        is_last: Any,
        window: Window | None,
    ) -> Ensemble:
        shared = None if self.table is None else self.table.at(start.taken, t, h)
        draws = StepDraws(xi, self.streams, start.taken, window)
        end, is_short = self._advanced(
            start, t, h, draws, is_last, shared=shared, squarings=squarings
        )
        end = end if is_short is None else _with_own(end, is_short=end.own.is_short | is_short)
        return end._replace(taken=start.taken + 1)

    def _speculatively(
        self,
        run: Callable[[int | None, Ensemble], tuple[Ensemble, Any]],
        squarings: int,
        ensemble: Ensemble,
    ) -> tuple[Ensemble, Any]:
        """`run` with so many squarings and no loop, and again with the loop if a path needed more.

        Each path's result is the same either way. After one failure, the chunk stops speculating.
        """
        if not self.speculates:
            return run(None, ensemble)
        in_full = jax.jit(lambda: run(None, _with_own(ensemble, speculates=jnp.bool(False))))

        @jax.named_scope("speculation")
        def tried() -> tuple[Ensemble, Any]:
            none = jnp.zeros_like(ensemble.paths.faults, jnp.int8)
            end, records = run(squarings, _with_own(ensemble, is_short=none))
            return _with_own(end, speculates=end.own.is_short.max() == 0, is_short=None), records

        def untried() -> tuple[Ensemble, Any]:
            return ensemble, jax.tree.map(jnp.zeros_like, jax.eval_shape(in_full)[1])

        first: Any = unless_all(~ensemble.own.speculates, tried, untried)
        return unless_all(first[0].own.speculates, in_full, lambda: first)


def _with_own(ensemble: Ensemble, **fields: Any) -> Ensemble:
    return ensemble._replace(own=ensemble.own._replace(**fields))
