"""An expectation to a tolerance."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from numbers import Real
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jaxll._accuracy.choice import Chooser, candidates_for
from jaxll._base.faults import EXPLANATIONS, Fault
from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import as_count
from jaxll._base.warnings import warn
from jaxll._compiler.surroundings import entry_point
from jaxll._execution.job import make_job
from jaxll._execution.progress import new_bar
from jaxll._model.sde import SDE
from jaxll._montecarlo.failures import count_of, warn_of_failures
from jaxll._montecarlo.multilevel.bias import LEVELS
from jaxll._montecarlo.multilevel.levels import MOST_STEPS, Budget, Levels, OutOfBudget
from jaxll._montecarlo.multilevel.refinement import Refinement, Target
from jaxll._montecarlo.results import around, describe, student_quantile
from jaxll._montecarlo.sampling.totals import check_fn
from jaxll._montecarlo.sensitivity.switches import warn_of_a_stratonovich_step
from jaxll._paths.driver import Method
from jaxll._paths.grid.grid import Times
from jaxll._random.sobol import SCRAMBLINGS, DyadicSobol, Sobol
from jaxll._random.staggered import Staggered
from jaxll._schemes.base import Scheme
from jaxll._schemes.candidates import HEUN, SCHEMES

# While Heun's method needs no more steps than this, no other scheme could be much faster.
_UNRIVALLED = 128
# The most that the choice of scheme plans for, in steps of Heun's method.
_STEPS_IN_ALL = 2**17


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """What `estimate` returns. It prints as value ± error.

    Attributes:
        value: The estimate.
        stderr: Its sampling error.
        bias: An estimated bound on the size of its bias. It is infinite if none was found.
        steps: The finest number of steps used; with an `Input`, between two of its times.
        paths: The most paths used at any one number of steps.
        work: The path-steps spent in all.
        converged: Whether `error()` is within the tolerance for every component, the steps were
            seen to resolve the model, and a second scheme on another grid agreed.
        scheme: The name of the scheme, whether given or chosen.
        reason: If it has not converged, why not, and what would help.
    """

    value: PyTree
    stderr: PyTree
    bias: PyTree
    steps: int
    paths: int
    work: int
    converged: bool
    scheme: str | None = None
    reason: str | None = None

    def error(self, level: float = 0.95) -> PyTree:
        """A bound on the total error, at this confidence: the bias plus the sampling margin."""
        width = student_quantile(level, SCRAMBLINGS)
        return jax.tree.map(lambda bias, stderr: bias + width * stderr, self.bias, self.stderr)

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The ends of a confidence interval for the true value."""
        return around(self.value, self.error(level))

    def __repr__(self) -> str:
        state = (
            "95%, bias included" if self.converged else "NOT converged, so the error may be larger"
        )
        steps = f"{self.steps:,} steps" + (f" of {self.scheme}" if self.scheme else "")
        detail = f"{state}; {steps}, {self.paths:,} paths"
        return f"{describe(self.value, self.error())}  ({detail})"


