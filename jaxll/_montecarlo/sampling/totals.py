"""Accumulators of a function over a range of chunks."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.faults import FAILING, Fault, nan_if
from jaxll._base.tracers import PyTree
from jaxll._base.validation import check_signature
from jaxll._compiler.cache.calls import call_traced
from jaxll._compiler.cpu.trigonometry import with_polynomials
from jaxll._compiler.loop import repeat
from jaxll._execution.devices import on_each_device
from jaxll._execution.run import PathFaults, PathSample, Reached, Run
from jaxll._montecarlo.failures import Counts, add_counts, count_failures
from jaxll._montecarlo.sampling.accumulator import Accumulator, merged
from jaxll._montecarlo.sampling.groups import Accumulators, Groups
from jaxll._random.chunk import Chunk


class Totals(NamedTuple):
    accumulators: PyTree
    """`Accumulators` in the structure of the function's result."""
    failures: Counts
    seen: PathSample
    """Of the first chunk."""


def check_fn(fn: Any, track: PyTree) -> None:
    check_signature("fn", fn, *(("x", "args") if track is None else ("x", "tracked", "args")))


def over_accumulators(fn: Callable[[Accumulators], Any], tree: PyTree) -> PyTree:
    return jax.tree.map(fn, tree, is_leaf=lambda node: isinstance(node, Accumulators))


def _combined(old: Totals, new: Totals, is_first: Array | bool = False) -> Totals:
    accumulators = jax.tree.map(
        merged,
        old.accumulators,
        new.accumulators,
        is_leaf=lambda node: isinstance(node, Accumulator),
    )
    seen = jax.tree.map(partial(jnp.where, is_first), new.seen, old.seen)
    return Totals(accumulators, add_counts(old.failures, new.failures), seen)


def evaluate(
    run: Run, fn: Callable[..., PyTree], state: PyTree, tracked: PyTree, faults: Array
) -> tuple[PyTree, Array]:
    system, has_failed = run.system, faults & FAILING & ~Fault.VALUE.value != 0
    inputs = (state,) if run.job.track is None else (state, tracked)
    values = jax.tree.map(
        lambda leaf: nan_if(has_failed, jnp.asarray(leaf, jnp.result_type(leaf, system.dtype))),
        call_traced("fn", fn, *inputs, system.args),
    )
    finite = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(values)]
    if not finite:
        raise TypeError(f"`fn` must return an array or a PyTree of arrays, got {values!r}.")
    return values, faults | Fault.VALUE.where(~has_failed & ~jnp.stack(finite).all())


def accumulate_chunks(run: Run, fn: Callable[..., PyTree]) -> Totals:
    """The totals of `fn` over the plan's paths."""
    groups = Groups(run.job.noise)

    def of_chunk(chunk: Chunk, is_real: Array) -> tuple[PyTree, PathFaults, PathSample]:
        def record(at: Reached) -> Any:
            of_path = with_polynomials(partial(evaluate, run, fn))
            values, faults = jax.vmap(of_path)(at.states, at.tracked, at.faults)
            accumulate = partial(groups.accumulate, is_real=is_real, weights=at.weights)
            return jax.tree.map(accumulate, values), faults

        return run.records(chunk, record)

    return over_chunks(run, of_chunk)


def over_chunks(run: Run, of_chunk: Callable[[Chunk, Array], tuple[Any, ...]]) -> Totals:
    """The totals over the plan's chunks, which are shared out among the job's devices.

    `of_chunk(chunk, is_real)` gives one's accumulators, its paths' faults and its sample.
    """
    job, first, count = run.job, run.plan.first, run.plan.count
    each = -(-count // job.device_count)

    @jax.jit
    def run_chunk(number: Array) -> Totals:
        # A device with no chunk left repeats the last, and counts none of it.
        chunk = run.chunk(jnp.minimum(number, first + count - 1))
        is_real = chunk.is_real() & (number < first + count)
        accumulators, faults, seen = of_chunk(chunk, is_real)
        run.report_progress(is_real.sum())
        return Totals(accumulators, count_failures(jnp.where(is_real, faults, 0)), seen)

    def run_device(device: Array) -> Totals:
        start = jnp.asarray(first + device * each, jnp.int32)
        if isinstance(each, int) and each == 1:
            return run_chunk(start)
        empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(run_chunk, start))
        kept = (each,) if isinstance(each, int) else ()
        return repeat(
            lambda k, totals: _combined(totals, run_chunk(start + k), k == 0), each, empty, kept
        )

    stacked = on_each_device(job.mesh, run_device, gather=True)
    by_device = (jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(job.device_count))
    return reduce(_combined, by_device)
