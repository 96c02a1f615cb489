"""For each path of a chunk, a value whose derivatives have the mean's derivatives as their mean.

The times of jumps are held, and the density of those times is differentiated too. Jumps whose
rates take the state all come before the last Gaussian step.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxll._base.faults import nan_if
from jaxll._base.tracers import PyTree
from jaxll._compiler.analysis.surfaces import with_levels
from jaxll._compiler.branches import unless_all
from jaxll._compiler.cache.calls import call_traced
from jaxll._compiler.cpu.trigonometry import with_polynomials
from jaxll._compiler.cpu.unroll import unrolled
from jaxll._compiler.loop import repeat
from jaxll._data.signals import Window
from jaxll._execution.run import PathFaults, Reached, Run
from jaxll._linalg.basics import Vector
from jaxll._montecarlo.sampling.totals import evaluate
from jaxll._montecarlo.sensitivity.route import Route
from jaxll._montecarlo.sensitivity.vibrato import PAIRS, LastStep
from jaxll._paths.advance import StepDraws
from jaxll._paths.driver import Departure
from jaxll._paths.functionals.tracking import Tracker
from jaxll._paths.jumps.marks import compensated
from jaxll._paths.state import PathState
from jaxll._random.bits import LAST_STEP, Streams, uniform
from jaxll._random.chunk import Chunk
from jaxll._random.normal import normals
from jaxll._schemes.moment import MomentLL
from jaxll._schemes.profiles import check_memory, profile_of

Fn = Callable[..., PyTree]

# Noise that depends on the state skews a step, so only this share of the last substep is taken as
# Gaussian. The bias of that falls as the share squared, and the variance grows as its inverse root.
_GAUSSIAN_SHARE = 1 / 4


class Surrogate(NamedTuple):
    values: PyTree
    unseen: Array
    """0 for each path. Its derivative is not 0 where a jump moves and no noise crosses it."""


def surrogate(run: Run, chunk: Chunk, fn: Fn, route: Route) -> tuple[Surrogate, PathFaults, Any]:
    """With the path axis after any for the saved times; then as `Run.records` gives."""

    def record(at: Reached) -> tuple[Surrogate, PathFaults]:
        states, tracked, faults, weights, last = at
        evaluated = jax.vmap(with_polynomials(partial(evaluate, run, fn)))
        values, faults = evaluated(states, tracked, faults)
        unseen = jnp.zeros(len(faults), run.system.dtype)
        if last is not None:
            values, unseen = _over_the_last_step(run, chunk, fn, route, last, values)
        if weights is not None:
            values = jax.tree.map(partial(_weighted, weights, chunk.is_real()), values)
        return Surrogate(values, unseen), faults

    return run.records(chunk, record)


def _weighted(weights: Array, is_real: Array, values: Array) -> Array:
    """The mean of the other paths is independent of a path's weight, and makes a good baseline."""
    weights, is_real = (each.reshape(-1, *[1] * (values.ndim - 1)) for each in (weights, is_real))
    others = jnp.where(is_real, values, 0).sum(axis=0, keepdims=True) - values
    baseline = lax.stop_gradient(others) / jnp.maximum(is_real.sum() - 1, 1).astype(values.dtype)
    return values + (weights - 1) * (values - baseline)


