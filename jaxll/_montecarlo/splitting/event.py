"""The event that paths are led towards."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxll._base.faults import nan_if
from jaxll._base.tracers import PyTree
from jaxll._base.validation import check_signature
from jaxll._compiler.branches import either
from jaxll._compiler.cache.calls import call_traced
from jaxll._compiler.cache.compiled import compiled
from jaxll._execution.job import Job, example_state
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.lamperti import bind
from jaxll._model.system import System
from jaxll._model.walls import as_distances
from jaxll._paths.functionals.base import Point
from jaxll._paths.functionals.crossings import Barrier, Passage
from jaxll._random.bits import Streams

_MOST_WALLS = 8


class FirstTouch(Barrier):
    """A `Barrier` that stops looking once it has been touched, since a path may then blow up."""

    def advance(self, carry: PyTree, point: Point, h: Scalar) -> PyTree:
        return either(carry.passage.survival == 0, carry, super().advance(carry, point, h))


class Event(eqx.Module):
    distance: Callable[..., Any]
    score: Callable[..., Any] | None
    at_end: bool = eqx.field(static=True)
    floor: Any = 0.0
    """No paths are spent on a tail of the score that weighs much less."""

    def __check_init__(self) -> None:
        check_signature("distance", self.distance, "t", "x", "args")
        if self.score is not None:
            check_signature("score", self.score, "t", "x", "args")

    @property
    def track(self) -> FirstTouch | None:
        return None if self.at_end else FirstTouch(self.distance)

    def on_a_path(self, t1: Scalar) -> Callable[..., Scalar]:
        """The `fn` whose mean is the event's chance."""
        return eqx.Partial(_is_beyond, self.distance, t1) if self.at_end else _has_touched

    def __call__(self, system: System, t: Scalar, x: Vector) -> Vector:
        """The distances, from a flat state."""
        inputs = system.users_time(t), system.to_state(x), system.args
        return as_distances(call_traced("distance", self.distance, *inputs), x.dtype)

    def scores(self, point: Point) -> Vector:
        """The user's first. Then the nearness of each wall, since their units may differ."""
        distances = self(point.system, point.t, point.x)
        nearness = -distances.min(keepdims=True) if len(distances) > _MOST_WALLS else -distances
        if self.score is None:
            return nearness
        score = jnp.asarray(point.call("score", self.score))
        if score.size != 1 or jnp.iscomplexobj(score):
            raise ValueError(
                f"`score` gave shape {score.shape} and type {score.dtype}. It must give one real "
                "number, which is higher nearer the event."
            )
        return jnp.append(score.astype(point.x.dtype), nearness)


@compiled
def _check_functions(args: PyTree, job: Job, event: Event) -> None:
    system = bind(job.sde, state := example_state(job.x0), args)
    event.scores(Point(system, job.grid.t0, system.to_vector(state), Streams(*job.seed)))


check_functions = _check_functions.static_result
"""Raises what the event's functions would, before anything is compiled."""


@compiled
def distance_at_the_start(args: PyTree, job: Job, event: Event) -> Scalar:
    system = bind(job.sde, state := example_state(job.x0), args)
    return event(system, job.grid.t0, system.to_vector(state)).min()


def is_below_zero(distance: Scalar) -> Scalar:
    """As a number, so that a NaN shows."""
    return nan_if(jnp.isnan(distance), (distance < 0).astype(distance.dtype))


def _is_beyond(distance: Callable[..., Any], t: Scalar, x: PyTree, args: PyTree) -> Scalar:
    return is_below_zero(as_distances(call_traced("distance", distance, t, x, args), t.dtype).min())


def _has_touched(x: PyTree, passage: Passage, args: PyTree) -> Scalar:
    return 1 - passage.survival
