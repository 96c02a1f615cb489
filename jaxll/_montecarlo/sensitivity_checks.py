"""Signs that derivatives along the paths are not to be trusted."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._jax.surfaces import switches_reached
from jaxll._jax.surroundings import warn
from jaxll._linalg.basics import Vector
from jaxll._model.faults import Fault, Faults
from jaxll._model.inputs import PyTree, compiled
from jaxll._model.lamperti import bind
from jaxll._model.system import System
from jaxll._montecarlo.surrogate import parameters_of
from jaxll._montecarlo.switches import warning_of_jumps
from jaxll._paths.crossings import Barrier
from jaxll._paths.driver import Driver
from jaxll._paths.functionals import Point, over_functionals
from jaxll._paths.grid import Grid
from jaxll._paths.job import Job, Method, example_state
from jaxll._paths.plan import Plan
from jaxll._schemes.local_noise import row_norms

_PATHS = 256
# In a linear model, a nudge of the noise's own size ends at about the size of the paths' spread.
_LARGEST_GROWTH = 50.0


def doubts_about_derivatives(args: PyTree, job: Job, method: Method, plan: Plan) -> Faults:
    """From a few paths, whose starts are nudged."""
    size = min(plan.size, _PATHS)
    plan = replace(plan, size=size, count=1, in_last=size, fuses_steps=False)
    driver = Driver(args, job, method, plan, is_forward_mode=True)
    system, grid, chunk = driver.system, job.grid, driver.chunk(jnp.int32(0))

    def record(states: PyTree, tracked: PyTree, faults: Array, *_: Any) -> tuple[Array, Array]:
        return jax.vmap(system.to_vector)(states), faults

    def ends(nudge: Vector) -> Array:
        return driver.run(chunk, record, nudge)[0].reshape(-1, size, system.d)[-1]

    start = system.to_vector(example_state(job.x0))
    nudge = row_norms(system.scale(grid.t0, start)) * jnp.sqrt(grid.span)
    nudge *= np.random.default_rng(0).uniform(0.5, 1.5, system.d).astype(system.dtype)
    x, moves = jax.jvp(ends, (0 * nudge,), (nudge,))
    spreads = (x - x[:1]).var(axis=0)
    has_grown = (spreads > 0) & ~((moves**2).mean(axis=0) <= _LARGEST_GROWTH**2 * spreads)

    def is_quiet(each: Any) -> Array | bool:
        """Whether it has a wall that no noise reaches, so that its survival jumps."""
        if not isinstance(each, Barrier):
            return False

        def noise_at(y: Vector) -> Array:
            return Point(system, grid.t1, y, driver.root).with_noise("distance", each.distance)[1]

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
    numbers, rest = parameters_of(jax.tree.map(_as_array, args))
    x0 = None if callable(job.x0) else job.x0

    def total(x0: PyTree, numbers: PyTree) -> Array:
        own = job if x0 is None else replace(job, x0=x0)
        value = sum((leaf.sum() for leaf in jax.tree.leaves((x0, numbers))), job.grid.t0)
        return warning_of_jumps(value, own, eqx.combine(numbers, rest), None, may_reach_bounds)

    def slope(x0: PyTree) -> Array:
        return jax.jvp(total, (x0, numbers), (x0, numbers))[1]

    jax.eval_shape(lambda: jax.jvp(slope, (x0,), (x0,)) if order == 2 else slope(x0))


def _as_array(leaf: Any) -> Any:
    return jnp.asarray(leaf) if type(leaf) is float else leaf


@compiled
def _form(args: PyTree, job: Job) -> tuple[bool, bool]:
    """Whether a parameter reaches a choice in a mark; and whether paths may reach the bounds."""
    system, (numbers, rest) = bind(job.sde, example_state(job.x0), args), parameters_of(args)

    def marks(numbers: PyTree) -> list[Any]:
        own = system.given(eqx.combine(numbers, rest))
        return [own.mark(i, jax.random.key(0)) for i in range(len(job.sde.jumps))]

    jaxpr = jax.make_jaxpr(marks)(numbers).jaxpr
    found = switches_reached(jaxpr, [True] * len(jaxpr.invars))
    return found.with_surface or found.hidden, system.has_roots
