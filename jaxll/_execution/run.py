"""One chunk of a job's paths, from its initial states to its records at the saved times."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxll._base.faults import Fault, first_fault, nan_if
from jaxll._base.tracers import PyTree
from jaxll._compiler.plain import is_on
from jaxll._compiler.refusals import refusing_derivatives
from jaxll._data.signals import Window
from jaxll._execution.devices import summed_on_first_devices
from jaxll._execution.job import Job, initial_states
from jaxll._execution.plan import Plan
from jaxll._execution.progress import report_progress
from jaxll._model.sde import SDE
from jaxll._paths.advance import Stepper
from jaxll._paths.arrangement import arrangement_for
from jaxll._paths.driver import Departure, Driver, Ensemble, Method
from jaxll._paths.fixed_steps import FixedSteps
from jaxll._paths.functionals.tracking import Moment, Tracker
from jaxll._paths.fused_steps import FusedSteps
from jaxll._paths.grid.intervals import Interval
from jaxll._paths.grid.table import StepTable
from jaxll._paths.jump_adapted import JumpAdapted
from jaxll._paths.jumps.arrivals import Arrivals, likelihood_ratio
from jaxll._paths.jumps.clocks import JumpLimit
from jaxll._paths.snapshots import Sampler, Snapshots
from jaxll._paths.state import Clock, PathState
from jaxll._random.bits import Streams
from jaxll._random.chunk import Chunk
from jaxll._random.noise import with_signs
from jaxll._schemes.profiles import check_memory, profile_of

PathFaults = Int[Array, " paths"]

_OF_WALLS = (
    "A model with an `Absorb` or `Reset` wall cannot be differentiated: a path does not show how "
    "the chance of a touch changes. Use `Barrier`, whose survival has a derivative, or "
    '`jaxll.derivatives` with method="differences".'
)
_OF_RATES = (
    "A model with a jump rate that takes the state cannot be differentiated here: a path does not "
    "show how the chance of a jump changes. Use `jaxll.derivatives`, which adds that term."
)


class Reached(NamedTuple):
    """A chunk's paths at a saved time, with the path axis first."""

    states: PyTree
    tracked: PyTree
    faults: PathFaults
    weights: Array | None
    """With jumps, 1 for each path. They carry the derivatives of its probability."""
    departure: Departure | None


Record = Callable[[Reached], tuple[Any, PathFaults]]
"""Gives what to keep, and the faults."""


class Segment(NamedTuple):
    number: Array
    end: Array
    length: Array


Between = Callable[[Segment, PathState, Any], tuple[PathState, Any]]
"""After a segment, gives the paths that go on, and what it carries. The path axis is first."""


class PathSample(NamedTuple):
    """For the checks: snapshots, and the last states and tracked values of a few paths."""

    snapshots: Snapshots | None
    ends: Float[Array, "paths d"]
    tracked: PyTree


