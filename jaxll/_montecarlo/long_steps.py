"""With fixed steps: noticing that they are far too long."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxll._model.faults import Fault
from jaxll._model.inputs import PyTree, without_derivatives
from jaxll._montecarlo.failures import Counts, with_count
from jaxll._paths.job import Job
from jaxll._paths.strain import FAR_TOO_LONG, strain
from jaxll._paths.time_survey import survey_grid
from jaxll._paths.witness import Sightings

# A ripple below this share of the drift and the noise does not make a step far too long.
_FAINT = 0.05
_FEWEST_TIMES, _MOST_TIMES, _PATH_STEPS_FOR_A_TIME, _MOST_NUMBERS = 64, 4096, 256, 2**16


def with_long_steps(counts: Counts, job: Job, args: PyTree, seen: Sightings) -> Counts:
    """The counts, with every path in doubt if the steps are far too long."""
    job, args = without_derivatives((job, args))
    (system, scheme), grid = job.bound(args), job.grid
    if seen.transitions is not None:
        found = strain(scheme, system, seen.transitions, FAR_TOO_LONG.gain)
        counts = with_count(counts, Fault.STRAIN, found > FAR_TOO_LONG.strain, job.paths)
    if not system.is_autonomous:
        affordable = job.paths * int(grid.steps) // _PATH_STEPS_FOR_A_TIME
        count = max(_FEWEST_TIMES, min(affordable, _MOST_TIMES, _MOST_NUMBERS // system.d))
        length = 1 / jnp.full(1, job.substeps, system.dtype)
        is_missed = survey_grid(system, grid, seen.ends, count, length).is_far_too_long(_FAINT)
        counts = with_count(counts, Fault.TIME_MISSED, is_missed, job.paths)
    return jax.tree.map(lax.stop_gradient, counts)
