"""The proposal that takes particles across one row's gap, and their importance weights."""

from functools import partial
from math import log
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxll._base.faults import Fault, first_fault
from jaxll._compiler.cpu.together import together
from jaxll._compiler.cpu.unroll import unrolled
from jaxll._data.signals import Window
from jaxll._inference.gaussian.kalman import GaussianState, Innovations
from jaxll._inference.gaussian.transitions import with_impulses
from jaxll._inference.particles.censored import CensoredSites
from jaxll._inference.particles.exact import GaussianStep, meet_exactly
from jaxll._inference.particles.guide import Guide, Lookahead, ReferencePath
from jaxll._inference.particles.jumps import (
    COMPENSATING_MARKS,
    Expected,
    JumpProposal,
    expected_jumps,
    jump_faults,
    jump_spread,
)
from jaxll._inference.particles.sites import (
    Datum,
    EmissionSites,
    GaussianSites,
    Sites,
    normal_density,
)
from jaxll._inference.statespace import StateSpace
from jaxll._linalg.basics import Scalar, Vector, identity_like
from jaxll._linalg.factor import psd_factor
from jaxll._model.emission import Emitter
from jaxll._model.system import System
from jaxll._paths.jumps.marks import compensated
from jaxll._random.bits import ARRIVALS, BRIDGES, LAST_STEP, MARKS, root_stream, uniform
from jaxll._random.normal import normals
from jaxll._schemes.base import Transition
from jaxll._schemes.noise.columns import correlated
from jaxll._schemes.profiles import profile_of

Cloud = Float[Array, "d particles"]

# One particle in so many goes unguided, which bounds the weights wherever the guide is wrong.
# Between observations, the state's own law is seen mostly through those.
_FOR_ONE_UNGUIDED, _FOR_ONE_UNGUIDED_IN_A_SUMMARY = 16, 4


class Sampling(eqx.Module):
    key: Array
    particles: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    """The most rows that the guide looks through to find an observation."""
    keeps_clouds: bool = eqx.field(static=True, default=False)
    may_be_exact: bool = eqx.field(static=True, default=False)
    """Whether an `Observation` may have values with no error."""


class Row(NamedTuple):
    """A row of the table, and the rows up to the next observation."""

    number: Array
    series: Array
    starts: Float[Array, " horizon"]
    gaps: Float[Array, " horizon"]
    datum: Datum
    """That observation, with nothing present if it is beyond the horizon."""
    is_observed: Array
    """Whether it is this row's own."""
    is_start: Array
    prior: GaussianState
    """Where the series starts here, its state; with no covariance elsewhere."""


class Plan(NamedTuple):
    """What shapes a row's proposals, and has no effect on the mean of its weights."""

    reference: ReferencePath
    proposed: Expected | None


