"""What the walls do to one path's step, which they see between its ends by the Brownian bridge.

Lépingle (1995), "Euler scheme for reflected stochastic differential equations". Gobet (2001),
"Euler schemes and half-space approximation for the simulation of diffusion in a domain".

A reflection takes the normal at the mean point of the pushes, which keeps order 1 on a curved wall
with oblique noise. At a touch, the state is drawn from the bridge about the step's chord, and then
regressed onto the wall. Where a drift that blows up leaves the step without an end, a midpoint or
Euler step of the drift serves, and the path fails unless that shows a touch.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.faults import Fault, Faults
from jaxll._linalg.basics import Scalar, Vector, first_of_the_least, safe_sqrt
from jaxll._model.system import System
from jaxll._model.walls import (
    Absorb,
    Reflect,
    Reset,
    inverse,
    lengths_and_directions,
    per_distance,
    rounding_of,
)
from jaxll._paths.walls.bridge import before_any_touch, depth_of_a_touch, first_touch, highest
from jaxll._paths.walls.noise import ForEachWall, WallNoise
from jaxll._paths.walls.thin import End, end_of_step
from jaxll._random.bits import Streams
from jaxll._schemes.noise.local import Response

# A curved wall leaves a push a little short, and in a corner one push can cross another wall.
_MIRRORINGS, _MIRRORINGS_IN_A_CORNER = 1, 4
# A state this share of a step's reach from a wall counts as on it.
_ON_THE_WALL = 1e-3
# A wall whose touch has a chance under exp(−this) has no say in where the path is.
_OUT_OF_REACH = 16


class Outcome(NamedTuple):
    change: Vector
    faults: Faults = 0
    is_absorbed: Array | None = None
    is_reset: Array | None = None
    place: Vector | None = None
    """Where it then touched. x + change might round to just inside the wall."""
    left: Scalar | None = None
    """After a reset, the part of the step's time that is still to be taken."""


def after_jump(system: System, t: Scalar, x: Vector, effect: Vector) -> Outcome:
    """A jump is seen only where it lands."""
    if not system.sde.walls:
        return Outcome(effect)
    outcome = with_walls(system, t, x + effect, jnp.zeros_like(t), jnp.zeros_like(x))
    return outcome._replace(change=effect + outcome.change, left=None)


def with_walls(
    system: System,
    t: Scalar,
    x: Vector,
    h: Scalar,
    change: Vector,
    words: Streams | None = None,
    response: Response | None = None,
) -> Outcome:
    """The step from x as far as its first reset. A step of length 0 needs neither of the last two.

    `response` is the scheme's, and tells how much of its noise a fast component keeps.
    """
    crossing = _Crossing(system, t, x, h, words, response)
    return crossing.reflected(change) if system.sde.all_walls_reflect else crossing.stopped(change)


def _chosen(flags: Array, values: ForEachWall) -> Scalar:
    return jnp.where(flags, values, 0).sum()


def _moved_by(amounts: ForEachWall, moves: Array, flags: Array | bool = True) -> Vector:
    """One product, which for flat walls has the same matrix for every path.

    A wall that is far away may have no normal, and then has no amount.
    """
    return jnp.where(flags, amounts, 0) @ jnp.where(jnp.isfinite(moves), moves, 0)


