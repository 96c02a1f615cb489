"""The two ends of the interval on which the forward equation is solved."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.tracers import without_derivatives
from jaxll._linalg.basics import Scalar
from jaxll._model.system import System
from jaxll._passage.refusals import Refusal

# A curved wall is sought at these multiples of the start's size, and then by halving.
_OFFSETS = np.logspace(-12, 12, 24 * 16 + 1)
_HALVINGS, _NEWTON_STEPS = 60, 20
# Walls that have met are kept this share of their first distance apart, where no path survives.
_NARROWEST = 1e-4
# A path reaches the far end and comes back with a chance of about e^−(half of this), or less.
_ROUND_TRIP = 40.0
_SURVEYED_TIMES, _MOST_MOVES = 33, 1000


class Local(NamedTuple):
    """The coefficients at one time and place."""

    drift: Scalar
    noise: Scalar
    noise_slope: Scalar

    @property
    def lamperti_drift(self) -> Scalar:
        """That of ∫ dx / noise."""
        return self.drift / self.noise - self.noise_slope / 2


def noise_at(system: System, t: Scalar, x: Scalar) -> Scalar:
    row = system.scale(t, x[None]).ravel()
    return abs(row[0]) if len(row) == 1 else jnp.sqrt(row @ row)


def local(system: System, t: Scalar, x: Scalar) -> Local:
    noise, slope = jax.jvp(lambda y: noise_at(system, t, y), (x,), (jnp.ones_like(x),))
    return Local(system.drift(t, x[None])[0], noise, slope)


class Ends:
    """End 0 is a wall. End 1 is the other wall, or else a place that hardly a path returns from."""

    def __init__(self, system: System, x0: Scalar, horizon: Scalar) -> None:
        self._x0, walls, zero = x0, system.as_written.walls, jnp.zeros_like(x0)
        self.are_flat, count = walls.are_flat, len(walls.owners())
        distances, normals = walls.with_normals(zero, x0[None])
        is_inside = (distances > 0).all() & (_room(system, x0, -1) >= 0)
        self.refusals = Refusal.START.where(~(is_inside & (_room(system, x0, 1) >= 0)))
        self.has_two_walls: Any
        if self.are_flat:
            self.owners, self._guesses = jnp.array([0, count - 1]), jnp.stack([x0, x0])
            self.direction, self.has_two_walls = jnp.sign(normals[0, 0]), count == 2
            is_placed = normals[0, 0] != 0 if count == 1 else normals[0, 0] * normals[1, 0] < 0
        else:
            is_placed = self._search(system)
        self.refusals |= Refusal.SIDES.where(~is_placed)

        first = self._walls_at(system, zero)[0]
        self.reflects: Any = False
        self._far = first[1]
        if self.has_two_walls is not True:
            self._place_far_end(system, horizon)
        self.first_width = abs(jnp.where(self.has_two_walls, first[1], self._far) - first[0])

    def _search(self, system: System) -> Array:
        """Find the nearest zero of any distance on each side, and return whether there is one."""
        x0, zero = lax.stop_gradient(self._x0), jnp.zeros_like(self._x0)

        def distances(x: Scalar) -> Array:
            return lax.stop_gradient(system.as_written.walls.distances(zero, x[None]))

        def nearest(direction: int) -> tuple[Array, ...]:
            room = lax.stop_gradient(_room(system, x0, direction))
            offsets = jnp.append(zero, jnp.where(x0 == 0, 1, abs(x0)) * _OFFSETS.astype(x0.dtype))
            xs = x0 + direction * jnp.minimum(offsets, room)
            is_out = ~(jax.vmap(distances)(xs) > 0).all(axis=1)

            def halved(_: Any, pair: Array) -> Array:
                middle = pair.mean()
                return pair.at[1 - (distances(middle) > 0).all().astype(jnp.int32)].set(middle)

            pair = lax.dynamic_slice_in_dim(xs, jnp.argmax(is_out) - 1, 2)
            inner, outer = lax.fori_loop(0, _HALVINGS, halved, pair)
            # Where a distance only ceases to be defined, as a logarithm does, there is no wall.
            is_wall = distances(outer) <= 0
            return is_out.any() & is_wall.any(), inner, jnp.argmax(is_wall)

        is_found, places, owners = map(jnp.stack, zip(nearest(-1), nearest(1), strict=True))
        order = jnp.stack([~is_found[0], is_found[1]]).astype(jnp.int32)
        self.owners, self._guesses = owners[order], places[order]
        self.direction = jnp.where(is_found[0], 1, -1).astype(x0.dtype)
        self.has_two_walls = is_found.all()
        return is_found.any()

    def _walls_at(self, system: System, t: Scalar) -> tuple[Array, Array]:
        """Their places, by Newton's method, and what is left of each distance there."""

        def wall(owner: Array, guess: Scalar) -> tuple[Scalar, Scalar]:
            def distance(x: Scalar) -> Scalar:
                return system.as_written.walls.distances(t, x[None])[owner]

            def improved(x: Scalar) -> Scalar:
                value, slope = jax.jvp(distance, (x,), (jnp.ones_like(x),))
                return x - value / slope

            if self.are_flat:
                return improved(guess), jnp.zeros_like(guess)
            x = lax.fori_loop(0, _NEWTON_STEPS, lambda _, x: lax.stop_gradient(improved(x)), guess)
            slack = jnp.finfo(x.dtype).eps ** 0.5 * abs(guess - self._x0)
            is_found = abs(improved(x) - x) <= slack
            # Two more steps carry the first and second derivatives.
            found = improved(improved(jnp.where(is_found, x, guess)))
            return found, lax.stop_gradient(jnp.where(is_found, 0, distance(self._x0)))

        return jax.vmap(wall)(self.owners, self._guesses)

    def at(self, system: System, t: Scalar) -> tuple[Scalar, Scalar, Array, Array]:
        """End 0, the signed width, whether the ends have met, and whether a wall was lost."""
        (near, other), left = self._walls_at(system, t)
        width = self.direction * (jnp.where(self.has_two_walls, other, self._far) - near)
        # One distance for both sides, as in b(t) − |x|, has no zero once they have met.
        is_closed = (width < _NARROWEST * self.first_width) | (left < 0).all()
        width = jnp.where(is_closed, _NARROWEST * self.first_width, width)
        return near, self.direction * width, is_closed, ~is_closed & (left != 0).any()

    def _place_far_end(self, system: System, horizon: Scalar) -> None:
        """Move away from the wall until a round trip is too unlikely, or the state's range ends.

        In Lamperti's coordinate, with drift m, going out by y and back within the horizon T has a
        log chance of about −2 ∫|m| dy − 2y²/T at most: Freidlin and Wentzell (1984), "Random
        Perturbations of Dynamical Systems". A drift that turns round in time helps both ways.
        """
        direction, dtype = self.direction, self._x0.dtype
        # Uneven times cannot all fall on one phase of a cycle.
        ts = horizon * (np.linspace(0, 1, _SURVEYED_TIMES) ** 1.3).astype(dtype)
        ts = jnp.concatenate([ts, jnp.clip(stops_of(system), 0, horizon)])
        walls = jax.vmap(lambda t: self._walls_at(system, t)[0][0])(ts)
        start = direction * jnp.nanmax(direction * jnp.append(walls, self._x0))

        def move(state: _March) -> _March:
            found = jax.vmap(lambda t: local(system, t, state.x))(ts)
            noise, steepness = found.noise.max(), jnp.nanmax(abs(found.noise_slope))
            drifts = direction * (found.drift - found.noise * found.noise_slope / 2) / noise
            drifts = jnp.where(found.noise > 0, drifts, jnp.nan)
            outward, inward = jnp.nanmax(drifts), jnp.nanmax(-drifts)
            firm = jnp.maximum(-jnp.minimum(outward, inward), 0)
            carried = jnp.maximum(state.carried, horizon * jnp.minimum(outward, inward))
            free = jnp.sqrt(horizon) / 8 + carried / 32
            room = _room(system, state.x, direction)
            dy = 1 / (1 / free + firm + 4 * steepness + 2 * noise / room)
            y, action = state.y + dy, state.action + 2 * firm * dy
            cost = action + 2 * jnp.maximum(y - carried, 0) ** 2 / horizon
            # Ending within the move keeps the end continuous in the parameters.
            share = jnp.clip((_ROUND_TRIP - state.cost) / (cost - state.cost), 0, 1)
            pulls_back = (direction * found.drift < -1e-3 * found.noise * steepness).all()
            x = state.x + direction * jnp.where(cost > state.cost, share, 1) * dy * noise
            moved = _March(x, dy * noise, y, dy, action, carried, cost, pulls_back, state.moves + 1)
            return without_derivatives(moved)

        def goes_on(state: _March) -> Array:
            eps = jnp.finfo(dtype).eps
            has_room = (state.dy > eps**0.6 * state.y) & (state.dx > 8 * eps * abs(state.x))
            return (state.cost < _ROUND_TRIP) & has_room & (state.moves < _MOST_MOVES)

        # With two walls there is no move to make.
        zero, moves = jnp.zeros_like(start), jnp.int32(self.has_two_walls) * _MOST_MOVES
        endless = zero + jnp.inf
        first = _March(start, endless, zero, endless, zero, zero, zero, jnp.array(False), moves)
        last = lax.while_loop(goes_on, move, without_derivatives(first))
        is_edge = last.dy < 0.01 * last.y
        self.reflects = is_edge & last.pulls_back
        self.refusals |= Refusal.REACH.where((moves == 0) & (last.moves == _MOST_MOVES))
        # Where the noise ends the state's range, that place moves with the parameters.
        _, noise, slope = local(system, horizon, last.x)
        is_held = is_edge & (noise < 0.01 * abs(slope * (last.x - start)))
        shift = (noise - lax.stop_gradient(noise)) / lax.stop_gradient(jnp.where(is_held, slope, 1))
        self._far = last.x - jnp.where(is_held, shift, 0)


class _March(NamedTuple):
    x: Scalar
    dx: Scalar
    y: Scalar
    """The way so far, in Lamperti's coordinate."""
    dy: Scalar
    action: Scalar
    carried: Scalar
    """How far a drift that turns round could take a path, and bring it back."""
    cost: Scalar
    pulls_back: Array
    moves: Array


def stops_of(system: System) -> Array:
    """The times of all the `Input`s."""
    times = [jnp.asarray(each.ts, system.dtype) for each in system.inputs]
    return lax.stop_gradient(jnp.concatenate([jnp.zeros(0, system.dtype), *times]))


def _room(system: System, x: Scalar, direction: Any) -> Scalar:
    """The distance to the bound in this direction."""
    room = jnp.full_like(x, jnp.inf)
    for side in system.bounds.sides if system.bounds else ():
        room = jnp.where(side.sign == -direction, side.distance(x[None])[0], room)
    return room
