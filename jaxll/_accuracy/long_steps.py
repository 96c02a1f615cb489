"""With fixed steps: noticing that they were far too long."""

import jax.numpy as jnp

from jaxll._accuracy.local_error import change_of_rates, is_far_too_long
from jaxll._accuracy.noise_error import noise_error
from jaxll._accuracy.time_error import survey_grid
from jaxll._model.faults import Fault, Faults
from jaxll._model.inputs import PyTree, without_derivatives
from jaxll._paths.job import Job, Method
from jaxll._paths.plan import Plan
from jaxll._paths.step_sample import PathSample

# A ripple below this share of the drift and the noise does not make a step far too long.
_FAINT = 0.05
_LARGEST_CHANGE_OF_RATES = 0.5
_LARGEST_BEND, _LARGEST_STANDING = 1.5, 0.1
_FEWEST_TIMES, _MOST_NUMBERS = 64, 2**16


def doubts_about(args: PyTree, job: Job, method: Method, plan: Plan, sample: PathSample) -> Faults:
    """Those that apply to every path of the run."""
    args, job, method = without_derivatives((args, job, method))
    system, scheme, _ = job.bound(args, method.scheme)
    doubts: Faults = 0
    if sample.transitions is not None and not scheme.solves_linear(system):
        doubts |= Fault.UNRESOLVED.where(is_far_too_long(scheme, system, sample.transitions))
    h = job.grid.span / job.grid.steps / method.substeps
    if job.sde.has_state_rates:
        change = change_of_rates(scheme, system, job.grid.t1, sample.ends, h)
        doubts |= Fault.UNRESOLVED.where(change > _LARGEST_CHANGE_OF_RATES)
    if not system.has_additive_noise:
        error = noise_error(scheme, system, job.grid.t1, sample.ends, h)
        doubts |= Fault.UNRESOLVED.where(error.unresolved(_LARGEST_BEND) > _LARGEST_STANDING)
    if not system.is_autonomous:
        count = max(_FEWEST_TIMES, min(plan.sample.times, _MOST_NUMBERS // system.d))
        length = 1 / jnp.full(1, method.substeps, system.dtype)
        survey = survey_grid(system, job.grid, sample.ends, count, length)
        doubts |= Fault.TIME_MISSED.where(survey.is_far_too_long(_FAINT))
    return doubts
