"""Which method the derivatives of `fn` need, from its form or else from its values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._base.warnings import warn
from jaxll._compiler.analysis.discontinuities import ends_around, has_jump, stand_in
from jaxll._compiler.analysis.smoothness import MAY_BEND, Roughness, roughness
from jaxll._compiler.analysis.surfaces import with_levels
from jaxll._compiler.cache.calls import call_traced
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.internals import ClosedJaxpr, eval_context, eval_jaxpr
from jaxll._data.signals import Input
from jaxll._execution.job import Job, example_state
from jaxll._model.lamperti import bind
from jaxll._paths.functionals.base import Point, over_functionals
from jaxll._random.bits import Streams

_STATE, _TRACKED, _PARAMETER = range(3)
_KINKS = Roughness.KINK | Roughness.SURFACE | Roughness.PIECES | Roughness.HIDDEN


def parameters_of(args: PyTree) -> tuple[PyTree, PyTree]:
    """Its real numbers, apart from those of any `Input`; and the rest."""
    return eqx.partition(args, eqx.is_inexact_array, is_leaf=lambda node: isinstance(node, Input))


def with_floats_as_arrays(args: PyTree) -> PyTree:
    """As a compiled program sees them."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if type(leaf) is float else leaf, args)


@dataclass(frozen=True)
class Route:
    """What `fn` needs beyond derivatives along the paths."""

    holds_last_step: bool
    """Whether the derivatives of this order would miss a jump or a kink."""
    surfaces_move: bool
    """Whether a parameter or a tracked value can move a jump."""
    needs_all_noise: bool
    """Whether a component that moves and has no noise could go unseen across a jump or kink."""
    outputs: int
    """The size of `fn`'s result."""


def route_for(args: PyTree, job: Job, fn: Callable[..., PyTree], order: int) -> Route:
    (by_state, by_tracked, by_args), outputs, has_bounds = _form.static_result(args, job, fn)
    if Roughness.HIDDEN in by_tracked | by_args:
        raise ValueError(
            "`fn` jumps where `derivatives` cannot follow: a parameter or a tracked value reaches "
            "an `argmax`, a cast to integers, or a comparison inside a loop or branch. Write the "
            'jump with comparisons and `jnp.where`, or use method="differences".'
        )
    if order == 2 and by_tracked & _KINKS:
        raise ValueError(
            "`fn` has a kink or a jump in a tracked value, so its second derivative would be "
            "wrong. Make an `Integral` a component of the state, or use order=1."
        )

    def is_found(kind: int, found: Roughness, derivative: int = 0) -> bool:
        is_suspect = found & (MAY_BEND if derivative else Roughness.SUSPECT)
        return bool(is_suspect) and _has_unknown_jump(args, job, fn, kind, derivative)

    # A jump in the parameters alone lies at one value of them, and no path crosses it.
    is_lost = Roughness.SUSPECT in by_state | by_tracked and is_found(_PARAMETER, by_args)
    if is_lost or any(is_found(_TRACKED, by_tracked, each) for each in range(order)):
        warn(
            "A parameter or a tracked value moves a step in `fn`, or at order 2 a kink, that no "
            "comparison shows, as in `argsort`, `signbit` or `x / abs(x)`. The derivatives leave "
            "out its motion, so they are wrong. Write the step with comparisons and `jnp.where`."
        )
    is_hidden = Roughness.HIDDEN in by_state or is_found(_STATE, by_state)
    surfaces_move = Roughness.SURFACE in by_tracked | by_args
    holds = is_hidden or surfaces_move or Roughness.SURFACE in by_state
    holds |= has_bounds and Roughness.EQUALITY in by_state | by_tracked | by_args
    if order == 2:
        holds = holds or bool(by_state & _KINKS) or is_found(_STATE, by_state, 1)
    # The search can miss a small step, and holding the last step is right with or without one.
    holds |= Roughness.CHOICE in by_state and job.noise.is_gaussian and not job.sde.walls
    if holds:
        _check_has_a_density(job)
    return Route(holds, surfaces_move, is_hidden or order == 2, outputs)


