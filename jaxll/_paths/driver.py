"""One chunk of paths, from its initial states to its records at the saved times."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._jax.plain import is_on
from jaxll._jax.refusals import refusing_derivatives
from jaxll._model.faults import Fault, first_fault
from jaxll._model.inputs import PyTree
from jaxll._model.sde import SDE
from jaxll._paths.arrivals import Arrivals, likelihood_ratio
from jaxll._paths.clocks import Clock, Clocks
from jaxll._paths.devices import summed_on_first_devices
from jaxll._paths.ensemble import Departure, Ensemble, PathFaults, Report
from jaxll._paths.events import Events
from jaxll._paths.fixed_steps import FixedSteps
from jaxll._paths.functionals import weak_order_of
from jaxll._paths.fused_steps import FusedSteps
from jaxll._paths.integrator import Integrator
from jaxll._paths.job import Job, Method, initial_states
from jaxll._paths.jump_adapted import JumpAdapted
from jaxll._paths.plan import Plan
from jaxll._paths.progress import report_progress
from jaxll._paths.step_sample import PathSample, StepSampler, path_sample
from jaxll._paths.stepper import FLAG, Stepper
from jaxll._paths.table import StepTable
from jaxll._paths.tracking import Tracker
from jaxll._random.bits import WALLS, Streams
from jaxll._random.chunk import Chunk
from jaxll._random.noise import with_signs
from jaxll._schemes.shared import SharedLL
from jaxll._speed.arrangement import arrangement_for
from jaxll._speed.profiles import check_memory, profile_of
from jaxll._speed.together import STAGES

Record = Callable[
    [PyTree, PyTree, PathFaults, Array | None, Departure | None], tuple[Any, PathFaults]
]
"""`record(states, tracked, faults, weights, departure)` gives what to keep, and new faults.

