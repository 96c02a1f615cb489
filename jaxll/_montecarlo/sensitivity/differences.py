"""Derivatives by differences on common draws, in a program that holds the step only once.

A loop over rounds runs pilots until every stencil is settled, and then the paths themselves.
Within a chunk, a loop runs them at each shift.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.faults import FAILING, Fault, first_fault
from jaxll._base.tracers import PyTree
from jaxll._compiler.branches import either
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cpu.trigonometry import with_polynomials
from jaxll._compiler.loop import repeat
from jaxll._execution.job import Job
from jaxll._execution.plan import Plan
from jaxll._execution.run import PathSample, Reached, Run
from jaxll._montecarlo.failures import Counts
from jaxll._montecarlo.sampling.accumulator import Accumulator, accumulate, square
from jaxll._montecarlo.sampling.groups import Accumulators, Groups
from jaxll._montecarlo.sampling.totals import Totals, evaluate, over_accumulators, over_chunks
from jaxll._montecarlo.sensitivity.route import parameters_of
from jaxll._montecarlo.sensitivity.stencil import SHIFTS, Found, Stencil
from jaxll._montecarlo.sensitivity.variables import (
    Names,
    only_wanted,
    shaped_like,
    variables_of,
    wanted,
)
from jaxll._paths.driver import Method
from jaxll._random.chunk import Chunk

CHUNKS_FOR_ONE_PILOT, _MOST_PILOTS = 8, 10
# With draws of its own, the pilot's choice does not depend on the paths that it is for.
_PILOTS_SEED: Any = np.array([0x6469, 0x6666], np.uint32)


class Differenced(NamedTuple):
    value: PyTree
    stderr: PyTree
    spread: PyTree
    """These three are of `fn` itself."""
    slopes: list[PyTree]
    """In `x0` and in `args`, as the next two are."""
    stderrs: list[PyTree]
    biases: list[PyTree]
    counts: Counts
    doubts: Array


class _Sums(NamedTuple):
    values: PyTree
    differences: Accumulators
    sizes: Accumulator
    """Of each path's slopes, and in a last column of `fn`."""
    failures: Accumulator


