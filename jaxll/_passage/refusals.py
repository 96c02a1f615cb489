"""Why a model, or its values, give no law of first passage."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jaxll._base.tracers import is_traced
from jaxll._base.validation import check_instance
from jaxll._compiler.analysis.smoothness import Roughness, roughness
from jaxll._compiler.interpreter import with_inputs_only
from jaxll._compiler.refusals import refusing_derivatives
from jaxll._model.sde import SDE
from jaxll._model.system import System
from jaxll._model.walls import Absorb

_STEPS = Roughness.SURFACE | Roughness.HIDDEN
_INSTEAD = "`simulate` gives the times of touches for any model."


class Refusal(enum.IntFlag):
    """What is known only from the values. The first that applies is reported."""

    START = enum.auto()
    SIDES = enum.auto()
    LOST = enum.auto()
    NOISE = enum.auto()
    DRIFT = enum.auto()
    REACH = enum.auto()
    SETTINGS = enum.auto()
    DATA = enum.auto()
    EARLY = enum.auto()
    UNSOLVED = enum.auto()

    def where(self, condition: ArrayLike) -> Array:
        return jnp.where(condition, jnp.int32(self.value), jnp.int32(0))


_REASONS = {
    Refusal.START: (
        "the start is on or beyond a wall or a bound, or is not finite. Start where every "
        "`distance` is positive"
    ),
    Refusal.SIDES: (
        "no wall is within the state's reach, or two are on one side of the start. Give at most "
        "one wall on each side, with a `distance` that falls to 0 there"
    ),
    Refusal.LOST: (
        "a wall was lost as it moved, or a new one arose. Write its `distance` as a difference, "
        "such as level(t) - x, which is finite at all times"
    ),
    Refusal.NOISE: (
        "the noise is 0 or not finite between the walls, or fades so fast towards one that no "
        "path reaches it. Move the wall to where there is noise"
    ),
    Refusal.DRIFT: "the drift is not finite between the walls. Check `args`, and give any bound",
    Refusal.REACH: (
        "on the side with no wall, paths go too far and may come back. Add a second wall, or ask "
        "for shorter times"
    ),
    Refusal.SETTINGS: (
        "`delay` is negative or not finite, or `outliers` is not a share from 0 to below 1 with a "
        "positive time. Give such a parameter `bounds`"
    ),
    Refusal.DATA: "the time is negative or not finite, or the wall is unknown",
    Refusal.EARLY: (
        "the trial ended no later than `delay`, which the model cannot do. Start from a shorter "
        "`delay`, or give `outliers`"
    ),
    Refusal.UNSOLVED: "the forward equation overflowed. Check `args`, or raise `substeps`",
}


def reason_for(refusals: Any) -> str:
    return next(text for refusal, text in _REASONS.items() if int(refusals) & refusal)


def check_sde(sde: SDE) -> None:
    check_instance("sde", sde, SDE, "jaxll.SDE(drift, diffusion, walls=jaxll.Absorb(distance))")
    if sde.jumps:
        raise ValueError(f"`sde` has jumps, which can carry a path past a wall. {_INSTEAD}")
    if not sde.walls:
        raise ValueError(
            "`sde` has no wall to touch. Give it `walls=jaxll.Absorb(distance)`; in place of "
            "`lamperti`, give `SDE` the noise as it is."
        )
    for wall in sde.walls:
        if not isinstance(wall, Absorb):
            raise ValueError(
                f"`sde` has a `{type(wall).__name__}` wall, and a first passage takes only "
                f"`Absorb`. {_INSTEAD}"
            )


def count_walls(system: System) -> int:
    """It also refuses a system that is not for the forward equation."""
    if system.d != 1:
        raise ValueError(
            f"The state has {system.d} components, and a first passage has a density here only "
            f"for one. {_INSTEAD}"
        )
    if system.kicks is not None:
        raise ValueError(f"The drift has impulses, which can carry a path past a wall. {_INSTEAD}")
    if (count := len(system.walls.owners())) > 2:
        raise ValueError(f"`sde` has {count} walls. Give at most one on each side of the start.")
    return count


def guarded(system: System, ends: Array) -> Array:
    """The ends, which refuse a derivative that would move a step in a coefficient over the mesh."""
    written, t = system.as_written, jnp.zeros((), ends.dtype)
    traced = jax.make_jaxpr(lambda x: (written.drift(t, x), written.scale(t, x)))(ends[:1])
    jaxpr, inputs = with_inputs_only(traced.jaxpr).jaxpr, [*traced.consts, ends]
    watched = [
        each
        for i, each in enumerate(inputs)
        if is_traced(each) and roughness(jaxpr, [j == i for j in range(len(inputs))]) & _STEPS
    ]
    return refusing_derivatives(
        ends,
        watched,
        "The drift or the noise compares or rounds a parameter, or the state while the walls move "
        "with one, and a derivative would miss the move of that step. Smooth it with "
        "`jax.nn.sigmoid`, write a kink with `jnp.maximum`, or give a switch at known times as an "
        "`Input`.",
    )
