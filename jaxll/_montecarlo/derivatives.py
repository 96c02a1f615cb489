"""Derivatives of an expectation, each with its standard error."""

import operator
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
from jaxll._execution.job import Job, Size, example_state, make_job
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
from jaxll._montecarlo.sensitivity.differences import CHUNKS_FOR_ONE_PILOT, by_differences
from jaxll._montecarlo.sensitivity.differentiation import Found, backwards, forwards
from jaxll._montecarlo.sensitivity.parting import parting_of
from jaxll._montecarlo.sensitivity.rare_paths import RarePaths
from jaxll._montecarlo.sensitivity.route import Route, parameters_of, route_for
from jaxll._montecarlo.sensitivity.surrogate import Surrogate, surrogate
from jaxll._montecarlo.sensitivity.switches import warn_of_a_stratonovich_step
from jaxll._montecarlo.sensitivity.variables import Names, as_wrt, only_wanted, variables_of, wanted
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
_LABELS = {"mean": "mean", "x0": "d/dx0", "args": "d/dargs", "x0_x0": "d²/dx0²"}
# A result in reverse mode costs about as much as this many variables in forward mode.
_COST_IN_REVERSE = 6
# Enough for each of 32 replicates to have a chunk, however the chunks are padded.
_CHUNKS_IN_REVERSE, _FEWEST_PATHS_IN_REVERSE = 40, 160
_PATHS_IN_A_PILOT = 2048


