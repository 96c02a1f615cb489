"""For each path of a chunk, a value whose derivatives have the mean's derivatives as their mean."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxll._jax.branches import unless_all
from jaxll._jax.surfaces import Switches, switches_reached, tests_equality, with_levels
from jaxll._linalg.basics import Vector
from jaxll._model.faults import nan_if
from jaxll._model.inputs import PyTree, call_traced
from jaxll._model.signals import Input
from jaxll._model.system import System
from jaxll._montecarlo.sampling import evaluate
from jaxll._montecarlo.vibrato import PAIRS, LastStep
from jaxll._paths.driver import Driver
from jaxll._paths.ensemble import Departure, PathFaults
from jaxll._paths.functionals import Point, over_functionals
from jaxll._paths.job import Job, example_state
from jaxll._paths.marks import compensated
from jaxll._paths.tracking import Tracker
from jaxll._random.bits import LAST_STEP, Stages, Streams, uniform
from jaxll._random.chunk import Chunk
from jaxll._random.normal import normals
from jaxll._schemes.moment import MomentLL
from jaxll._speed.arrangement import Arrangement
from jaxll._speed.profiles import check_memory, profile_of
from jaxll._speed.trigonometry import with_polynomials
from jaxll._speed.unroll import unrolled

Fn = Callable[..., PyTree]


def parameters_of(args: PyTree) -> tuple[PyTree, PyTree]:
    """Its real numbers, apart from those of any `Input`; and the rest."""
    return eqx.partition(args, eqx.is_inexact_array, is_leaf=lambda node: isinstance(node, Input))


class Route(NamedTuple):
    """What `fn` needs beyond derivatives along the paths."""

    holds_last_step: bool
    """Whether the derivatives of this order would miss a jump or a kink."""
    surfaces_move: bool
    """Whether a parameter or a tracked value can move a jump."""
    needs_all_noise: bool
    """Whether a component that moves and has no noise could go unseen across a jump or kink."""
    outputs: int
    """The size of `fn`'s result."""


def route_for(system: System, job: Job, fn: Fn, order: int) -> Route:
    state, (numbers, rest) = example_state(job.x0), parameters_of(system.args)
    start = Point(system, job.grid.t0, system.to_vector(state), Streams(*job.seed))
    tracked = over_functionals(lambda each: each.read(each.begin(start)), job.track)

    def called(state: PyTree, tracked: PyTree, numbers: PyTree) -> list[Array]:
        args = eqx.combine(numbers, rest)
        # The last step is held in the coordinates of `lamperti`, which a parameter may move.
        state = system.given(args).to_state(state) if system.is_transformed else state
        inputs = (state,) if job.track is None else (state, tracked)
        return jax.tree.leaves(call_traced("fn", fn, *inputs, args))

    inputs = start.x if system.is_transformed else state, tracked, numbers
    jaxpr = jax.make_jaxpr(called)(*inputs).jaxpr

    def reached_by(i: int) -> Switches:
        flags = [j == i for j, each in enumerate(inputs) for _ in jax.tree.leaves(each)]
        return switches_reached(jaxpr, flags)

    by_state, by_tracked, by_args = map(reached_by, range(3))
    if by_tracked.hidden or by_args.hidden:
        raise ValueError(
            "`fn` jumps where `derivatives` cannot follow: a parameter or a tracked value reaches "
            "an `argmax`, a cast to integers, or a comparison inside a loop or branch. Write the "
            "jump with comparisons and `jnp.where`, or close over a parameter that is fixed."
        )
    if order == 2 and by_tracked.kinked:
        raise ValueError(
            "`fn` has a kink or a jump in a tracked value, so its second derivative would be "
            "wrong. Make an `Integral` a component of the state, or use order=1."
        )
    surfaces_move = by_tracked.with_surface or by_args.with_surface
    switches = by_state.kinked if order == 2 else by_state.with_surface or by_state.hidden
    switches |= system.bounds is not None and tests_equality(jaxpr)
    # Any other wall refuses every derivative, and says why.
    only_reflects = job.sde.walls and job.sde.all_walls_reflect
    if (switches or surfaces_move) and only_reflects:
        raise ValueError(
            "`fn` has a jump or a kink, and a step beside a wall has no Gaussian density to "
            "differentiate. Smooth `fn`, or take finite differences with one key."
        )
    if (switches or surfaces_move) and not job.noise.is_gaussian:
        raise ValueError(
            "`fn` has a jump or a kink, and discrete `noise` keeps the paths on a lattice, which "
            "would bias its derivatives at any step. Use Gaussian(), Sobol() or Antithetic()."
        )
    outputs = sum(var.aval.size for var in jaxpr.outvars)  # type: ignore[attr-defined]
    return Route(switches or surfaces_move, surfaces_move, by_state.hidden or order == 2, outputs)


