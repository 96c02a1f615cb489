"""The same steps in the form that suits an accelerator.

There each kernel reads and writes the whole chunk, and the host waits for the device at each branch
and at each test of a loop of unknown length. So light steps are written out in a *burst*, which
becomes one kernel, with the state in registers and the noise drawn in place. A step with a loop of
doublings is a kernel by itself, and a whole burst of those is tried `hopefully`.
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
from jaxll._paths.ensemble import Ensemble, hopefully
from jaxll._paths.grid import Grid
from jaxll._paths.march import Leg, Observe, march, whole_leg
from jaxll._paths.stepper import Parts, Stepper
from jaxll._paths.unison import InUnison
from jaxll._speed.kernel import in_one_kernel

STEPS_IN_A_BURST = 8
"""Where the number of steps is not known, and so many may be wasted."""

# The numbers that a kernel's steps update in all. More would take too long to compile.
_LIGHT_NUMBERS, _HEAVY_NUMBERS = 32, 4
_HEAVY_STEPS = 16


class _Plan(NamedTuple):
    length: int
    """The substeps in a burst."""
    is_padded: bool
    """Whether the last burst of a leg may have substeps to spare."""
    is_aligned: bool
    """Whether each burst starts at a multiple of its length."""


class _Clock(NamedTuple):
    """A substep's start and length, then the step that holds it."""

    t: Array
    h: Array
    cell: Array
    end: Array
    width: Array
    is_last: Array
    is_real: Array


class InBursts(InUnison):
    def march(self, grid: Grid, observe: Observe, ensemble: Ensemble) -> tuple[Ensemble, Any]:
        if grid.has_own_stops or not grid.saves_every_time or not isinstance(self._substeps, int):
            return march(grid, self._cross, observe, ensemble)

        # Every step ends at a stop, so a burst observes as it goes.
        leg = whole_leg(grid)
        plan, (ensemble, first) = self._plan(leg, 1), observe(ensemble)
        burst = jax.checkpoint(partial(self._burst, leg, plan, observe), prevent_cse=False)
        numbers = jnp.arange(-(-grid.steps // plan.length), dtype=jnp.int32)
        ensemble, rest = lax.scan(lambda current, i: burst(i, current), ensemble, numbers)

        def joined(first: Array, rest: Array) -> Array:
            return jnp.concatenate([first[None], rest.reshape(-1, *first.shape)[: grid.steps]])

        return ensemble, jax.tree.map(joined, first, rest)

    def _cross(self, leg: Leg, ensemble: Ensemble) -> Ensemble:
        plan = self._plan(leg, len(leg.grid.stops().offset))
        with jax.named_scope("bursts"):
            return repeat(
                lambda i, current: self._burst(leg, plan, None, i, current)[0],
                -(-leg.steps * self._substeps // plan.length),
                ensemble,
                checkpoints_for(-(-leg.most_steps // plan.length), self._substeps),
            )

    def _most_fused(self, stepper: Stepper) -> int:
        size = max(stepper.system.d, stepper.width)
        if stepper.is_light:
            most = 1 << max((_LIGHT_NUMBERS // size).bit_length() - 1, 0)
        else:
            most = max(_HEAVY_NUMBERS // size**2, 1) if stepper.is_hopeful else 1
        return most if self._witness is None else min(most, self._witness.groups)

    def _plan(self, leg: Leg, legs: int) -> _Plan:
        stepper, total = self._stepper, leg.grid.steps * self._substeps
        if not isinstance(total, int):
            return _Plan(STEPS_IN_A_BURST, True, legs == 1)
        # Equal bursts leave the fewest substeps to spare.
        each = -(-total // legs)
        bursts = -(-each // (self._most_fused(stepper) if stepper.is_light else _HEAVY_STEPS))
        length = -(-each // bursts)
        return _Plan(length, legs > 1 or total % length > 0, legs == 1)

    def _burst(
        self, leg: Leg, plan: _Plan, observe: Observe | None, number: Array, ensemble: Ensemble
    ) -> tuple[Ensemble, Any]:
        def run(stepper: Stepper, start: Ensemble) -> tuple[Ensemble, Any]:
            fused = max(n for n in range(1, self._most_fused(stepper) + 1) if plan.length % n == 0)
            numbers = number * plan.length + jnp.arange(plan.length, dtype=jnp.int32)
            kernel = partial(self._kernel, stepper, leg, plan, observe)
            end, records = lax.scan(kernel, start, numbers.reshape(-1, fused))
            return end, jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2), records)

        return hopefully(run, self._stepper, ensemble)

    def _kernel(
        self,
        stepper: Stepper,
        leg: Leg,
        plan: _Plan,
        observe: Observe | None,
        ensemble: Ensemble,
        numbers: Array,
    ) -> tuple[Ensemble, Any]:
        """The leg's substeps with these numbers, and a record of each if they are observed."""
        fused, start = len(numbers), ensemble.taken
        clocks, witness = jax.vmap(partial(self._clock, leg))(numbers), self._witness
        # The step is traced once, however often it is written out.
        substep = jax.jit(partial(self._substep, stepper, plan.is_padded))

        def written_out(current: Ensemble) -> tuple[list[Ensemble], Any]:
            each = [current]
            for i, draws in enumerate(
                self._source.ahead(start, fused, fused if plan.is_aligned else 1)
            ):
                clock = jax.tree.map(itemgetter(i), clocks)
                each.append(substep(clock, stepper.drawn(draws), each[-1]))
            ends = witness and witness.own_steps(start, [one.parts for one in each])
            return each[1:] if observe else each[-1:], ends

        fn = (
            in_one_kernel(written_out, len(ensemble.faults)) if stepper.is_unrolled else written_out
        )
        notes, (each, ends) = ensemble.notes, fn(ensemble._replace(notes=None))
        ensemble, records = each[-1], []
        for i, one in enumerate(each if observe else ()):
            found = first_fault(ensemble.faults, one.faults) if i else one.faults
            ensemble, record = observe(one._replace(faults=found))  # type: ignore[misc]
            records.append(record)
        if witness is not None and notes is not None:
            h = jnp.where(clocks.is_real, clocks.h, 0)
            notes = witness.including_several(notes, start, clocks.cell, clocks.t, h, ends)
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *records) if records else None
        taken = start + (clocks.is_real.sum(dtype=jnp.int32) if plan.is_padded else fused)
        return ensemble._replace(notes=notes, taken=taken), stacked

    def _clock(self, leg: Leg, number: Array) -> _Clock:
        """A substep to spare repeats the last one's times, where the model is defined."""
        count = leg.steps * self._substeps
        done, part = divmod(jnp.minimum(number, count - 1), self._substeps)
        step = leg.step(done)
        t, h = leg.grid.t0 + step.begin, step.width / self._substeps
        is_last, start = part == self._substeps - 1, t + part.astype(t.dtype) * h
        return _Clock(start, h, step.cell, t + step.width, step.width, is_last, number < count)

    def _substep(
        self, stepper: Stepper, is_padded: bool, clock: _Clock, xi: Parts, ensemble: Ensemble
    ) -> Ensemble:
        moved = self._moved(stepper, ensemble, clock.t, clock.h, xi)
        tracked = self._tracked(moved, clock.end, clock.width).tracked
        moved = moved._replace(tracked=_where(clock.is_last, tracked, moved.tracked))
        return _where(clock.is_real, moved, ensemble) if is_padded else moved


def _where(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), chosen, otherwise)
