"""What the calls that work to a tolerance share: their settings, their budget and their report."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from math import inf
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike

from jaxll._accuracy.choice import Chooser, candidates_for
from jaxll._accuracy.pilot import LARGEST_ERROR
from jaxll._base.faults import EXPLANATIONS, Fault
from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import as_count
from jaxll._base.warnings import warn
from jaxll._execution.devices import as_mesh
from jaxll._execution.job import Job, make_job
from jaxll._execution.progress import new_bar
from jaxll._model.sde import SDE
from jaxll._montecarlo.failures import count_of, warn_of_failures
from jaxll._montecarlo.multilevel.bias import LEVELS
from jaxll._montecarlo.multilevel.levels import (
    MOST_STEPS,
    Budget,
    Levels,
    LimitReached,
    OutOfBudget,
)
from jaxll._montecarlo.multilevel.obstacles import UNFINISHED
from jaxll._montecarlo.multilevel.refinement import Answer, Refinement, Target
from jaxll._montecarlo.results import Estimate
from jaxll._montecarlo.sensitivity.switches import warn_of_a_stratonovich_step
from jaxll._paths.driver import Method
from jaxll._paths.grid.grid import Times
from jaxll._random.sobol import DyadicSobol, Sobol
from jaxll._random.staggered import Staggered
from jaxll._schemes.base import Scheme
from jaxll._schemes.candidates import SCHEMES, Candidates

STEPS_IN_ALL = 2**17
"""The most that the choice of scheme plans for, in steps of Heun's method."""
# With no more steps of Heun's method than this, another scheme would not repay its compilation.
_BRIEF = 2**12

AnyLevels = TypeVar("AnyLevels", bound=Levels)


class Request(NamedTuple):
    """The settings, as the user gave them."""

    tol: Any
    rtol: Any
    key: Array
    args: PyTree
    scheme: Scheme | None
    max_seconds: Any
    max_work: Any
    min_steps: Any
    devices: Any
    chunk: Any
    progress: bool


class Chosen(NamedTuple):
    scheme: Scheme
    steps: int
    """In all, and a power of two."""
    is_resolved: bool


