"""A few paths of a run, taken again on the same draws from a nudged start and parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxll._base.faults import FAILING
from jaxll._base.tracers import PyTree
from jaxll._compiler.analysis.dependence import dependent_outputs
from jaxll._execution.job import Job, example_state
from jaxll._execution.plan import Plan, SampleSize
from jaxll._execution.run import Reached, Run
from jaxll._model.system import System
from jaxll._montecarlo.sensitivity.route import parameters_of
from jaxll._paths.driver import Method
from jaxll._schemes.noise.local import row_norms

KEPT_PATHS = 256


class Ends(NamedTuple):
    """There is an axis for the saved times, even if there is only one."""

    x: Float[Array, "times paths d"]
    tracked: PyTree
    moves: Float[Array, "times paths d"]
    """The derivative of x along a change in the start of about the noise's own size."""

    def kept(self) -> "Ends":
        return jax.tree.map(lambda leaf: leaf[:, :KEPT_PATHS], self)


def ends_of(
    args: PyTree, job: Job, method: Method, plan: Plan, paths: int, nudge: Any = 0
) -> tuple[Ends, Bool[Array, " paths"]]:
    """With whether each path has failed."""
    plan = replace(
        plan, size=paths, count=1, in_last=paths, fuses_steps=False, sample=SampleSize(0, 0, 1)
    )
    run = Run(args, job, method, plan, is_forward_mode=True)
    system, grid = run.system, job.grid

    def record(at: Reached) -> tuple[Any, Array]:
        return (jax.vmap(system.to_vector)(at.states), at.tracked), at.faults

    def ends(nudge: Array) -> tuple[Array, tuple[PyTree, Array]]:
        found, faults, _ = run.records(run.chunk(jnp.int32(0)), record, lambda x: x + nudge[None])
        x, tracked = jax.tree.map(lambda leaf: leaf[None], found) if grid.save_at is None else found
        return x, (tracked, faults)

    change = row_norms(system.scale(grid.t0, system.to_vector(example_state(job.x0))))
    change *= jnp.sqrt(grid.span)
    change *= np.random.default_rng(0).uniform(0.5, 1.5, system.d).astype(system.dtype)
    nudge = jnp.zeros_like(change) + nudge
    x, moves, (tracked, faults) = jax.jvp(ends, (nudge,), (change,), has_aux=True)
    return Ends(x, tracked, moves), faults & FAILING != 0


def parameters_read(system: System, fn: Callable[[System], PyTree]) -> PyTree:
    """For each array among the parameters, whether `fn(system)` may depend on it."""
    numbers, rest = parameters_of(system.args)
    leaves, structure = jax.tree.flatten(numbers)
    jaxpr = jax.make_jaxpr(lambda numbers: fn(system.given(eqx.combine(numbers, rest))))(
        numbers
    ).jaxpr
    places = range(-len(jaxpr.constvars), len(leaves))
    flags = (any(dependent_outputs(jaxpr, [i == j for j in places])) for i in range(len(leaves)))
    return jax.tree.unflatten(structure, flags)
