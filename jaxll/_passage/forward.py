"""Kolmogorov's forward equation between the ends, for the log of a ratio of densities.

In the coordinates of `mesh.py`, with drift m, write the density as p₀ eʷ, where p₀ is Brownian
motion's. p₀ holds all that is steep at early times, so w is smooth. With A = ∫ m dz and u = w − A,

    w_τ = ½ u_zz + ½ u_z² + (log p₀)_z u_z − ½ (m_z + m²),    u_z = 0 at the ends.

At first w = A − A(start), which is Girsanov's weight of a short bridge. A constant m keeps u level,
and then any grid is exact. Each step linearises the equation about a prediction, and takes Gear's
backward differences of order 2.
"""

from functools import partial
from math import ceil
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.tridiagonal import solve_tridiagonal
from jaxll._model.system import System
from jaxll._passage.brownian import floored_log, killed_density, log_fluxes
from jaxll._passage.ends import Ends
from jaxll._passage.mesh import (
    Frame,
    at_the_ends,
    centres,
    frame_at,
    interpolated,
    is_unexplained,
    residues,
    spacings,
    start_in,
    times_for,
)
from jaxll._passage.solution import Solution
from jaxll._passage.survival import log_mass

CELLS_IN_A_SUBSTEP = 16
# A cubic needs four points.
_FEWEST, _MOST_LONG_PIECES = 4, 4


class _Terms(NamedTuple):
    """Of the equation, at one time."""

    integral: Vector
    """A."""
    velocity: Vector
    """The factor of u_z."""
    source: Vector


class _Step(NamedTuple):
    terms: _Terms
    growth: Scalar
    """Its length over that of the step before, or 0 at the start of a piece."""
    dtau: Scalar
    """The factor of the right-hand side in Gear's formula."""


def _memory(growth: Array) -> Array:
    """The share of the last step's change that Gear's formula repeats."""
    return growth**2 / (1 + 2 * growth)


class GridSize(NamedTuple):
    cells: int
    pieces: int
    steps: int
    """In each piece."""
    is_exact: bool

    @property
    def work(self) -> int:
        return self.cells * self.pieces * self.steps


