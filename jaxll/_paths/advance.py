"""One step of one path, with its bounds, walls, jumps and functionals."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._base.faults import MOST_RESETS, Fault
from jaxll._compiler.branches import either
from jaxll._data.signals import Window
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.system import System
from jaxll._model.walls import Absorb
from jaxll._paths.functionals.tracking import Moment, Tracker
from jaxll._paths.jumps.clocks import ClockedJumps, JumpLimit, first_clock
from jaxll._paths.jumps.jump import displaced
from jaxll._paths.jumps.marks import compensated
from jaxll._paths.state import PathState
from jaxll._paths.walls.crossing import Outcome, with_walls
from jaxll._paths.walls.noise import words_for_walls
from jaxll._random.bits import BRIDGES, COMPENSATION, RESETS, Streams
from jaxll._random.normal import normals
from jaxll._schemes.base import Increment, Scheme
from jaxll._schemes.corrected import CorrectedStep


class StepDraws(NamedTuple):
    xi: Any
    """The scheme's noise variables and signs."""
    stream: Streams
    """The path's own. With the step's number, it gives any other draws that the step needs."""
    number: Array
    window: Window | None = None
    """If the model has impulses, the times of those that come at the step's start."""


@dataclass(frozen=True)
class Stepper:
    system: System
    scheme: Scheme
    tracker: Tracker
    jump_limit: JumpLimit = JumpLimit()
    shared: CorrectedStep | None = None
    """The operators of the next step, if they serve all paths and have been found already."""
    expands: bool = False
    """Whether the scheme takes its `TaylorStep`."""

    @property
    def width(self) -> int:
        """The length of a step's `xi`."""
        return self.scheme.draws(self.system) + self.scheme.signs(self.system)

    def begin(self, t: Scalar, x: Vector, stream: Streams, has_clock: bool) -> PathState:
        system = self.system
        can_absorb = bool(system.sde.walls) and system.walls.flags(Absorb).any()
        return PathState(
            x,
            jnp.int32(system.faults_at_start(t, x)),
            is_absorbed=jnp.bool(False) if can_absorb else None,
            tracked=self.tracker.begin(t, x, stream),
            clock=first_clock(stream, x.dtype) if has_clock else None,
        )

    def advance(
        self, state: PathState, t: Scalar, h: Scalar, draws: StepDraws, ends_step: Any = True
    ) -> tuple[PathState, Increment]:
        """The state at t + h, and the scheme's own increment, from which checks may judge the step.

        Impulses come first. With a clock, half of the step's jumps come before the drift and the
        noise and half after, which keeps weak order 2. `ends_step` is false for a substep that is
        not its step's last.
        """
        state = self.kicked(state, t, h, draws.window)
        zero, stream = jnp.zeros_like(h), draws.stream
        state = self.jumps(self.tracker.opened(state), stream, t, h / 2, Moment(zero, zero))
        state, left, increment = self._until_a_reset(state, t, h, draws)
        if self.system.sde.has_resets:
            state = self._after_resets(state, t, h, left, draws)
        state = self.jumps(state, stream, t, h / 2, Moment(h / 2, h))
        if self.tracker.has_functionals:
            bridges = stream.child(draws.number, BRIDGES)
            state = self.tracker.closed(state, t + h, h, bridges, ends_step)
        return state, increment

    def kicked(self, state: PathState, t: Scalar, h: Scalar, window: Window | None) -> PathState:
        """After any impulses at the start of a step. Walls and functionals see them as a jump."""
        system = self.system
        if system.kicks is None:
            return state
        assert window is not None
        change = system.kick(t, state.x, h, window)
        after = state.marked(system.faults_of_kick(state.x, change))
        after = displaced(system, self.tracker, after, t, change)
        if not (system.sde.walls or self.tracker.has_functionals):
            return after
        has_come = system.has_impulse_in(window)
        if state.is_absorbed is not None:
            has_come &= ~state.is_absorbed
        return either(has_come, after, state)

    def jumps(
        self, state: PathState, stream: Streams, t: Scalar, span: Scalar, first: Moment
    ) -> PathState:
        """After those that any clock gives in a span, from this moment of the step from t."""
        if state.clock is None:
            return state
        system = self.system.during(t + first.time, span)
        return ClockedJumps(system, self.tracker, self.jump_limit, stream, t, span, first).of(state)

    def _until_a_reset(
        self,
        state: PathState,
        t: Scalar,
        h: Scalar,
        draws: StepDraws,
        left: Scalar | None = None,
        resets: Any = 0,
    ) -> tuple[PathState, Any, Increment]:
        """The drift and noise over the step or what is `left` of it, and what a reset leaves."""
        start, length = (t, h) if left is None else (t + (h - left), left)
        x, shared = state.x, self.shared if left is None else None
        system = self.system.during(start, length)
        if system.sampled_sources:
            system = compensated(system, draws.stream.child(draws.number, COMPENSATION))
        increment, response = self.scheme.step(
            system, start, x, length, draws.xi, shared, self.expands
        )
        change, faults = system.constrained(start + length, x, increment.change)
        outcome = Outcome(change)
        if system.sde.walls:
            words = words_for_walls(system, draws.stream, draws.number, resets)
            outcome = with_walls(system, start, x, length, change, words, response)
            faults |= system.faults_of_bounds(system.inside(x), outcome.change)
        after = state.moved(outcome._replace(faults=outcome.faults | faults | increment.faults))
        if outcome.is_reset is None or outcome.left is None or outcome.place is None:
            return after, None, increment

        left = jnp.where(after.goes_on, outcome.left, 0)
        bridges = draws.stream.child(draws.number, RESETS).child(resets, BRIDGES)
        at_wall = self.tracker.at_event(
            after, outcome.place, t, Moment(h - left, h - left), bridges
        )
        seen = self.tracker.after_jump(at_wall, after.x, t + (h - left))
        return either(outcome.is_reset & state.goes_on, seen, after), left, increment

    def _after_resets(
        self, state: PathState, t: Scalar, h: Scalar, left: Scalar, draws: StepDraws
    ) -> PathState:
        """What a reset leaves of a step is a step of its own, with fresh noise."""

        def rest(carry: tuple[PathState, Scalar, Array]) -> tuple[PathState, Scalar, Array]:
            state, left, resets = carry
            stream = jax.tree.map(jnp.atleast_1d, draws.stream.child(draws.number, RESETS))
            xi = normals(stream, resets, self.width)[:, 0].astype(h.dtype)
            state, left, _ = self._until_a_reset(state, t, h, draws._replace(xi=xi), left, resets)
            return state, left, resets + 1

        state, left, _ = lax.while_loop(
            lambda carry: (carry[1] > 0) & (carry[2] <= MOST_RESETS),
            rest,
            (state, left, jnp.int32(1)),
        )
        return state.marked(Fault.RESET.where(left > 0))
