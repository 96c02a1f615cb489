"""The ways in which a path can fail, each a bit of its mark."""

import enum
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

Faults = Int[Array, "..."] | int

KRYLOV_TOLERANCE = 0.005
MOST_JUMPS, MOST_RESETS = 10**6, 1000
# Beyond this, the chance of no jump would underflow in float32.
MOST_JUMPS_IN_A_GAP = 64


class Fault(enum.IntFlag):
    TIMES = enum.auto()
    STATE = enum.auto()
    VALUE = enum.auto()
    EXPONENTIAL = enum.auto()
    RATE = enum.auto()
    JUMP_COUNT = enum.auto()
    TRANSFORM = enum.auto()
    DOMAIN = enum.auto()
    DATA = enum.auto()
    PRIOR = enum.auto()
    NO_DENSITY = enum.auto()
    EDGE = enum.auto()
    ROUNDING = enum.auto()
    STIFF = enum.auto()
    LONG_STEP = enum.auto()
    UNRESOLVED = enum.auto()
    TIME_MISSED = enum.auto()
    WEIGHT = enum.auto()
    MANY_JUMPS = enum.auto()
    ROOT = enum.auto()
    OUTSIDE = enum.auto()
    OUTWARD = enum.auto()
    OVERSHOOT = enum.auto()
    BLOCKED = enum.auto()
    RESET = enum.auto()
    CHAOS = enum.auto()
    QUIET = enum.auto()
    DIFFERENCES = enum.auto()
    SHIFT = enum.auto()
    AVERAGED = enum.auto()

    def where(self, condition: ArrayLike) -> Array:
        return jnp.where(condition, jnp.int32(self.value), jnp.int32(0))


DOUBTS = Fault.STIFF | Fault.LONG_STEP | Fault.UNRESOLVED | Fault.TIME_MISSED
DOUBTS |= Fault.OVERSHOOT | Fault.BLOCKED | Fault.CHAOS | Fault.QUIET
DOUBTS |= Fault.DIFFERENCES | Fault.SHIFT | Fault.AVERAGED
FAILING = ~DOUBTS.value
"""The bits that make a path fail. The others only put it in doubt."""

