"""What every trial of the pilot has: a few paths on fixed draws, their jumps, and a verdict."""

import abc
from functools import cache, partial
from math import inf, prod
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxll._accuracy.noise_error import layer_rate, noise_error
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.inputs import PyTree
from jaxll._model.lamperti import bind
from jaxll._model.sde import SDE
from jaxll._model.walls import Absorb
from jaxll._paths.arrivals import Arrivals, Candidate
from jaxll._paths.clocks import Clock, Clocks
from jaxll._paths.grid import Grid
from jaxll._paths.job import Method, example_state, initial_states
from jaxll._paths.marks import compensated
from jaxll._paths.stepper import Stepper
from jaxll._paths.walls import after_jump, per_distance
from jaxll._random.bits import Streams
from jaxll._schemes.base import Scheme
from jaxll._schemes.corrected import Drift
from jaxll._speed.arrangement import Arrangement

States = Float[Array, "d paths"]

_ROOT = Streams(np.uint32(0x6A78), np.uint32(0x6C6C))  # type: ignore[arg-type]
# The paths for a state of up to so many components. A large one shows as much in fewer.
_PATHS = ((8, 256), (16, 128), (32, 64), (4096, 32), (inf, 8))
# Rare jumps are made to reach this share of the paths, since they may land where it is stiff.
_FEWEST_JUMPS = 0.25
# A path whose rate has given this many jumps takes no more.
_MOST_JUMPS = 10**4
_LARGEST_STANDING = 0.01
# Beside a bound a split step is less accurate than `MomentLL`. That layer may be this many
# standard deviations thick.
_THICKEST_LAYER = 0.6
# Draws are windows on a table, which compiles in no time. The stride is near the golden section.
_TABLE_LENGTH, _STRIDE = 2**15, 20251

NextJump = Candidate | Clock | None

over_paths = partial(jax.vmap, in_axes=-1, out_axes=-1)


class Model(eqx.Module):
    """All that the choice may depend on, beside `args`."""

    sde: SDE
    x0: PyTree
    grid: Grid


class Verdict(NamedTuple):
    substeps: Array
    """The fewest that will do, from those tried up to twice as many; or 0."""
    limits: Vector
    """Corrections well beyond any that the pilot met."""
    work: Scalar
    """The cost of such a substep, over the least that one of its scheme can have."""


def paths_for(d: int) -> int:
    return next(paths for largest, paths in _PATHS if d <= largest)


@cache
def _normal_table() -> np.ndarray:
    # NumPy promises that this generator's numbers never change.
    return np.random.RandomState(0).standard_normal(_TABLE_LENGTH).astype(np.float32)