def grid_size(system: System, substeps: int, survives: bool) -> GridSize:
    pieces = 1 + sum(len(each.ts) for each in system.inputs)
    is_brownian = system.degree == 0 and system.has_additive_noise and system.is_steady
    if is_brownian and not survives:
        return GridSize(_FEWEST, pieces, _FEWEST, True)
    cells = CELLS_IN_A_SUBSTEP * substeps
    steps = max(2 * cells // ceil(pieces / _MOST_LONG_PIECES), cells // 4)
    return GridSize(cells, pieces, steps, False)


def solve(system: System, x0: Scalar, horizon: Scalar, substeps: int, survives: bool) -> Solution:
    """Up to the horizon. The survival is found only if it is asked for."""
    cells, pieces, steps, _ = grid_size(system, substeps, survives)
    horizon = lax.stop_gradient(horizon)
    ends = Ends(system, x0, horizon)
    times, start = times_for(system, ends, x0, horizon), start_in(system, ends, x0)
    shares = np.linspace(0, 1, steps + 1, dtype=x0.dtype)
    elapsed = times.elapsed(np.arange(pieces)[:, None], shares[None])
    ts, gaps = (times.edges[:-1, None] + elapsed[:, 1:]).ravel(), jnp.diff(elapsed)
    before = jnp.pad(gaps[:, :-1], ((0, 0), (1, 0)))
    growth, gaps = (gaps / jnp.where(before > 0, before, jnp.inf)).ravel(), gaps.ravel()
    # Pieces of no length, before the first step, take that step's coefficients.
    first = jnp.argmax(gaps > 0)
    read = jnp.maximum(jnp.arange(len(ts)), first) if pieces > 1 else slice(None)
    frames = jax.vmap(lambda t, h: frame_at(system.during(t - h, h), ends, t, cells))(
        ts[read], gaps[read]
    )
    dtaus = (1 + growth) / (1 + 2 * growth) * gaps / frames.length**2
    taus = jnp.cumsum(_clock_gains(frames, gaps, growth > 0))[read]

    terms, poles = jax.vmap(partial(_terms, start, ends.reflects))(frames, taus)
    initial = _initial(terms.integral[0], poles[0], start)
    ws = lax.scan(_advance, (initial, 0 * initial), _Step(terms, growth, dtaus))[1]

    # The flux is ½ p_z − m p, and p is proportional to the distance from an end.
    log_ratios = (
        jax.vmap(at_the_ends)(ws) + floored_log(0.5 - poles) - 2 * jnp.log(frames.length)[:, None]
    )
    log_survival = jnp.zeros_like(taus)
    if survives:
        log_survival = jax.vmap(partial(log_mass, start, ends.reflects))(frames, ws, taus)
    if survives and ends.has_two_walls is not True:
        # What leaves by the far end has touched no wall.
        one, is_open = jnp.ones((1,), ts.dtype), ~(ends.has_two_walls | ends.reflects)
        flux = jnp.exp(log_fluxes(taus, one, start[None], False) + log_ratios[:, 1])
        gone = jnp.cumsum(gaps * (flux + jnp.append(0, flux[:-1])) / 2)
        log_survival = jnp.logaddexp(log_survival, floored_log(jnp.where(is_open, gone, 0)))
    return Solution(
        log_speed=jnp.log(taus / ts[read]).reshape(pieces, steps),
        log_ratios=log_ratios.reshape(pieces, steps, 2),
        log_survival=log_survival.reshape(pieces, steps),
        times=times,
        start=start,
        reflects=jnp.asarray(ends.reflects),
        columns=jnp.where(jnp.array([True, ends.has_two_walls]), ends.owners, -1),
        refusals=lax.reduce(frames.refusals, jnp.int32(0), lax.bitwise_or, (0,)) | ends.refusals,
        is_abrupt=_is_abrupt(frames, gaps, dtaus, ends.first_width),
    )


def _clock_gains(frames: Frame, gaps: Vector, continues: Array) -> Vector:
    """∫ dt / length² over each step, by Simpson's rule on a parabola through the log of the rate.

    The density is very sensitive to τ, so this has a higher order than the rest.
    """
    last, change = -2 * jnp.log(frames.length), -2 * gaps * frames.widening / frames.length
    first = jnp.where(continues, jnp.roll(last, 1), last - change)
    middle = (3 * last + first - change) / 4
    return gaps * (jnp.exp(first) + 4 * jnp.exp(middle) + jnp.exp(last)) / 6


def _terms(start: Scalar, reflects: Any, frame: Frame, tau: Scalar) -> tuple[_Terms, Vector]:
    """With the residue of the drift's pole at each end.

    Where the noise vanishes at an end that absorbs, m has a pole but w has none. So that part of m
    is left out of A.
    """
    m, cells = frame.drift, len(frame.drift)
    z = centres(cells, m.dtype)
    has_pole = frame.is_singular & jnp.array([True, ~jnp.asarray(reflects)])
    poles = jnp.where(has_pole, residues(m), 0)
    angle, wave = np.pi * z / 2, np.pi / 2
    singular = wave * (poles[0] / np.tan(angle) - poles[1] * np.tan(angle))
    singular_slope = -(wave**2) * (poles[0] / np.sin(angle) ** 2 + poles[1] / np.cos(angle) ** 2)
    m = m - singular

    # With no drift at an end that reflects, the mirror condition on u lets nothing through.
    gaps, (first, last) = spacings(cells, m.dtype), at_the_ends(m)
    # A pole there is integrated exactly, so that the density has the right power.
    pole = jnp.where(reflects, residues(m)[1], 0)
    rest = m - pole / (z - 1)
    inner = (rest[1:] + rest[:-1]) / 2 + pole * (np.diff(np.log1p(-z)) / gaps[1:-1])
    faces = jnp.concatenate([first[None], inner, jnp.where(reflects, 0, last)[None]])
    pointwise, (m, slope) = m, _centred(faces)
    brownian = killed_density(tau[None], jnp.asarray(z), start[None], reflects)
    score = brownian.slope / brownian.value
    source = -(slope + m**2) / 2 - singular * (m + score) - singular_slope
    # Beside a pole that reflects, the faces misjudge the drift, and so the mass that gathers there.
    # This term restores it, and vanishes at equilibrium, where u_z + score = m.
    lost = jnp.where(reflects, pointwise - m, 0)
    source += lost * (score - m)
    integral = jnp.cumsum(jnp.append(0, inner * gaps[1:-1]))
    return _Terms(integral, score - singular + lost, source), poles


def _initial(integral: Vector, poles: Vector, start: Scalar) -> Vector:
    def of_poles(z: Any) -> Array:
        angle = np.pi * z / 2
        return poles[0] * jnp.log(jnp.sin(angle)) + poles[1] * jnp.log(jnp.cos(angle))

    cells = len(integral)
    regular = integral - interpolated(integral, start)
    return regular + of_poles(centres(cells, start.dtype)) - of_poles(start)


def _centred(faces: Vector) -> tuple[Vector, Vector]:
    """The value and slope at the centres, from values midway between them."""
    gaps = spacings(len(faces) - 1, faces.dtype)
    slope = jnp.diff(faces) * (2 / (gaps[1:] + gaps[:-1]))
    return faces[:-1] + slope * (gaps[:-1] / 2), slope


def _advance(state: tuple[Vector, Vector], step: _Step) -> tuple[tuple[Vector, Vector], Vector]:
    (w, change), ((integral, velocity, source), growth, dtau) = state, step
    gaps = spacings(len(w), w.dtype)
    left, right = gaps[:-1], gaps[1:]
    slope, bend = _centred(jnp.pad(jnp.diff(w + growth * change - integral) / gaps[1:-1], 1))
    rate = bend / 2 + slope * (slope / 2 + velocity) + source

    # Where a cell's Péclet number passes 1, viscosity stops the solution from oscillating. It acts
    # on the correction and on the roughness of the prediction, and so leaves a smooth u alone.
    velocity += slope
    peclet = jnp.maximum(abs(velocity) * np.maximum(left, right), 1)
    added = (peclet - 1) ** 2 / (2 * peclet)
    rate -= added * jnp.diff(jnp.pad(jnp.diff(bend), 1)) / 4
    behind = dtau * (1 + 2 * added - velocity * right) * (1 / (left * (left + right)))
    ahead = dtau * (1 + 2 * added + velocity * left) * (1 / (right * (left + right)))
    behind, ahead = jnp.pad(behind[1:], (1, 0)), jnp.pad(ahead[:-1], (0, 1))
    residual = (_memory(growth) - growth) * change + dtau * rate
    change = growth * change + solve_tridiagonal(-behind, 1 + behind + ahead, -ahead, residual)
    return (w + change, change), w + change


def _is_abrupt(frames: Frame, gaps: Vector, dtaus: Vector, width: Scalar) -> Array:
    """Whether the model has a feature on which finer grids could agree, and all be wrong.

    Those are a jump of the mesh in time, one of the noise in space, and a drift that is infinite at
    first, as it is beside a wall that moves like √t.
    """
    is_open, first = jnp.cumsum(frames.is_closed) == 0, jnp.argmax(gaps > 0)
    jumps = is_unexplained(frames.xs, frames.velocities, gaps[1:, None], width).any(axis=1)
    change = abs(frames.drift[first + 1] - frames.drift[first]).mean()
    is_infinite = change**2 * dtaus[first] > 1e-3
    return ((jnp.append(is_infinite, jumps) | frames.has_step) & is_open).any()
