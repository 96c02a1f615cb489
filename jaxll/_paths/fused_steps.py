"""The grid's steps in the form that suits an accelerator.

There each kernel reads and writes the whole chunk, and the host waits for the device at each branch
and at each test of a loop of unknown length. So the steps go in batches with no branch inside.
Light steps are written out and fused into one kernel, with the state in registers and the noise
drawn in place. A step with a loop of squarings is a kernel by itself, and speculates by the batch.
"""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._jax.loop import checkpoints_for, repeat
from jaxll._model.faults import first_fault
from jaxll._paths.ensemble import Ensemble
from jaxll._paths.fixed_steps import FixedSteps
from jaxll._paths.grid import Grid
from jaxll._paths.integrator import Integrator, Observe
from jaxll._paths.intervals import Interval, whole_interval
from jaxll._paths.stepper import Stepper
from jaxll._speed.arrangement import Parts
from jaxll._speed.kernel import in_one_kernel
from jaxll._speed.profiles import profile_of

STEPS_IN_A_BATCH = 8
"""Where the number of steps is not known, and so many may be wasted."""

# The numbers that a kernel's steps update in all. More would take too long to compile.
_LIGHT_NUMBERS, _HEAVY_NUMBERS = 32, 4
_HEAVY_STEPS = 16
# Enough for a step of four times the fastest relaxation time.
_SPECULATED_SQUARINGS = 2


class _Batches(NamedTuple):
    length: int
    """The substeps in each."""
    is_padded: bool
    """Whether the last of an interval may have substeps to spare."""
    is_aligned: bool
    """Whether each starts at a multiple of its length."""


class _Clock(NamedTuple):
    """A substep's start and length, then the step that holds it."""

    t: Array
    h: Array
    cell: Array
    end: Array
    width: Array
    is_last: Array
    is_real: Array