def _check_has_a_density(job: Job) -> None:
    # Any other wall refuses every derivative, and says why.
    if job.sde.walls and job.sde.all_walls_reflect:
        raise ValueError(
            "`fn` has a jump or a kink, and a step beside a wall has no Gaussian density to "
            'differentiate. Smooth `fn`, or use method="differences".'
        )
    if not job.noise.is_gaussian:
        raise ValueError(
            "`fn` has a jump or a kink, and discrete `noise` keeps the paths on a lattice, which "
            "would bias its derivatives at any step. Use Gaussian(), Sobol() or Antithetic()."
        )


class _Traced(NamedTuple):
    program: ClosedJaxpr
    inputs: list[Array]
    kinds: list[int]
    """Whether each input is of the state, a tracked value or a parameter."""
    has_bounds: bool


def _traced(args: PyTree, job: Job, fn: Callable[..., PyTree]) -> _Traced:
    state, (numbers, rest) = example_state(job.x0), parameters_of(args)
    system = bind(job.sde, state, args)
    start = Point(system, job.grid.t0, system.to_vector(state), Streams(*job.seed))
    tracked = over_functionals(lambda each: each.read(each.begin(start)), job.track)

    def called(state: PyTree, tracked: PyTree, numbers: PyTree) -> list[Array]:
        args = eqx.combine(numbers, rest)
        # The last step is held in the coordinates of `lamperti`, which a parameter may move.
        state = system.given(args).to_state(state) if system.is_transformed else state
        inputs = (state,) if job.track is None else (state, tracked)
        return jax.tree.leaves(call_traced("fn", fn, *inputs, args))

    inputs = start.x if system.is_transformed else state, tracked, numbers
    kinds = [kind for kind, each in enumerate(inputs) for _ in jax.tree.leaves(each)]
    program = jax.make_jaxpr(called)(*inputs)
    return _Traced(program, jax.tree.leaves(inputs), kinds, system.bounds is not None)


@compiled
def _form(args: PyTree, job: Job, fn: Callable[..., PyTree]) -> tuple[list[Roughness], int, bool]:
    """The roughness of `fn` in each kind of input, its size, and whether the state has bounds."""
    program, _, kinds, has_bounds = _traced(args, job, fn)
    found = [roughness(program.jaxpr, [each == kind for each in kinds]) for kind in range(3)]
    return found, sum(each.size for each in program.out_avals), has_bounds  # type: ignore[attr-defined]


def _has_unknown_jump(
    args: PyTree, job: Job, fn: Callable[..., PyTree], kind: int, order: int
) -> bool:
    """As inputs of this kind move, in this derivative, and off the comparisons' surfaces."""
    program, inputs, kinds, _ = _traced(with_floats_as_arrays(args), job, fn)
    count, rng = len(program.consts), np.random.default_rng(0)

    def called(values: list[Array]) -> list[Array]:
        return eval_jaxpr(program.jaxpr, values[:count], *values[count:])

    def off_surfaces(values: list[Array]) -> Array:
        results, levels = with_levels(called)(values)
        parts = [part(jnp.ravel(each)) for each in results for part in (jnp.real, jnp.imag)]
        flat = jnp.concatenate(parts, dtype=job.grid.t0.dtype)
        if not levels:
            return flat
        # This factor falls to 0 wherever a level changes sign, through 0 or through a pole.
        sizes = abs(jnp.concatenate(levels)).astype(flat.dtype)
        return flat * (sizes / (1 + sizes**2)).min()

    with eval_context():
        fixed = [jnp.asarray(stand_in(each)) for each in (*program.consts, *inputs)]
        varied: dict[int, Any] = {}
        for i, own in enumerate(kinds, count):
            if own == kind and eqx.is_inexact_array(fixed[i]):
                varied[i] = ends_around(fixed[i], rng)
            elif own != _PARAMETER and eqx.is_inexact_array(fixed[i]):
                varied[i] = ends_around(fixed[i], rng)[:, [0, 0]]
        return has_jump(off_surfaces, order, fixed, varied)