class Surrogate(NamedTuple):
    values: PyTree
    unseen: Array
    """0 for each path. Its derivative is not 0 where a jump moves and no noise crosses it."""


def surrogate(
    driver: Driver, chunk: Chunk, fn: Fn, route: Route
) -> tuple[Surrogate, PathFaults, Any]:
    """With the path axis after any for the saved times; then as `Driver.run` gives."""

    def record(
        states: PyTree, tracked: PyTree, faults: PathFaults, weights: Any, last: Departure | None
    ) -> tuple[Surrogate, PathFaults]:
        evaluated = jax.vmap(with_polynomials(partial(evaluate, driver, fn)))
        values, faults = evaluated(states, tracked, faults)
        unseen = jnp.zeros(len(faults), driver.system.dtype)
        if last is not None:
            values, unseen = _over_the_last_step(driver, chunk, fn, route, last, values)
        if weights is not None:
            values = jax.tree.map(partial(_weighted, weights, chunk.is_real()), values)
        return Surrogate(values, unseen), faults

    return driver.run(chunk, record)


def _weighted(weights: Array, is_real: Array, values: Array) -> Array:
    """The mean of the other paths is independent of a path's weight, and makes a good baseline."""
    weights, is_real = (each.reshape(-1, *[1] * (values.ndim - 1)) for each in (weights, is_real))
    others = jnp.where(is_real, values, 0).sum(axis=0, keepdims=True) - values
    baseline = lax.stop_gradient(others) / jnp.maximum(is_real.sum() - 1, 1).astype(values.dtype)
    return values + (weights - 1) * (values - baseline)


def _over_the_last_step(
    driver: Driver, chunk: Chunk, fn: Fn, route: Route, last: Departure, plain: PyTree
) -> tuple[PyTree, Array]:
    system, job, scheme = driver.system, driver.job, MomentLL()
    check_memory(scheme, system, chunk.size, job.device)
    one, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], plain))
    streams = chunk.streams().child(last.number, LAST_STEP)
    draws = normals(streams, 0, PAIRS * system.d, Stages()).T.reshape(-1, PAIRS, system.d)
    draws, tracker = draws.astype(system.dtype), Tracker(system, job.track, Arrangement(), streams)
    is_small = profile_of(scheme, system).prefers_scalars and system.has_additive_noise

    def law_of(t: Array, x: Vector, h: Array, stream: Streams) -> tuple[Vector, Array]:
        law = scheme.law(compensated(system, stream).during(t, h), t, x, h)
        return x + law.shift, law.covariance

    laws = jax.vmap(unrolled(law_of) if is_small else law_of)(last.t, last.states, last.h, streams)

    def step_of(last: Departure, stream: Streams, mean: Vector, covariance: Array) -> LastStep:
        def called(*inputs: PyTree) -> Vector:
            leaves = jax.tree.leaves(call_traced("fn", fn, *inputs, system.args))
            return jnp.concatenate([jnp.ravel(leaf).astype(one.dtype) for leaf in leaves])

        def at(x: Vector) -> tuple[Vector, Vector]:
            tracked = tracker.after(last.tracked, last.t + last.h, last.h, x, stream)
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


def _generic_sum(entries: Vector) -> Array:
    """0, with a derivative in which those of the entries do not cancel."""
    weights = jnp.sqrt(jnp.arange(2, len(entries) + 2, dtype=entries.dtype))
    return (weights * (entries - lax.stop_gradient(entries))).sum()