class FusedSteps(FixedSteps):
    def integrate(self, grid: Grid, observe: Observe, ensemble: Ensemble) -> tuple[Ensemble, Any]:
        if grid.has_own_stops or not grid.saves_every_time or not isinstance(self._substeps, int):
            return Integrator.integrate(self, grid, observe, ensemble)

        # Every step ends at a saved time, so a batch observes as it goes.
        interval = whole_interval(grid)
        batches, (ensemble, first) = self._batches(interval, 1), observe(ensemble)
        batch = jax.checkpoint(partial(self._batch, interval, batches, observe), prevent_cse=False)
        numbers = jnp.arange(-(-grid.steps // batches.length), dtype=jnp.int32)
        ensemble, rest = lax.scan(lambda current, i: batch(i, current), ensemble, numbers)

        def joined(first: Array, rest: Array) -> Array:
            return jnp.concatenate([first[None], rest.reshape(-1, *first.shape)[: grid.steps]])

        return ensemble, jax.tree.map(joined, first, rest)

    def _cross(self, interval: Interval, ensemble: Ensemble) -> Ensemble:
        batches = self._batches(interval, len(interval.grid.stops().offset))
        with jax.named_scope("batches"):
            return repeat(
                lambda i, current: self._batch(interval, batches, None, i, current)[0],
                -(-interval.steps * self._substeps // batches.length),
                ensemble,
                checkpoints_for(-(-interval.most_steps // batches.length), self._substeps),
            )

    @property
    def _is_light(self) -> bool:
        return profile_of(self.stepper.method.scheme, self.stepper.system).is_light

    def _most_fused(self, stepper: Stepper) -> int:
        size = max(stepper.system.d, stepper.method.scheme.draws(stepper.system))
        # Noise that depends on the state lengthens a step, and bounds do so many times over.
        size *= 8 if stepper.system.bounds else 1 if stepper.system.has_additive_noise else 2
        if self._is_light:
            most = 1 << max((_LIGHT_NUMBERS // size).bit_length() - 1, 0)
        else:
            most = 1 if stepper.squarings is None else max(_HEAVY_NUMBERS // size**2, 1)
        return most if self.sampler is None else min(most, self.sampler.groups)

    def _batches(self, interval: Interval, intervals: int) -> _Batches:
        total = interval.grid.steps * self._substeps
        if not isinstance(total, int):
            return _Batches(STEPS_IN_A_BATCH, True, intervals == 1)
        # Equal batches leave the fewest substeps to spare.
        each = -(-total // intervals)
        count = -(-each // (self._most_fused(self.stepper) if self._is_light else _HEAVY_STEPS))
        length = -(-each // count)
        return _Batches(length, intervals > 1 or total % length > 0, intervals == 1)

    def _batch(
        self,
        interval: Interval,
        batches: _Batches,
        observe: Observe | None,
        number: Array,
        ensemble: Ensemble,
    ) -> tuple[Ensemble, Any]:
        def run(stepper: Stepper, start: Ensemble) -> tuple[Ensemble, Any]:
            length = batches.length
            fused = max(n for n in range(1, self._most_fused(stepper) + 1) if length % n == 0)
            numbers = number * length + jnp.arange(length, dtype=jnp.int32)
            kernel = partial(self._kernel, stepper, interval, batches, observe)
            end, records = lax.scan(kernel, start, numbers.reshape(-1, fused))
            return end, jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), records)

        return self._speculatively(run, _SPECULATED_SQUARINGS, ensemble)

    def _kernel(
        self,
        stepper: Stepper,
        interval: Interval,
        batches: _Batches,
        observe: Observe | None,
        ensemble: Ensemble,
        numbers: Array,
    ) -> tuple[Ensemble, Any]:
        """The interval's substeps with these numbers, and a record of each if they are observed."""
        fused, start = len(numbers), ensemble.taken
        clocks, sampler = jax.vmap(partial(self._clock, interval))(numbers), self.sampler
        # The step is traced once, however often it is written out.
        substep = jax.jit(partial(self._substep, stepper, batches.is_padded))

        def written_out(current: Ensemble) -> tuple[list[Ensemble], Any]:
            each, factor = [current], fused if batches.is_aligned else 1
            for i, draws in enumerate(self.source.ahead(start, fused, factor)):
                clock = jax.tree.map(itemgetter(i), clocks)
                each.append(substep(clock, stepper.drawn(draws), each[-1]))
            ends = sampler and sampler.own_steps(start, [one.parts for one in each])
            return each[1:] if observe else each[-1:], ends

        paths = len(ensemble.report.faults)
        fn = in_one_kernel(written_out, paths) if stepper.arrangement.is_unrolled else written_out
        notes, (each, ends) = ensemble.notes, fn(ensemble._replace(notes=None))
        ensemble, records = each[-1], []
        for i, one in enumerate(each if observe else ()):
            found = (
                first_fault(ensemble.report.faults, one.report.faults) if i else one.report.faults
            )
            ensemble, record = observe(one.reporting(faults=found))  # type: ignore[misc]
            records.append(record)
        if sampler is not None and notes is not None:
            h = jnp.where(clocks.is_real, clocks.h, 0)
            notes = sampler.including_several(notes, start, clocks.cell, clocks.t, h, ends)
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *records) if records else None
        taken = start + (clocks.is_real.sum(dtype=jnp.int32) if batches.is_padded else fused)
        return ensemble._replace(notes=notes, taken=taken), stacked

    def _clock(self, interval: Interval, number: Array) -> _Clock:
        """A substep to spare repeats the last one's times, where the model is defined."""
        count = interval.steps * self._substeps
        done, part = divmod(jnp.minimum(number, count - 1), self._substeps)
        step = interval.step(done)
        t, h = interval.grid.t0 + step.begin, step.width / self._substeps
        is_last, start = part == self._substeps - 1, t + part.astype(t.dtype) * h
        return _Clock(start, h, step.cell, t + step.width, step.width, is_last, number < count)

    def _substep(
        self, stepper: Stepper, is_padded: bool, clock: _Clock, xi: Parts, ensemble: Ensemble
    ) -> Ensemble:
        moved = self._moved(stepper, ensemble, clock.t, clock.h, xi)
        tracked = self._tracked(moved, clock.end, clock.width)
        moved = moved._replace(tracked=_where(clock.is_last, tracked, moved.tracked))
        return _where(clock.is_real, moved, ensemble) if is_padded else moved


def _where(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), chosen, otherwise)
