"""A model, an observation and a table of data, bound together: each row's log density."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._inference.data import Table
from jaxll._inference.kalman import Belief, Surprise, condition
from jaxll._inference.transitions import Transitions
from jaxll._linalg.basics import Scalar, Vector, identity_like
from jaxll._model.faults import Fault, first_fault
from jaxll._model.inputs import PyTree
from jaxll._model.lamperti import LampertiSystem, bind
from jaxll._model.observation import Observation, Sensor, is_covariance, read_prior
from jaxll._model.sde import SDE
from jaxll._model.system import System
from jaxll._schemes.base import Scheme, Transition
from jaxll._staging.recurrence import states_before


class Model(eqx.Module):
    sde: SDE
    observation: Observation | None
    scheme: Scheme
    substeps: int = eqx.field(static=True)


class Filtered(NamedTuple):
    """The filter's record, with a row for each time."""

    law: Transition
    predicted: Belief
    filtered: Belief
    surprise: Surprise


class StateSpace:
    """`ys` is the data with its holes filled, and `is_start` flags where the filter restarts."""

    def __init__(self, model: Model, table: Table, args: PyTree) -> None:
        self.table, self.present = table, ~jnp.isnan(table.ys)
        self.is_exact = model.observation is None
        if model.observation is None:
            self.system = _bind_to_data(model.sde, table.example, args)
        else:
            mean, covariance = read_prior(model.observation, args, table.ys.dtype)
            self.system = bind(model.sde, mean, args)
        system = self.system
        self.sensor = Sensor(model.observation, system)
        self._transitions = Transitions(model.scheme, system, model.substeps)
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
            users = system.layout.flatten("prior", mean)
            self._prior = linearised(system.inward, Belief(users, covariance))
            is_proper = is_covariance(covariance) & jnp.isfinite(users).all()
            self._add_faults(Fault.PRIOR.where(~is_proper))
            self._add_faults(system.faults_at_start(table.ts[0], self._prior.mean))

    def _check_shapes(self, model: Model) -> None:
        system, p = self.system, self.table.ys.shape[1]
        model.scheme.check_memory(system, 1)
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
        if system.is_transformed:
            self.ys, log_jacobians, faults = self._transitions.over_rows(
                self._transformed, table.ts, self.ys, self.present
            )
            self._log_jacobians = jnp.where(self.is_start, 0, log_jacobians)
            self._add_faults(jnp.where(self.present.any(axis=1), faults, 0))

    def _transformed(self, t: Scalar, users: Vector, present: Array) -> tuple[Array, ...]:
        system = self.system
        y, J = system.inward(users), jax.jacfwd(system.inward)(users)
        mixes = ((J != 0) & present[:, None] & ~present[None, :]).any()
        J = jnp.where(present[:, None] & present[None, :], J, identity_like(J))
        log_jacobian = jnp.log(abs(J[0, 0])) if len(J) == 1 else jnp.linalg.slogdet(J)[1]
        faults = first_fault(system.faults_at_start(t, y), Fault.DATA.where(mixes))
        return y, log_jacobian, faults

    def log_densities(self) -> tuple[Array, Array]:
        """Each row's log density given the rows before it, and its faults."""
        if not self.is_exact or self.table.is_complete is False:
            return self._in_sequence()
        if self.table.is_complete:
            return self._in_parallel()
        return lax.cond(self.present.all(), self._in_parallel, self._in_sequence)

    def _in_sequence(self) -> tuple[Array, Array]:
        return self.totals(self.filter())

    def _in_parallel(self) -> tuple[Array, Array]:
        def one_row(t: Scalar, gap: Scalar, x: Vector, y: Vector, is_start: Array) -> Any:
            law = self._transitions.across(t, x, gap)
            belief, counted = Belief(law.shift, law.covariance), jnp.full(len(x), ~is_start)
            H = identity_like(law.covariance)
            _, surprise = condition(belief, H, 0 * x, (y - x) - law.shift, counted)
            return _row_total(surprise, jnp.where(is_start, 0, law.faults))

        table = self.table
        before = jnp.where(self.is_start[:, None], self.ys, jnp.roll(self.ys, 1, axis=0))
        return self._with_all_faults(
            *self._transitions.over_rows(
                one_row, table.starts, table.gaps, before, self.ys, self.is_start
            )
        )

    def _laws_from_zero(self) -> Transition:
        """For a linear model these give the law from any state, and need no loop over time."""
        table, system, transitions = self.table, self.system, self._transitions

        def from_zero(t: Scalar, gap: Scalar) -> Transition:
            return transitions.across(t, jnp.zeros(system.d, t.dtype), gap)

        if table.distinct_gaps is None or not system.is_autonomous:
            return transitions.over_rows(from_zero, table.starts, table.gaps)
        gaps, index = table.distinct_gaps
        return jax.tree.map(lambda leaf: leaf[index], transitions.over_rows(from_zero, gaps, gaps))

    def filter(self) -> Filtered:
        table, system, transitions = self.table, self.system, self._transitions
        laws = self._laws_from_zero() if system.has_constant_jacobian else None

        def step(belief: Belief, row: tuple[Any, ...]) -> tuple[Belief, Filtered]:
            start, gap, t, y, present, is_start, law = row
            if law is None:
                law = transitions.across(start, belief.mean, gap)
                mean = belief.mean + law.shift
            else:
                mean = law.propagator @ belief.mean + law.shift
            fresh = Belief(y, 0 * identity_like(y)) if self.is_exact else self._prior
            predicted = jax.tree.map(
                partial(jnp.where, is_start), fresh, belief.advanced(mean, law)
            )
            measure = partial(self.sensor.measure, t)
            filtered, surprise = condition(
                predicted,
                jax.jacfwd(measure)(predicted.mean),
                self.sensor.noise(t),
                y - measure(predicted.mean),
                present & ~is_start if self.is_exact else present,
            )
            return filtered, Filtered(law, predicted, filtered, surprise)

        rows = (table.starts, table.gaps, table.ts, self.ys, self.present, self.is_start, laws)
        first = Belief(self.ys[0], 0 * identity_like(self.ys[0])) if self.is_exact else self._prior
        if laws is None or not transitions.is_small or self.ys.shape[1] > system.d:
            recomputed = jax.checkpoint(transitions.written_out(step), prevent_cse=False)
            return lax.scan(recomputed, first, rows)[1]

        def packed_step(packed: Vector, row: tuple[Any, ...]) -> Vector:
            return step(Belief.unpack(packed), row)[0].pack()

        befores = states_before(
            transitions.written_out(packed_step), first.pack(), rows, transitions.over_rows
        )
        return transitions.over_rows(
            lambda packed, row: step(Belief.unpack(packed), row)[1], befores, rows
        )

    def totals(self, record: Filtered) -> tuple[Array, Array]:
        """`log_densities`, from the filter's record."""
        table, faults = self.table, jnp.where(self.is_start, 0, record.law.faults)
        # Rounding can leave a trace of variance in what was just measured exactly.
        noise = jax.vmap(self.sensor.noise)(table.ts).reshape(*self.present.shape, -1)
        twice = self.present & jnp.roll(self.present, 1, axis=0) & (noise == 0).all(axis=2)
        is_repeated = twice.any(axis=1) & (table.gaps == 0) & ~self.is_start
        faults = first_fault(faults, Fault.NO_DENSITY.where(is_repeated))
        if isinstance(self.system, LampertiSystem) and not self.is_exact:
            is_unfaithful = jax.vmap(self.system.is_unfaithful)(table.ts, record.filtered.mean)
            faults = first_fault(faults, Fault.TRANSFORM.where(is_unfaithful))
        return self._with_all_faults(*jax.vmap(_row_total)(record.surprise, faults))

    def _with_all_faults(self, densities: Array, faults: Array) -> tuple[Array, Array]:
        densities += self._log_jacobians
        faults = first_fault(faults, Fault.STATE.where(jnp.isnan(densities)))
        return densities, first_fault(self._faults, faults)


def _row_total(surprise: Surprise, faults: Array) -> tuple[Array, Array]:
    singular = Fault.NO_DENSITY.where(surprise.is_singular.any())
    return surprise.log_density.sum(), first_fault(faults, singular)


def linearised(fn: Any, belief: Belief) -> Belief:
    """The belief carried through the tangent of `fn` at its mean."""
    J = jax.jacfwd(fn)(belief.mean)
    return Belief(fn(belief.mean), J @ belief.covariance @ J.T)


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