class Derivatives(eqx.Module):
    """What `derivatives` returns. It prints as a table.

    Each part is an `Expectation`, with `value`, `stderr` and `interval()`. As in `jax.jacobian`, a
    derivative is shaped like `fn`'s result, and then like what it is taken in.

    Attributes:
        mean: The mean of `fn`.
        x0: Its derivative in `x0`, or None if `x0` is a function.
        args: Its derivative in each real number of `args`, or None if there is none. Other leaves,
            and any `Input`, are None. So is a leaf that `wrt` leaves out; an entry is NaN ± 0.
        x0_x0: With `order=2`, its second derivative in `x0`.
    """

    mean: Expectation
    x0: Expectation | None
    args: Expectation | None
    x0_x0: Expectation | None = None
    _biases: dict[str, PyTree] | None = eqx.field(default=None, kw_only=True)
    """With differences, the part of each error that more paths would not lessen."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"_biases": None, **state})

    def merge(self, *others: "Derivatives") -> "Derivatives":
        """The result over the paths of several runs of one problem, each with its own key."""
        for other in others:
            check_instance("other", other, Derivatives, "the result of `derivatives`")
            if list(other._parts()) != list(self._parts()) or other._has_bias != self._has_bias:
                raise ValueError(
                    "These runs have different derivatives. Give both the same `order`, `method` "
                    "and `wrt`."
                )
        runs = [each._with_bias(-1) for each in (self, *others)]
        merged = {
            name: part.merge(*(other._parts()[name] for other in runs[1:]))
            for name, part in runs[0]._parts().items()
        }
        shares = [each.mean.paths / merged["mean"].paths for each in runs]
        biases = jax.tree.map(
            lambda *each: sum(map(operator.mul, shares, each)), *(each._biases for each in runs)
        )
        return replace(self, **merged, _biases=biases)._with_bias(1)

    @property
    def _has_bias(self) -> bool:
        return self._biases is not None

    def _with_bias(self, sign: int) -> "Derivatives":
        """With the biases added to the errors, or taken out."""

        def changed(error: Array, bias: Array) -> Array:
            return jnp.sqrt(jnp.maximum(error**2 + sign * bias**2, 0))

        parts = {
            name: replace(part, stderr=jax.tree.map(changed, part.stderr, biases))
            for name, biases in (self._biases or {}).items()
            if (part := getattr(self, name)) is not None
        }
        return replace(self, **parts)

    def _parts(self) -> dict[str, Expectation]:
        return {name: part for name in _LABELS if (part := getattr(self, name)) is not None}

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
    """A label and four numbers for each entry, but for those that `wrt` left out."""
    rows, columns = [], map(jax.tree.leaves, (part.stderr, *part.interval()))
    for (path, value), *others in zip(jax.tree.leaves_with_path(part.value), *columns, strict=True):
        key, arrays = jax.tree_util.keystr(path, simple=True, separator="."), [value, *others]
        arrays = list(map(np.asarray, arrays))
        for place in np.ndindex(value.shape):
            text = f"{_LABELS[name]} {key}".strip() + (str(list(place)) if place else "")
            rows.append((text, tuple(each[place] for each in arrays)))
    return [row for row in rows if not (np.isnan(row[1][0]) and row[1][1] == 0)]


@entry_point
def derivatives(
    fn: Callable[..., PyTree],
    sde: SDE,
    x0: PyTree,
    *,
    order: int = 1,
    method: str | None = None,
    wrt: Any = None,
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
        method: With "differences", the paths are run again on the same draws at four shifts of
            each variable. That serves any model and any `fn`, and compiles only as `expectation`
            does. It finds the length of the shifts, and its errors include their bias.
        wrt: The variables to differentiate in, if not all: "x0", and names in `args` as `fit`
            takes them. Only with differences do fewer cost less.

    **The default method** covers both kinds of noise, bounds, jump rates of either kind, `Barrier`,
    and parameters that only `fn` reads. If `fn` may jump, or at order 2 has a kink, the last step's
    density carries the derivative, and the standard error grows slowly as the steps shorten. The
    cost grows with the number of parameters. With over six for each result of a smooth `fn`, and
    plain `Gaussian()` noise, it takes reverse mode, whose cost does not; the errors then come from
    32 groups of paths. In these cases, use differences:

    - A derivative is NaN, with a warning, for a jump in `fn` that no noise crosses, or a dozen that
      a parameter moves within a step's reach. For the chance that a `Maximum` passes a level, use
      `Barrier`.
    - A warning says that it is wrong for a step in the drift, the noise, a rate, a distance, an
      integrand or a mark; and at order 2 for a kink there, a `Barrier` or a wall.
    - Its error is infinite for an event that no path reaches, a heavy tail, or the rate of jumps
      that hardly any path takes.
    - A warning says that the errors may be far larger than they seem for rare paths, for chaos, and
      for a bound that the noise carries paths onto, as σ√x does if the drift at 0 is under σ²/4.
      The search for a saddle takes about an eighth of the paths and at most one chunk, so it can
      miss rarer escapes. It is not made where a jump's rate takes the state.
    - A jump in `fn` that a parameter or a tracked value moves must be written with comparisons.
      With `argsort`, `signbit` or `x / abs(x)` it warns, and with `argmax`, a cast or a loop it is
      refused.
    - `Absorb` and `Reset` are refused. So are `Reflect` and discrete `noise`, if `fn` jumps.

    **Differences** give only first derivatives, and a probability has a wider error than by the
    default method. Where paths fail on one side of a value, as beyond a bound, all the shifts are
    to the other. If the shifts change hardly any path, or the mean bends too sharply for them, the
    error is infinite, with a warning.
    """
    check_fn(fn, track)
    wrt = as_wrt(wrt)
    if method not in (None, "differences"):
        raise ValueError(f'`method` must be "differences", or be left out; got {method!r}.')
    if method and order == 2:
        raise ValueError(
            "Differences give only first derivatives. Leave `method` out for order=2, or take the "
            "first derivative at two starts with one key."
        )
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
    if method is None:
        return _along_the_paths(fn, args, job, size, scheme, order, wrt)
    return _by_differences(fn, args, job, size, scheme, wrt)


