"""Coupled runs at any number of steps and paths, from one compiled program."""

import copy
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxll._base.faults import Fault
from jaxll._base.tracers import PyTree
from jaxll._compiler.cache.compiled import compiled
from jaxll._execution.job import Job, Size
from jaxll._execution.plan import Plan, Planner, is_on_an_accelerator
from jaxll._execution.run import PathSample, Run
from jaxll._montecarlo.failures import count_of
from jaxll._montecarlo.multilevel.bias import Sample
from jaxll._montecarlo.multilevel.evidence import Evidence, evidence_of
from jaxll._montecarlo.sampling.totals import Totals, accumulate_chunks, over_accumulators
from jaxll._montecarlo.sensitivity.switches import noise_has_a_step
from jaxll._paths.driver import Method
from jaxll._paths.functionals.base import weak_order_of
from jaxll._random.sobol import MOST_DYADIC_STEPS

# A call cannot be interrupted, so each is kept to about this long.
_SECONDS_IN_A_CALL = 0.25
_MANY_JUMPS, _CHUNK_FOR_MANY_JUMPS = 2**12, 2**7
_FEWEST_PATHS = 256
MOST_STEPS = MOST_DYADIC_STEPS


class OutOfBudget(Exception):
    """Ends a call short of its tolerance, and says why."""


class LimitReached(OutOfBudget):
    """The limit is the user's own."""


@compiled
def sample(args: PyTree, job: Job, method: Method, plan: Plan, fn: Callable[..., PyTree]) -> Totals:
    return in_parts(accumulate_chunks(Run(args, job, method, plan), fn))


def in_parts(totals: Totals) -> Totals:
    """With each accumulator as one array."""

    def parts(each: Any) -> Array:
        if jnp.iscomplexobj(each.paths.centre):
            raise TypeError("`fn` gave complex values. For `estimate`, give their two parts apart.")
        return jnp.stack([each.paths.centre, each.paths.offset, each.paths.variance])

    return totals._replace(accumulators=over_accumulators(parts, totals.accumulators))


class Budget:
    """The time and the path-steps that an estimate may spend, over all its schemes."""

    def __init__(self, max_seconds: float, max_work: float, mesh: Mesh | None) -> None:
        self._deadline, self._max_work, self._mesh = time.monotonic() + max_seconds, max_work, mesh
        self.on_work: Callable[[int], Any] = lambda work: None
        self.work = 0

    def check_work(self, work: int) -> None:
        if self.work and self.work + work > self._max_work:
            raise LimitReached("`max_work` was reached")

    def check_time(self, seconds: float) -> None:
        """Before a run that would take this long."""
        if self.work and self.agreed(time.monotonic() + seconds - self._deadline) > 0:
            raise LimitReached("`max_seconds` was reached")

    def spend(self, work: int) -> None:
        self.work += work
        self.on_work(work)

    def agreed(self, value: float) -> float:
        """Processes that share a job must make the same calls, whatever their clocks say."""
        if self._mesh is None or not self._mesh.is_multi_process:
            return value
        from jax.experimental import multihost_utils

        return float(multihost_utils.broadcast_one_to_all(np.float32(value)))