def _over_the_last_step(
    run: Run, chunk: Chunk, fn: Fn, route: Route, last: Departure, plain: PyTree
) -> tuple[PyTree, Array]:
    system, job, scheme = run.system, run.job, MomentLL()
    check_memory(scheme, system, chunk.size, job.device)
    one, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], plain))
    streams = chunk.streams().child(last.number, LAST_STEP)
    draws = normals(streams, 0, PAIRS * system.d).T.reshape(-1, PAIRS, system.d)
    draws, tracker = draws.astype(system.dtype), run.stepper.tracker
    is_small = profile_of(scheme, system).prefers_scalars and system.has_additive_noise

    def law_of(t: Array, x: Vector, h: Array, stream: Streams) -> tuple[Vector, Array]:
        law = scheme.law(compensated(system, stream).during(t, h), t, x, h)
        return x + law.shift, law.covariance

    t, x, h = last.t, last.paths.x, last.h
    if not system.has_additive_noise:
        by_scheme = (1 - _GAUSSIAN_SHARE / jnp.asarray(run.method.substeps, h.dtype)) * h
        t, x, h = t + by_scheme, _stepped(run, t, x, by_scheme, streams), h - by_scheme
    laws = jax.vmap(unrolled(law_of) if is_small else law_of)(t, x, h, streams)

    def step_of(last: Departure, stream: Streams, mean: Vector, covariance: Array) -> LastStep:
        def called(*inputs: PyTree) -> Vector:
            leaves = jax.tree.leaves(call_traced("fn", fn, *inputs, system.args))
            return jnp.concatenate([jnp.ravel(leaf).astype(one.dtype) for leaf in leaves])

        def at(x: Vector) -> tuple[Vector, Vector]:
            tracked = tracker.read(
                tracker.closed(last.paths._replace(x=x), last.t + last.h, last.h, stream)
            )
            inputs = (system.to_state(x), *(() if job.track is None else (tracked,)))
            value, levels = with_levels(called)(*inputs)
            return value, jnp.concatenate([x[:0], *levels]).astype(x.dtype)

        return LastStep(at, mean, covariance)

    def by_ratio(draws: Array, *inputs: Any) -> tuple[Vector, Array, Array]:
        step = step_of(*inputs)
        quiet = jnp.where(step.has_no_noise & route.needs_all_noise, inputs[2], 0)
        return step.by_likelihood_ratio(draws), step.is_singular, _generic_sum(quiet)

    def by_surfaces(draws: Array, last: Departure, stream: Streams, *law: Array) -> Any:
        choices = uniform(stream.low, system.dtype), uniform(stream.high, system.dtype)
        return step_of(last, stream, *law).on_surfaces(draws[0], draws[1], choices)

    def of_surfaces() -> tuple[Array, Array]:
        added, levels, is_quiet = jax.vmap(by_surfaces)(draws, last, streams, *laws)
        is_crossed = (levels > 0).any(axis=0) & (levels <= 0).any(axis=0)
        return added, jax.vmap(_generic_sum)(jnp.where(is_quiet & is_crossed[None], levels, 0))

    values, is_singular, unseen = jax.vmap(by_ratio)(draws, last, streams, *laws)
    none = jnp.zeros_like(values), jnp.zeros_like(unseen)
    is_still = ~(is_singular.any() | route.surfaces_move)
    added, more = (
        of_surfaces() if route.surfaces_move else unless_all(is_still, of_surfaces, lambda: none)
    )
    has_failed = jax.vmap(lambda each: ~jnp.isfinite(ravel_pytree(each)[0]).all())(plain)
    return jax.vmap(unravel)(nan_if(has_failed[:, None], values + added)), unseen + more


def _stepped(run: Run, t: Array, states: Array, span: Array, streams: Streams) -> Array:
    """The states after this span, in the run's own scheme and number of substeps."""
    stepper, arrangement = replace(run.stepper, tracker=Tracker(run.system)), run.arrangement
    count, width, h = run.method.substeps, stepper.width, span / run.method.substeps
    none = Window(t, t) if run.system.kicks else None

    def substep(j: Array, paths: PathState) -> PathState:
        xi = normals(streams, j + 1, width).reshape(width, -1).astype(h.dtype)
        draws = StepDraws(arrangement.drawn(xi.__getitem__, width), streams, j, none)
        return arrangement.advanced(stepper, paths, t + j.astype(t.dtype) * h, h, draws)

    start = arrangement.arranged(PathState(states, jnp.zeros(len(states), jnp.int32)))
    return arrangement.plain(repeat(substep, count, start, ())).x


def _generic_sum(entries: Vector) -> Array:
    """0, with a derivative in which those of the entries do not cancel."""
    weights = jnp.sqrt(jnp.arange(2, len(entries) + 2, dtype=entries.dtype))
    return (weights * (entries - lax.stop_gradient(entries))).sum()