class _Crossing:
    """Each wall's distance over a step, as a bridge with the noise that it has at the start."""

    def __init__(
        self,
        system: System,
        t: Scalar,
        x: Vector,
        h: Scalar,
        words: Streams | None,
        response: Response | None,
    ) -> None:
        self._system, self._t, self._x, self._h, self._response = system, t, x, h, response
        self._start, self._normals = system.walls.with_normals(t, x)
        self._noise = WallNoise(system, t, x, h, self._normals, words)
        self._reflects = system.walls.flags(Reflect)

    def _end(self, change: Vector, share: Scalar | float = 1.0) -> End:
        return end_of_step(self._system.walls.distances, self._t, self._x, share * self._h, change)

    def _depths(self, b: ForEachWall, share: Scalar | float = 1.0) -> ForEachWall:
        """How far the bridge goes beyond each wall, in this share of the step."""
        deviations = self._noise.deviations * share**0.5
        return highest(-self._start, -b, deviations, self._noise.for_touches[0])

    def _pushes(self, b: ForEachWall, share: Scalar | float = 1.0) -> ForEachWall:
        """What each reflecting wall adds to its distance, after the longest push has acted."""
        depths = self._depths(b, share)
        depths = jnp.where(self._reflects & (depths > 0), depths, 0)
        if self._reflects.sum() == 1:
            return depths
        is_longest = first_of_the_least(-depths * inverse(lengths_and_directions(self._normals)[0]))
        given = self._normals @ _moved_by(depths, per_distance(self._normals), is_longest)
        return jnp.where(is_longest | (given <= 0), depths, jnp.maximum(depths - given, 0))

    def reflected(self, change: Vector, share: Scalar | float = 1.0) -> Outcome:
        """Pushed along each normal by the depth that the bridge reached beyond its wall."""
        system, t, h, x = self._system, self._t, share * self._h, self._x
        end, reflects = self._end(change, share), self._reflects
        depths = self._pushes(end.distance, share)

        if system.walls.are_flat:
            normals = system.walls.with_normals(t + h / 2, x)[1]
        else:
            normals = self._normals_at_touches(t + h / 2, x + change, depths)
            normals = jnp.where(end.is_through[:, None], self._normals, normals)
        change += _moved_by(depths, per_distance(normals))

        for _ in range(_MIRRORINGS if reflects.sum() == 1 else _MIRRORINGS_IN_A_CORNER):
            distances, normals = system.walls.with_normals(t + h, x + change)
            beyond = jnp.where(reflects & (distances < 0), distances, 0)
            change -= 2 * _moved_by(beyond, per_distance(normals), first_of_the_least(beyond))
        is_beyond = system.walls.distances(t + h, x + change) < -self._slack(end.distance)
        is_too_long = reflects & (is_beyond | end.is_unresolved)
        return Outcome(change, Fault.LONG_STEP.where(is_too_long.any()))

    def _normals_at_touches(self, t: Scalar, end: Vector, depths: ForEachWall) -> Array:
        """On a curved wall, order 1 needs the normal where the pushes act on average."""
        touches = self._x[None] + depths[:, None] / 2 * per_distance(self._normals)
        touches -= (self._start + depths / 2)[:, None] * self._noise.regression
        touches = jnp.where(self._noise.reaches[:, None], touches, end[None])
        normal = jax.grad(lambda y, wall: _chosen(wall, self._system.walls.distances(t, y)))
        return jax.vmap(normal)(touches, jnp.eye(len(depths), dtype=bool))

    def _slack(self, b: ForEachWall) -> ForEachWall:
        reach = abs(b - self._start) + self._noise.deviations
        return _ON_THE_WALL * reach + rounding_of(self._normals, self._x)

    def stopped(self, given: Vector) -> Outcome:
        """As far as the first touch of a wall that absorbs or resets, with that wall's effect."""
        system, t, h, x, noise = self._system, self._t, self._h, self._x, self._noise
        change, tangent = given, h * system.drift(t, x)
        if system.degree > 1:
            # A drift may blow up beyond a wall, so long as a simpler step shows the touch.
            for simpler in (h * system.drift(t + h / 2, x + tangent / 2), tangent):
                change = jnp.where(jnp.isfinite(change), change, simpler)
        end = self._end(change)
        slack = self._slack(end.distance)
        is_beyond = self._start < -slack
        shares = self._first_touches(end.distance, is_beyond, tangent, change)
        wall = first_of_the_least(shares) & (shares <= 1)
        has_touched, share, missed = wall.any(), _chosen(wall, shares), wall & ~is_beyond

        # Without noise a component follows a parabola, which a bounce needs.
        is_line = noise.moves | (wall & noise.reaches).any()
        move = share * jnp.where(is_line, change, tangent + share * (change - tangent))
        on_the_line = self._start + share * (end.distance - self._start)
        if system.d > 1 and self._response is not None:
            move += self._off_the_line(x + move, wall, shares, end.distance, on_the_line)
        outcome = Outcome(jnp.where(has_touched, move, given))
        if self._reflects.any():
            outcome = self.reflected(outcome.change, jnp.where(has_touched, share, 1))

        when, touch = t + share * h, x + outcome.change
        gaps = jnp.where(end.is_through, on_the_line, system.walls.distances(when, touch))
        regressed = touch - _moved_by(gaps, noise.regression, missed)
        touch = jnp.where(missed.any(), system.inside(regressed), touch)
        distances, normals = system.walls.with_normals(when, touch)
        touch -= _moved_by(distances, per_distance(normals), missed)
        place = self._not_inside(missed | (wall & (distances > 0)), when, touch)

        absorbs, resets = (wall & system.walls.flags(kind) for kind in (Absorb, Reset))
        is_short = absorbs & (system.walls.distances(when, place) > 0)
        faults = outcome.faults | Fault.LONG_STEP.where((is_short | end.is_unresolved).any())
        outcome = Outcome(jnp.where(has_touched, touch - x, outcome.change), faults, place=place)
        if system.walls.flags(Absorb).any():
            outcome = outcome._replace(is_absorbed=absorbs.any())
        if not system.sde.has_resets:
            return outcome
        effect = system.walls.effect(when, touch, wall)
        least = jnp.where(noise.reaches, rounding_of(normals, touch), -slack)
        is_stuck = resets & missed & (system.walls.distances(when, touch + effect) < least)
        return outcome._replace(
            change=outcome.change + effect,
            faults=faults | Fault.RESET.where(is_stuck.any()),
            is_reset=resets.any(),
            left=jnp.where(resets.any(), (1 - share) * h, 0),
        )

    def _first_touches(
        self, b: ForEachWall, is_beyond: Array, tangent: Vector, change: Vector
    ) -> ForEachWall:
        """The share of the step at which each wall would stop it; over 1 if it would not."""
        is_spared, a = self._reflects, jnp.maximum(self._start, 0)
        if self._reflects.any():
            # A push away from a wall spares it, unless the path went further beyond it than that.
            pushed = self._normals @ _moved_by(self._pushes(b), per_distance(self._normals))
            is_spared |= (pushed > 0) & (self._depths(b) < pushed - self._slack(b))
            b += jnp.minimum(pushed, 0)

        # What is left of an exponential draw is another, and so gives a uniform one.
        deviations, (exponentials, gaussians) = self._noise.deviations, self._noise.for_touches
        excess = exponentials - depth_of_a_touch(a, b, deviations)
        by_noise = first_touch(a, b, deviations, gaussians, jnp.exp(-excess))
        by_noise = jnp.where((b <= 0) | (excess > 0), by_noise, jnp.inf)
        shares = jnp.where(deviations > 0, by_noise, self._by_drift(a, b, tangent, change))
        return jnp.where(is_spared, jnp.inf, jnp.where(is_beyond, 0, shares))

    def _by_drift(
        self, a: ForEachWall, b: ForEachWall, tangent: Vector, change: Vector
    ) -> ForEachWall:
        """The first root of a parabola through both ends, which has the slope at the start."""
        system, t, h, end = self._system, self._t, self._h, self._x + change

        def slope(t: Scalar, x: Vector, tangent: Vector) -> ForEachWall:
            return jax.jvp(system.walls.distances, (t, x), (h, tangent))[1]

        first = slope(t, self._x, tangent)
        unit = inverse(a + abs(b) + abs(first))
        a, first, bend = a * unit, first * unit, (b - a - first) * unit
        discriminant = first**2 - 4 * bend * a
        total = abs(first) + jnp.sqrt(jnp.maximum(discriminant, 0))
        root = jnp.where(first < 0, 2 * a * inverse(total), total * inverse(-2 * bend))
        has_turned = (first < 0) & (slope(t + h, end, h * system.drift(t + h, end)) > 0)
        on_the_way = jnp.where(has_turned & (discriminant > 0), root, jnp.inf)
        return jnp.where(b <= 0, jnp.minimum(root, 1), on_the_way)

    def _off_the_line(
        self, x: Vector, wall: Array, shares: ForEachWall, b: ForEachWall, on_the_line: ForEachWall
    ) -> Vector:
        """The noise by which the state at a touch differs from x, on the line between the ends.

        The rest of the step is drawn afresh, so without this each touch would lose variance.
        """
        noise, share, a = self._noise, _chosen(wall, shares), self._start
        (xi, further), direction = (
            noise.for_the_state(),
            _moved_by(jnp.ones_like(a), noise.directions, wall),
        )
        xi, spread = xi - direction * (direction @ xi), safe_sqrt(share * (1 - share))
        offset = noise.within_bounds(x, spread * xi)
        if (~self._reflects).sum() > 1:
            # The other walls were not touched before this one.
            is_later, gaussians = shares <= 1, noise.directions @ xi
            depths, exponentials = depth_of_a_touch(a, b, noise.deviations), noise.for_touches[0]
            is_near = is_later | ((depths < _OUT_OF_REACH) & (exponentials < depths) & (b > 0))
            length = jnp.where(is_later, shares, 1)
            distances = before_any_touch(
                a,
                jnp.where(is_later, 0, b),
                noise.deviations * safe_sqrt(length),
                jnp.minimum(share * inverse(length), 1),
                gaussians,
                jnp.stack([jnp.where(is_later, 0, exponentials), further]),
            )
            gaps = distances - (on_the_line + noise.deviations * spread * gaussians)
            counts = is_near & ~wall & ~self._reflects & (a > 0)
            offset += _moved_by(gaps, noise.regression, counts)
        assert self._response is not None
        return self._response(offset, jnp.zeros_like(x)) * (2 * inverse(self._h))

    def _not_inside(self, wall: Array, t: Scalar, x: Vector) -> Vector:
        """x is nearly on the wall. `distance <= 0` holds at the result, however it is rounded."""
        distances, normals = self._system.walls.with_normals(t, x)
        # The distance to a level of one component is exactly 0 there.
        is_level = (abs(normals).sum(axis=1) == 1) & (abs(normals).max(axis=1) == 1)
        push = 2 * jnp.maximum(distances, 0) + rounding_of(normals, x)
        push = jnp.where(is_level & (distances == 0), 0, push)
        return x - _moved_by(push, per_distance(normals), wall)