class Trial(abc.ABC):
    """Of k substeps of a scheme in each step of the grid."""

    def __init__(self, args: PyTree, model: Model, scheme: Scheme, k: Array) -> None:
        self._grid, self._k, self._x0 = (grid := model.grid), k, model.x0
        state = example_state(model.x0)
        self._system = system = compensated(bind(model.sde, state, args), _ROOT)
        self._start, self._arrivals = system.to_vector(state), None
        if system.sde.has_arrivals:
            self._arrivals = Arrivals(system, grid, _FEWEST_JUMPS / grid.span)
        self._paths = paths_for(system.d)
        self._streams = _ROOT.child(0, np.arange(self._paths) // 2)
        self._clocks = Clocks(
            Stepper(system, Method(scheme), Arrangement()), self._streams, grid.t1
        )
        self._shape = 2, scheme.draws(system) + scheme.signs(system), self._paths // 2
        self._normals = jnp.tile(_normal_table(), 2 + prod(self._shape) // _TABLE_LENGTH)

    @abc.abstractmethod
    def run(self) -> Verdict: ...

    def _beginning(self) -> tuple[States, NextJump]:
        x = initial_states(self._system, self._x0, self._streams).T
        if self._system.sde.has_state_rates:
            return x, self._clocks.first()
        return x, None if self._arrivals is None else self._arrivals.first(self._streams)

    def _counts(self) -> Array:
        """The numbers of substeps on which the trial rules, from k to 2k."""
        return self._k + (jnp.arange(9, dtype=jnp.int32) * self._k + 7) // 8

    def _shares(self) -> Array:
        """The length of each of those substeps, over that of the trial's."""
        return (self._k / self._counts()).astype(self._system.dtype)

    def _ruling(self, will_do: Array, move: Vector, correction: Vector, work: Any = 1.0) -> Verdict:
        """From which counts will do, and the largest predictor and correction of each component."""
        substeps = jnp.where(will_do.any(), self._counts()[jnp.argmax(will_do)], 0)
        return Verdict(
            substeps, jnp.maximum(move / 2, 4 * correction), jnp.asarray(work, move.dtype)
        )

    def _resolves_noise(self, scheme: Scheme, x: States, variances: Vector | None = None) -> Array:
        """For each count of substeps, given the last states and the paths' typical variance."""
        system, grid, shares = self._system, self._grid, self._shares()
        if system.has_additive_noise:
            return shares > 0
        h = grid.span / grid.steps / self._k
        is_fine = noise_error(scheme, system, grid.t1, x.T, h).standing <= _LARGEST_STANDING
        if system.bounds is None:
            return is_fine & (shares > 0)
        spreads = jnp.sqrt(x.var(axis=1) if variances is None else variances)
        layers = h * layer_rate(system, grid.t1, x.T) / jnp.where(spreads > 0, spreads, jnp.inf)
        return is_fine & (shares * layers.max() <= _THICKEST_LAYER)

    def _times(self, done: Array) -> tuple[Scalar, Scalar, Drift]:
        """The start of a user's step, the length of its substeps, and its drift."""
        start, width = self._grid.t0 + self._grid.offset(done), self._grid.width(done)
        return start, width / self._k, self._system.during(start, width).drift

    def _draws(self, number: Array, purpose: int) -> Float[Array, "2 m paths"]:
        """For two halves. Neighbours take them in opposite orders, which cancels much noise."""
        first = (2 * number + purpose) * _STRIDE % _TABLE_LENGTH
        pair = lax.dynamic_slice_in_dim(self._normals, first, prod(self._shape)).reshape(
            self._shape
        )
        both = jnp.stack([pair, pair[::-1]], axis=-1).reshape(*self._shape[:2], -1)
        return both.astype(self._system.dtype)

    def _within_walls(self, t: Scalar, sets: PyTree) -> PyTree:
        """One path of each set. If the first is beyond a wall, all go where the wall puts that one.

        A wall that absorbs only holds them back, so that they go on exploring.
        """
        if not self._system.sde.walls:
            return sets
        leader = jax.tree.leaves(sets)[0]
        distances, normals = self._system.walls.with_normals(t, leader)
        is_held = (distances < 0) & self._system.walls.flags(Absorb)
        back = jnp.where(is_held[:, None], 2 * distances[:, None] * per_distance(normals), 0)
        end = leader + after_jump(self._system, t, leader, -back.sum(axis=0)).change
        return jax.tree.map(partial(jnp.where, (distances <= 0).any(), end), sets)

    def _jumped(self, source: int, fires: Array, t: Array, marks: PyTree, x: States) -> States:
        effects = jax.vmap(partial(self._system.effect, source), (0, 1, 0), 1)(t, x, marks)
        return jnp.where(fires[None, :, source], x + effects, x)

    def _after_jumps(
        self, done: Array, candidate: NextJump, sets: PyTree
    ) -> tuple[NextJump, PyTree]:
        """A step's jumps, all at its end. That is enough to take the paths where they would go."""
        arrivals, streams, end = self._arrivals, self._streams, self._grid.offset(done + 1)
        if isinstance(candidate, Clock):
            t, leader = self._grid.t0 + self._grid.offset(done), jax.tree.leaves(sets)[0]
            is_active = candidate.jumps < _MOST_JUMPS
            move, clock = self._clocks.jumps(
                candidate, (leader.T,), is_active, t, self._grid.width(done)
            )
            return clock, jax.tree.map(lambda x: x + move.changes[0].T, sets)
        if arrivals is None or candidate is None:
            return None, sets

        def jump(carry: tuple[Candidate, PyTree]) -> tuple[Candidate, PyTree]:
            (candidate, sets), is_due = carry, arrivals.is_due(carry[0], end)
            t = self._grid.t0 + jnp.minimum(arrivals.offset(candidate), end)
            fired = arrivals.thinned(streams, candidate, t, is_due)
            for source, marks in enumerate(fired.marks):
                sets = jax.tree.map(partial(self._jumped, source, fired.sources, t, marks), sets)
            return arrivals.following(streams, candidate, is_due), sets

        start: PyTree = candidate, sets
        return lax.while_loop(lambda carry: arrivals.is_due(carry[0], end).any(), jump, start)
