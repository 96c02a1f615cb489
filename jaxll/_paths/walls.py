"""What the walls do to one path's step, which they see between its ends by the Brownian bridge.

Lépingle (1995), "Euler scheme for reflected stochastic differential equations". Gobet (2001),
"Euler schemes and half-space approximation for the simulation of diffusion in a domain".
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxll._linalg.basics import Scalar, Vector, safe_sqrt
from jaxll._model.faults import Fault, Faults
from jaxll._model.system import System
from jaxll._model.walls import Absorb, Reflect, Reset, rounding_of
from jaxll._paths.bridge import depth_of_a_touch, first_touch, highest
from jaxll._random.bits import Streams
from jaxll._random.normal import exponential, normal

ForEachWall = Float[Array, " walls"]
Directions = Float[Array, "walls d"]

# A curved wall leaves a push a little short, and in a corner one push can cross another wall.
_MIRRORINGS, _MIRRORINGS_IN_A_CORNER = 1, 4
# A state this share of a step's reach from a wall counts as on it.
_ON_THE_WALL = 1e-3


class Outcome(NamedTuple):
    change: Vector
    faults: Faults = 0
    is_absorbed: Array | None = None
    resting_place: Vector | None = None
    """Where it then stays. x + change might round to just inside the wall."""
    left: Scalar | None = None
    """After a reset, the part of the step's time that is still to be taken."""


def after_jump(system: System, t: Scalar, x: Vector, effect: Vector) -> Outcome:
    """A jump is seen only where it lands."""
    if not system.sde.walls:
        return Outcome(effect)
    outcome = with_walls(system, t, x + effect, jnp.zeros_like(t), jnp.zeros_like(x), None)
    return outcome._replace(change=effect + outcome.change, left=None)


def with_walls(
    system: System, t: Scalar, x: Vector, h: Scalar, change: Vector, stream: Streams | None
) -> Outcome:
    """The step from x as far as its first reset. `stream` has words for each wall, if h > 0."""
    crossing, outcome = _Crossing(system, t, x, h, stream), Outcome(change)
    if system.walls.flags(Reflect).any():
        outcome = crossing.reflected(change)
    if not system.walls.flags(Reflect).all():
        stopped = crossing.stopped(outcome.change)
        outcome = stopped._replace(faults=outcome.faults | stopped.faults)
    return outcome


def _inverse(x: Array) -> Array:
    """1/x, or 0 where x is too small to divide by."""
    is_real = x > jnp.finfo(x.dtype).tiny ** 0.5
    return jnp.where(is_real, jnp.reciprocal(jnp.where(is_real, x, 1)), 0)


def per_distance(normals: Directions) -> Directions:
    """The shortest move that adds 1 to each distance."""
    return normals * _inverse((normals**2).sum(axis=-1, keepdims=True))


def _least(values: ForEachWall) -> Array:
    """A flag for the first of the least."""
    places = np.arange(len(values), dtype=np.int32)
    return places == jnp.where(values <= values.min(), places, len(values)).min()


def _chosen(flags: Array, rows: Array) -> Array:
    return jnp.where(flags.reshape(-1, *[1] * (rows.ndim - 1)), rows, 0).sum(axis=0)