class Run:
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
        self._is_forward_mode, self._remembers, grid = is_forward_mode, remembers, job.grid
        system, scheme, start = job.bound(args, method.scheme)
        check_memory(scheme, system, plan.size, job.device)
        self.job, self.method, self.plan, self.system = job, method, plan, system
        limit, profile = JumpLimit(plan.most_jumps, grid.t1), profile_of(scheme, system)
        self.stepper = Stepper(system, scheme, Tracker(system, job.track), limit)
        # A kernel cannot hold a loop that ends only when every path is done.
        has_events = job.sde.has_events_within_steps
        self._fuses_steps = plan.fuses_steps and not (has_events or remembers)
        self.arrangement = arrangement_for(profile, self._fuses_steps)
        self._speculates = self.arrangement.is_unrolled and profile.has_loops and method.speculates
        self.arrivals = Arrivals(system, grid, plan.most_jumps) if job.sde.has_arrivals else None
        self._table = self._sampler = None
        if self.arrivals is None and (make := scheme.shared_steps(system, start)):
            self._table = StepTable(make, grid, method.substeps, system.diffusion_moves)
        if plan.sample.windows:
            paths = min(plan.size, plan.sample.paths)
            self._sampler = Sampler(self.arrangement, grid, plan.sample.windows, paths)

    def chunk(self, number: Array) -> Chunk:
        plan = self.plan
        real = jnp.where(number == plan.first + plan.count - 1, plan.in_last, plan.size)
        return Chunk(Streams(*self.job.seed), number, plan.size, real.astype(jnp.int32))

    def report_progress(self, finished: Array) -> None:
        """A process hears only from its own devices, so it speaks for the others' chunks too."""
        if self.job.progress is not None:
            finished *= self.plan.is_reported
            report_progress(summed_on_first_devices(self.job.mesh, finished), self.job.progress)

    def records(
        self, chunk: Chunk, record: Record, moved: Callable[[Array], Array] | None = None
    ) -> tuple[Any, PathFaults, PathSample]:
        """The records at the saved times, each path's faults, and a sample for the checks.

        The paths start from `moved(x)`, where x has a row for each initial state.
        """
        grid, streams = self.job.grid, chunk.streams()
        ensemble, records = self._driver(chunk, streams).integrate(
            grid, partial(self._observe, record, streams), self._start(streams, moved)
        )
        paths, end = self.arrangement.plain(ensemble.paths), grid.t0 + grid.stops().offset[-1]
        doubts = self.doubts(paths, end, streams)
        if ensemble.overshoots is not None:
            has_overshot = jax.vmap(jnp.any, self.arrangement.path_axis)(ensemble.overshoots)
            doubts |= Fault.STIFF.where(has_overshot)
        return records, first_fault(paths.faults, doubts), self._sample(ensemble)

    def in_segments(
        self, chunk: Chunk, count: Array, between: Between, carry: Any
    ) -> tuple[Any, PathSample]:
        """Fold `between` over `count` segments of equal steps. Give a sample for the checks too."""
        grid, streams = self.job.grid, chunk.streams()

        def plainly(segment: Array, interval: Interval, now: Ensemble, carry: Any) -> Any:
            begin, end = interval.start.offset, interval.end.offset
            times = Segment(segment, grid.t0 + end, end - begin)
            paths, carry = between(times, self._on_arrival(now), carry)
            return now._replace(paths=self.arrangement.arranged(paths)), carry

        driver, start = self._driver(chunk, streams), self._start(streams, None)
        ensemble, carry = driver.in_segments(grid, count, plainly, start, carry)
        return carry, self._sample(ensemble)

    def doubts(self, paths: PathState, t: Array, streams: Streams) -> PathFaults:
        """Whether the step that ended at t was too long for any bridge."""
        grid, tracker = self.job.grid, self.stepper.tracker
        h = grid.span / grid.steps / self.method.substeps
        is_long = jax.vmap(tracker.is_unresolved, (0, None, None, 0))(paths, t, h, streams)
        return Fault.LONG_STEP.where(is_long)

    def _sample(self, ensemble: Ensemble) -> PathSample:
        paths = self.arrangement.plain(ensemble.paths)
        few = jax.tree.map(lambda leaf: lax.stop_gradient(leaf[: self.plan.sample.ends]), paths)
        snapshots = None if ensemble.snapshots is None else Snapshots.of(ensemble.snapshots)
        return PathSample(snapshots, few.x, jax.vmap(self.stepper.tracker.read)(few))

    def _on_arrival(self, ensemble: Ensemble) -> PathState:
        # A state that is not finite stays so, and needs no check between saved times.
        paths, end = self.arrangement.plain(ensemble.paths), self.job.grid.t1
        return paths.marked(jax.vmap(partial(self.system.faults_on_arrival, end))(paths.x))

    def _driver(self, chunk: Chunk, streams: Streams) -> Driver:
        system, scheme, fuses_steps = self.system, self.stepper.scheme, self._fuses_steps
        steps, width = self.job.grid.steps * self.method.substeps, scheme.draws(system)
        source = self.job.noise.source(chunk, width, system.dtype, steps)
        source = with_signs(source, width, chunk, scheme.signs(system), system.dtype)
        shared = self.stepper, self.method, self.arrangement, source, streams, self._sampler
        if self.arrivals is not None:
            return JumpAdapted(*shared, self.arrivals, fuses_steps)
        speculates = self._speculates and is_on("speculation")
        return (FusedSteps if fuses_steps else FixedSteps)(*shared, self._table, speculates)

    def _start(self, streams: Streams, moved: Callable[[Array], Array] | None) -> Ensemble:
        grid, has_clock = self.job.grid, self.job.sde.has_state_rates
        x = initial_states(self.system, self.job.x0, streams)
        x = x if moved is None else moved(x)
        plain = jax.vmap(partial(self.stepper.begin, grid.t0, has_clock=has_clock))(x, streams)
        plain = plain._replace(
            faults=first_fault(Fault.TIMES.where(~grid.is_valid()), plain.faults),
            lost=jnp.zeros_like(x) if self.plan.compensates else None,
        )
        paths, zeros = self.arrangement.arranged(plain), jnp.zeros(len(x), x.dtype)
        if isinstance(grid.steps, int) and grid.steps == 1:
            # XLA would move the broadcast through the step bit by bit, and log an error.
            paths = paths._replace(x=lax.optimization_barrier(paths.x))
        none = Window(zeros, zeros) if self.system.kicks else None
        departure = Departure(zeros.astype(jnp.int32), zeros + grid.t0, zeros, plain, none)
        return Ensemble(
            paths,
            jnp.int32(0),
            None if self.method.limits is None else jnp.zeros_like(paths.x[0], jnp.int8),
            None if self._sampler is None else self._sampler.begin(paths),
            departure if self._remembers else None,
        )

    def _observe(self, record: Record, streams: Streams, now: Ensemble) -> tuple[Ensemble, Any]:
        system, paths = self.system, self._on_arrival(now)
        departure = now.departure and self._after_its_jumps(now.departure, paths.faults, streams)
        jumping = now.own if self.arrivals else (departure.paths if departure else paths).clock
        weights = None if jumping is None else likelihood_ratio(jumping.log_density)
        values = jax.vmap(system.to_state)(paths.x), jax.vmap(self.stepper.tracker.read)(paths)
        clock = None if self._is_forward_mode else paths.clock
        states, tracked = _with_honest_derivatives(system.sde, values, clock)
        kept, faults = record(Reached(states, tracked, paths.faults, weights, departure))
        return now._replace(paths=now.paths._replace(faults=faults)), kept

    def _after_its_jumps(self, last: Departure, faults: Array, streams: Streams) -> Departure:
        """With the step's impulses and jumps taken first, so that what is left of it is Gaussian.

        One step in that order errs by h², and so the run keeps weak order 2.
        """
        if last.window is not None:
            paths = jax.vmap(self.stepper.kicked)(last.paths, last.t, last.h, last.window)
            last = last._replace(paths=paths, window=None)
        if last.paths.clock is None:
            return last
        t, h, stepper = last.t[0], last.h[0], self.stepper

        def jumped(state: PathState, stream: Streams) -> PathState:
            state = stepper.jumps(stepper.tracker.opened(state), stream, t, h, Moment(0 * h, 0 * h))
            return state._replace(x=nan_if(~state.goes_on, state.x))

        return last._replace(paths=jax.vmap(jumped)(last.paths._replace(faults=faults), streams))


def _with_honest_derivatives(sde: SDE, values: PyTree, clock: Clock | None) -> PyTree:
    """A derivative along the paths would leave out how an event comes to happen or not."""
    if clock is None and sde.all_walls_reflect:
        return values
    message = _OF_RATES if sde.all_walls_reflect else _OF_WALLS
    return refusing_derivatives(values, (values, clock), message)