@entry_point
def estimate(
    fn: Callable[..., PyTree],
    sde: SDE,
    x0: PyTree,
    *,
    t1: ArrayLike,
    tol: float | None = None,
    key: Array,
    rtol: float | None = None,
    t0: ArrayLike = 0.0,
    args: PyTree = None,
    scheme: Scheme | None = None,
    track: PyTree = None,
    max_seconds: float | None = 600.0,
    max_work: float | None = None,
    min_steps: int = 16,
    devices: Any = None,
    chunk: int | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate E fn(x(t1), args) to a tolerance, with 95% confidence for each component.

    It measures the bias from coupled paths at doubling step counts, extrapolates where they show
    the scheme's order, and adds Sobol paths until bias and sampling error together are small
    enough. The paths must show that the steps resolve the model, and a second scheme on another
    grid must agree. When the budget ends, or on Ctrl-C, it warns and returns what it has, with
    `converged=False`. The other arguments are those of `expectation`.

    Args:
        tol: The absolute tolerance.
        rtol: A tolerance relative to the value. Given both, the larger applies.
        scheme: `None` takes whichever of the default's candidates needs the least work.
        max_seconds: A budget of time, compilation included.
        max_work: A budget of path-steps, which unlike time gives a reproducible result.
        min_steps: The least step count to accept. Raise it if the model has a feature briefer
            than a ten-thousandth of the span, which the survey of times could miss.
    """
    if is_traced((x0, t0, t1, key, args, sde, tol, rtol)):
        raise TypeError("`estimate` cannot be traced. Under `jit` or `grad`, use `expectation`.")
    if tol is None and rtol is None:
        raise TypeError("Give `tol`, an absolute tolerance, or `rtol`, a relative one.")
    tol, rtol = _positive("tol", tol, 0.0), _positive("rtol", rtol, 0.0)
    limits = _positive("max_seconds", max_seconds, inf), _positive("max_work", max_work, inf)
    steps = 1 << max(LEVELS - 1, (as_count("min_steps", min_steps) - 1).bit_length())
    check_fn(fn, track)
    job, size = make_job(
        sde,
        x0,
        Times(t0, t1, steps, in_blocks=True),
        paths=1,
        key=key,
        args=args,
        scheme=scheme,
        noise=DyadicSobol(),
        track=track,
        chunk=chunk,
        devices=devices,
        progress=False,
    )
    # The times of an `Input` make the grid uneven.
    job = job if job.grid.ts is None else replace(job, noise=Sobol())

    if steps > MOST_STEPS:
        raise ValueError(
            f"`min_steps` = {min_steps} is over the limit of {MOST_STEPS:,}. Lower it."
        )
    budget = Budget(*limits, job.mesh)
    warn_of_a_stratonovich_step(args, job)
    job, candidates = job.with_steps(steps), candidates_for(args, job)
    job = replace(job, noise=Staggered(job.noise, job.grid.blocks))
    # An exact step has no bias, unless a functional looks between the steps.
    is_exact = scheme is None and candidates.is_unbiased and track is None
    refinements: list[Refinement] = []

    def levels_of(each: Scheme, chunk: int | None = size.chunk, expands: bool = False) -> Levels:
        # A scheme that is checked by its own `TaylorStep` takes either kind in one program.
        own = np.asarray(expands) if candidates.second_to(each) is None else False
        return Levels(
            fn, args, job, Method(each, expands=own, speculates=bool(scheme)), chunk, budget
        )

    def second_levels(first: Levels) -> Levels:
        other = candidates.second_to(first.scheme)
        # Equal chunks hold the same paths.
        return levels_of(other or first.scheme, first.chunk, expands=other is None)

    def attempts_by(each: Scheme) -> Iterator[int]:
        second = None if is_exact else second_levels
        refinements.append(Refinement(partial(levels_of, each), second, Target(tol, rtol, steps)))
        return refinements[-1].attempts()

    bar = new_bar(unit="path-steps") if progress else None
    if bar is not None:
        budget.on_work = bar.update
    reason = None
    try:
        # Steps that are too coarse may overflow, and the refinement then takes finer ones.
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            if scheme is None and candidates.exact is None:
                _by_the_default(attempts_by, Chooser(args, job, candidates, _STEPS_IN_ALL))
            else:
                list(attempts_by(scheme or SCHEMES[candidates.possible[0]]))
    except OutOfBudget as stop:
        reason = str(stop)
    except KeyboardInterrupt:
        reason = "it was interrupted"
    finally:
        if bar is not None:
            bar.close()

    is_converged = reason is None
    leader = (
        refinements[-1] if is_converged else min(refinements, key=lambda each: each.answer.rank())
    )
    answer = leader.answer
    if reason is not None:
        reason = ". ".join(filter(None, (reason, leader.obstacle)))
    value, stderr, bias = map(leader.levels.unflatten, answer[:3])
    result = Estimate(
        value,
        stderr,
        bias,
        answer.steps,
        answer.paths,
        budget.work,
        is_converged,
        answer.scheme,
        reason,
    )
    if is_converged and count_of(Fault.BLOCKED, leader.failures):
        warn(f"The estimate may be wrong: {EXPLANATIONS[Fault.BLOCKED]}.")
    if not is_converged:
        if leader.failures is not None and not leader.obstacle:
            warn_of_failures(
                leader.failures,
                answer.paths,
                "so `value` is NaN",
                "min_steps",
                leader.levels.scheme,
            )
        message = f"`estimate` stopped short of its tolerance: {reason}. It has {result}"
        warn(message)
    return result


def _by_the_default(attempts_by: Callable[[Scheme], Iterator[int]], chooser: Chooser) -> None:
    """By Heun's method, unless it needs many steps and the indicator then favours another."""
    attempts = attempts_by(SCHEMES[HEUN])
    if any(steps > _UNRIVALLED for steps in attempts):
        choice = chooser.on_the_host()
        assert choice is not None
        list(attempts if choice.scheme == HEUN else attempts_by(SCHEMES[choice.scheme]))


def _positive(name: str, value: Any, default: float) -> float:
    if value is None:
        return default
    if isinstance(value, bool) or not (
        isinstance(value, Real) or getattr(value, "shape", None) == ()
    ):
        raise TypeError(f"`{name}` must be one positive number, got {value!r}.")
    if not float(value) > 0:
        raise ValueError(f"`{name}` must be positive, got {value}. Leave it out to do without it.")
    return float(value)
