"""What every way of taking a chunk through time shares: substeps, functionals and checks."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._jax.loop import repeat
from jaxll._paths.ensemble import Departure, Ensemble
from jaxll._paths.events import Events
from jaxll._paths.grid import Grid
from jaxll._paths.intervals import Interval, over_intervals
from jaxll._paths.step_sample import StepSampler
from jaxll._paths.stepper import Stepper
from jaxll._paths.tracking import Tracker
from jaxll._random.noise import Source

Observe = Callable[[Ensemble], tuple[Ensemble, Any]]
"""Gives what to keep at a saved time."""

# Reverse mode takes linear time up to the product, which few runs pass.
_SUBSTEP_CHECKPOINTS = (8, 8)


@dataclass(frozen=True)
class Integrator(abc.ABC):
    stepper: Stepper
    tracker: Tracker
    source: Source
    sampler: StepSampler | None
    events: Events

    def integrate(self, grid: Grid, observe: Observe, ensemble: Ensemble) -> tuple[Ensemble, Any]:
        """Take the paths through every saved time, and observe them at each."""
        return over_intervals(grid, lambda each, now: observe(self._cross(each, now)), ensemble)

    @abc.abstractmethod
    def _cross(self, interval: Interval, ensemble: Ensemble) -> Ensemble: ...

    @property
    def _substeps(self) -> int | Array:
        return self.stepper.method.substeps

    def _in_substeps(
        self,
        advance: Callable[[Array, Array, Array, Ensemble], Ensemble],
        t: Array,
        h: Array,
        ensemble: Ensemble,
    ) -> Ensemble:
        """Go from t to t + h in equal parts, of which part j is `advance(j, t, h, ensemble)`."""
        part, departure = h / self._substeps, ensemble.departure
        if departure is not None:
            for_each, join = partial(jnp.full, departure.h.shape), self.stepper.arrangement.join
            times = for_each(ensemble.taken), for_each(t), for_each(h)
            latest = Departure(*times, join(ensemble.parts), ensemble.tracked, ensemble.clock)
            departure = jax.tree.map(partial(jax.vmap(jnp.where), latest.h > 0), latest, departure)
        return repeat(
            lambda j, current: advance(j, t + j.astype(t.dtype) * part, part, current),
            self._substeps,
            ensemble._replace(tracked=None, notes=None, departure=None),
            _SUBSTEP_CHECKPOINTS,
        )._replace(tracked=ensemble.tracked, notes=ensemble.notes, departure=departure)

    def _tracked(self, ensemble: Ensemble, t: Array, h: Array) -> Any:
        """The functionals after a step of length h that ended at t."""
        return self.tracker.advance(
            ensemble.tracked, ensemble.taken, t, h, ensemble.parts, ensemble.report.stopped
        )

    def _noting_start(self, ensemble: Ensemble) -> Ensemble:
        if self.sampler is None or (notes := ensemble.notes) is None:
            return ensemble
        return ensemble._replace(notes=self.sampler.starting(notes, ensemble.taken, ensemble.parts))

    def _noting_end(self, ensemble: Ensemble, cell: Array, t: Array, h: Array) -> Ensemble:
        if self.sampler is None or (notes := ensemble.notes) is None:
            return ensemble
        notes = self.sampler.including(notes, ensemble.taken - 1, cell, t, h, ensemble.parts)
        return ensemble._replace(notes=notes)
