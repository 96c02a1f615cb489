"""Coupled runs at any number of steps and paths, from one compiled program."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array

from jaxll._linalg.basics import norm
from jaxll._linalg.krylov import generic_direction
from jaxll._model.inputs import PyTree, compiled
from jaxll._montecarlo.failures import Counts
from jaxll._montecarlo.sampling import accumulate_chunks, over_accumulators
from jaxll._paths.driver import Driver
from jaxll._paths.job import Job, example_state

# A call cannot be interrupted, so each is kept to about this long.
_SECONDS_IN_A_CALL = 0.25
_POWER_ITERATIONS = 24
_STEPS_IN_A_RELAXATION = 8
# The most steps, times d², for a run that resolves a stiff problem.
_CHECK_LIMIT = 2**18
# A run of more steps than this takes smaller chunks, so that a single one is cheap.
_LONG_RUN = 1024


class OutOfBudget(Exception):
    pass


class Sample(NamedTuple):
    """With a row for each component of `fn`, and a column for each scrambling."""

    means: np.ndarray
    variances: np.ndarray
    failures: np.ndarray


@compiled
def _sample(
    args: PyTree, fn: Callable[..., PyTree], job: Job, steps: Array, first: Array, count: Array
) -> tuple[PyTree, Counts, int]:
    driver = Driver(eqx.tree_at(lambda each: each.grid.steps, job, steps), args, unlimited=True)
    accumulators, failures = accumulate_chunks(driver, fn, first, count)

    def parts(each: Any) -> Array:
        if jnp.iscomplexobj(each.paths.centre):
            raise TypeError("`fn` gave complex values. For `estimate`, give their two parts apart.")
        return jnp.stack([each.paths.centre, each.paths.offset, each.paths.variance])

    return over_accumulators(parts, accumulators), failures, driver.size


@compiled
def _stiffness(args: PyTree, job: Job) -> tuple[Array, int, int]:
    """The span times the fastest rate at the start, by power iteration; 0 for a linear model.

    Then the size of the state, and of a chunk.
    """
    driver = Driver(job, args, unlimited=True)
    system = driver.system
    if system.has_constant_jacobian:
        return jnp.zeros(()), system.d, driver.size
    x = system.to_vector(example_state(job.x0))
    _, product = jax.linearize(partial(system.drift, job.grid.t0), x)

    def iterate(v: Array, _: None) -> tuple[Array, Array]:
        image = product(v)
        size = norm(image)
        return image / jnp.where(size > 0, size, 1), jnp.log(size)

    growths = lax.scan(iterate, generic_direction(x, jnp.int32(0)), length=_POWER_ITERATIONS)[1]
    return job.grid.span * jnp.exp(growths[_POWER_ITERATIONS // 2 :].mean()), system.d, driver.size


class Budget:
    """The time and the path-steps that an estimate may spend, over all its schemes."""

    def __init__(self, max_seconds: float, max_work: float, mesh: Mesh | None) -> None:
        self._deadline, self._max_work, self._mesh = time.monotonic() + max_seconds, max_work, mesh
        self.on_work: Callable[[int], Any] = lambda work: None
        self.work = 0

    def check_work(self, work: int) -> None:
        if self.work and self.work + work > self._max_work:
            raise OutOfBudget("`max_work` was reached")

    def check_time(self) -> None:
        if self.work and self.agreed(time.monotonic() - self._deadline) > 0:
            raise OutOfBudget("`max_seconds` was reached")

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

    def __init__(self, fn: Callable[..., PyTree], job: Job, args: PyTree, budget: Budget) -> None:
        stiffness, d, chunk = _stiffness(args, job)
        wanted = _STEPS_IN_A_RELAXATION * float(stiffness)
        self.resolving_steps = 1 << int(wanted).bit_length() if wanted * d**2 < _CHECK_LIMIT else 0
        """A step count that resolves the fastest rate, or 0 where that would cost too much."""
        if self.resolving_steps > _LONG_RUN and job.chunk is None:
            job = replace(job, chunk=max(chunk // 4, 1))
        assert job.scheme is not None
        self.scheme, self.budget, self._job = job.scheme, budget, job
        self._samples: dict[tuple[int, int], Sample] = {}
        self._seconds_a_step = np.inf
        self._program = partial(_sample, args, fn, job)
        # A run of no chunks gives the shapes.
        self._shapes, _, self.chunk = self._program(*(np.asarray(n, np.int32) for n in (1, 0, 0)))

    def unflatten(self, components: Any) -> PyTree:
        """A value for each component, in the structure of `fn`'s result."""
        leaves, structure = jax.tree.flatten(self._shapes)
        sizes = [int(np.prod(leaf.shape[1:-1])) for leaf in leaves]
        pieces = np.split(np.broadcast_to(components, sum(sizes)), np.cumsum(sizes)[:-1])
        arrays = [
            jnp.asarray(piece.reshape(leaf.shape[1:-1]), leaf.dtype)
            for piece, leaf in zip(pieces, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, arrays)

    def sample(self, steps: int, chunks: int) -> Sample:
        """Over the first `chunks` chunks, a power of two. No chunk is run twice."""
        if (steps, chunks) not in self._samples:
            half = chunks // 2
            earlier = [self.sample(steps, half)] if half else []
            self._samples[steps, chunks] = _pooled(
                [*earlier, self._run(steps, half, chunks - half)]
            )
        return self._samples[steps, chunks]

    def _run(self, steps: int, first: int, count: int) -> Sample:
        devices, half = self._job.device_count, count // 2
        self.budget.check_work(steps * count * self.chunk)
        seconds = steps * count * self.budget.agreed(self._seconds_a_step)
        if count > devices and seconds > _SECONDS_IN_A_CALL:
            return _pooled([self._run(steps, first, half), self._run(steps, first + half, half)])
        self.budget.check_time()

        started = time.monotonic()
        parts, failures, _ = self._program(
            *(np.asarray(n, np.int32) for n in (steps, first, count))
        )
        rows = [
            np.asarray(leaf, float).reshape(3, -1, leaf.shape[-1])
            for leaf in jax.tree.leaves(parts)
        ]
        centres, offsets, variances = np.concatenate(rows, axis=1)
        self._seconds_a_step = (time.monotonic() - started) / (steps * count)
        self.budget.spend(steps * count * self.chunk)
        return Sample(centres + offsets, variances, np.asarray(failures, np.int64))


def _pooled(equal_samples: list[Sample]) -> Sample:
    means, variances, failures = map(np.array, zip(*equal_samples, strict=True))
    return Sample(
        means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0), failures.sum(axis=0)
    )
