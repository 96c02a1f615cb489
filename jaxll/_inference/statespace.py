"""A model, an observation and a table of data, bound together for any likelihood."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._base.faults import Fault, first_fault, nan_if
from jaxll._base.tracers import PyTree
from jaxll._data.covariates import count_series, with_covariates
from jaxll._data.table import Table
from jaxll._inference.gaussian.kalman import GaussianState
from jaxll._inference.gaussian.transitions import Transitions
from jaxll._inference.model import DEFAULT_SCHEME, Model
from jaxll._linalg.basics import Scalar, Vector, identity_like
from jaxll._model.emission import Emission, Emitter
from jaxll._model.lamperti import bind
from jaxll._model.layout import as_columns
from jaxll._model.limits import censored
from jaxll._model.observation import Observation, Sensor, has_limits, is_covariance, read_prior
from jaxll._model.passage import Passage
from jaxll._model.sde import SDE
from jaxll._model.system import System
from jaxll._schemes.profiles import check_memory


class Excerpt(NamedTuple):
    """The Gaussian filter's record on some runs of rows, for checks of its approximations."""

    rows: Array
    is_start: Array
    """Of a series or of a run."""
    predicted: GaussianState
    filtered: Array
    """The means."""
    propagator: Array
    added: Array
    """The covariance that the transition adds."""


class Total(NamedTuple):
    value: Scalar
    row: Array
    """The first with a fault."""
    faults: Array
    """That row's."""
    residuals: Array
    surveyed: Array | None
    densities: Array
    excerpt: Excerpt | None


class Scores(NamedTuple):
    """For each row, given the rows before it."""

    densities: Array
    faults: Array
    residuals: Array
    """NaN where there is none."""
    surveyed: Array | None
    """A state at which to survey the model's dependence on time, if its steps could miss any."""
    excerpt: Excerpt | None = None

    def total(self) -> Total:
        row = jnp.argmax(self.faults != 0)
        value = nan_if(self.faults[row] != 0, self.densities.sum())
        kept = lax.stop_gradient((self.residuals, self.surveyed, self.densities, self.excerpt))
        return Total(value, row, self.faults[row], *kept)


