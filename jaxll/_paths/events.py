"""One step of a chunk with what happens within it: resets, and jumps by the state's own rates."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxll._model.faults import FAILING, MOST_RESETS, Fault, nan_if
from jaxll._paths.clocks import Clocks
from jaxll._paths.ensemble import Departure, Ensemble
from jaxll._paths.marks import draw_stratified_marks
from jaxll._paths.stepper import Move, Stepper
from jaxll._random.bits import COMPENSATION, RESETS, Streams
from jaxll._random.normal import normals
from jaxll._schemes.corrected import CorrectedStep
from jaxll._speed.arrangement import Parts
from jaxll._speed.together import STAGES, together


@dataclass(frozen=True)
class Events:
    streams: Streams
    wall_streams: Streams
    end: Array
    """The last time of the run."""

    def stepped(
        self,
        stepper: Stepper,
        ensemble: Ensemble,
        number: Array,
        t: Array,
        h: Array,
        xi: Parts,
        shared: CorrectedStep | None = None,
        is_moving: Array | None = None,
    ) -> Ensemble:
        """After step `number` of each path, or of those that are moving."""
        system = stepper.system
        marks = {i: self._compensating_marks(stepper, i, number) for i in system.sampled_sources}

        def part(
            now: Ensemble,
            resets: Any,
            t: Array,
            h: Array,
            xi: Parts,
            where: Any,
            shared: Any = None,
        ) -> Ensemble:
            """Up to the end of the step, or to a reset."""
            where = now.unless_absorbed(where)

            def apply(move: Move) -> Ensemble:
                return now.moved(move if where is None else stepper.arrangement.only(where, move))

            for_walls = self._for_walls(stepper, number, resets) if system.sde.walls else None
            return stepper.step(apply, t, now.parts, h, xi, marks, shared, for_walls)

        def rest_of_the_step(carry: tuple[Array, Ensemble]) -> tuple[Array, Ensemble]:
            resets, now = carry
            left = now.time_left
            streams = self.streams.child(number, RESETS)
            draws = normals(streams, resets, stepper.width, STAGES).astype(system.dtype)
            xi = stepper.drawn(draws.__getitem__)
            return resets + 1, part(now, resets, t + (h - left), left, xi, left > 0)

        ensemble = self._jumped(stepper, ensemble, t, h / 2)
        ensemble = part(ensemble, 0, t, h, xi, is_moving, shared)
        if system.sde.has_resets:
            ensemble = lax.while_loop(
                lambda carry: (carry[0] <= MOST_RESETS) & (carry[1].time_left.max() > 0),
                rest_of_the_step,
                (jnp.int32(1), ensemble),
            )[1]
            ensemble = ensemble.marked(Fault.RESET.where(ensemble.time_left > 0))
        return self._jumped(stepper, ensemble, t + h / 2, h / 2)

    def after_its_jumps(self, stepper: Stepper, departure: Departure, faults: Array) -> Departure:
        """With all of the step's jumps taken first, so that what is left of it is Gaussian.

        One step in that order errs by h², and so the run keeps weak order 2.
        """
        if departure.clock is None:
            return departure
        arrangement, clocks = stepper.arrangement, Clocks(stepper, self.streams, self.end)
        parts, is_sound = arrangement.split(departure.states), faults & FAILING == 0
        move, clock = clocks.jumps(departure.clock, parts, is_sound, departure.t[0], departure.h[0])
        changes = nan_if(~move.goes_on[:, None], arrangement.join(move.changes))
        return departure._replace(states=departure.states + changes, clock=clock)

    def _for_walls(self, stepper: Stepper, number: Array, resets: Any) -> Streams:
        """Two random words for each path and wall."""
        count = len(stepper.system.walls.owners())
        places = resets * count + jnp.arange(count, dtype=jnp.int32)
        high, low = (word[:, None] for word in self.wall_streams)
        words = Streams(high, low).child(jnp.reshape(number, (-1, 1)), places[None])
        return together(words)

    def _jumped(self, stepper: Stepper, ensemble: Ensemble, t: Array, span: Array) -> Ensemble:
        if ensemble.clock is None:
            return ensemble
        clocks, is_active = Clocks(stepper, self.streams, self.end), ensemble.is_sound
        move, clock = clocks.jumps(
            ensemble.clock, ensemble.parts, ensemble.unless_absorbed(is_active), t, span
        )
        return ensemble.moved(move)._replace(clock=clock)

    def _compensating_marks(self, stepper: Stepper, source: int, number: Array) -> Any:
        streams = self.streams.child(number, COMPENSATION).child(source, 0)
        return jax.vmap(partial(draw_stratified_marks, stepper.system, source))(streams)
