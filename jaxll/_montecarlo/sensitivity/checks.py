"""Signs that derivatives along the paths are not to be trusted.

In a chaotic model, paths that are nudged at the start part far beyond their own spread.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.faults import Fault, Faults
from jaxll._base.tracers import PyTree
from jaxll._base.warnings import warn
from jaxll._compiler.analysis.smoothness import Roughness, roughness
from jaxll._compiler.cache.compiled import compiled
from jaxll._execution.job import Job, example_state
from jaxll._linalg.basics import Vector
from jaxll._model.lamperti import bind
from jaxll._model.system import System
from jaxll._montecarlo.sensitivity.neighbours import Ends
from jaxll._montecarlo.sensitivity.route import parameters_of, with_floats_as_arrays
from jaxll._montecarlo.sensitivity.switches import warning_of_jumps
from jaxll._paths.functionals.base import Point, over_functionals
from jaxll._paths.functionals.crossings import Barrier
from jaxll._paths.grid.grid import Grid
from jaxll._random.bits import Streams
from jaxll._schemes.noise.local import row_norms

# In a linear model, a nudge of the noise's own size ends at about the size of the paths' spread.
_LARGEST_GROWTH = 50.0


def doubts_about_derivatives(system: System, job: Job, ends: Ends) -> Faults:
    grid, x, moves = job.grid, ends.x[-1], ends.moves[-1]
    start = system.to_vector(example_state(job.x0))
    spreads = (x - x[:1]).var(axis=0)
    has_grown = (spreads > 0) & ~((moves**2).mean(axis=0) <= _LARGEST_GROWTH**2 * spreads)

    def is_quiet(each: Any) -> Array | bool:
        """Whether it has a wall that no noise reaches, so that its survival jumps."""
        if not isinstance(each, Barrier):
            return False

        def noise_at(y: Vector) -> Array:
            point = Point(system, grid.t1, y, Streams(*job.seed))
            return point.with_noise("distance", each.distance)[1]

        return (jax.vmap(noise_at)(jnp.vstack([start, x])) == 0).all(axis=0).any()

    quiet = jnp.array(jax.tree.leaves(over_functionals(is_quiet, job.track)), bool).any()
    blows_up = has_grown.any() & jnp.isfinite(x).all()
    if system.bounds is not None:
        blows_up |= jax.vmap(partial(_is_drawn_to_a_bound, system, grid))(x).any()
    return Fault.CHAOS.where(blows_up) | Fault.QUIET.where(quiet)


def _is_drawn_to_a_bound(system: System, grid: Grid, x: Vector) -> Array:
    """Whether x is within a step of a bound at which derivatives along the paths have no variance.

    In Lamperti's coordinates, nearby paths part without limit there. For noise σ√x, that is where
    the drift at 0 is under σ²/4. Too few paths show it for their spread to be a guide.
    """
    assert system.bounds is not None
    x = system.bounds.just_inside(x)
    drift, variance = system.drift(grid.t1, x), row_norms(system.scale(grid.t1, x)) ** 2
    found = jnp.zeros(system.d, bool)
    for side in system.bounds.sides:
        room = side.room(x)
        is_near = side.applies & (room**2 < grid.span / grid.steps * variance)
        found |= is_near & (4 * side.sign * drift * room < variance)
    return found.any()


def warn_of_switches(args: PyTree, job: Job, order: int) -> None:
    """In the model's own functions, which the last step's density does not reach."""
    has_discrete_marks, may_reach_bounds = _form.static_result(args, job)
    if has_discrete_marks:
        warn(
            "A jump's `mark` makes a choice that depends on `args`, and the derivatives leave out "
            "how its chances change, so they are wrong. Give each outcome a `Jump` of its own."
        )
    numbers, rest = parameters_of(with_floats_as_arrays(args))
    x0 = None if callable(job.x0) else job.x0

    def total(x0: PyTree, numbers: PyTree) -> Array:
        own = job if x0 is None else replace(job, x0=x0)
        value = sum((leaf.sum() for leaf in jax.tree.leaves((x0, numbers))), job.grid.t0)
        return warning_of_jumps(value, own, eqx.combine(numbers, rest), None, may_reach_bounds)

    def slope(x0: PyTree) -> Array:
        return jax.jvp(total, (x0, numbers), (x0, numbers))[1]

    jax.eval_shape(lambda: jax.jvp(slope, (x0,), (x0,)) if order == 2 else slope(x0))


@compiled
def _form(args: PyTree, job: Job) -> tuple[bool, bool]:
    """Whether a parameter reaches a choice in a mark; and whether paths may reach the bounds."""
    system, (numbers, rest) = bind(job.sde, example_state(job.x0), args), parameters_of(args)

    def marks(numbers: PyTree) -> list[Any]:
        own = system.given(eqx.combine(numbers, rest))
        return [own.mark(i, jax.random.key(0)) for i in range(len(job.sde.jumps))]

    jaxpr = jax.make_jaxpr(marks)(numbers).jaxpr
    found = roughness(jaxpr, [True] * len(jaxpr.invars))
    return bool(found & (Roughness.SURFACE | Roughness.HIDDEN | Roughness.CHOICE)), system.has_roots
