"""The programs that draw new data, and that judge their steps.

A replicate goes down the table's rows, and starts afresh at each series. Replicates run side by
side, so they share each step's times, and whatever else does not depend on their draws.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._accuracy.indicator import Indicator
from jaxll._accuracy.time_error import scattered
from jaxll._base.faults import Fault
from jaxll._base.tracers import PyTree
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._compiler.cpu.unroll import unrolled
from jaxll._data.covariates import with_covariates
from jaxll._data.signals import Window
from jaxll._data.table import Table
from jaxll._inference.fitting.parameters import Template
from jaxll._inference.gaussian.kalman import GaussianState
from jaxll._inference.model import DEFAULT_SCHEME, Model
from jaxll._inference.statespace import StateSpace, linearised
from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.factor import psd_factor
from jaxll._model.layout import times_draws
from jaxll._model.observation import Observation, read_prior
from jaxll._model.system import System
from jaxll._paths.advance import StepDraws, Stepper
from jaxll._paths.functionals.tracking import Tracker
from jaxll._paths.grid.grid import Times, make_grid
from jaxll._paths.snapshots import Snapshots
from jaxll._paths.state import PathState
from jaxll._random.bits import INITIAL_STATE, Streams
from jaxll._random.normal import normals
from jaxll._schemes.noise.columns import correlated
from jaxll._schemes.profiles import profile_of

_START, _ERRORS, _EFFECTS = range(3)


class Form(eqx.Module):
    is_exact: bool = eqx.field(static=True)
    """Whether one step takes a path across any gap with no error."""
    has_additive_noise: bool = eqx.field(static=True)
    size: int = eqx.field(static=True)
    footprint: int = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def reading(self) -> PyTree:
        return jax.tree.unflatten(self.structure, map(np.zeros, self.shapes))


class Rows(NamedTuple):
    """With axes for the replicate and the row. States are in the system's coordinates."""

    ys: Any
    faults: Any
    x: Any
    within: Any
    """The state where the substep of `probed_step` begins."""


def probed_step(row: Any, substeps: Any) -> Any:
    """A substep of each row, more often an early one, where a dose or a switch is still felt."""
    return ((row * 0.6180339887 % 1) ** 2 * substeps).astype(np.int32)


def _draws(stream: Streams, counter: Any, width: int) -> Array:
    return normals(jax.tree.map(jnp.atleast_1d, stream), counter, width)[:, 0]


@partial(jax.jit, static_argnums=(2, 3))
def normals_for_effects(seed: Array, numbers: Array, series: int, count: int) -> Array:
    def one(number: Array, series: Array) -> Array:
        return _draws(Streams(*seed).child(number, series).child(_EFFECTS, INITIAL_STATE), 0, count)

    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(numbers, jnp.arange(series))


@compiled
def form_of(_: None, model: Model, table: Table, template: Template, values: Array) -> Form:
    space = StateSpace(model, table, template.filled(values))
    system, layout = space.system.between_stops, space.sensor.layout
    return Form(
        system.has_gaussian_transitions and system.steps_follow_time and not system.sde.jumps,
        system.has_additive_noise,
        system.d,
        profile_of(DEFAULT_SCHEME, system).footprint,
        jax.tree.structure(layout.unflatten(jnp.zeros(layout.size, layout.dtype))),
        tuple(layout.shapes),
    )


@compiled
def censored_data(_: None, model: Model, table: Table, template: Template, values: Array) -> Array:
    return StateSpace(model, table, template.filled(values)).ys


def _system_of(space: StateSpace, template: Template, values: Array, series: Array) -> System:
    args = with_covariates(template.filled(values), space.table.covariates, series)
    return space.system.given(args)


def _first_state(
    space: StateSpace, system: System, t: Scalar, y: Vector, stream: Streams
) -> Vector:
    """The first row of exact data, or else a draw from the prior."""
    if not isinstance(space.model.observation, Observation):
        return system.inward(y)
    mean, covariance = read_prior(space.model.observation.prior, system.args, system.dtype)
    prior = linearised(
        system.inward, GaussianState(system.layout.flatten("prior", mean), covariance)
    )
    xi = _draws(stream.child(_START, INITIAL_STATE), 0, system.d).astype(system.dtype)
    change = correlated(psd_factor(prior.covariance), system.bounds, prior.mean, xi)
    return prior.mean + system.constrained(t, prior.mean, change)[0]


