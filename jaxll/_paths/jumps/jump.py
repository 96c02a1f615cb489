"""One jump of one path, whichever way its time was found."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._compiler.branches import either
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.system import System
from jaxll._paths.functionals.tracking import Tracker
from jaxll._paths.jumps.marks import draw_mark
from jaxll._paths.state import PathState
from jaxll._paths.walls.crossing import after_jump
from jaxll._random.bits import Streams


def effect_of(
    system: System, t: Scalar, x: Vector, chosen: Array, mark_of: Callable[[int], PyTree]
) -> Vector:
    """That of the source with the chosen number, or 0 if there is no such source."""
    effect = jnp.zeros_like(x)
    for source in range(len(system.sde.jumps)):
        effect = jnp.where(chosen == source, system.effect(source, t, x, mark_of(source)), effect)
    return effect


def jump(
    system: System,
    tracker: Tracker,
    state: PathState,
    t: Scalar,
    rates: Sequence[Scalar],
    level: Scalar,
    stream: Streams,
) -> tuple[PathState, Scalar]:
    """The state after a jump at time t, and the rate of its source.

    With the rates laid end to end, the source that holds `level` fires. If none does, the state
    stays as it is, and the rate is 0.
    """
    chosen, edge, own_rate = jnp.int32(0), jnp.zeros_like(level), jnp.zeros_like(level)
    for rate in rates:
        own_rate = jnp.where((edge <= level) & (level < edge + rate), rate, own_rate)
        edge += rate
        chosen += edge <= level
    effect = effect_of(system, t, state.x, chosen, lambda source: draw_mark(system, source, stream))
    after = displaced(system, tracker, state, t, effect)
    return either(own_rate > 0, after, state), own_rate


def displaced(
    system: System, tracker: Tracker, state: PathState, t: Scalar, effect: Vector
) -> PathState:
    """The state after a change that takes no time, once the walls and functionals have seen it."""
    x = state.x
    outcome = after_jump(system, t, x, effect)
    faults = outcome.faults | system.faults_of_bounds(system.inside(x), outcome.change)
    after = state.moved(outcome._replace(faults=faults))
    if outcome.is_reset is not None and outcome.place is not None:
        after = either(outcome.is_reset, tracker.after_jump(after, outcome.place, t), after)
    return tracker.after_jump(after, after.x, t) if tracker.has_functionals else after