EXPLANATIONS = {
    Fault.EXPONENTIAL: "the scheme's exponential failed",
    Fault.TIMES: "the times are out of order, not finite, or saved outside the span",
    Fault.STATE: (
        "the state overflowed or became NaN. Raise `steps`, use float64, and check that the "
        "drift and diffusion have finite derivatives wherever a path can go"
    ),
    Fault.VALUE: (
        "`fn` gave NaN or infinity for a finite state, or its derivative did. Check its domain"
    ),
    Fault.CHAOS: (
        "rare paths may carry a derivative, so its error may be far larger than the sample shows, "
        "and is given as infinite where that is known. Derivatives along the paths blow up in "
        "chaos, at a saddle between two wells, and where noise carries paths onto a bound: shorten "
        'the span, or use method="differences". If `fn` or a rate makes an event that hardly any '
        "path reaches, raise `paths`"
    ),
    Fault.DIFFERENCES: (
        "a derivative's error is not known, and is given as infinite. The shifts changed hardly "
        "any path, or else the mean bends too sharply for the shortest that would. Raise `paths`, "
        "or leave that variable out with `wrt`"
    ),
    Fault.SHIFT: (
        "a path failed after a variable was shifted, so that derivative is NaN. The variable may "
        "lie on the edge of what the model allows, on both sides. Leave it out with `wrt`"
    ),
    Fault.QUIET: (
        "`fn` or a `Barrier` jumps in a direction that no noise reaches in the last step, or very "
        "often within it, so that derivative cannot be found. Smooth the jump, or use "
        'method="differences". Write a mere kink with `jnp.maximum`, and the chance that a '
        "`Maximum` passes a level with `Barrier`"
    ),
    Fault.RATE: (
        "a jump rate was negative, not finite, or above its bound. Keep it at 0 or more "
        "wherever a path can go. If it depends on time alone, give a larger `max_rate`"
    ),
    Fault.JUMP_COUNT: (
        f"the rate or `max_rate` means over {MOST_JUMPS:,} jumps on a path, which would not "
        "finish; a rate that grows with the state may explode. Lower it, shorten the span, or "
        "treat such frequent jumps as diffusion"
    ),
    Fault.TRANSFORM: (
        "the transform given to `lamperti` does not make the noise additive, or `inverse` does "
        "not undo `forward`. The Jacobian of `forward` times the diffusion must not depend on "
        "the state: in one dimension, `forward` is the integral of 1/diffusion"
    ),
    Fault.DOMAIN: (
        "the state is outside the domain of `forward`, or on its edge. Use states at which "
        "`forward` has a finite value and slope, or mark such data as missing with NaN"
    ),
    Fault.DATA: (
        "the data are infinite, or lack a component that cannot be left out: one of a series' "
        "first point, or one that `forward` mixes with the others. Give an `Observation`"
    ),
    Fault.PRIOR: (
        "`prior` is not finite, or its covariance is not symmetric and positive semidefinite"
    ),
    Fault.NO_DENSITY: (
        "the predicted covariance is singular, so the data have no density. Let noise reach "
        "every observed component, or give an `Observation` with error. A very wide prior can "
        "also cause this by rounding: narrow it, or use float64"
    ),
    Fault.EDGE: (
        "the path reached the edge of the transform given to `lamperti`, where the drift holds it, "
        "as in a CIR model with 4κμ < σ². The transformed equation does not hold there, at any "
        "step. Write the model as SDE(drift, diffusion, lower=...), which takes such an edge"
    ),
    Fault.ROOT: (
        "the state became NaN, as it does if a square root or a power is given a negative number. "
        "If the state should stay in a range, give `SDE` that range, as in lower=0. Otherwise "
        "raise `steps`, and check that the model is defined wherever a path can go"
    ),
    Fault.OUTSIDE: (
        "the state was outside `lower` or `upper`, at the start, in the data or after a jump, an "
        "impulse or a reset; or it started beyond a wall, where `distance` is negative. Keep it "
        "inside, or move the bound or wall"
    ),
    Fault.RESET: (
        f"a `Reset` left the path beyond its wall or on it, or acted over {MOST_RESETS:,} times in "
        "one step. Its `effect` is added to the state, and must move the path inside, or turn it "
        "round where no noise reaches the wall. For bounces that die away, stop the path with an "
        "`Absorb`. For frequent resets, raise `steps`"
    ),
    Fault.OUTWARD: (
        "the path reached `lower` or `upper`, and there the drift points out of the bounds, so the "
        "equation does not respect them. Correct the drift or the bounds"
    ),
    Fault.OVERSHOOT: (
        "a step's drift went past `lower` or `upper`, and the path was stopped on that bound. The "
        "step is too long for the drift there. Raise `steps`"
    ),
    Fault.BLOCKED: (
        "the noise does not vanish at `lower` or `upper`, so the equation does not respect that "
        "bound. The steps there kept their mean, but not their law. Let the noise fall to 0 at the "
        "bound, or remove the bound"
    ),
    Fault.ROUNDING: (
        "float32 rounds the data by about as much as their own error. Subtract an origin from "
        "them, or call jax.config.update('jax_enable_x64', True)"
    ),
    Fault.WEIGHT: (
        "the observation's log density was NaN or +∞ for some particles. It must be defined for "
        "every state that the noise can reach, and for any missing component of y. A value with a "
        "`noise` of 0 must be one that `measure` can give, and it must not turn back as x² does"
    ),
    Fault.MANY_JUMPS: (
        f"the rate means over {MOST_JUMPS_IN_A_GAP} jumps in one gap. Treat such frequent jumps as "
        "diffusion, or divide the gap with rows of NaN"
    ),
    Fault.LONG_STEP: (
        "a step was longer than the time in which the drift pulls a path back, so a wall, "
        "`Barrier` or `Maximum` overstates what happens between steps; or it was too long for a "
        "narrow space between walls, a thin wall, or a bend in one. Raise `steps`, and see that "
        "each `distance` has a slope where it is 0"
    ),
    Fault.UNRESOLVED: (
        "the step is far too long for the drift or the noise, or for a jump rate, which changes "
        "too much within it. Raise `steps`, or let `estimate` find how many are needed"
    ),
    Fault.AVERAGED: (
        "a slow component averages a nonlinear function of fast ones, so the slight error of the "
        "chosen step may be large beside its spread. Use `estimate`, or multiply `steps` by three "
        "times the result's `substeps`"
    ),
    Fault.TIME_MISSED: (
        "the step is far too long for the way that the model varies in time. Raise `steps`, or "
        "give `ts` with the times at which it changes"
    ),
    Fault.STIFF: (
        "the drift was stiffer than anywhere that the pilot run went, and the step that jaxll "
        "chose was unstable. Raise `steps`, or pass scheme=MomentLL()"
    ),
}


def first_fault(earlier: Faults, later: Faults) -> Array:
    """Add the later faults unless the path has failed already, since they may follow from that."""
    return jnp.where(earlier & FAILING == 0, earlier | later, earlier).astype(jnp.int32)


def explain(faults: Faults, steps: str = "steps", scheme: Any = None) -> str:
    """Give the cause and remedy of each fault. A `scheme` says why its exponential fails.

    `steps` is the caller's name for the argument that makes the steps shorter.
    """
    texts = EXPLANATIONS | ({Fault.EXPONENTIAL: scheme.failure} if scheme else {})
    return "; ".join(texts[fault] for fault in Fault(int(faults))).replace("`steps`", f"`{steps}`")


def nan_if(failed: ArrayLike, value: Array) -> Array:
    """Multiply by NaN where `failed`. A `where` would leave the gradient finite and wrong."""
    return value * jnp.where(failed, jnp.nan, 1).astype(value.dtype)
