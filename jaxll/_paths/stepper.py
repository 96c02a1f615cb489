"""One step of every path in a chunk."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._linalg.basics import Scalar
from jaxll._model.faults import FAILING, Faults, first_fault
from jaxll._model.inputs import PyTree
from jaxll._model.system import System
from jaxll._model.walls import Absorb
from jaxll._paths.job import Method
from jaxll._paths.walls import Outcome, after_jump, with_walls
from jaxll._random.bits import Streams
from jaxll._random.noise import Draws
from jaxll._schemes.base import Increment
from jaxll._schemes.corrected import CorrectedScheme, CorrectedStep
from jaxll._speed.arrangement import Arrangement, Parts
from jaxll._speed.together import together
from jaxll._speed.unroll import LONGEST_AXIS

Result = TypeVar("Result")
FLAG = jnp.int8


class Rest(NamedTuple):
    """The states of the paths that a move leaves absorbed. Both are 0 for other paths."""

    flags: Parts
    states: Parts


class Move(NamedTuple):
    """The changes that a step or a jump makes to a chunk's states, and what it reports."""

    changes: Parts
    faults: Array | None = None
    overshoots: Array | None = None
    """1 where a chosen scheme's step proved unstable. It is shaped like one of the parts."""
    lacks_squarings: Array | None = None
    """1 where a step with a fixed number of squarings needed more."""
    stopped: Array | None = None
    """1 where a wall has absorbed the path."""
    rest: Rest | None = None
    left: Array | None = None
    """The time that a reset has left of the step."""

    def marked(self, faults: Array | None) -> "Move":
        if faults is None or self.faults is None:
            return self._replace(faults=self.faults if faults is None else faults)
        return self._replace(faults=first_fault(self.faults, faults))

    def then(self, jump: "Move") -> "Move":
        """This move, and a jump after it."""
        sums = {
            name: jax.tree.map(jnp.add, getattr(self, name), getattr(jump, name))
            for name in ("changes", "stopped", "rest")
        }
        return self._replace(**sums).marked(jump.faults)

    @property
    def goes_on(self) -> Array:
        """For a move with faults: whether each path has neither failed nor been absorbed."""
        assert self.faults is not None
        is_sound = self.faults & FAILING == 0
        return is_sound if self.stopped is None else is_sound & (self.stopped == 0)


@dataclass(frozen=True)
class Stepper:
    system: System
    method: Method
    arrangement: Arrangement
    squarings: int | None = None
    """If given, each exponential is squared at most so often, with no loop."""

    @property
    def width(self) -> int:
        """The number of a step's draws and signs."""
        return self.method.scheme.draws(self.system) + self.method.scheme.signs(self.system)

    def drawn(self, draws: Draws) -> Parts:
        return self.arrangement.drawn(draws, self.width)

    def during(self, t: Scalar, h: Scalar) -> "Stepper":
        return replace(self, system=self.system.during(t, h))

    def no_move(self, parts: Parts) -> Move:
        faults = jnp.zeros(parts[0].shape[self.arrangement.path_axis], jnp.int32)
        zeros = tuple(map(jnp.zeros_like, parts))
        if not any(isinstance(wall, Absorb) for wall in self.system.sde.walls):
            return Move(zeros, faults)
        return Move(zeros, faults, stopped=faults.astype(FLAG), rest=Rest(zeros, zeros))

    def step(
        self,
        apply: Callable[[Move], Result],
        t: Array,
        parts: Parts,
        h: Array,
        xi: Parts,
        marks: dict[int, PyTree],
        shared: CorrectedStep | None = None,
        for_walls: Streams | None = None,
    ) -> Result:
        """Step every path, and hand the move to `apply`, so that both are one pass over the chunk.

        `t` and `h` are shared scalars, or one for each path. `marks` holds, for each compensated
        source, the marks over which each path averages the effect. `shared` is the step's
        operators, if they have been found already. `for_walls` has a column for each wall.
        """
        arrangement, expands = self.arrangement, self.method.expands

        def every_path(expands: bool) -> Result:
            inputs: Any = (
                partial(self._move, shared, expands),
                (t, h),
                parts,
                xi,
                *arrangement.inward((marks, for_walls)),
            )
            if self.squarings is None:
                return apply(arrangement.over_paths(*inputs))
            move, is_short = arrangement.over_paths(*inputs, most_iterations=self.squarings)
            return apply(move._replace(lacks_squarings=is_short.astype(FLAG)))

        if not isinstance(self.method.scheme, CorrectedScheme) or isinstance(expands, bool | None):
            return every_path(expands is True)
        return lax.cond(expands, partial(every_path, True), partial(every_path, False))

    def _move(
        self,
        shared: CorrectedStep | None,
        expands: bool,
        t: Scalar,
        h: Scalar,
        parts: Parts,
        xi: Parts,
        marks: dict[int, PyTree],
        for_walls: Streams | None,
    ) -> Move:
        """Of one path."""
        system, scheme = self.system.compensated_by(marks).during(t, h), self.method.scheme
        x, draws = self.arrangement.join(parts), self.arrangement.join(xi)
        if isinstance(scheme, CorrectedScheme):
            step = shared or scheme.step_of(system, t, x, h)
            # XLA would compute the predictor afresh for each shifted copy that a stencil joins.
            is_stencil = system.d > LONGEST_AXIS and "concatenate" in system.rearrangements
            stored = together if is_stencil else lambda predictor: predictor
            increment = scheme.taken(
                step.expanded() if expands else step, system, t, x, h, draws, stored
            )
        else:
            increment = scheme.increment(system, t, x, h, draws)
        change, faults = system.constrained(t + h, x, increment.change)
        outcome = Outcome(change)
        if system.sde.walls:
            outcome = with_walls(system, t, x, h, change, for_walls)
            faults |= system.faults_of_bounds(system.inside(x) + outcome.change)
        move = self._as_move(outcome, faults | increment.faults)
        return move._replace(overshoots=self._overshoots(increment))

    def _as_move(self, outcome: Outcome, faults: Faults) -> Move:
        faults |= outcome.faults
        split, is_absorbed, place = (
            self.arrangement.split,
            outcome.is_absorbed,
            outcome.resting_place,
        )
        found = None if isinstance(faults, int) else faults
        move = Move(split(outcome.change), found, left=outcome.left)
        if is_absorbed is None or place is None:
            return move
        rest = (split(jnp.where(is_absorbed, each, 0)) for each in (jnp.ones_like(place), place))
        return move._replace(stopped=is_absorbed.astype(FLAG), rest=Rest(*rest))

    def _overshoots(self, increment: Increment) -> Array | None:
        """Where the embedded error passes its limit, and more than undoes the step of lower order.

        That takes h times a rate that the step misses to be over 2, where it is unstable.
        """
        (change, _, error), limits = increment, self.method.limits
        if limits is None or error is None:
            return None
        flags = (change * (change - error) < 0) & (abs(error) > limits)
        # A reduction over a whole array would repeat the step in a loop of its own.
        return (flags.any() if self.arrangement.is_unrolled else flags).astype(FLAG)

    def effects(self, source: int, t: Array, parts: Parts, marks: PyTree) -> Move:
        """What a jump from this source would do to each path."""
        arrangement, system = self.arrangement, self.system

        def one_path(t: Scalar, parts: Parts, mark: PyTree) -> Move:
            x = arrangement.join(parts)
            outcome = after_jump(system, t, x, system.effect(source, t, x, mark))
            return self._as_move(
                outcome, system.faults_of_bounds(system.inside(x) + outcome.change)
            )

        return arrangement.over_paths(one_path, (t,), parts, arrangement.inward(marks))
