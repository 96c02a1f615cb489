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

from jaxll._base.faults import first_fault
from jaxll._compiler.branches import either
from jaxll._compiler.gpu.kernel import in_one_kernel
from jaxll._compiler.loop import checkpoints_for, repeat
from jaxll._data.signals import Window
from jaxll._paths.arrangement import Parts
from jaxll._paths.driver import Ensemble, Observe
from jaxll._paths.fixed_steps import FixedSteps
from jaxll._paths.grid.grid import Grid
from jaxll._paths.grid.intervals import Interval, whole_interval
from jaxll._schemes.profiles import profile_of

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


class _Times(NamedTuple):
    """A substep's start and length, and the length of the step that holds it."""

    t: Array
    h: Array
    width: Array
    is_last: Array
    is_real: Array
    window: Window | None


class FusedSteps(FixedSteps):
    def integrate(self, grid: Grid, observe: Observe, ensemble: Ensemble) -> tuple[Ensemble, Any]:
        is_fixed = isinstance(self.method.substeps, int)
        if grid.has_own_stops or not grid.saves_every_time or not is_fixed:
            return super().integrate(grid, observe, ensemble)

        # Every step ends at a saved time, so a batch observes as it goes.
        interval = whole_interval(grid)
        batches, (ensemble, first) = self._batches(interval, 1), observe(self._begun(ensemble))
        batch = jax.checkpoint(partial(self._batch, interval, batches, observe), prevent_cse=False)
        numbers = jnp.arange(-(-grid.steps // batches.length), dtype=jnp.int32)
        ensemble, rest = lax.scan(lambda current, i: batch(i, current), ensemble, numbers)

        def joined(first: Array, rest: Array) -> Array:
            return jnp.concatenate([first[None], rest.reshape(-1, *first.shape)[: grid.steps]])

        return ensemble, jax.tree.map(joined, first, rest)

    def _begun(self, ensemble: Ensemble) -> Ensemble:
        ensemble = super()._begun(ensemble)
        return ensemble._replace(own=ensemble.own._replace(block=()))

    def _cross(self, interval: Interval, ensemble: Ensemble) -> Ensemble:
        batches = self._batches(interval, len(interval.grid.stops().offset))
        with jax.named_scope("batches"):
            return repeat(
                lambda i, current: self._batch(interval, batches, None, i, current)[0],
                -(-interval.steps * self.method.substeps // batches.length),
                ensemble,
                checkpoints_for(-(-interval.most_steps // batches.length), self.method.substeps),
            )

    @property
    def _is_light(self) -> bool:
        return profile_of(self.stepper.scheme, self.stepper.system).is_light

    def _most_fused(self, squarings: int | None) -> int:
        system = self.stepper.system
        size = max(system.d, self.stepper.scheme.draws(system))
        # Noise that depends on the state lengthens a step, and bounds do so many times over.
        size *= 8 if system.bounds else 1 if system.has_additive_noise else 2
        if self._is_light:
            return 1 << max((_LIGHT_NUMBERS // size).bit_length() - 1, 0)
        return 1 if squarings is None else max(_HEAVY_NUMBERS // size**2, 1)

    def _batches(self, interval: Interval, intervals: int) -> _Batches:
        total = interval.grid.steps * self.method.substeps
        if not isinstance(total, int):
            is_whole = intervals == 1 and interval.steps is interval.grid.steps
            return _Batches(STEPS_IN_A_BATCH, True, is_whole)
        # Equal batches leave the fewest substeps to spare.
        each = -(-total // intervals)
        count = -(-each // (self._most_fused(None) if self._is_light else _HEAVY_STEPS))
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
        def run(squarings: int | None, start: Ensemble) -> tuple[Ensemble, Any]:
            length = batches.length
            fused = max(n for n in range(1, self._most_fused(squarings) + 1) if length % n == 0)
            numbers = number * length + jnp.arange(length, dtype=jnp.int32)
            kernel = partial(self._kernel, squarings, interval, batches, observe)
            end, records = lax.scan(kernel, start, numbers.reshape(-1, fused))
            return end, jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), records)

        return self._speculatively(run, _SPECULATED_SQUARINGS, ensemble)

    def _kernel(
        self,
        squarings: int | None,
        interval: Interval,
        batches: _Batches,
        observe: Observe | None,
        ensemble: Ensemble,
        numbers: Array,
    ) -> tuple[Ensemble, Any]:
        """The interval's substeps with these numbers, and a record of each if they are observed."""
        fused, start = len(numbers), ensemble.taken
        times = jax.vmap(partial(self._times, interval))(numbers)

        # The step is traced once, however often it is written out.
        @jax.jit
        def substep(own: _Times, xi: Parts, before: Ensemble) -> Ensemble:
            after = self._substep(squarings, before, own.t, own.h, xi, own.is_last, own.window)
            return either(own.is_real, after, before) if batches.is_padded else after

        def written_out(current: Ensemble) -> list[Ensemble]:
            each, factor = [current], fused if batches.is_aligned else 1
            for i, draws in enumerate(self.source.ahead(start, fused, factor)):
                xi = self.arrangement.drawn(draws, self.stepper.width)
                each.append(substep(jax.tree.map(itemgetter(i), times), xi, each[-1]))
            return each[1:] if observe else each[-1:]

        paths, snapshots = len(ensemble.paths.faults), ensemble.snapshots
        fn = in_one_kernel(written_out, paths) if self.arrangement.is_unrolled else written_out
        each = fn(ensemble._replace(snapshots=None))
        ensemble, records = each[-1], []
        for i, one in enumerate(each if observe else ()):
            faults = first_fault(ensemble.paths.faults if i else 0, one.paths.faults)
            one = one._replace(paths=one.paths._replace(faults=faults))
            ensemble, record = observe(one)  # type: ignore[misc]
            records.append(record)
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *records) if records else None
        taken = start + (times.is_real.sum(dtype=jnp.int32) if batches.is_padded else fused)
        ensemble = ensemble._replace(snapshots=snapshots, taken=taken)
        return self._sampled(ensemble, times.t[-1] + times.h[-1], times.width[-1]), stacked

    def _times(self, interval: Interval, number: Array) -> _Times:
        """A substep to spare repeats the last one's times, where the model is defined."""
        substeps = self.method.substeps
        done, part = divmod(jnp.minimum(number, interval.steps * substeps - 1), substeps)
        step = interval.step(done)
        t, h = interval.grid.t0 + step.begin, step.width / substeps
        is_real = number < interval.steps * substeps
        start, window = t + part.astype(t.dtype) * h, self._window(interval, done)
        window = window and window.only_if(part == 0)
        return _Times(start, h, step.width, part == substeps - 1, is_real, window)
