"""The simulated log-likelihood, with its Monte Carlo error."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.memory import ARRAYS_IN_A_STEP, check_fits
from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import as_count
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import is_outside_any_trace
from jaxll._compiler.surroundings import entry_point
from jaxll._data.data import Data
from jaxll._data.signals import inputs_in
from jaxll._data.table import Table
from jaxll._inference.model import DEFAULT_SCHEME, SIMULATED_SUBSTEPS, Model, compiled_for_table
from jaxll._inference.particles.censored import CensoredSites, are_entangled
from jaxll._inference.particles.filter import FrozenDraws, Run, blocks_of, is_bridged, run_particles
from jaxll._inference.particles.proposal import Sampling
from jaxll._inference.particles.sites import Datum
from jaxll._inference.problem import FittingProblem, refuse_trials
from jaxll._inference.statespace import StateSpace, Total
from jaxll._linalg.basics import Scalar
from jaxll._model.emission import Emission
from jaxll._model.observation import Observation
from jaxll._model.sde import SDE
from jaxll._random.bits import as_key
from jaxll._schemes.base import Scheme
from jaxll._schemes.profiles import profile_of

# With fewer effective particles than this, a row's error is beyond what its replicas can show.
_COLLAPSED = 5.0
_LONGEST_HORIZON = 8


class SimulatedLikelihood(eqx.Module):
    """What `simulated_log_likelihood` returns. It prints as value ± stderr.

    Attributes:
        value: The log of an unbiased estimate of the scheme's likelihood.
        stderr: Its Monte Carlo error, which includes the bias of taking the log. It does not
            include the error of the substeps.
        effective: The fewest effective particles at any observation. Under 5, the weights have
            collapsed and the error may be larger. Under `jit`, nothing else says so.
        particles: The number used: the number asked for, made up to equal blocks.
    """

    value: Scalar
    stderr: Scalar
    effective: Scalar
    particles: int = eqx.field(static=True)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.value):
            return eqx.tree_pformat(self)
        state = "; weights COLLAPSED" if self.effective < _COLLAPSED else ""
        return (
            f"{self.value:.4f} ± {self.stderr:.2g}  ({self.particles:,} particles, at least "
            f"{self.effective:,.0f} effective{state})"
        )


@entry_point
def simulated_log_likelihood(
    sde: SDE,
    ts: Any,
    ys: Any,
    *,
    key: Array,
    particles: int | float = 1024,
    substeps: int = SIMULATED_SUBSTEPS,
    args: PyTree = None,
    observation: Observation | Emission | None = None,
    scheme: Scheme = DEFAULT_SCHEME,
    time_unit: Any = None,
    series: Any = None,
    covariates: Any = None,
    time_origin: Any = None,
) -> SimulatedLikelihood:
    """The log density of the data, with no Gaussian approximation over a gap.

    Where the data are the whole state, it draws bridges across all the gaps at once. Otherwise it
    runs a particle filter. Both steer their substeps to the next observation by local
    linearisation. It works under `jit`, `vmap` and `grad`. The other arguments are those of
    `log_likelihood`.

    Args:
        sde: The model, which may have jumps.
        key: A JAX random key. With it fixed, bridges without jumps are smooth in the parameters.
            Otherwise the value has small steps, and its gradient estimates the true one.
        particles: The number of particles, or of bridges across each gap.
        substeps: The scheme's steps between two times; with jumps, two at least.
        observation: An `Observation`, or an `Emission` of any law.

    An `Observation`, an `Emission`, missing values or an `Input` need the particle filter. Noise on
    only some components is no obstacle. Doubling `substeps` divides their error by four, or by two
    if the noise depends on the state. The exponential of the value is unbiased, which suits the
    pseudo-marginal method.

    An `Observation`'s `noise` may be 0, also with bounds, `lamperti` or a nonlinear `measure`. The
    last substep then solves for the value. If the measure turns back where the particles are, as x²
    does about 0, the likelihood is NaN, with a warning.

    With jumps, gradients reach the rate and the parameters of continuous marks. A gap may hold up
    to 64 jumps on average. A compensated jump's mean effect is taken over 256 stratified marks.
    """
    refuse_trials(observation)
    data = Data(
        ts,
        ys,
        args,
        series=series,
        covariates=covariates,
        time_unit=time_unit,
        time_origin=time_origin,
    )
    problem = FittingProblem(sde, data, observation, scheme, substeps, is_simulated=True)
    with problem.precision():
        sampling = sampling_for(problem, key, particles, needs_slopes=False)
        found = _simulated(problem.args, problem.model, problem.table, sampling)
        problem.check(found.total, note_on_collapse(problem, found))
    value, stderr, effective = map(
        problem.as_result, (found.total.value, found.stderr, found.effective)
    )
    rounding = jnp.finfo(value.dtype).eps * abs(jax.lax.stop_gradient(value))
    return SimulatedLikelihood(value, jnp.maximum(stderr, rounding), effective, found.particles)


def sampling_for(
    problem: FittingProblem,
    key: Any,
    particles: Any,
    keeps_clouds: bool = False,
    needs_slopes: bool = True,
) -> Sampling:
    if key is None or particles is None:
        raise TypeError(
            "Give both `particles` and `key`, as in particles=1000, key=jax.random.key(0)."
        )
    if problem.has_limits and is_outside_any_trace():
        _check_censoring(problem, needs_slopes and not keeps_clouds)
    table = problem.table
    if problem.model.sde.jumps:
        # The guide cannot foresee the jumps of later rows.
        horizon = 1
    elif is_traced(table.ys):
        has_stops = inputs_in((problem.args, table.covariates)) or problem.model.sde.stops
        horizon = _LONGEST_HORIZON if has_stops else 1
    else:
        observed = np.flatnonzero(~np.isnan(table.ys[: problem.tabulation.count]).all(axis=1))
        horizon = min(int(np.diff(observed, prepend=-1).max(initial=1)), _LONGEST_HORIZON)
    count, may_be_exact = as_count("particles", particles), _may_be_exact(problem)
    return Sampling(as_key(key), count, horizon, keeps_clouds, may_be_exact)


def _check_censoring(problem: FittingProblem, needs_slopes: bool) -> None:
    is_entangled, is_sharp = jax.device_get(_hard_rows(problem.args, problem.model, problem.table))
    if is_entangled.any():
        raise ValueError(
            f"{problem.place(is_entangled.argmax())}, has several censored values with correlated "
            "errors, whose probability `particles` cannot find. Leave out `particles`, or make the "
            "error that they share a part of the state."
        )
    if needs_slopes and is_sharp.any():
        raise ValueError(
            f"{problem.place(is_sharp.argmax())}, is censored and has no error, so the simulated "
            "likelihood has no gradient to fit by. Give it some `noise`, or leave out `particles`."
        )


@compiled_for_table
def _hard_rows(args: PyTree, model: Model, table: Table) -> tuple[Array, Array]:
    """At the prior's mean. An error that takes the state may be 0 only there."""
    space = StateSpace(model, table, args)
    assert isinstance(model.observation, Observation)
    is_drawn = CensoredSites(space.sensor, space.system).is_linear
    may_be_sharp = not (is_drawn or model.observation.noise_takes_state)

    def of_row(series: Array, datum: Datum, x: Array) -> tuple[Array, Array]:
        inputs = space.system_of(series), datum.t, x
        is_sharp = space.sensor.has_no_error(*inputs) & (datum.sides != 0) & may_be_sharp
        return are_entangled(space.sensor.noise(*inputs), datum), is_sharp.any()

    data = Datum(table.ts, space.ys, space.present, space.sides)
    return jax.vmap(of_row)(table.series, data, space.first_estimates().mean)


