"""One chunk of paths, from its initial states to its records."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._model.faults import Fault, first_fault
from jaxll._model.inputs import PyTree
from jaxll._paths.arrivals import Arrivals, likelihood_ratio
from jaxll._paths.bursts import InBursts
from jaxll._paths.devices import summed_on_first_devices
from jaxll._paths.ensemble import Ensemble, PathFaults
from jaxll._paths.functionals import weak_order_of
from jaxll._paths.job import Job, initial_states
from jaxll._paths.jump_adapted import JumpAdapted
from jaxll._paths.progress import report_progress
from jaxll._paths.stepper import Stepper
from jaxll._paths.table import StepTable
from jaxll._paths.unison import InUnison
from jaxll._paths.witness import Sightings, Witness, sightings
from jaxll._random.bits import Streams, root_stream
from jaxll._random.chunk import Chunk
from jaxll._random.noise import with_signs
from jaxll._schemes.heun import Heun
from jaxll._schemes.shared import SharedLL

Record = Callable[[PyTree, PyTree, PathFaults, Array | None], tuple[Any, PathFaults]]
"""`record(states, tracked, faults, weights)` gives what to keep at a saved time, and new faults.

With jumps each path has a weight of 1, which carries the derivatives of its probability.
"""

# Beyond this, the rounding of many small float32 increments would add up to a bias.
MOST_UNCOMPENSATED_STEPS = 1024
# `estimate` runs whole chunks, so a loose tolerance is met sooner with smaller ones.
_UNLIMITED_CPU_NUMBERS, _UNLIMITED_CPU_PATHS, _FEWEST_UNLIMITED = 2**14, 2**12, 2**8
# The usual counts of threads divide 48, and padding adds at most a tenth.
_EVENLY_SHARED, _FEWEST_PADDED = 48, 480
# Examining a step costs as much as taking about ten.
_FEWEST_NOTED, _MOST_NOTED, _PATH_STEPS_FOR_A_NOTE = 64, 256, 256
_STEPS_NOTED_FOR_ESTIMATE, _ENDS_FOR_ESTIMATE, _ENDS = 1024, 256, 16


class Driver:
    """Runs a job in `chunks` chunks of `size` paths. If `unlimited`, every chunk is full."""

    def __init__(self, job: Job, args: PyTree, *, unlimited: bool = False) -> None:
        self.job, self._unlimited = job, unlimited
        system, scheme = job.bound(args)
        self.system, self._substeps = system, job.substeps
        limits = None if job.division is None else job.division.limits
        self.stepper = Stepper(scheme, system, job.track, limits, job.expands, job.in_bursts)
        self._table = None
        if isinstance(scheme, SharedLL) and not job.sde.jumps:
            make = partial(scheme.step_of, system)
            self._table = StepTable(make, job.grid, self._substeps, system.diffusion_moves)
        self.arrivals = Arrivals(self.system, job.grid) if job.sde.jumps else None
        self.root = root_stream(job.key)

        largest = job.chunk or self.stepper.largest_chunk()
        if unlimited:
            few = max(_UNLIMITED_CPU_NUMBERS // system.d, _FEWEST_UNLIMITED)
            most = job.chunk or min(few, _UNLIMITED_CPU_PATHS)
            size = 1 << (min(largest, most).bit_length() - 1)
        else:
            rounds = -(-job.paths // (largest * job.device_count))
            size = -(-job.paths // (rounds * job.device_count))
            if size >= _FEWEST_PADDED:
                # XLA does not vectorise a loop that its threads cannot share evenly.
                padded = -(-size // _EVENLY_SHARED) * _EVENLY_SHARED
                size = min(padded, job.chunk or padded)
        # No pair, and no round of scramblings, is split between chunks.
        multiple = job.noise.pairing * job.noise.replicates
        self.size = -(-size // multiple) * multiple
        if self.size % 256 == 0 and not unlimited and job.chunk is None:
            # Arrays a power of two apart would compete for the same lines of a cache.
            self.size += max(multiple, 8)
        self.chunks = -(-job.paths // self.size)
        scheme.check_memory(self.system, self.size, job.device)

        # `estimate` must resolve even a linear drift for a functional that sees only the steps.
        self.is_blind = unlimited and weak_order_of(job.track) < 1
        self.examined_scheme = Heun() if self.is_blind else scheme
        self._witness = None
        # The pilot has examined a divided step already.
        if not (job.division or self.examined_scheme.solves_linear(system)):
            count = _STEPS_NOTED_FOR_ESTIMATE if unlimited else _steps_noted(job, self.stepper)
            self._witness = Witness(self.stepper, job.grid, self.size, count)

    def chunk(self, number: Array) -> Chunk:
        in_last = self.size if self._unlimited else self.job.paths - (self.chunks - 1) * self.size
        count = jnp.where(number == self.chunks - 1, in_last, self.size).astype(jnp.int32)
        return Chunk(self.root, number, self.size, count)

    def report_progress(self, finished: Array) -> None:
        """A process hears only from its own devices, so it speaks for the others' chunks too."""
        report_progress(summed_on_first_devices(self.job.mesh, finished), self.job.paths)

    def run(self, chunk: Chunk, record: Record) -> tuple[Any, PathFaults, Sightings]:
        """The records at the saved times, each path's faults, and what the paths show."""
        grid, streams = self.job.grid, chunk.streams()
        source = self.job.noise.source(
            chunk, self.stepper.width, self.system.dtype, grid.steps * self._substeps
        )
        source = with_signs(source, streams, self.stepper.signs, self.system.dtype)
        shared = streams, source, self._substeps, self._witness
        walk: InUnison | JumpAdapted
        if self.arrivals is not None:
            walk = JumpAdapted(self.stepper, self.arrivals, *shared)
        else:
            walk = (InBursts if self.job.in_bursts else InUnison)(
                self.stepper, self._table, *shared
            )
        ensemble, records = walk.march(grid, partial(self._observe, record), self._start(streams))
        end = grid.t0 + grid.stops().offset[-1]
        is_unresolved = self.stepper.is_unresolved(ensemble.tracked, end, ensemble.parts, streams)
        doubts = Fault.LONG_STEP.where(is_unresolved)
        if ensemble.doubts is not None:
            doubts |= Fault.STIFF.where(jax.vmap(jnp.any, self.stepper.path_axis)(ensemble.doubts))
        ends, tracked = (
            self.stepper.join(ensemble.parts),
            self.stepper.read_tracked(ensemble.tracked),
        )
        count = _ENDS_FOR_ESTIMATE if self._unlimited else _ENDS
        seen = sightings(ensemble.notes, ends, tracked, count)
        return records, first_fault(ensemble.faults, doubts), seen

    def _observe(self, record: Record, ensemble: Ensemble) -> tuple[Ensemble, Any]:
        # A state that is not finite stays so, and needs no check between saved times.
        system, x = self.system, self.stepper.join(ensemble.parts)
        found = jax.vmap(partial(system.faults_on_arrival, self.job.grid.t1))(x)
        faults, jumping = first_fault(ensemble.faults, found), ensemble.jumping
        weights = None if jumping is None else likelihood_ratio(jumping.log_density)
        tracked = self.stepper.read_tracked(ensemble.tracked)
        kept, faults = record(jax.vmap(system.to_state)(x), tracked, faults, weights)
        return ensemble._replace(faults=faults), kept

    def _start(self, streams: Streams) -> Ensemble:
        grid, system = self.job.grid, self.system
        x = initial_states(system, self.job.x0, streams)
        parts = self.stepper.split(x)
        if isinstance(grid.steps, int) and grid.steps == 1:
            # XLA would move the broadcast through the step bit by bit, and log an error.
            parts = lax.optimization_barrier(parts)
        is_long = not isinstance(grid.steps, int) or grid.steps > MOST_UNCOMPENSATED_STEPS
        is_long |= self.job.division is not None and self.job.division.may_be_long
        compensate = system.dtype == jnp.float32 and is_long
        lost = tuple(map(jnp.zeros_like, parts)) if compensate else None
        faults = jnp.broadcast_to(Fault.TIMES.where(~grid.is_valid()), (self.size,))
        if self.job.is_refused is not None:
            faults = first_fault(faults, Fault.NO_SCHEME.where(self.job.is_refused))
        faults = first_fault(faults, jax.vmap(partial(system.faults_at_start, grid.t0))(x))
        tracked = self.stepper.begin_tracked(grid.t0, parts, streams)
        doubts, notes = (
            self.stepper.no_doubts(parts),
            None if self._witness is None else self._witness.begin(parts),
        )
        may_hope = self.stepper.is_unrolled and not self.stepper.is_light
        hope = jnp.bool(True) if may_hope and not self.job.expects_stiffness else None
        return Ensemble(
            parts, lost, faults, jnp.int32(0), tracked, doubts, notes=notes, has_hope=hope
        )


def _steps_noted(job: Job, stepper: Stepper) -> int:
    affordable = job.paths * int(job.grid.steps) // _PATH_STEPS_FOR_A_NOTE
    is_cheap = stepper.suits_scalars or not stepper.scheme.has_own_matrices(stepper.system)
    return min(max(affordable, _FEWEST_NOTED if is_cheap else 1), _MOST_NOTED)