class Estimator:
    """For one call, with this `name`.

    Until a refinement begins, `rough` is its answer, and `obstacle` is what more budget would mend.
    """

    def __init__(
        self, name: str, request: Request, sde: SDE, x0: PyTree, t0: ArrayLike, t1: Any = None
    ) -> None:
        tol, rtol = request.tol, request.rtol
        if is_traced((x0, t0, t1, request.key, request.args, sde, tol, rtol)):
            raise TypeError(f"`{name}` cannot be traced. Under `jit` or `grad`, use `expectation`.")
        if tol is None and rtol is None:
            raise TypeError("Give `tol`, an absolute tolerance, or `rtol`, a relative one.")
        steps = 1 << max(LEVELS - 1, (as_count("min_steps", request.min_steps) - 1).bit_length())
        if steps > MOST_STEPS:
            raise ValueError(
                f"`min_steps` = {request.min_steps} is over the limit of {MOST_STEPS:,}. Lower it."
            )
        self.target = Target(_positive("tol", tol, 0.0), _positive("rtol", rtol, 0.0), steps)
        self.budget = Budget(
            _positive("max_seconds", request.max_seconds, inf),
            _positive("max_work", request.max_work, inf),
            as_mesh(request.devices),
        )
        self.request, self.args, self.t0 = request, request.args, t0
        self._name, self._sde, self._x0 = name, sde, x0
        self._refinements: list[Refinement] = []
        self._is_checked = False
        self.rough, self.obstacle = Answer(), UNFINISHED

    def job(self, t1: ArrayLike, track: PyTree = None) -> Job:
        """With the least steps, and Sobol paths that are coupled across step counts."""
        request, steps = self.request, self.target.steps
        job, _ = make_job(
            self._sde,
            self._x0,
            Times(self.t0, t1, steps, in_blocks=True),
            paths=1,
            key=request.key,
            args=self.args,
            scheme=request.scheme,
            noise=DyadicSobol(),
            track=track,
            chunk=request.chunk,
            devices=request.devices,
            progress=False,
        )
        if not self._is_checked:
            warn_of_a_stratonovich_step(self.args, job)
            self._is_checked = True
        # The times of an `Input` make the grid uneven.
        noise, job = job.noise if job.grid.ts is None else Sobol(), job.with_steps(steps)
        return replace(job, noise=Staggered(noise, job.grid.blocks))

    def job_for(self, span: float, track: PyTree = None) -> Job:
        return self.job(np.asarray(self.t0, float) + span, track)

    def candidates(self, job: Job) -> Candidates:
        return candidates_for(self.args, job)

    def choice(self, job: Job, most: int = STEPS_IN_ALL) -> Chosen:
        """The default's scheme for this job, at a cost of up to `most` steps of Heun's method."""
        candidates, steps = self.candidates(job), int(job.grid.steps)
        if candidates.exact is not None:
            return Chosen(SCHEMES[candidates.exact], steps, True)
        choice = Chooser(self.args, job, candidates, most).on_the_host(unrivalled=_BRIEF / steps)
        assert choice is not None
        steps <<= (int(choice.verdict.substeps) - 1).bit_length()
        return Chosen(SCHEMES[choice.scheme], steps, bool(choice.verdict.error <= LARGEST_ERROR))

    def levels(
        self,
        kind: Callable[..., AnyLevels],
        fn: Any,
        job: Job,
        scheme: Scheme,
        chunk: int | None = None,
    ) -> AnyLevels:
        """The user's own `chunk` prevails."""
        chunk = chunk if self.request.chunk is None else int(self.request.chunk)
        return kind(fn, self.args, job, self._method(job, scheme), chunk, self.budget)

    def _method(self, job: Job, scheme: Scheme, expands: bool = False) -> Method:
        # A scheme that is checked by its own `TaylorStep` takes either kind in one program.
        own = np.asarray(expands) if self.candidates(job).second_to(scheme) is None else False
        return Method(scheme, expands=own, speculates=bool(self.request.scheme))

    def attempts(
        self,
        make_levels: Callable[[], Levels],
        is_exact: bool = False,
        steps: int | None = None,
        kind: type[Refinement] = Refinement,
    ) -> Iterator[int]:
        """Those of a refinement that begins with these steps. A second scheme must confirm it."""

        def second_levels(first: Levels) -> Levels:
            other = self.candidates(first.job).second_to(first.scheme)
            return first.by(self._method(first.job, other or first.scheme, other is None))

        target = self.target._replace(steps=steps or self.target.steps)
        self._refinements.append(kind(make_levels, None if is_exact else second_levels, target))
        return self._refinements[-1].attempts()

    def refine(
        self,
        levels: Levels,
        steps: int,
        is_exact: bool = False,
        kind: type[Refinement] = Refinement,
    ) -> None:
        """Until the tolerance is met."""
        list(self.attempts(lambda: levels, is_exact, steps, kind))

    def result(
        self, solve: Callable[[], None], unflatten: Callable[[Any], PyTree] | None = None
    ) -> Estimate:
        """Of the refinements that `solve` makes. Give `unflatten` if it may stop before any."""
        reason = self._reason_to_stop(solve)
        if not self._refinements:
            assert unflatten is not None
            return self._reported(self.rough, unflatten, reason)
        if reason is None:
            leader = self._refinements[-1]
            if count_of(Fault.BLOCKED, leader.failures):
                warn(f"The estimate may be wrong: {EXPLANATIONS[Fault.BLOCKED]}.")
        else:
            leader = min(self._refinements, key=lambda each: each.answer.rank())
            reason = ". ".join(filter(None, (reason, leader.obstacle)))
            if leader.failures is not None and not leader.obstacle:
                paths, scheme = leader.answer.paths, leader.levels.scheme
                warn_of_failures(leader.failures, paths, "so `value` is NaN", "min_steps", scheme)
        answer = leader.answer if leader.answer.steps else self.rough
        return self._reported(answer, unflatten or leader.levels.unflatten, reason)

    def _reason_to_stop(self, solve: Callable[[], None]) -> str | None:
        bar = new_bar(unit="path-steps") if self.request.progress else None
        if bar is not None:
            self.budget.on_work = bar.update
        try:
            # Steps that are too coarse may overflow, and the refinement then takes finer ones.
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                solve()
        except (LimitReached, KeyboardInterrupt) as stop:
            reason = str(stop) if isinstance(stop, LimitReached) else "it was interrupted"
            return reason if self._refinements else f"{reason}. {self.obstacle}"
        except OutOfBudget as stop:
            return str(stop)
        finally:
            if bar is not None:
                bar.close()
        return None

    def _reported(
        self, answer: Answer, unflatten: Callable[[Any], PyTree], reason: str | None
    ) -> Estimate:
        value, stderr, bias = map(unflatten, answer[:3])
        counts = answer.steps, answer.paths, self.budget.work
        result = Estimate(value, stderr, bias, *counts, reason is None, answer.scheme, reason)
        if reason is not None:
            warn(f"`{self._name}` stopped short of its tolerance: {reason}. It has {result}")
        return result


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
