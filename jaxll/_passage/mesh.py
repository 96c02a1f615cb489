"""The coordinates in which the noise is a standard Brownian motion on (0, 1), and their grid.

z is Lamperti's coordinate, ∫ dx / noise, as a share of its whole `length` between the ends. The
clock τ runs at the rate 1 / length².
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.tracers import numpy_for
from jaxll._linalg.basics import Scalar
from jaxll._model.system import System
from jaxll._passage.ends import Ends, local, noise_at, stops_of
from jaxll._passage.refusals import Refusal, guarded

_PANELS, _CROWDING = 256, 0.8
# A noise that falls by this factor from the last cell to an end is taken to vanish there.
_VANISHING = 0.01


class Times(NamedTuple):
    """Each piece between the times of the `Input`s has the times pace (cosh κs − 1), for even s.

    They crowd at its start, where the solution bends like a root, and later grow geometrically.
    """

    edges: Array
    pace: Scalar

    def _stretch(self, elapsed: Array) -> Array:
        return 2 * jnp.arcsinh(jnp.sqrt(elapsed / (2 * self.pace)))

    def elapsed(self, piece: Any, share: Any) -> Array:
        """Since the start of the piece, at s = share."""
        return 2 * self.pace * jnp.sinh(self._stretch(jnp.diff(self.edges)[piece]) * share / 2) ** 2

    def stencil(self, steps: int, t: Scalar) -> tuple[Array, Array, Array]:
        """For a cubic at a positive time: the piece, four of its steps, and their ends' weights."""
        piece = jnp.searchsorted(self.edges[1:-1], t, method="compare_all")
        elapsed, span = t - self.edges[piece], self.edges[piece + 1] - self.edges[piece]
        share = lax.stop_gradient(self._stretch(elapsed) / self._stretch(span))
        nearest = jnp.clip((share * steps).astype(jnp.int32) - 2, 0, steps - 4) + np.arange(4)
        knots = self.elapsed(piece, (nearest + 1).astype(t.dtype) / steps)
        return piece, nearest, _weights(lax.stop_gradient(knots), elapsed)


def times_for(system: System, ends: Ends, x0: Scalar, horizon: Scalar) -> Times:
    drift, noise, _ = local(system, jnp.zeros_like(x0), x0)
    rates = 20 * (noise / ends.first_width) ** 2 + 2 * abs(drift) / ends.first_width
    stops = jnp.sort(jnp.clip(stops_of(system), 0, horizon))
    edges = jnp.concatenate([jnp.zeros_like(horizon)[None], stops, horizon[None]])
    return lax.stop_gradient(Times(edges, 1 / (1 / horizon + jnp.nan_to_num(rates, posinf=0))))


class Frame(NamedTuple):
    """The equation dz = drift dτ + dW at one time, at the centres of the cells."""

    drift: Array
    length: Scalar
    widening: Scalar
    """The rate at which the length grows."""
    is_singular: Array
    """For each end, whether the noise vanishes there."""
    xs: Array
    velocities: Array
    is_closed: Array
    has_step: Array
    """Whether the noise changes between two cells by far more than its slope explains."""
    refusals: Array


def _crowded(even: np.ndarray) -> np.ndarray:
    return even - _CROWDING * np.sin(2 * np.pi * even) / (2 * np.pi)


def centres(cells: int, dtype: Any) -> np.ndarray:
    """They crowd towards the ends, where a strong drift makes thin layers."""
    return _crowded((np.arange(cells) + 0.5) / cells).astype(dtype)


def spacings(cells: int, dtype: Any) -> np.ndarray:
    """Between the centres, and from the outer ones to their mirror images in the ends."""
    return np.diff(_crowded((np.arange(-1, cells + 1) + 0.5) / cells)).astype(dtype)


def interpolated(values: Array, z: Scalar) -> Scalar:
    """By a cubic, between the centres and out to the ends."""
    knots = jnp.asarray(centres(len(values), z.dtype))
    first = jnp.searchsorted(knots[2:-2], z, method="compare_all")
    nearest, heights = (lax.dynamic_slice_in_dim(each, first, 4) for each in (knots, values))
    return (_weights(nearest, z) * heights).sum()


def at_the_ends(values: Array) -> Array:
    weights = _weights(centres(len(values), float)[:3], 0.0).astype(values.dtype)
    return (jnp.stack([values[:3], values[:-4:-1]]) * weights[None]).sum(axis=1)