class StateSpace:
    """`ys` is the data with its holes filled, and `is_start` flags where the filter restarts.

    With limits, `sides` is −1 or 1 for a value that is censored below or above, and else 0. Such a
    value is at its limit in `ys`.
    """

    sides: Array | None = None

    def __init__(self, model: Model, table: Table, args: PyTree) -> None:
        self.model = model = model.in_float64() if table.ys.dtype == jnp.float64 else model
        assert not isinstance(model.observation, Passage)
        self.table, self.present, self._args = table, ~jnp.isnan(table.ys), args
        self.is_exact, args = model.observation is None, with_covariates(args, table.covariates, 0)
        if model.observation is None:
            self.system = _bind_to_data(model.sde, table.example, args)
        else:
            self.system = bind(
                model.sde, read_prior(model.observation.prior, args, table.ys.dtype)[0], args
            )
        self.sensor: Any = (
            Emitter(model.observation, table.example)
            if isinstance(model.observation, Emission)
            else Sensor(model.observation, self.system)
        )
        self.transitions = Transitions(
            model.scheme, self.system, model.substeps, model.is_vectorised
        )
        self._check_shapes(model)

        is_in_order = jnp.isfinite(table.ts) & (table.gaps >= 0)
        self._faults = Fault.TIMES.where(~is_in_order) | Fault.DATA.where(
            jnp.isinf(table.ys).any(1)
        )
        self._log_jacobians: Any = 0
        if model.observation is None:
            self._take_data_as_states()
        else:
            self.ys, self.is_start = jnp.where(self.present, table.ys, 0), table.is_first
            count = count_series(table.covariates)
            self._priors, faults = jax.vmap(self._prior)(jnp.arange(count))
            self._add_faults(faults[table.series if table.covariates else 0])
            if has_limits(model.observation, args):
                self._censor()

    def system_of(self, series: Array) -> System:
        """With this series' covariates."""
        covariates = self.table.covariates
        return (
            self.system.given(with_covariates(self._args, covariates, series))
            if covariates
            else self.system
        )

    @property
    def has_exact_transitions(self) -> bool:
        system = self.system.between_stops
        is_linear = system.has_gaussian_transitions and system.steps_follow_time
        return is_linear and bool(self.model.scheme == DEFAULT_SCHEME)

    @property
    def is_gaussian(self) -> bool:
        """Whether each row's true law is, given those before it, in the system's coordinates.

        Censoring is left aside. It is a small and separate error, which needs no sandwich.
        """
        system = self.system
        return system.degree <= 1 and system.has_additive_noise and self.sensor.is_linear(system)

    @property
    def may_hide_noise(self) -> bool:
        """Whether some of the state is not measured, and some noise may depend on that."""
        system, observation = self.system, self.model.observation
        in_errors = isinstance(observation, Observation) and observation.noise_takes_state
        return self.table.ys.shape[1] < system.d and (in_errors or not system.has_additive_noise)

    @property
    def is_linear(self) -> bool:
        """Whether the state and its measurements are all Gaussian."""
        system = self.system
        return (
            system.has_gaussian_transitions
            and not (system.is_transformed or system.sde.jumps or isinstance(self.sensor, Emitter))
            and self.sensor.is_linear(system)
        )

    def _prior(self, series: Array) -> tuple[GaussianState, Array]:
        system, observation = self.system_of(series), self.model.observation
        assert isinstance(observation, Observation | Emission)
        mean, covariance = read_prior(observation.prior, system.args, system.dtype)
        users = system.layout.flatten("prior", mean)
        prior = linearised(system.inward, GaussianState(users, covariance))
        faults = Fault.PRIOR.where(~(is_covariance(covariance) & jnp.isfinite(users).all()))
        return prior, first_fault(faults, system.faults_at_start(self.table.ts[0], prior.mean))

    def first_estimates(self) -> GaussianState:
        """For each row, the state that its series would start from there."""
        if self.is_exact:
            return GaussianState(self.ys, jnp.zeros((*self.ys.shape, self.system.d), self.ys.dtype))
        series = self.table.series if self.table.covariates else 0 * self.table.series
        return jax.tree.map(lambda leaf: leaf[series], self._priors)

    @property
    def is_unknown(self) -> Array:
        """The rows before a series' first value, where nothing is known of the state."""
        return self.is_exact & self.is_start & ~self.present.any(axis=1)

    @property
    def is_counted(self) -> Array:
        """The values that have a density. Exact data are conditional on each series' first row."""
        return self.present & ~self.is_start[:, None] if self.is_exact else self.present

    def predicted_measurement(
        self, system: System, t: Scalar, estimate: GaussianState
    ) -> GaussianState:
        if self.is_exact:
            return linearised(system.outward, estimate)
        mean, covariance = linearised(partial(self.sensor.measure, system, t), estimate)
        L = as_columns(self.sensor.noise(system, t, estimate.mean))
        return GaussianState(mean, covariance + L @ L.T)

    def _check_shapes(self, model: Model) -> None:
        system, p = self.system, self.table.ys.shape[1]
        model.scheme.check_suits(system)
        check_memory(model.scheme, system, 1)
        if self.sensor.layout.size != p:
            raise ValueError(
                f"`measure` gives {self.sensor.layout.size} values, but each row of `ys` has {p}. "
                "Return one value for each column of the data."
            )
        rank = model.scheme.draws(system) * model.substeps
        if self.is_exact and self.table.is_complete and rank < system.d:
            raise ValueError(
                f"`scheme` gives a covariance of rank {rank} for {system.d} components, so the "
                "data have no density. Use the default scheme, whose exponential carries the "
                "noise to the other components, or give an `Observation` with error."
            )

    def _add_faults(self, faults: Any) -> None:
        self._faults = first_fault(self._faults, faults)

    def _censor(self) -> None:
        def limits(series: Array, t: Scalar) -> tuple[Vector, Vector]:
            return self.sensor.limits(self.system_of(series), t)

        low, high = jax.vmap(limits)(self.table.series, self.table.ts)
        ys, self.sides = censored(self.table.ys, low, high)
        self.ys = jnp.where(self.present, ys, 0)
        self._add_faults(Fault.DATA.where((self.present & ~(low < high)).any(axis=1)))

    def _take_data_as_states(self) -> None:
        """Each series starts at its first row with any value, and is conditional on that row."""
        table, system = self.table, self.system
        if table.is_complete:
            self.is_start = table.is_first
        else:
            rows, has_any = jnp.arange(len(table.ts)), self.present.any(axis=1)
            latest = lax.cummax(jnp.where(has_any, rows, -1))
            earlier = jnp.append(-1, latest[:-1])
            self.is_start = earlier < lax.cummax(jnp.where(table.is_first, rows, 0))
            self._add_faults(Fault.DATA.where(self.is_start & has_any & ~self.present.all(axis=1)))
        filler = system.layout.flatten("ys", _as_shaped(system, table.example))
        self.ys = jnp.where(self.present, table.ys, filler[None])
        if system.bounds is not None:
            values = jnp.where(self.present, table.ys, system.inside(filler)[None])
            self._add_faults(jax.vmap(system.faults_at_start)(table.ts, values))
        if system.is_transformed:
            self.ys, log_jacobians, faults = self.transitions.over_rows(
                self._transformed, table.series, table.ts, self.ys, self.present
            )
            self._log_jacobians = jnp.where(self.is_start, 0, log_jacobians)
            self._add_faults(jnp.where(self.present.any(axis=1), faults, 0))

    def _transformed(
        self, series: Array, t: Scalar, users: Vector, present: Array
    ) -> tuple[Array, ...]:
        system = self.system_of(series)
        y, J = system.inward(users), jax.jacfwd(system.inward)(users)
        mixes = ((J != 0) & present[:, None] & ~present[None, :]).any()
        J = jnp.where(present[:, None] & present[None, :], J, identity_like(J))
        log_jacobian = jnp.log(abs(J[0, 0])) if len(J) == 1 else jnp.linalg.slogdet(J)[1]
        faults = first_fault(system.faults_at_start(t, y), Fault.DATA.where(mixes))
        return y, log_jacobian, faults

    def scored(self, densities: Array, faults: Array, states: Array) -> Scores:
        """From densities in the system's coordinates, with no residuals."""
        system, densities = self.system, densities + self._log_jacobians
        faults = first_fault(faults, Fault.STATE.where(jnp.isnan(densities)))
        return Scores(
            densities,
            first_fault(self._faults, faults),
            jnp.full_like(self.ys, jnp.nan),
            None if system.steps_follow_time else states,
        )


def linearised(fn: Any, estimate: GaussianState) -> GaussianState:
    """The estimate carried through the tangent of `fn` at its mean."""
    J = jax.jacfwd(fn)(estimate.mean)
    return GaussianState(fn(estimate.mean), J @ estimate.covariance @ J.T)


def _as_shaped(system: System, example: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(example)
    return jax.tree.unflatten(structure, map(jnp.reshape, leaves, system.layout.shapes))


def _bind_to_data(sde: SDE, example: PyTree, args: PyTree) -> System:
    """Data of shape (n,) and (n, 1) both serve a state of shape () or (1,)."""
    try:
        return bind(sde, example, args)
    except (ValueError, TypeError, IndexError) as error:
        if getattr(example, "shape", None) not in ((), (1,)):
            raise
        try:
            return bind(sde, example.reshape(() if example.ndim else (1,)), args)
        except (ValueError, TypeError, IndexError):
            raise error from None