With jumps each path has a weight of 1, which carries the derivatives of its probability.
"""

_OF_WALLS = (
    "A model with an `Absorb` or `Reset` wall cannot be differentiated: a path does not show how "
    "the chance of a touch changes. Use `Barrier`, whose survival has a derivative, or finite "
    "differences with one key."
)
_OF_RATES = (
    "A model with a jump rate that takes the state cannot be differentiated here: a path does not "
    "show how the chance of a jump changes. Use `jaxll.derivatives`, which adds that term."
)


class Driver:
    """It `remembers` where each path's last step began, if asked. Rates that take the state have
    derivatives only if it `is_forward_mode`.
    """

    def __init__(
        self,
        args: PyTree,
        job: Job,
        method: Method,
        plan: Plan,
        *,
        is_forward_mode: bool = False,
        remembers: bool = False,
    ) -> None:
        self._is_forward_mode, self._remembers = is_forward_mode, remembers
        system, scheme, start = job.bound(args, method.scheme)
        check_memory(scheme, system, plan.size, job.device)
        self.job, self.plan, self.system, self.root = job, plan, system, Streams(*job.seed)
        self.method = method = replace(method, scheme=scheme)
        self._profile, grid = profile_of(scheme, system), job.grid
        # A kernel cannot hold a loop that ends only when every path is done.
        has_loops = job.sde.has_resets or job.sde.has_state_rates
        self._fuses_steps = plan.fuses_steps and not (has_loops or remembers)
        self._arrangement = arrangement_for(self._profile, self._fuses_steps)
        self._stepper = Stepper(system, method, self._arrangement)
        self.arrivals = Arrivals(system, grid) if job.sde.has_arrivals else None
        self._table = self._sampler = None
        if isinstance(scheme, SharedLL) and self.arrivals is None:
            self._table = StepTable(
                lambda t, h: scheme.step_of(system, t, start, h),
                grid,
                method.substeps,
                system.diffusion_moves,
            )
        # The pilot has examined a chosen step. A `Running` value can show the error of any other.
        is_exact = scheme.solves_linear(system) and weak_order_of(job.track) >= 1
        if method.limits is None and not is_exact:
            self._sampler = StepSampler(self._arrangement, grid, plan.size, system.d, plan.sample)

    def chunk(self, number: Array) -> Chunk:
        plan = self.plan
        real = jnp.where(number == plan.first + plan.count - 1, plan.in_last, plan.size)
        return Chunk(self.root, number, plan.size, real.astype(jnp.int32), STAGES)

    def report_progress(self, finished: Array) -> None:
        """A process hears only from its own devices, so it speaks for the others' chunks too."""
        if self.job.progress is not None:
            report_progress(summed_on_first_devices(self.job.mesh, finished), self.job.progress)

    def run(
        self, chunk: Chunk, record: Record, nudge: Array | None = None
    ) -> tuple[Any, PathFaults, PathSample]:
        """The records at the saved times, each path's faults, and a sample for the checks.

        `nudge` is added to every start.
        """
        grid, streams, arrangement = self.job.grid, chunk.streams(), self._arrangement
        tracker = Tracker(self.system, self.job.track, arrangement, streams)
        integrator = self._integrator(chunk, streams, tracker)
        ensemble, records = integrator.integrate(
            grid, partial(self._observe, record, integrator), self._start(streams, tracker, nudge)
        )
        (faults, overshoots, *_), end = ensemble.report, grid.t0 + grid.stops().offset[-1]
        h = grid.span / grid.steps / self.method.substeps
        doubts = Fault.LONG_STEP.where(
            tracker.is_unresolved(ensemble.tracked, end, h, ensemble.parts)
        )
        if overshoots is not None:
            doubts |= Fault.STIFF.where(jax.vmap(jnp.any, arrangement.path_axis)(overshoots))
        ends, tracked = arrangement.join(ensemble.parts), tracker.read(ensemble.tracked)
        sample = path_sample(ensemble.notes, ends, tracked, self.plan.sample.ends)
        return records, first_fault(faults, doubts), sample

    def _integrator(self, chunk: Chunk, streams: Streams, tracker: Tracker) -> Integrator:
        system, scheme, fuses_steps = self.system, self.method.scheme, self._fuses_steps
        steps = self.job.grid.steps * self.method.substeps
        source = self.job.noise.source(chunk, scheme.draws(system), system.dtype, steps)
        source = with_signs(source, chunk, scheme.signs(system), system.dtype)
        shared = (
            self._stepper,
            tracker,
            source,
            self._sampler,
            Events(streams, streams.child(0, WALLS), self.job.grid.t1),
        )
        if self.arrivals is not None:
            return JumpAdapted(*shared, self.arrivals, fuses_steps)
        return (FusedSteps if fuses_steps else FixedSteps)(*shared, self._table)

    def _start(self, streams: Streams, tracker: Tracker, nudge: Array | None) -> Ensemble:
        grid, system, method = self.job.grid, self.system, self.method
        x = initial_states(system, self.job.x0, streams)
        x = x if nudge is None else x + nudge[None]
        parts = self._arrangement.split(x)
        if isinstance(grid.steps, int) and grid.steps == 1:
            # XLA would move the broadcast through the step bit by bit, and log an error.
            parts = lax.optimization_barrier(parts)
        faults = jnp.broadcast_to(Fault.TIMES.where(~grid.is_valid()), (len(x),))
        if method.is_refused is not None:
            faults = first_fault(faults, Fault.NO_SCHEME.where(method.is_refused))
        faults = first_fault(faults, jax.vmap(partial(system.faults_at_start, grid.t0))(x))
        has_loops = self._arrangement.is_unrolled and self._profile.has_loops
        speculates = has_loops and not method.is_stiff and is_on("speculation")
        tracked, zeros = tracker.begin(grid.t0, parts), jnp.zeros(len(x), x.dtype)
        has_clock = system.sde.has_state_rates
        clock = Clocks(self._stepper, streams, grid.t1).first() if has_clock else None
        departure = Departure(zeros.astype(jnp.int32), zeros + grid.t0, zeros, x, tracked, clock)
        return Ensemble(
            parts,
            lost=tuple(map(jnp.zeros_like, parts)) if self.plan.compensates else None,
            taken=jnp.int32(0),
            tracked=tracked,
            report=Report(
                faults,
                None if method.limits is None else jnp.zeros_like(parts[0], FLAG),
                stopped=self._stepper.no_move(parts).stopped,
            ),
            notes=None if self._sampler is None else self._sampler.begin(parts),
            speculates=jnp.bool(True) if speculates else None,
            clock=clock,
            departure=departure if self._remembers else None,
            left=zeros if system.sde.has_resets else None,
        )

    def _observe(
        self, record: Record, integrator: Integrator, ensemble: Ensemble
    ) -> tuple[Ensemble, Any]:
        # A state that is not finite stays so, and needs no check between saved times.
        system, x = self.system, self._arrangement.join(ensemble.parts)
        found = jax.vmap(partial(system.faults_on_arrival, self.job.grid.t1))(x)
        faults, departure = first_fault(ensemble.report.faults, found), ensemble.departure
        if departure is not None:
            departure = integrator.events.after_its_jumps(self._stepper, departure, faults)
        jumping = ensemble.jumping or (departure or ensemble).clock
        weights = None if jumping is None else likelihood_ratio(jumping.log_density)
        states, tracked = jax.vmap(system.to_state)(x), integrator.tracker.read(ensemble.tracked)
        clock = None if self._is_forward_mode else ensemble.clock
        states, tracked = _with_honest_derivatives(system.sde, (states, tracked), clock)
        kept, faults = record(states, tracked, faults, weights, departure)
        return ensemble.reporting(faults=faults), kept


def _with_honest_derivatives(sde: SDE, values: PyTree, clock: Clock | None) -> PyTree:
    """A derivative along the paths would leave out how an event comes to happen or not."""
    if clock is None and sde.all_walls_reflect:
        return values
    message = _OF_RATES if sde.all_walls_reflect else _OF_WALLS
    return refusing_derivatives(values, (values, clock), message)
