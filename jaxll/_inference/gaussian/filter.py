"""Each row's Gaussian density: in parallel for exact data, or else by an extended Kalman filter.

Jimenez and Ozaki (2003), "Local linearization filters for non-linear continuous-discrete state
space models with multiplicative noise".
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.faults import Fault, first_fault, nan_if
from jaxll._compiler.cpu.small_call import as_small_call
from jaxll._inference.gaussian.kalman import GaussianState, Innovations, condition
from jaxll._inference.statespace import Excerpt, Scores, StateSpace
from jaxll._linalg.basics import Scalar, Vector, identity_like
from jaxll._schemes.base import Transition

# Entries of covariances. Reverse mode keeps about a hundred numbers for each, or recomputes them.
_MOST_KEPT_FOR_A_GRADIENT = 2**15
_RUNS_IN_AN_EXCERPT, _ROWS_IN_A_RUN = 4, 128


class Filtered(NamedTuple):
    """The filter's record, with a row for each time."""

    law: Transition
    predicted: GaussianState
    filtered: GaussianState
    innovations: Innovations


def gaussian_scores(space: StateSpace) -> Scores:
    if not space.is_exact or space.table.is_complete is False:
        return _in_sequence(space)
    if space.table.is_complete:
        return _in_parallel(space)
    return lax.cond(space.present.all(), partial(_in_parallel, space), partial(_in_sequence, space))


def _in_sequence(space: StateSpace) -> Scores:
    return scores_of(space, run_filter(space))


def _in_parallel(space: StateSpace) -> Scores:
    def one_row(
        series: Array, t: Scalar, gap: Scalar, x: Vector, y: Vector, is_start: Array
    ) -> Any:
        law = space.transitions.across(space.system_of(series), t, x, gap)
        estimate, counted = GaussianState(law.shift, law.covariance), jnp.full(len(x), ~is_start)
        H = identity_like(law.covariance)
        _, innovations = condition(estimate, H, 0 * x, (y - x) - law.shift, counted)
        return innovations, jnp.where(is_start, 0, law.faults)

    table = space.table
    before = jnp.where(space.is_start[:, None], space.ys, jnp.roll(space.ys, 1, axis=0))
    columns = table.series, table.starts, table.gaps, before, space.ys, space.is_start
    innovations, faults = space.transitions.over_rows(one_row, *columns)
    return _scores(space, innovations, faults, space.ys)


def _laws_from_zero(space: StateSpace) -> Transition:
    """For a linear model these give the law from any state, and need no loop over time."""
    table, system, transitions = space.table, space.system, space.transitions

    def from_zero(series: Array, t: Scalar, gap: Scalar) -> Transition:
        return transitions.across(space.system_of(series), t, jnp.zeros(system.d, t.dtype), gap)

    if table.distinct_gaps is None or not system.is_autonomous:
        return transitions.over_rows(from_zero, table.series, table.starts, table.gaps)
    gaps, index = table.distinct_gaps
    laws = transitions.over_rows(from_zero, table.series[: len(gaps)], gaps, gaps)
    return jax.tree.map(lambda leaf: leaf[index], laws)