def _reading(space: StateSpace, system: System, t: Scalar, x: Vector, draws: Any) -> Vector:
    if space.is_exact:
        return system.outward(x)
    scale = space.sensor.noise(system, t, x)
    errors = times_draws(scale, draws(scale.shape[-1]).astype(x.dtype))
    y, limits = space.sensor.measure(system, t, x) + errors, space.sensor.limits(system, t)
    return y if limits is None else jnp.clip(y, *limits)


def _across(
    stepper: Stepper,
    state: PathState,
    start: Scalar,
    gap: Scalar,
    count: Array,
    draws_at: Callable[[Array], StepDraws],
    probed: Any = 0,
) -> tuple[PathState, Vector]:
    """After `count` steps over a gap; and the state where the `probed` one begins."""
    system, h = stepper.system, gap / jnp.maximum(count, 1)

    def advanced(state: PathState, t: Scalar, draws: StepDraws) -> PathState:
        return stepper.advance(state, t, h, draws)[0]

    if profile_of(stepper.scheme, system).prefers_scalars:
        advanced = unrolled(advanced)

    def step(k: Array, carry: tuple[PathState, Vector]) -> tuple[PathState, Vector]:
        state, within = carry
        window = Window.of_step(start, jnp.where(k == 0, gap, 0)) if system.kicks else None
        later = advanced(state, start + k * h, draws_at(k)._replace(window=window))
        return later, jnp.where(k == probed, state.x, within)

    return lax.fori_loop(jnp.int32(0), count, step, (state, state.x))


def _replicates_of(
    _: None,
    model: Model,
    table: Table,
    template: Template,
    parameters: Array,
    seed: Array,
    numbers: Array,
    substeps: Array,
) -> Rows:
    is_random = parameters.ndim > 1
    space = StateSpace(model, table, template.filled(parameters[0, 0] if is_random else parameters))
    rows, noises = jnp.arange(len(table.ts), dtype=jnp.int32), DEFAULT_SCHEME.draws(space.system)
    # Draws are numbered within a series, so that it does not depend on the others.
    places, most = rows - lax.cummax(jnp.where(table.is_first, rows, 0)), substeps.max()
    # Until a series of exact data has begun, a row that is inside the model's domain stands in.
    example = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(table.example)])
    firsts = jnp.where(space.present, table.ys, example[None])
    columns = (
        rows,
        places,
        table.series,
        table.starts,
        table.gaps,
        table.ts,
        firsts,
        space.is_start,
        substeps * (table.gaps > 0),
    )

    def at_row(
        number: Array, parameters: Array, state: PathState | None, inputs: tuple[Array, ...]
    ) -> tuple[PathState, Rows]:
        row, place, series, start, gap, t, y, is_start, count = inputs
        system = _system_of(
            space, template, parameters[series] if is_random else parameters, series
        )
        stepper = Stepper(system, DEFAULT_SCHEME, Tracker(system))
        stream = Streams(*seed).child(number, series)

        def draws_at(k: Array) -> StepDraws:
            step = place * most + k
            xi = _draws(stream, step, stepper.width).astype(system.dtype)
            return StepDraws(
                jnp.append(xi[:noises], jnp.where(xi[noises:] > 0, 1, -1)), stream, step
            )

        def restarted() -> tuple[PathState, Vector]:
            x = _first_state(space, system, t, y, stream)
            return stepper.begin(t, x, stream, bool(system.sde.jumps)), x

        def carried() -> tuple[PathState, Vector]:
            assert state is not None
            return _across(stepper, state, start, gap, count, draws_at, probed_step(row, count))

        later, within = restarted() if state is None else lax.cond(is_start, restarted, carried)
        later = later.marked(system.faults_on_arrival(t, later.x))
        errors = partial(_draws, stream.child(_ERRORS, INITIAL_STATE), place)
        y = _reading(space, system, t, later.x, errors)
        # A measurement may be undefined where it is not wanted, as a logarithm is before a dose.
        is_undefined = (space.present[row] & ~jnp.isfinite(y)).any()
        y, x, within = (jnp.where(later.goes_on, each, jnp.nan) for each in (y, later.x, within))
        return later, Rows(y, later.marked(Fault.VALUE.where(is_undefined)).faults, x, within)

    def replicate(number: Array, parameters: Array) -> Rows:
        step, first = partial(at_row, number, parameters), tuple(each[0] for each in columns)
        shapes = jax.eval_shape(step, None, first)[0]
        return lax.scan(step, jax.tree.map(jnp.zeros_like, shapes), columns)[1]

    return jax.vmap(replicate, (0, 0 if is_random else None))(numbers, parameters)