class Levels:
    """Every step count is driven by the same Brownian bridges, jumps and initial states."""

    program = sample
    _seconds_a_step: float
    allowance: Any = 0.0
    """A bound on any bias that does not come from the steps."""
    is_beside_a_wall = True
    """Whether what is tracked may happen beside one of the model's own walls."""

    def __init__(
        self,
        fn: Any,
        args: PyTree,
        job: Job,
        method: Method,
        chunk: int | None,
        budget: Budget,
    ) -> None:
        self._fn, self._args, self.budget, self._is_chunk_given = fn, args, budget, bool(chunk)
        self._prepare(job, method, chunk)

    def by(self, method: Method, job: Job | None = None) -> Self:
        """The same paths by another method, since equal chunks hold the same ones."""
        other = copy.copy(self)
        other._prepare(job or self.job, method, self.chunk)
        return other

    def of(self, job: Job) -> Self:
        """By the same program, for a job with another start or span."""
        other = self.by(self._method, job)
        other.keep_pace_of(self)
        return other

    def keep_pace_of(self, other: "Levels") -> None:
        """So that even its first run is known to fit in the budget."""
        self._seconds_a_step = other._seconds_a_step

    def _prepare(self, job: Job, method: Method, chunk: int | None) -> None:
        args, self.job, self.scheme = self._args, job, method.scheme
        planner = Planner(self.program, args, job, Size(1, chunk), (self._fn,))
        _, self._method, self._plan = planner.inputs_for_estimate(method, is_on_an_accelerator(job))
        self.cost = min(planner.form(method.scheme).profile.cost, MOST_STEPS)
        """Of a step, over one of Heun's."""
        self._has_a_step = noise_has_a_step(args, job)
        self.eps = float(np.finfo(job.grid.t0.dtype).eps)
        self._samples: dict[tuple[int, int], Sample] = {}
        self._seen: dict[int, PathSample] = {}
        self._evidence: dict[int, Evidence] = {}
        self._seconds_a_step = np.inf
        # A run of no chunks gives the shapes.
        self._shapes = jax.tree.map(
            lambda parts: jax.ShapeDtypeStruct(parts.shape[1:-1], parts.dtype),
            self.program(*self._inputs(2, 0, 0)).accumulators,
        )

    @property
    def order(self) -> float:
        tracked = weak_order_of(self.job.track)
        order = min(self.scheme.weak_order, tracked, 0.5 if self._has_a_step else np.inf)
        # A functional's own bridge does not know of the walls.
        at_walls = 0.5 if tracked <= 1 and self.is_beside_a_wall else 1
        return min(order, at_walls) if self.job.sde.walls else order

    @property
    def chunk(self) -> int:
        return self._plan.size

    @property
    def fewest_chunks(self) -> int:
        return 1 << (-(-_FEWEST_PATHS // self.chunk) - 1).bit_length()

    def allow_for_jumps(self, steps: int) -> None:
        """Before any sample, take smaller chunks if a trial shows that paths have many jumps."""
        is_fixed = self._is_chunk_given or self._samples or is_on_an_accelerator(self.job)
        if is_fixed or not self.job.sde.jumps:
            return
        *inputs, plan, fn = self._inputs(steps, 0, 1)
        trial = self.program(*inputs, replace(plan, most_jumps=np.int32(_MANY_JUMPS)), fn)
        if count_of(Fault.JUMP_COUNT, np.asarray(trial.failures)):
            self._plan = replace(
                self._plan, size=(size := min(self.chunk, _CHUNK_FOR_MANY_JUMPS)), in_last=size
            )

    def _job_with(self, steps: int) -> Job:
        return self.job.with_steps(steps)

    @property
    def _judged_fn(self) -> Callable[..., PyTree]:
        """The function whose rounding and form the evidence shows."""
        return self._fn

    def _inputs(self, steps: int, first: int, count: int) -> tuple[Any, ...]:
        plan = replace(self._plan, first=np.int32(first), count=np.int32(count))
        return self._args, self._job_with(steps), self._method, plan, self._fn

    def evidence(self, steps: int) -> Evidence:
        """From the first chunk, which must have been sampled."""
        if steps not in self._evidence:
            job, seen = self._job_with(steps), self._seen[steps]
            found = evidence_of(self._args, job, self.scheme, self._judged_fn, seen)
            self._evidence[steps] = jax.tree.map(partial(np.asarray, dtype=float), found)
        return self._evidence[steps]

    def unflatten(self, components: Any) -> PyTree:
        """A value for each component, in the structure of `fn`'s result."""
        return unflattened(self._shapes, components)

    def sample(self, steps: int, chunks: int) -> Sample:
        """Over the first `chunks` chunks, a power of two. No chunk is run twice."""
        return self._measured(steps, chunks)

    def _measured(self, steps: int, chunks: int) -> Sample:
        if (steps, chunks) not in self._samples:
            half = chunks // 2
            earlier = [self._measured(steps, half)] if half else []
            self._samples[steps, chunks] = _pooled(
                [*earlier, self._run(steps, half, chunks - half)]
            )
        return self._samples[steps, chunks]

    def _run(self, steps: int, first: int, count: int) -> Sample:
        devices, half = self.job.device_count, count // 2
        work = int(self._job_with(steps).grid.steps) * count * self.chunk
        self.budget.check_work(work)
        seconds = work * self.budget.agreed(self._seconds_a_step)
        if count > devices and seconds > _SECONDS_IN_A_CALL:
            return _pooled([self._run(steps, first, half), self._run(steps, first + half, half)])
        self.budget.check_time(seconds / devices if seconds < np.inf else 0)

        started = time.monotonic()
        parts, failures, seen = self.program(*self._inputs(steps, first, count))
        if first == 0:
            self._seen[steps] = seen
        rows = [
            np.asarray(leaf, float).reshape(3, -1, leaf.shape[-1])
            for leaf in jax.tree.leaves(parts)
        ]
        centres, offsets, variances = np.concatenate(rows, axis=1)
        self._seconds_a_step = (time.monotonic() - started) / work
        self.budget.spend(work)
        return Sample(centres + offsets, variances, np.asarray(failures, np.int64))


def unflattened(shapes: PyTree, components: Any) -> PyTree:
    leaves, structure = jax.tree.flatten(shapes)
    sizes = [leaf.size for leaf in leaves]
    pieces = np.split(np.broadcast_to(components, sum(sizes)), np.cumsum(sizes)[:-1])
    arrays = [
        jnp.asarray(piece.reshape(leaf.shape), leaf.dtype)
        for piece, leaf in zip(pieces, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, arrays)


def _pooled(equal_samples: list[Sample]) -> Sample:
    means, variances, failures = map(np.array, zip(*equal_samples, strict=True))
    return Sample(
        means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0), failures.sum(axis=0)
    )
