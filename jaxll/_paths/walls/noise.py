"""The noise that each wall's distance meets within a step, and the draws that stand for it."""

from functools import cached_property

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxll._compiler.cpu.together import together
from jaxll._linalg.basics import Scalar, Vector, safe_sqrt
from jaxll._model.layout import times_draws
from jaxll._model.system import System
from jaxll._model.walls import inverse, lengths_and_directions
from jaxll._random.bits import WALLS, Streams
from jaxll._random.normal import exponential, normal, normal_pair

ForEachWall = Float[Array, " walls"]
Directions = Float[Array, "walls d"]


def count_words(system: System) -> tuple[int, int]:
    """The pairs of random words that a step takes: for its touches, and for the state at one."""
    walls, needs_state = len(system.walls.owners()), system.d > 1
    needs_state &= not system.sde.all_walls_reflect and max(system.m, walls) > 1
    return 1 if walls == 1 else system.m, max(system.m, walls) * needs_state


def words_for_walls(system: System, stream: Streams, step: Array, resets: Array | int) -> Streams:
    """For the part of a path's step that follows so many resets."""
    count = sum(count_words(system))
    places = (resets * count + jnp.arange(count)).astype(jnp.uint32)
    return together(stream.child(step, WALLS + places))


class WallNoise:
    """With G as it is at the step's start. A jump has no `words`, since it takes no time."""

    def __init__(
        self, system: System, t: Scalar, x: Vector, h: Scalar, normals: Array, words: Streams | None
    ) -> None:
        self._system, self._words, self._dtype = system, words, x.dtype
        self._scale = G = system.scale(t, x)
        self._root, driven = safe_sqrt(h), normals * G[None] if G.ndim == 1 else normals @ G
        strengths, self.directions = lengths_and_directions(driven)
        self.deviations, self.reaches = self._root * strengths, strengths > 0
        self.moves = G != 0 if G.ndim == 1 else (G != 0).any(axis=1)
        """For each component, whether it has noise of its own."""
        pulls = self.directions * G[None] if G.ndim == 1 else self.directions @ G.T
        self.regression: Directions = pulls * inverse(strengths)[:, None]
        """How the noise moves the state, on average, as it adds 1 to each distance."""

    @cached_property
    def for_touches(self) -> tuple[ForEachWall, ForEachWall]:
        """An exponential draw for the least of each distance, and a normal one for its time.

        They are as correlated as the distances are, so walls that coincide meet the same path.
        """
        if self._words is None:
            return (jnp.ones_like(self.deviations),) * 2
        high, low = (each[: count_words(self._system)[0]] for each in self._words)
        if len(self.deviations) == 1:
            return exponential(high).astype(self._dtype), normal(low).astype(self._dtype)
        first, second = (self.directions @ z.astype(self._dtype) for z in normal_pair(high, low))
        # A normal draw has only float32's accuracy.
        beyond = lax.erfc(first.astype(jnp.float32) * 0.5**0.5) / 2
        return -jnp.log(beyond + 1e-30).astype(self._dtype), second

    def for_the_state(self) -> tuple[Array, ForEachWall]:
        """A normal draw for each column of G, and a further exponential one for each wall."""
        assert self._words is not None
        if not count_words(self._system)[1]:
            # The only column is fixed by the touch, or else leaves the draw for its time unused.
            return self.for_touches[::-1]
        high, low = (each[count_words(self._system)[0] :] for each in self._words)
        draws = normal(high[: self._system.m]), exponential(low[: len(self.deviations)])
        return draws[0].astype(self._dtype), draws[1].astype(self._dtype)

    def within_bounds(self, x: Vector, xi: Array) -> Vector:
        """√h G ξ. A column that could take x past a bound is shortened, whatever its sign."""
        G, bounds = self._root * self._scale, self._system.bounds
        if bounds is None:
            return times_draws(G, xi)
        most, room = times_draws(abs(G), abs(xi)), bounds.room(x)
        shares = jnp.where(most > room, room * inverse(most), 1)
        shares = shares if G.ndim == 1 else jnp.where(G != 0, shares[:, None], 1).min(axis=0)
        return times_draws(G, shares * xi)