def run_filter(space: StateSpace) -> Filtered:
    table, system, transitions = space.table, space.system, space.transitions
    laws = _laws_from_zero(space) if system.has_gaussian_transitions else None

    def step(estimate: GaussianState, row: tuple[Any, ...]) -> tuple[GaussianState, Filtered]:
        series, start, gap, t, y, present, is_start, fresh, law, sides = row
        system = space.system_of(series)
        if law is None:
            law = transitions.across(system, start, estimate.mean, gap, estimate.covariance)
            mean = estimate.mean + law.shift
        else:
            mean = law.propagator @ estimate.mean + law.shift
        predicted = jax.tree.map(
            partial(jnp.where, is_start), fresh or first, estimate.advanced(mean, law)
        )
        measure = partial(space.sensor.measure, system, t)
        filtered, innovations = condition(
            predicted,
            jax.jacfwd(measure)(predicted.mean),
            space.sensor.noise(system, t, predicted.mean),
            y - measure(predicted.mean),
            present & ~is_start if space.is_exact else present,
            sides,
        )
        filtered = filtered._replace(mean=system.inside(filtered.mean))
        return filtered, Filtered(law, predicted, filtered, innovations)

    # Without covariates one prior serves all, and its derivative is not needed for each row.
    priors = space.first_estimates()
    first = jax.tree.map(lambda leaf: leaf[0], priors)
    is_shared = not (space.is_exact or table.covariates)
    rows = (
        table.series,
        table.starts,
        table.gaps,
        table.ts,
        space.ys,
        space.present,
        space.is_start,
        None if is_shared else priors,
        laws,
        space.sides,
    )
    each = transitions.written_out(step)
    if len(table.ts) * system.d**2 * transitions.substeps > _MOST_KEPT_FOR_A_GRADIENT:
        each = jax.checkpoint(each, prevent_cse=False)
    loop = partial(lax.scan, each)
    return (loop if space.model.is_vectorised else as_small_call(loop))(first, rows)[1]


def scores_of(space: StateSpace, record: Filtered) -> Scores:
    table, faults = space.table, jnp.where(space.is_start, 0, record.law.faults)

    def noise_at(series: Array, t: Scalar, x: Vector) -> Array:
        return space.sensor.noise(space.system_of(series), t, x)

    # Rounding can leave a trace of variance in what was just measured exactly.
    noise = jax.vmap(noise_at)(table.series, table.ts, record.predicted.mean)
    is_exact = (noise.reshape(*space.present.shape, -1) == 0).all(axis=2)
    twice = space.present & jnp.roll(space.present, 1, axis=0) & is_exact
    if space.sides is not None:
        twice &= space.sides * jnp.roll(space.sides, 1, axis=0) <= 0
    is_repeated = twice.any(axis=1) & (table.gaps == 0) & ~space.is_start
    faults = first_fault(faults, Fault.NO_DENSITY.where(is_repeated))
    if space.system.is_transformed and not space.is_exact:
        found = jax.vmap(lambda series, t, x: space.system_of(series).faults_on_arrival(t, x))
        faults = first_fault(faults, found(table.series, table.ts, record.filtered.mean))
    scores = _scores(space, record.innovations, faults, record.filtered.mean)
    return scores._replace(excerpt=_excerpt(space, record))


def _excerpt(space: StateSpace, record: Filtered) -> Excerpt | None:
    """None if the filter is exact given the transitions, or if traced data allow no note."""
    if space.table.is_complete is not False or (space.is_gaussian and space.sides is None):
        return None
    count = len(space.table.ts)
    rows = np.arange(count)
    if count > _RUNS_IN_AN_EXCERPT * _ROWS_IN_A_RUN:
        firsts = np.linspace(0, count - _ROWS_IN_A_RUN, _RUNS_IN_AN_EXCERPT).astype(int)
        rows = np.add.outer(firsts, np.arange(_ROWS_IN_A_RUN)).ravel()
    law, is_start = record.law, space.is_start[rows] | (np.diff(rows, prepend=-2) > 1)
    whole = record.predicted, record.filtered.mean, law.propagator, law.covariance
    return Excerpt(jnp.asarray(rows), is_start, *jax.tree.map(lambda leaf: leaf[rows], whole))


def _scores(space: StateSpace, innovations: Innovations, faults: Array, states: Array) -> Scores:
    counted = space.is_counted
    densities, dtype = innovations.log_density.sum(axis=1), space.system.dtype
    faults = first_fault(faults, Fault.NO_DENSITY.where(innovations.is_singular.any(axis=1)))
    scores = space.scored(densities, faults, states)
    if dtype == jnp.float32:
        is_rounded = counted & ((2 * jnp.finfo(dtype).eps * space.ys) ** 2 > innovations.variance)
        if space.sides is not None:
            is_rounded &= innovations.log_density != 0
        rounding = Fault.ROUNDING.where(is_rounded.any(axis=1))
        scores = scores._replace(faults=first_fault(scores.faults, rounding))
    return scores._replace(residuals=nan_if(~counted, innovations.residual))