class Proposal:
    def __init__(self, space: StateSpace, sampling: Sampling) -> None:
        self.space, self._horizon, self.root = space, sampling.horizon, root_stream(sampling.key)
        system, sensor, scheme = space.system, space.sensor, space.model.scheme
        self.has_jumps, self._scheme = bool(system.sde.jumps), scheme
        self._substeps = max(space.model.substeps, 1 + self.has_jumps)
        kind = GaussianSites if space.sides is None else CensoredSites
        self._sites: Sites = (
            EmissionSites(sensor) if isinstance(sensor, Emitter) else kind(sensor, system)
        )
        self._meets_exactly = sampling.may_be_exact and not self._sites.is_linear
        is_linear = self._sites.is_linear and system.has_gaussian_transitions
        self._period, self._guides_exactly = _FOR_ONE_UNGUIDED, is_linear and space.sides is None
        # The guide takes it in three places, and it is long to trace.
        self._law_in_series = jax.jit(self._law_for_the_guide)
        if sampling.keeps_clouds:
            self._period = _FOR_ONE_UNGUIDED_IN_A_SUMMARY
        elif self._guides_exactly and not self.has_jumps:
            self._period = 0

    def rows(self) -> Row:
        space, table = self.space, self.space.table
        count, numbers = len(table.ts), jnp.arange(len(table.ts), dtype=jnp.int32)
        present = space.is_counted

        def next_of(flags: Array) -> Array:
            return lax.cummin(jnp.where(flags, numbers, count), reverse=True)

        observed = next_of(present.any(axis=1))
        restart = jnp.append(next_of(space.is_start)[1:], count)
        is_near = observed < jnp.minimum(restart, numbers + self._horizon)
        last = jnp.where(is_near, observed, numbers)
        ahead = numbers[:, None] + np.arange(self._horizon, dtype=np.int32)[None]
        within = jnp.minimum(ahead, last[:, None])
        gaps = jnp.where((ahead == within) & ~space.is_start[within], table.gaps[within], 0)
        mean, covariance = space.first_estimates()
        sides = None if space.sides is None else space.sides[last]
        return Row(
            numbers,
            table.series,
            table.starts[within],
            gaps,
            Datum(table.ts[last], space.ys[last], present[last] & is_near[:, None], sides),
            observed == numbers,
            space.is_start,
            GaussianState(mean, jnp.where(space.is_start[:, None, None], covariance, 0)),
        )

    def system_of(self, series: Array) -> System:
        return compensated(self.space.system_of(series), self.root, COMPENSATING_MARKS)

    def _law(
        self, system: System, t: Scalar, x: Vector, h: Scalar, window: Window | None = None
    ) -> Transition:
        law = with_impulses(
            partial(self._scheme.law, system.during(t, h)), system, t, x, h, None, window
        )
        return law._replace(faults=jnp.int32(law.faults))

    def _times(self, row: Row) -> tuple[Array, Array]:
        hs = jnp.repeat(row.gaps[:, None] / self._substeps, self._substeps, axis=1)
        ts = row.starts[:, None] + hs * np.arange(self._substeps, dtype=hs.dtype)[None]
        return ts.ravel(), hs.ravel()

    def _guide(self, row: Row) -> Guide:
        law = partial(self._law_in_series, row.series)
        return Guide(self.system_of(row.series), law, self._sites, row.datum, *self._times(row))

    def _law_for_the_guide(self, series: Array, t: Scalar, x: Vector, h: Scalar) -> Transition:
        return self._written_out(partial(self._law, self.system_of(series)))(t, x, h)

    def _written_out(self, fn: Any) -> Any:
        return unrolled(fn) if profile_of(self._scheme, self.space.system).prefers_scalars else fn

    def _expected(self, row: Row) -> Expected:
        return expected_jumps(
            self.system_of(row.series), row.starts[0], row.gaps[0], self._substeps
        )

    def plan(self, row: Row, start: GaussianState) -> Plan:
        spread = jump_spread(
            self.system_of(row.series), row.datum.t, start.mean, self.root.child(0, MARKS)
        )
        proposed = lax.stop_gradient(self._expected(row)) if self.has_jumps else None
        return Plan(self._guide(row).reference(start, spread), proposed)

    def lookaheads(self, row: Row, plan: Plan) -> tuple[Lookahead, Array]:
        """For the end of each of the row's substeps; and the slope of the last state in each."""
        lookaheads, onward = self._guide(row).lookaheads(plan.reference)
        return jax.tree.map(lambda leaf: leaf[1 : self._substeps + 1], (lookaheads, onward.slope))

    def propagate(
        self, row: Row, plan: Plan, guidance: tuple[Lookahead, Array], x: Cloud, size: int
    ) -> tuple[Cloud, Array, Array]:
        """The states, their log weights, and any faults. The particles come in blocks of `size`."""
        (d, count), (lookaheads, slopes), substeps = x.shape, guidance, self._substeps
        system = self.system_of(row.series)
        (ts, hs) = (each[:substeps] for each in self._times(row))
        stream, places = self.root.child(row.number, BRIDGES), np.arange(count, dtype=np.uint32)
        # Fused with a lone substep, Threefry's rounds can make a loop that XLA never compiles.
        blocks = together(stream.child(places[: count // size], ARRIVALS), even_if_plain=True)
        draws = normals(stream.child(places, 0), 0, substeps * d).reshape(substeps, d, count)
        weights, faults, period = jnp.zeros(count, x.dtype), jnp.int32(0), self._period
        levels = None
        if lookaheads.censored is not None:
            words = stream.child(places, LAST_STEP).rows(0, len(row.datum.y))
            levels = uniform(together(words).high, x.dtype)

        jumps, effects, to_come = None, None, None
        if plan.proposed is not None:
            jumps = JumpProposal(system, plan.proposed, blocks, size)
            expected = self._expected(row)
            effects, weights = jumps.along(expected, ts[1:], plan.reference.states[1:substeps])
            effects, faults = jnp.concatenate([effects, 0 * x[None]]), jump_faults(expected)
            at_end = (slopes[..., None] * effects[:, None]).sum(axis=2)
            to_come = jnp.triu(jnp.ones((substeps, substeps), x.dtype)) @ at_end.reshape(
                substeps, -1
            )
            to_come = to_come.reshape(effects.shape)
            if not jumps.depend_on_state:
                jumps = None
                period = period * (not self._guides_exactly)
        turns = jnp.repeat(blocks.low % max(period, 1), size)
        is_guided = (places + turns) % period > 0 if period else jnp.ones(count, bool)

        def substep(carry: tuple[Any, ...], inputs: tuple[Any, ...]) -> tuple[Any, None]:
            (x, ratios, weights, marks, _), (k, t, h, lookahead, xi, effect, later) = carry, inputs
            is_last = k == substeps - 1
            lands = is_last & row.is_observed & self._sites.is_linear
            added = jnp.where(is_last, row.prior.covariance, 0)
            window = Window.of_step(t, row.gaps[0]).only_if(k == 0) if system.kicks else None
            step = partial(self._particle, system, t, h, window, lookahead, added, lands)
            rows = jax.tree.map(tuple, (x, xi.astype(x.dtype), later, levels))
            parts, ratio, weight, found, taken = together(
                jax.vmap(self._written_out(step))(*rows, is_guided)
            )
            x = jnp.stack(parts)
            if effect is not None:
                x = x + effect if jumps is None else jumps.taken(k, ts[1:], x)
            return (x, ratios + ratio, weights + weight, first_fault(marks, found), taken), None

        taken = (jnp.zeros_like(weights),) * (d * (d + 3) if self._meets_exactly else 0)
        start = x, jnp.zeros_like(weights), weights, jnp.full(count, faults), taken
        inputs = np.arange(substeps), ts, hs, lookaheads, draws, effects, to_come
        x, ratios, weights, marks, taken = lax.scan(substep, start, inputs)[0]
        # The proposal is a mixture of the guided law and the plain one.
        weights -= jnp.logaddexp(-log(period), log(1 - 1 / period) - ratios) if period else -ratios
        datum = row.datum
        if self._meets_exactly:
            last = jax.tree.map(lambda leaf: leaf[-1], lookaheads)
            # An error that depends on the state may vanish at some particles only.
            is_exact = jax.vmap(partial(self.space.sensor.has_no_error, system, datum.t), 1)(x)
            is_exact = is_exact.all(axis=0) & last.present & (last.noise == 0) & row.is_observed
            meet = partial(self._meet, system, datum, last._replace(present=is_exact))
            unmoved = x, jnp.zeros_like(weights), jnp.zeros_like(marks)
            x, density, found = lax.cond(is_exact.any(), meet, lambda _: unmoved, taken)
            weights, marks = weights + density, first_fault(marks, found)
            datum = datum._replace(present=datum.present & ~is_exact)
        if not self._sites.is_linear:
            density = jax.vmap(partial(self._sites.log_density, system, datum), 1)(x)
            weights += jnp.where(row.is_observed, density, 0)
        is_lost = ~jnp.isfinite(x).all(axis=0)
        marks = first_fault(marks, Fault.STATE.where(is_lost))
        marks = first_fault(marks, Fault.WEIGHT.where(~(weights < jnp.inf)))
        return x, weights, lax.reduce(marks, np.int32(0), lax.bitwise_or, (0,))

    def _meet(
        self, system: System, datum: Datum, lookahead: Lookahead, taken: tuple[Array, ...]
    ) -> tuple[Cloud, Array, Array]:
        def of_one(parts: Vector) -> tuple[Vector, Scalar, Array]:
            rows = parts.reshape(-1, system.d)
            step = GaussianStep(rows[0], GaussianState(rows[2], rows[3:]), rows[1])
            return meet_exactly(system, self.space.sensor, datum, lookahead, step)

        return jax.vmap(of_one, 1, (1, 0, 0))(jnp.stack(taken))

    def _particle(
        self,
        system: System,
        t: Scalar,
        h: Scalar,
        window: Window | None,
        lookahead: Lookahead,
        added: Array,
        lands: Array,
        parts: tuple[Array, ...],
        xi: tuple[Array, ...],
        to_come: tuple[Array, ...] | None,
        levels: tuple[Array, ...] | None,
        is_guided: Array,
    ) -> tuple[tuple[Array, ...], Scalar, Scalar, Array, tuple[Array, ...]]:
        """One substep. Then the log of its density over the guided one, and of the datum's density.

        The step `lands` if its lookahead is the datum itself, which then needs no error to have a
        density. After the faults come the numbers of its `GaussianStep`, if those will be needed.
        """
        x = jnp.stack(parts)
        law = self._law(system, t, x, h, window)
        if levels is not None:
            lookahead = lookahead.landing(lands, jnp.stack(levels))
        if to_come is not None:
            lookahead = lookahead._replace(
                gap=lookahead.gap - lookahead.from_end @ jnp.stack(to_come)
            )
        lookahead = lookahead._replace(present=lookahead.present & (lands | (lookahead.noise > 0)))
        plain = GaussianState(x + law.shift, law.covariance + added)
        if system.bounds is None:
            drawn, innovations = _guided_draw(lookahead, plain, is_guided | lands, jnp.stack(xi), x)
            change = drawn
        else:
            # The guide steers the normal draws, of which the step within the bounds is a function.
            root = psd_factor(plain.covariance)
            standard = GaussianState(0 * x, identity_like(added))
            of_draws = lookahead._replace(
                H=lookahead.H @ root, gap=lookahead.missed(plain.mean), origin=0 * x
            )
            u, innovations = _guided_draw(
                of_draws, standard, is_guided | lands, jnp.stack(xi), 0 * x
            )
            drawn = law.shift + root @ u
            change = jnp.where(
                lands, drawn, law.shift + correlated(root, system.bounds, plain.mean, u)
            )
        foreseen = innovations.log_density.sum()
        met = normal_density(
            lookahead.missed(x + drawn), lookahead.noise**2, lookahead.present & ~lands
        )
        faults = law.faults | Fault.NO_DENSITY.where(innovations.is_singular.any())
        if system.bounds is not None:
            faults |= system.faults_at_start(t, x)
        # The step that lands is Gaussian, so a bound that stops it is no fault of the model.
        change, at_the_edge = system.constrained(t + h, x, change)
        taken = jnp.concatenate([x, x + drawn, plain.mean, plain.covariance.ravel()])
        return (
            tuple(x + change),
            jnp.where(lands, 0, foreseen - met),
            jnp.where(lands, foreseen, 0),
            faults | at_the_edge & Fault.EDGE.value,
            tuple(taken) if self._meets_exactly else (),
        )


def _guided_draw(
    lookahead: Lookahead, plain: GaussianState, is_guided: Array, xi: Vector, origin: Vector
) -> tuple[Vector, Innovations]:
    """A draw from the plain law or the guided one, less `origin`."""
    guided, innovations = lookahead.given(plain)
    mean, covariance = jax.tree.map(partial(jnp.where, is_guided), guided, plain)
    return (mean - origin) + psd_factor(covariance) @ xi, innovations