def frame_at(system: System, ends: Ends, t: Scalar, cells: int) -> Frame:
    def placed(t: Scalar) -> tuple[Any, Any]:
        near, width, is_closed, is_lost = ends.at(system, t)
        shape = _Shape(system, t, near, width)
        xs = near + width * shape.shares_at(centres(cells, t.dtype))
        flags = shape.is_finite, is_closed, is_lost
        return (xs, shape.length), (jnp.stack([near, near + width]), flags)

    (xs, length), (velocities, widening), (both, (is_finite, is_closed, is_lost)) = jax.jvp(
        placed, (t,), (jnp.ones_like(t),), has_aux=True
    )
    found = jax.vmap(lambda x: local(system, t, x))(xs)
    drift = found._replace(drift=found.drift - velocities).lamperti_drift
    at_ends = jax.vmap(lambda x: noise_at(system, t, x))(lax.stop_gradient(both))
    if not ends.are_flat:
        # A curved distance may gain a zero between the ends as time passes.
        distances = jax.vmap(lambda x: system.as_written.walls.distances(t, x[None]))(xs)
        is_lost |= ~is_closed & (distances < 0).any()
    refusals = Refusal.LOST.where(is_lost | ~jnp.isfinite(both).all())
    refusals |= Refusal.NOISE.where(~(is_finite & (found.noise > 0).all()))
    refusals |= Refusal.DRIFT.where(~jnp.isfinite(drift).all())
    is_singular = ~(at_ends > _VANISHING * found.noise[np.array([0, -1])])
    has_step = is_unexplained(found.noise, found.noise_slope, abs(jnp.diff(xs)), found.noise[1:])
    drift = ends.direction * length * drift
    return Frame(
        drift, length, widening, is_singular, xs, velocities, is_closed, has_step.any(), refusals
    )


def is_unexplained(values: Array, slopes: Array, gaps: Array, size: Array) -> Array:
    """For each gap on the first axis, whether the values jump by a notable share of `size`."""
    explained = 2 * gaps * (abs(slopes[1:]) + abs(slopes[:-1]))
    return abs(jnp.diff(values, axis=0)) > explained + 1e-3 * size


def start_in(system: System, ends: Ends, x0: Scalar) -> Scalar:
    """Its z."""
    t = jnp.zeros_like(x0)
    near, width, *_ = ends.at(system, t)
    near, width = guarded(system, jnp.stack([near, width]))
    return _Shape(system, t, near, width).z_at((x0 - near) / width)


class _Shape:
    """The map between z and the share of the way from end 0 to end 1.

    The integral is taken in that share's logit, where a root or a power at an end is smooth.
    """

    def __init__(self, system: System, t: Scalar, near: Scalar, width: Scalar) -> None:
        self._is_even = not system.noise_uses_state
        if self._is_even:
            self.length = abs(width) / noise_at(system, t, near)
            self.is_finite = jnp.isfinite(self.length)
            return
        # Any nearer to an end, x would be lost in rounding.
        reach = -0.7 * np.log(np.finfo(t.dtype).eps)
        logits = np.linspace(-reach, reach, 2 * _PANELS + 1)
        shares, others = 1 / (1 + np.exp(-logits)), 1 / (1 + np.exp(logits))
        xs = near + width * shares.astype(t.dtype)
        slopes = abs(width) * (shares * others).astype(t.dtype)
        slopes /= jax.vmap(lambda x: noise_at(system, t, x))(xs)
        self._logits, panel = logits[::2].astype(t.dtype), float(logits[2] - logits[0])
        parts = panel * (slopes[:-1:2] + 4 * slopes[1::2] + slopes[2::2]) / 6
        # Beyond the last logits the slope falls exponentially.
        outer, inner = slopes[np.array([0, -1])], slopes[np.array([8, -9])]
        decays = jnp.log(inner / outer) / (4 * panel)
        tails = outer / jnp.maximum(decays, 0.01)
        ways = jnp.cumsum(jnp.append(tails[0], parts))
        self.length = ways[-1] + tails[1]
        self.is_finite = jnp.isfinite(self.length) & (tails[0] < 0.05 * self.length)
        self._zs, self._slopes = ways / self.length, slopes[::2] / self.length

    def shares_at(self, zs: np.ndarray) -> Any:
        if self._is_even:
            return zs
        return jax.nn.sigmoid(_hermite(self._zs, jnp.asarray(self._logits), 1 / self._slopes, zs))

    def z_at(self, share: Scalar) -> Scalar:
        if self._is_even:
            return share
        logit = jax.scipy.special.logit(share)
        return _hermite(jnp.asarray(self._logits), self._zs, self._slopes, logit)


def _hermite(knots: Array, values: Array, slopes: Array, at: Any) -> Array:
    at = jnp.clip(at, knots[0], knots[-1])
    i = jnp.searchsorted(knots[1:-1], at)
    gap, rise = knots[i + 1] - knots[i], values[i + 1] - values[i]
    s = (at - knots[i]) / gap
    bend = (1 - s) * (gap * slopes[i] - rise) - s * (gap * slopes[i + 1] - rise)
    return values[i] + s * (rise + (1 - s) * bend)


def _weights(knots: Any, at: Any) -> Any:
    """Lagrange's, of the polynomial through values at the knots."""
    xp, is_own = numpy_for((knots, at)), np.eye(len(knots), dtype=bool)
    gaps = xp.where(is_own, 1, knots[:, None] - knots[None])
    return xp.where(is_own, 1, (at - knots)[None] / gaps).prod(axis=1)


def residues(drift: Array) -> Array:
    """Of the drift's pole at each end, which are 0 where it has none."""
    z = centres(len(drift), drift.dtype)
    return at_the_ends(z * (1 - z) * drift) * np.array([1, -1], drift.dtype)