def _flows_of(
    _: None,
    model: Model,
    table: Table,
    template: Template,
    parameters: Array,
    rows: Array,
    states: Array,
    substeps: Array,
) -> Array:
    """Where each state goes over its row's gap, with no noise and no jumps."""
    is_random = parameters.ndim > 1
    space = StateSpace(model, table, template.filled(parameters[0] if is_random else parameters))
    stream = Streams(*jnp.zeros(2, jnp.uint32))

    def flow(values: Array, series: Array, start: Scalar, gap: Scalar, x: Vector) -> Vector:
        system = _system_of(space, template, values, series)
        if not system.is_transformed:
            # Even with draws of 0, a step's mean feels the noise that it would have had.
            system = system.with_additive_noise(jnp.zeros_like(x))
        stepper = Stepper(system, DEFAULT_SCHEME, Tracker(system))
        none = StepDraws(jnp.zeros(stepper.width, x.dtype), stream, jnp.int32(0))
        state = PathState(x, jnp.int32(0))
        return _across(stepper, state, start, gap, substeps, lambda _: none)[0].x

    series, starts, gaps = (each[rows] for each in (table.series, table.starts, table.gaps))
    return jax.vmap(flow, (0 if is_random else None, 0, 0, 0, 0))(
        parameters, series, starts, gaps, states
    )


def _indicator_of(
    _: None,
    model: Model,
    table: Table,
    template: Template,
    parameters: Array,
    series: Array,
    ts: Array,
    seen: Snapshots,
    substeps: Array,
) -> Array:
    space = StateSpace(model, table, template.filled(parameters[0]))

    def of_a_path(inputs: tuple[Array, Array, Array, Snapshots]) -> Scalar:
        values, series, ts, seen = inputs
        system = _system_of(space, template, values, series)
        grid = make_grid(Times(0, None, None, ts), system.dtype)
        error = Indicator(DEFAULT_SCHEME, system, grid, seen, substeps, compares=False).error
        if not system.sde.jumps:
            return error
        rows = seen.t[:, 0], seen.x[:, 0], seen.h[:, 0] / substeps
        return jnp.maximum(error, jnp.nanmean(jax.vmap(partial(_error_of_jumps, system))(*rows)))

    return lax.map(of_a_path, (parameters, series, ts, seen))


def _error_of_jumps(system: System, end: Scalar, x: Vector, h: Scalar) -> Scalar:
    """Jumps are moved to a step's ends, at the rates of its quarters: a trapezoid's error."""
    system = system.during(end - h, h)
    A = system.jacobian(end - h / 2, x)
    times = end - h * scattered(8).astype(h.dtype)
    rates = jax.vmap(lambda t: system.rates(t, x).sum())(times)
    variation = jnp.where(rates.max() > 0, rates.var() / (rates**2).mean(), 0)
    pull = abs(A * A.T).sum(axis=1).max() * h**2 / 3
    return jnp.where(rates.max() > 0, pull + (rates.mean() * h) ** 2 / 12 + variation, 0)


run_replicates, flows = (compiled(each, Effort.LESS) for each in (_replicates_of, _flows_of))
indicated_errors = compiled(_indicator_of, Effort.LEAST)