def _along_the_paths(
    fn: Callable[..., PyTree],
    args: PyTree,
    job: Job,
    size: Size,
    scheme: Scheme | None,
    order: int,
    wrt: Names,
) -> Derivatives:
    route, noise = route_for(args, job, fn, order), job.noise
    entries, outputs = _sizes.static_result(args, job, route, order, wrt)
    is_plain = noise.pairing == noise.replicates == 1 and size.paths >= _FEWEST_PATHS_IN_REVERSE
    is_reverse = is_plain and entries > _COST_IN_REVERSE * outputs
    cutting = {"fewest_chunks": _CHUNKS_IN_REVERSE} if is_reverse else {"tangents": entries}
    planner = Planner(_derivatives, args, job, size, (fn, route, order, is_reverse, wrt), **cutting)  # type: ignore[arg-type]
    (values, errors, counts, of_slopes), doubts, choice, method = checked_run(planner, scheme)
    counts = with_doubts(with_doubts(counts, doubts, size.paths), of_slopes, size.paths)
    warn_of_switches(args, job, order)
    consequence = _WITH_STATE_RATES if job.sde.has_state_rates else "so the values are NaN"
    warn_of_failures(counts, size.paths, consequence, scheme=method and method.scheme)
    part = partial(_part, job, size, scheme, choice, counts)
    mean, *slopes = map(part, values, errors, _groupings(noise, is_reverse))
    assert mean is not None
    return Derivatives(after_a_second_run(planner_for(fn, args, job, size), method, mean), *slopes)


def _by_differences(
    fn: Callable[..., PyTree], args: PyTree, job: Job, size: Size, scheme: Scheme | None, wrt: Names
) -> Derivatives:
    planner = Planner(
        by_differences,
        args,
        job,
        size,
        (fn, wrt, np.array(True)),
        traces_sizes=True,
        tangents=_count_wanted.static_result(args, job, wrt),
        fewest_chunks=min(max(size.paths // _PATHS_IN_A_PILOT, 1), CHUNKS_FOR_ONE_PILOT),
    )
    found, doubts, choice, method = checked_run(planner, scheme)
    counts = with_doubts(with_doubts(found.counts, doubts, size.paths), found.doubts, size.paths)
    warn_of_a_stratonovich_step(args, job)
    warn_of_failures(counts, size.paths, "so the values are NaN", scheme=method and method.scheme)
    part = partial(_part, job, size, scheme, choice, counts, noise=job.noise)
    mean, x0, in_args = map(part, (found.value, *found.slopes), (found.stderr, *found.stderrs))
    assert mean is not None
    mean = after_a_second_run(planner._replace(rest=(fn, wrt, np.array(False))), method, mean)
    return Derivatives(
        mean, x0, in_args, _biases=dict(zip(("x0", "args"), found.biases, strict=True))
    )


def _part(
    job: Job,
    size: Size,
    scheme: Scheme | None,
    choice: Any,
    counts: Counts,
    value: PyTree,
    stderr: PyTree,
    noise: Noise,
) -> Expectation | None:
    if not jax.tree.leaves(value):
        return None
    own = replace(job, noise=noise)
    return expectation_of(value, stderr, job.seed[None], own, size.paths, scheme, choice, counts)


@compiled
def _count_wanted(args: PyTree, job: Job, wrt: Names) -> int:
    return sum(int(flags.sum()) for flags in jax.tree.leaves(wanted(variables_of(args, job), wrt)))


def _groupings(noise: Noise, is_reverse: bool) -> list[Noise]:
    """For each part, a noise with its kind of groups. Reverse mode has replicates, as `Sobol`."""
    return [noise, *[Sobol() if is_reverse else noise] * 3]


@compiled
def _sizes(args: PyTree, job: Job, route: Route, order: int, wrt: Names) -> tuple[int, float]:
    """The counts of variables and of results, which is infinite if only forward mode serves."""
    entries = sum(leaf.size for leaf in jax.tree.leaves(wanted(variables_of(args, job), wrt)))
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
    wrt: Names,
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
        at, (x0, numbers) = partial(on_paths, chunk), variables_of(args, job)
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
    flags = wanted(variables_of(args, job), wrt)
    for found, filler in ((values, np.nan), (errors, 0.0)):
        found[1:3] = (only_wanted(flags[i], found[0], found[1 + i], filler) for i in (0, 1))
    return (values, errors, counts, doubts), sample
