"""Derivatives of an expectation, each with its standard error."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxll._accuracy.checked import checked_run
from jaxll._base.faults import Fault, Faults
from jaxll._base.tracers import PyTree, is_traced, without_derivatives
from jaxll._base.validation import check_instance
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.surroundings import entry_point
from jaxll._execution.job import Job, example_state, make_job
from jaxll._execution.plan import Plan, Planner
from jaxll._execution.run import PathSample, Run
from jaxll._model.lamperti import bind
from jaxll._model.sde import SDE
from jaxll._montecarlo.expectation import expectation_of, planner_for
from jaxll._montecarlo.failures import Counts, warn_of_failures, with_doubts
from jaxll._montecarlo.results import Expectation
from jaxll._montecarlo.sampling.groups import Groups
from jaxll._montecarlo.sampling.second_run import after_a_second_run
from jaxll._montecarlo.sampling.totals import check_fn, over_accumulators, over_chunks
from jaxll._montecarlo.sensitivity.checks import doubts_about_derivatives, warn_of_switches
from jaxll._montecarlo.sensitivity.differentiation import Found, backwards, forwards
from jaxll._montecarlo.sensitivity.parting import parting_of
from jaxll._montecarlo.sensitivity.rare_paths import RarePaths
from jaxll._montecarlo.sensitivity.route import Route, parameters_of, route_for
from jaxll._montecarlo.sensitivity.surrogate import Surrogate, surrogate
from jaxll._paths.driver import Method
from jaxll._paths.grid.grid import Times
from jaxll._random.chunk import Chunk
from jaxll._random.noise import Gaussian, Noise
from jaxll._random.sobol import Sobol
from jaxll._schemes.base import Scheme, check_order

_WITH_STATE_RATES = (
    "so some values are NaN. So is any derivative that would raise a rate from exactly 0, as one "
    "in the start of a count can. To take none in the start, give it as `lambda key: x0`"
)
_MOST_ROWS = 40
# A result in reverse mode costs about as much as this many variables in forward mode.
_COST_IN_REVERSE = 6
# Enough for each of 32 replicates to have a chunk, however the chunks are padded.
_CHUNKS_IN_REVERSE, _FEWEST_PATHS_IN_REVERSE = 40, 160


class Derivatives(eqx.Module):
    """What `derivatives` returns. It prints as a table.

    Each part is an `Expectation`, with `value`, `stderr` and `interval()`. As in `jax.jacobian`, a
    derivative is shaped like `fn`'s result, and then like what it is taken in.

    Attributes:
        mean: The mean of `fn`.
        x0: Its derivative in `x0`, or None if `x0` is a function.
        args: Its derivative in each real number of `args`, or None if there is none. Other leaves,
            and any `Input`, are None.
        x0_x0: With `order=2`, its second derivative in `x0`.
    """

    mean: Expectation
    x0: Expectation | None
    args: Expectation | None
    x0_x0: Expectation | None = None

    def merge(self, *others: "Derivatives") -> "Derivatives":
        """The result over the paths of several runs of one problem, each with its own key."""
        for other in others:
            check_instance("other", other, Derivatives, "the result of `derivatives`")
            if list(other._parts()) != list(self._parts()):
                raise ValueError(
                    "These runs have different derivatives. Give both the same `order`."
                )
        merged = {
            name: part.merge(*(other._parts()[name] for other in others))
            for name, part in self._parts().items()
        }
        return replace(self, **merged)

    def _parts(self) -> dict[str, Expectation]:
        return {name: part for name, part in vars(self).items() if part is not None}

    def __repr__(self) -> str:
        if not all(map(eqx.is_array, jax.tree.leaves(self))) or is_traced(self):
            return eqx.tree_pformat(self)
        rows = [row for name, part in self._parts().items() for row in _rows(name, part)]
        width = max(len(name) for name, _ in rows[:_MOST_ROWS])
        lines = [
            " " * width + "".join(f"{each:>13}" for each in ("value", "stderr", "2.5%", "97.5%"))
        ]
        for name, (value, stderr, low, high) in rows[:_MOST_ROWS]:
            lines.append(f"{name:<{width}}{value:>13.6g}{stderr:>13.2g}{low:>13.6g}{high:>13.6g}")
        more = [f"and {len(rows) - _MOST_ROWS:,} more"] * (len(rows) > _MOST_ROWS)
        return "\n".join([*lines, *more, self.mean._summary])


def _rows(name: str, part: Expectation) -> list[tuple[str, tuple[Any, ...]]]:
    """A label and four numbers for each entry."""
    rows, columns = [], map(jax.tree.leaves, (part.stderr, *part.interval()))
    label = {"mean": "mean", "x0": "d/dx0", "args": "d/dargs", "x0_x0": "d²/dx0²"}[name]
    for (path, value), *others in zip(jax.tree.leaves_with_path(part.value), *columns, strict=True):
        key, arrays = jax.tree_util.keystr(path, simple=True, separator="."), [value, *others]
        arrays = list(map(np.asarray, arrays))
        for place in np.ndindex(value.shape):
            text = f"{label} {key}".strip() + (str(list(place)) if place else "")
            rows.append((text, tuple(each[place] for each in arrays)))
    return rows


@entry_point
def derivatives(
    fn: Callable[..., PyTree],
    sde: SDE,
    x0: PyTree,
    *,
    order: int = 1,
    t1: ArrayLike | None = None,
    steps: int | float | None = None,
    paths: int | float,
    key: Array,
    t0: ArrayLike = 0.0,
    ts: Any = None,
    args: PyTree = None,
    scheme: Scheme | None = None,
    noise: Noise = Gaussian(),
    save_at: Any = None,
    track: PyTree = None,
    devices: Any = None,
    chunk: int | None = None,
    progress: bool = False,
) -> Derivatives:
    """Estimate E fn(x, args) and its derivatives in `x0` and `args`, each with a standard error.

    `fn` may jump or have kinks, as a probability or a payoff does. Where it does not, the
    derivatives are those along the paths. One that paths too rare to be seen may carry has an
    infinite standard error, with a warning. The other arguments are those of `expectation`.

    Args:
        order: With 2, also the second derivative in `x0`.
    """
    check_fn(fn, track)
    if (order := check_order(order)) == 2 and callable(x0):
        raise ValueError("order=2 is the second derivative in `x0`, so `x0` must be a state.")
    job, size = make_job(
        sde,
        x0,
        Times(t0, t1, steps, ts, save_at),
        paths=paths,
        key=key,
        args=args,
        scheme=scheme,
        noise=noise,
        track=track,
        chunk=chunk,
        devices=devices,
        progress=progress,
    )
    route = route_for(args, job, fn, order)
    entries, outputs = _sizes.static_result(args, job, route, order)
    is_plain = noise.pairing == noise.replicates == 1 and size.paths >= _FEWEST_PATHS_IN_REVERSE
    is_reverse = is_plain and entries > _COST_IN_REVERSE * outputs
    cutting = {"fewest_chunks": _CHUNKS_IN_REVERSE} if is_reverse else {"tangents": entries}
    planner = Planner(_derivatives, args, job, size, (fn, route, order, is_reverse), **cutting)  # type: ignore[arg-type]
    (values, errors, counts, of_slopes), doubts, choice, method = checked_run(planner, scheme)
    counts = with_doubts(with_doubts(counts, doubts, size.paths), of_slopes, size.paths)
    warn_of_switches(args, job, order)
    consequence = _WITH_STATE_RATES if sde.has_state_rates else "so the values are NaN"
    warn_of_failures(counts, size.paths, consequence, scheme=method and method.scheme)

    def part(value: PyTree, stderr: PyTree, noise: Noise) -> Expectation | None:
        if not jax.tree.leaves(value):
            return None
        own = replace(job, noise=noise)
        return expectation_of(
            value, stderr, job.seed[None], own, size.paths, scheme, choice, counts
        )

    mean, *slopes = map(part, values, errors, _groupings(noise, is_reverse))
    assert mean is not None
    return Derivatives(after_a_second_run(planner_for(fn, args, job, size), method, mean), *slopes)


def _groupings(noise: Noise, is_reverse: bool) -> list[Noise]:
    """For each part, a noise with its kind of groups. Reverse mode has replicates, as `Sobol`."""
    return [noise, *[Sobol() if is_reverse else noise] * 3]


def _variables(args: PyTree, job: Job) -> tuple[PyTree, PyTree]:
    return None if callable(job.x0) else job.x0, parameters_of(args)[0]


@compiled
def _sizes(args: PyTree, job: Job, route: Route, order: int) -> tuple[int, float]:
    """The counts of variables and of results, which is infinite if only forward mode serves."""
    entries = sum(leaf.size for leaf in jax.tree.leaves(_variables(args, job)))
    if not entries:
        raise ValueError(
            "There is nothing to differentiate. Give a state as `x0`, or numbers in `args`."
        )
    if order == 2 or route.holds_last_step or job.sde.has_state_rates:
        return entries, inf
    return entries, route.outputs * (1 if job.grid.save_at is None else len(job.grid.save_at))


@compiled
def _derivatives(
    args: PyTree,
    job: Job,
    method: Method,
    plan: Plan,
    fn: Callable[..., PyTree],
    route: Route,
    order: int,
    is_reverse: bool,
) -> tuple[tuple[PyTree, PyTree, Counts, Faults], PathSample]:
    run = Run(args, job, method, plan)
    groups = Groups(job.noise)
    rest = parameters_of(args)[1]

    def on_paths(chunk: Chunk, x0: PyTree, numbers: PyTree) -> tuple[Surrogate, Any]:
        own = job if x0 is None else replace(job, x0=x0)
        settings = {"is_forward_mode": not is_reverse, "remembers": route.holds_last_step}
        moved = Run(eqx.combine(numbers, rest), own, method, plan, **settings)
        found, faults, seen = surrogate(moved, chunk, fn, route)
        if job.grid.save_at is not None:
            found = jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), found)
        return found, (found.values, faults, seen)

    def of_chunk(chunk: Chunk, is_real: Array) -> Found:
        at, (x0, numbers) = partial(on_paths, chunk), _variables(args, job)
        if is_reverse:
            return backwards(at, x0, numbers, chunk.number, groups, is_real)
        return forwards(at, x0, numbers, order, groups, is_real)

    (accumulators, sizes), counts, sample = over_chunks(run, of_chunk)
    parts = list(zip(map(Groups, _groupings(job.noise, is_reverse)), accumulators, strict=False))
    values = [over_accumulators(each.mean, part) for each, part in parts]
    errors = [over_accumulators(each.stderr, part) for each, part in parts]
    args, job, sizes = without_derivatives((args, job, sizes))
    system = bind(job.sde, example_state(job.x0), args)
    paths = (plan.count - 1) * plan.size + plan.in_last
    parting, ends = parting_of(system, job, method, plan, paths)
    errors, is_rare = RarePaths(system, job, fn, ends, sizes, paths).widened(errors, parting)
    doubts = doubts_about_derivatives(system, job, ends) | Fault.CHAOS.where(is_rare)
    return (values, errors, counts, doubts), sample
