"""Whether steps resolve noise that depends on the state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.system import System
from jaxll._schemes.base import Scheme
from jaxll._schemes.noise.local import LocalNoise, row_norms

# A component begins to count as fast when it keeps this share of its noise, and then wholly.
_SLOW, _FAST = 0.75, 0.25


class NoiseError(NamedTuple):
    standing: Scalar
    """About the bias, in standard deviations, that noise in fast modes leaves at any long step."""
    bend: Scalar
    """The relative change in a step's variance from the noise's own effect on G."""
    layer: Vector
    """Within about this distance of its bound, a split step matches only two moments."""


def noise_squares(scheme: Scheme, system: System, t: Scalar, x: Vector, h: Scalar) -> Array:
    """What `noise_error` needs of a step from x."""
    local = LocalNoise(system, scheme.missed_response(system, t, x, h), t, x, h)
    fastness = jnp.clip((_SLOW - local.kept) / (_SLOW - _FAST), 0, 1)
    move, here = jnp.sign(local.probe) * local.spread, row_norms(local.scale)
    lost = room = jnp.zeros_like(x)
    if system.bounds is not None:
        move = jnp.clip(move, -(room := system.bounds.room(local.centre)), room)
        lost = (~local.is_far_from_bounds & scheme.splits_near_bounds) * fastness * here**2

    def at(offset: Vector) -> Vector:
        return row_norms(system.scale(local.middle, local.centre + offset))

    moves = jnp.stack([move, -move, fastness * move, -fastness * move])
    ahead, back, fast_ahead, fast_back = jax.vmap(at)(moves)
    varied = ((fast_ahead - here) ** 2 + (fast_back - here) ** 2) / 2
    bend = abs((ahead**2 + back**2) / 2 - here**2)
    return jnp.stack([here**2, varied, lost, bend, h * here**2 * scheme.splits_near_bounds, room])


def noise_error(mean_squares: Array) -> NoiseError:
    size, *others, variance, room = mean_squares
    varied, lost, bend = ((each / jnp.where(size > 0, size, jnp.inf)).max() for each in others)
    layer = jnp.where(room > 0, variance / room, 0)
    return NoiseError(jnp.maximum(jnp.sqrt(varied) / 2, lost), bend, layer)
