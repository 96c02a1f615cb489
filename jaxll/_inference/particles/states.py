"""The particle filter's account of the state."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._base.faults import nan_if
from jaxll._base.tracers import PyTree
from jaxll._compiler.cache.compiled import compiled
from jaxll._data.table import Table
from jaxll._inference.forecast import Law, Particles, weighted_law
from jaxll._inference.model import Model
from jaxll._inference.particles.filter import run_particles
from jaxll._inference.particles.likelihood import Simulated, check_particles_fit, summed
from jaxll._inference.particles.proposal import Sampling
from jaxll._inference.states import States, prediction
from jaxll._inference.statespace import StateSpace


@compiled
def filtered_by_particles(
    args: PyTree, model: Model, table: Table, sampling: Sampling, last_rows: Array
) -> tuple[States, Particles, Simulated]:
    """For all rows; then the particles and weights of the `last_rows`, and the likelihood."""
    space = StateSpace(model, table, args)
    check_particles_fit(space, sampling, keeps_rows=True)
    run = run_particles(space, sampling)
    found = summed(space, sampling, run)._replace(frozen=None)
    has_failed = found.total.faults != 0

    def law(row: tuple[Array, tuple[Array, Array]]) -> Law:
        series, (x, weights) = row
        return weighted_law(jax.vmap(space.system_of(series).outward, 1)(x), weights)

    laws = lax.map(law, (table.series, run.clouds))
    is_void = has_failed | space.is_unknown
    states = States(
        ts=table.ts,
        ys=jax.vmap(space.sensor.layout.unflatten)(table.ys),
        filtered=jax.vmap(lambda *each: prediction(space.system.layout, *each))(laws, is_void),
        smoothed=None,
        predicted=None,
        residuals=None,
        log_likelihood=nan_if(has_failed, run.scores.densities),
    )
    assert run.clouds is not None
    x, weights = (each[last_rows] for each in run.clouds)
    return states, Particles(nan_if(has_failed, jnp.swapaxes(x, 1, 2)), weights), found