class _Crossing:
    """Each wall's distance over a step, as a bridge with the variance that it has at the start."""

    def __init__(
        self, system: System, t: Scalar, x: Vector, h: Scalar, stream: Streams | None
    ) -> None:
        self._system, self._t, self._x, self._h = system, t, x, h
        self._start, self._normals = system.walls.with_normals(t, x)
        G = system.scale(t, x)
        driven = self._normals * G[None] if G.ndim == 1 else self._normals @ G
        pulls, squares = driven * G[None] if G.ndim == 1 else driven @ G.T, (driven**2).sum(axis=1)
        self._variances, self._has_noise = h * squares, squares > 0
        self._regression = pulls * _inverse(squares)[:, None]
        """How the noise moves the state, on average, as it adds 1 to each distance."""
        self._exponentials = self._gaussians = jnp.ones_like(squares)
        if stream is not None:
            self._exponentials = exponential(stream.high).astype(x.dtype)
            self._gaussians = normal(stream.low).astype(x.dtype)

    def reflected(self, change: Vector) -> Outcome:
        """Pushed along each normal by the depth that the bridge reached beyond its wall."""
        system, t, h, x, a = self._system, self._t, self._h, self._x, self._start
        reflects, b = system.walls.flags(Reflect), system.walls.distances(t + h, x + change)
        depths = highest(-a, -b, self._variances, self._exponentials)
        depths = jnp.where(reflects & (depths > 0), depths, 0)

        # On a curved wall, order 1 needs the normal where the pushes act on average.
        touches = x[None] + depths[:, None] / 2 * per_distance(self._normals)
        touches -= (a + depths / 2)[:, None] * self._regression
        touches = jnp.where(self._has_noise[:, None], touches, (x + change)[None])
        normals = jax.vmap(partial(self._normal, t + h / 2))(jnp.eye(len(a), dtype=bool), touches)
        change += jnp.where(depths[:, None] > 0, depths[:, None] * per_distance(normals), 0).sum(0)

        for _ in range(_MIRRORINGS if reflects.sum() == 1 else _MIRRORINGS_IN_A_CORNER):
            distances, normals = system.walls.with_normals(t + h, x + change)
            beyond = jnp.where(reflects & (distances < 0), distances, 0)
            change -= 2 * _chosen(_least(beyond), beyond[:, None] * per_distance(normals))
        is_beyond = system.walls.distances(t + h, x + change) < -self._slack(b)
        return Outcome(change, Fault.LONG_STEP.where((reflects & is_beyond).any()))

    def _normal(self, t: Scalar, wall: Array, x: Vector) -> Vector:
        return jax.grad(lambda y: _chosen(wall, self._system.walls.distances(t, y)))(x)

    def _slack(self, b: ForEachWall) -> ForEachWall:
        reach = abs(b - self._start) + safe_sqrt(self._variances)
        return _ON_THE_WALL * reach + rounding_of(self._normals, self._x)

    def stopped(self, change: Vector) -> Outcome:
        """As far as the first touch of a wall that absorbs or resets, with that wall's effect."""
        system, t, h, x = self._system, self._t, self._h, self._x
        b, tangent = system.walls.distances(t + h, x + change), h * system.drift(t, x)
        slack, shares = self._slack(b), self._touches(b, tangent, change)
        is_beyond = self._start < -slack
        shares = jnp.where(system.walls.flags(Reflect), jnp.inf, jnp.where(is_beyond, 0, shares))
        wall = _least(shares) & (shares <= 1)
        has_touched, share = wall.any(), _chosen(wall, shares)
        when, has_noise = t + share * h, (wall & self._has_noise).any()

        # The path is a line if noise reaches the wall, and otherwise a parabola.
        touch = x + share * jnp.where(has_noise, change, tangent + share * (change - tangent))
        missed = wall & ~is_beyond
        touch -= _chosen(missed, system.walls.distances(when, touch)[:, None] * self._regression)
        distances, normals = system.walls.with_normals(when, touch)
        touch -= _chosen(missed, distances[:, None] * per_distance(normals))

        outcome = Outcome(jnp.where(has_touched, touch - x, change))
        if system.walls.flags(Absorb).any():
            absorbs, place = (
                wall & system.walls.flags(Absorb),
                self._not_inside(missed, when, touch),
            )
            is_short = (absorbs & (system.walls.distances(when, place) > 0)).any()
            outcome = Outcome(outcome.change, Fault.LONG_STEP.where(is_short), absorbs.any(), place)
        if not system.sde.has_resets:
            return outcome
        resets, effect = wall & system.walls.flags(Reset), system.walls.effect(when, touch, wall)
        landed = system.walls.distances(when, touch + effect)
        least = rounding_of(normals, touch)
        is_stuck = (resets & missed & (landed < jnp.where(self._has_noise, least, -slack))).any()
        return outcome._replace(
            change=outcome.change + effect,
            faults=outcome.faults | Fault.RESET.where(is_stuck),
            left=jnp.where(resets.any(), (1 - share) * h, 0),
        )

    def _not_inside(self, wall: Array, t: Scalar, x: Vector) -> Vector:
        """x is nearly on the wall. `distance <= 0` holds at the result, however it is rounded."""
        distances, normals = self._system.walls.with_normals(t, x)
        # The distance to a level of one component is exactly 0 there.
        is_level = (abs(normals).sum(axis=1) == 1) & (abs(normals).max(axis=1) == 1)
        push = 2 * jnp.maximum(distances, 0) + rounding_of(normals, x)
        push = jnp.where(is_level & (distances == 0), 0, push)
        return x - _chosen(wall, push[:, None] * per_distance(normals))

    def _touches(self, b: ForEachWall, tangent: Vector, change: Vector) -> ForEachWall:
        """The share of the step at which each wall is first touched; over 1 if it is not."""
        system, t, h, a = self._system, self._t, self._h, jnp.maximum(self._start, 0)
        # What is left of an exponential draw is another, and so gives a uniform one.
        excess = self._exponentials - depth_of_a_touch(a, b, self._variances)
        by_noise = first_touch(a, b, self._variances, self._gaussians, jnp.exp(-excess))
        by_noise = jnp.where((b <= 0) | (excess > 0), by_noise, jnp.inf)

        def slope(t: Scalar, x: Vector, tangent: Vector) -> ForEachWall:
            return jax.jvp(system.walls.distances, (t, x), (h, tangent))[1]

        end, first = self._x + change, slope(t, self._x, tangent)
        bend = b - a - first
        discriminant = first**2 - 4 * bend * a
        total = abs(first) + jnp.sqrt(jnp.maximum(discriminant, 0))
        root = jnp.where(first < 0, 2 * a * _inverse(total), total * _inverse(-2 * bend))
        has_turned = (first < 0) & (slope(t + h, end, h * system.drift(t + h, end)) > 0)
        by_drift = jnp.where(has_turned & (discriminant > 0), root, jnp.inf)
        by_drift = jnp.where(b <= 0, jnp.minimum(root, 1), by_drift)
        return jnp.where(self._variances > 0, by_noise, by_drift)