def _may_be_exact(problem: FittingProblem) -> bool:
    """Allowing for values with no error is slow to compile, so it is left out where it can be."""
    observation, inputs = problem.model.observation, (problem.args, problem.model, problem.table)
    if not isinstance(observation, Observation):
        return False
    if callable(observation.noise):
        return not is_outside_any_trace() or bool(_has_no_error(*inputs))
    scales = jax.tree.leaves(observation.noise)
    return is_traced(scales) or not all(map(np.all, scales))


@compiled_for_table
def _has_no_error(args: PyTree, model: Model, table: Table) -> Array:
    """Whether some value that is present has none, at the prior's mean."""
    space = StateSpace(model, table, args)

    def is_exact(series: Array, t: Scalar, x: Array) -> Array:
        return space.sensor.has_no_error(space.system_of(series), t, x)

    found = jax.vmap(is_exact)(table.series, table.ts, space.first_estimates().mean)
    return (found & space.present).any()


class Simulated(NamedTuple):
    total: Total
    stderr: Scalar
    effective: Scalar
    thinnest: Array
    """The row with that fewest."""
    particles: int
    frozen: FrozenDraws | None


def check_particles_fit(space: StateSpace, sampling: Sampling, keeps_rows: bool) -> None:
    """A gradient, frozen draws and a summary each keep the particles of every row of a filter."""
    system, substeps = space.system, space.model.substeps
    numbers = 2 * (
        ARRAYS_IN_A_STEP * profile_of(space.model.scheme, system).footprint
        + 4 * substeps * system.d
    )
    if keeps_rows and not is_bridged(space, sampling):
        numbers += len(space.table.ts) * (2 * system.d + 4)
    check_fits(
        f"`particles` = {sampling.particles:,} on {len(space.table.ts):,} rows",
        sampling.particles * numbers * system.dtype.itemsize,
        "Use fewer particles. To reduce the error further, average the likelihood over several "
        "keys.",
    )


def summed(space: StateSpace, sampling: Sampling, run: Run) -> Simulated:
    total, blocks = run.scores.total(), blocks_of(sampling.particles, is_bridged(space, sampling))
    collapsed = jnp.where(run.effective < _COLLAPSED, 1 / run.effective, 0).sum()
    variance = jnp.maximum(run.variance, collapsed)
    # Where the guide is exact, as for a linear model, only rounding and the Padé error are left.
    rounding = jnp.finfo(variance.dtype).eps ** 0.7 * abs(run.scores.densities).sum()
    # The log of an unbiased estimate is low by half its variance.
    stderr = jnp.sqrt(variance + variance**2 / 4) + jax.lax.stop_gradient(rounding)
    count, thinnest = blocks[0] * blocks[1], jnp.argmin(run.effective)
    return Simulated(
        total, stderr, jnp.minimum(run.effective[thinnest], count), thinnest, count, run.frozen
    )


def simulated(
    args: PyTree, model: Model, table: Table, sampling: Sampling, keeps_draws: bool = False
) -> Simulated:
    space = StateSpace(model, table, args)
    check_particles_fit(space, sampling, keeps_draws)
    found = summed(space, sampling, run_particles(space, sampling))
    return found if keeps_draws else found._replace(frozen=None)


_simulated = compiled(simulated)


def note_on_collapse(problem: FittingProblem, found: Simulated) -> str | None:
    if is_traced(found.effective) or found.total.faults or not found.effective < _COLLAPSED:
        return None
    return (
        f"The weights collapsed at {problem.place(found.thinnest)}, to {found.effective:.1f} "
        f"effective particles of {found.particles:,}, so the error may be larger than `stderr`. "
        "Raise `particles`, and `substeps` if the gap before it is long. If that does not help, "
        "the model can hardly produce this value: check it, and `args`."
    )