@compiled
def by_differences(
    args: PyTree,
    job: Job,
    method: Method,
    plan: Plan,
    fn: Callable[..., PyTree],
    wrt: Names,
    shifts_any: Array,
) -> tuple[Differenced, PathSample]:
    """Unless it `shifts_any` variable, it is as cheap as `expectation`, and gives only the mean."""
    runs = _ShiftedRuns(args, job, method, fn, wrt)
    at, paths = lax.stop_gradient(runs.values[runs.places]), runs.paths_in(plan)
    pilot = replace(plan, count=-(-plan.count // CHUNKS_FOR_ONE_PILOT), in_last=plan.size)

    @jax.jit
    def run(stencil: Stencil, is_last: Array, count: Array) -> Totals:
        in_last = jnp.where(is_last, plan.in_last, plan.size)
        own = replace(plan, count=count, in_last=in_last, is_reported=is_last)
        seed = jnp.where(is_last, job.seed, _PILOTS_SEED)
        return runs.totals(seed, own, stencil, shifts_any & (is_last | ~stencil.is_settled))

    def turn(k: Array, carry: tuple[Stencil, Totals]) -> tuple[Stencil, Totals]:
        stencil, is_last = carry[0], k == _MOST_PILOTS
        count = jnp.where(shifts_any & ~stencil.is_settled.all(), pilot.count, 0)
        totals = run(stencil, is_last, jnp.where(is_last, plan.count, count).astype(jnp.int32))
        sums = lax.stop_gradient(totals.accumulators)
        found, failures = runs.found(sums, stencil), sums.failures.mean > 0
        revised = stencil.revised(at, found, failures, runs.paths_in(pilot), paths)
        return either(is_last, stencil, revised), totals

    first = Stencil.first(at)
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(run, first, jnp.bool(True), jnp.int32(1)))
    stencil, (sums, counts, sample) = repeat(turn, jnp.int32(_MOST_PILOTS + 1), (first, empty))
    return runs.result(sums, stencil, counts, paths), sample


class _ShiftedRuns:
    def __init__(
        self, args: PyTree, job: Job, method: Method, fn: Callable[..., PyTree], wrt: Names
    ) -> None:
        self._args, self._job, self._method, self._fn = args, job, method, fn
        self._variables, self._groups = variables_of(args, job), Groups(job.noise)
        self._flags, leaves = wanted(self._variables, wrt), jax.tree.leaves(self._variables)
        self.places = np.flatnonzero(
            np.concatenate(list(map(np.ravel, jax.tree.leaves(self._flags))))
        )
        if any(map(jnp.iscomplexobj, leaves)):
            raise TypeError(
                "Differences are taken in real numbers, and `args` has a complex one. Give its "
                "real and imaginary parts apart."
            )
        self.values = jnp.concatenate([leaf.ravel() for leaf in leaves])
        self._dtype = job.grid.t0.dtype

    def paths_in(self, plan: Plan) -> Array:
        return jnp.asarray(plan.count - 1, self._dtype) * plan.size + plan.in_last

    def _at(self, shift: Array, job: Job, plan: Plan, chunk: Chunk) -> tuple[PyTree, Array, Any]:
        """`fn` on each path, with the path axis first; their faults; and the sample."""
        x0, numbers = jax.tree.map(
            lambda leaf, change: leaf + change.astype(leaf.dtype),
            self._variables,
            shaped_like(self._variables, shift),
        )
        args = eqx.combine(numbers, parameters_of(self._args)[1])
        run = Run(args, job if x0 is None else replace(job, x0=x0), self._method, plan)

        def record(at: Reached) -> Any:
            of_path = with_polynomials(partial(evaluate, run, self._fn))
            return jax.vmap(of_path)(at.states, at.tracked, at.faults)

        values, faults, sample = run.records(chunk, record)
        if job.grid.save_at is not None:
            values = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), values)
        return values, faults, sample

    def totals(self, seed: Array, plan: Plan, stencil: Stencil, is_due: Array) -> Totals:
        """Only the entries that are due are shifted."""
        job, entries = replace(self._job, seed=seed), len(self.places)
        order, shifts = jnp.argsort(~is_due), stencil.shifts

        def of_chunk(chunk: Chunk, is_real: Array) -> tuple[_Sums, Array, PathSample]:
            at = jax.jit(partial(self._at, job=job, plan=plan, chunk=chunk))

            def shifted(j: Array, carry: Any) -> Any:
                """The first turn has no shift, and the second overwrites its row."""
                (first, table, faults), row = carry, jnp.maximum(j - 1, 0)
                entry, which = order[row // SHIFTS], row % SHIFTS
                is_here = (jnp.asarray(self.places)[entry] == np.arange(len(self.values))) & (j > 0)
                found = at(jnp.where(is_here, shifts[entry, which], 0))
                first = either(j == 0, found, first)
                change = _as_columns(found[0]) - _as_columns(first[0])
                return first, table.at[entry, which].set(change), faults | found[1] & FAILING

            none = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, self.values))
            table = lax.broadcast(_as_columns(none[0]), (entries, SHIFTS))
            turns = 1 + SHIFTS * is_due.sum(dtype=jnp.int32)
            (values, faults, sample), table, shifted_faults = repeat(
                shifted, turns, (none, table, none[1])
            )
            sums = self._sums(values, table, stencil, is_real)
            return sums, first_fault(faults, Fault.SHIFT.where(shifted_faults != 0)), sample

        return over_chunks(Run(self._args, job, self._method, plan), of_chunk)

    def _sums(self, values: PyTree, changes: Array, stencil: Stencil, is_real: Array) -> _Sums:
        grouped = partial(self._groups.accumulate, is_real=is_real, weights=None)
        columns, weights = _as_columns(values), stencil.weights.astype(changes.dtype)
        differences = jnp.einsum("eks,espr->pkre", weights, changes)
        sizes = abs(jnp.concatenate([differences[:, 0], columns[..., None]], axis=-1))
        failures = (jnp.isfinite(columns)[None, None] & ~jnp.isfinite(changes)).any(axis=-1)
        return _Sums(
            jax.tree.map(grouped, values),
            grouped(differences),
            accumulate(sizes, is_real),
            accumulate(jnp.moveaxis(failures, -1, 0).astype(self._dtype), is_real),
        )

    def found(self, sums: _Sums, stencil: Stencil) -> Found:
        means, squares = sums.sizes.mean, square(sums.sizes.mean) + sums.sizes.variance
        carriers = jnp.where(squares > 0, means**2 / squares, 0)[:, :-1]
        steps = jnp.asarray(self._job.grid.steps * self._method.substeps, self._dtype)
        rounding = jnp.finfo(self._dtype).eps * jnp.sqrt(steps * squares[:, -1:])
        summary = self._groups.mean(sums.differences), self._groups.stderr(sums.differences)
        varies = sums.sizes.variance[:, -1:] > 0
        return Found(*summary, carriers, rounding / stencil.length[None], varies)

    def result(self, sums: _Sums, stencil: Stencil, counts: Counts, paths: Array) -> Differenced:
        groups, found = self._groups, self.found(sums, stencil)
        of_fn = [
            over_accumulators(each, sums.values)
            for each in (groups.mean, groups.stderr, groups.spread)
        ]
        bias, is_unknown = found.errors(paths)

        # If no path changed, up to three in so many might have, each by about the size of `fn`.
        size, variance = sums.sizes.mean[:, -1:], sums.sizes.variance[:, -1:]
        unseen = jnp.where(variance > 0, size + variance / size, 0) / paths / stencil.length[None]
        stderr = jnp.where(found.carriers > 0, found.stderrs[0], 3 / 4 * unseen)
        # What is the same on every path and at every shift may be an event that none reached.
        is_flat = _as_columns(jax.tree.map(lambda leaf: self._is_flat(leaf)[None], of_fn[2]))[0]
        is_unknown |= (is_flat & (found.carriers == 0).all(axis=1))[:, None]
        is_unknown &= jnp.isfinite(found.means[0])
        stderr = jnp.where(is_unknown, jnp.inf, jnp.hypot(stderr, bias))
        parts = zip((found.means[0], stderr, bias), (np.nan, 0.0, 0.0), strict=True)
        shaped = (self._shaped(of_fn[0], *each) for each in parts)
        return Differenced._make(
            (*of_fn, *shaped, counts, Fault.DIFFERENCES.where(is_unknown.any()))
        )

    def _is_flat(self, spread: Array) -> Array:
        """A value at the start is known to be."""
        grid = self._job.grid
        if grid.save_at is None:
            return spread == 0
        return (spread == 0) & (grid.save_at > grid.t0).reshape(-1, *[1] * (spread.ndim - 1))

    def _shaped(self, means: PyTree, table: Array, filler: float) -> list[PyTree]:
        """Like `fn`'s result, and then like `x0`; and the same for `args`."""
        whole = jnp.zeros((len(self.values), len(table)), table.dtype).at[self.places].set(table.T)

        def of_result(mean: Array, rows: Array) -> tuple[PyTree, PyTree]:
            rows = rows if jnp.iscomplexobj(mean) else rows.real
            return shaped_like(self._variables, jnp.moveaxis(rows, 0, -1))

        pairs = jax.tree.map(of_result, means, shaped_like(means, whole))
        return [
            only_wanted(
                flags, means, jax.tree.map(lambda _, pair, i=i: pair[i], means, pairs), filler
            )
            for i, flags in enumerate(self._flags)
        ]


def _as_columns(values: PyTree) -> Array:
    """A row for each path."""
    return jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(values)])
