"""Whether steps resolve noise that depends on the state, judged at a few states."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.system import System
from jaxll._schemes.base import Scheme
from jaxll._schemes.local_noise import LocalNoise, row_norms
from jaxll._schemes.moment import MomentLL

# A component begins to count as fast when it keeps this share of its noise, and then wholly.
_SLOW, _FAST = 0.75, 0.25


class NoiseError(NamedTuple):
    """Each is for the worst component."""

    standing: Scalar
    """About the bias, in standard deviations, that noise in fast modes leaves at any long step."""
    bend: Scalar
    """The relative change in a step's variance from the noise's own effect on G."""

    def unresolved(self, largest_bend: float) -> Scalar:
        return jnp.where(self.bend > largest_bend, 1, self.standing)


def noise_error(
    scheme: Scheme, system: System, t: Scalar, states: Float[Array, "n d"], h: Scalar
) -> NoiseError:
    """For steps of length h that end at time t."""
    system, t = system.during(t - h, h), t - h

    def squares(x: Vector) -> Array:
        local = LocalNoise(system, scheme.missed_response(system, t, x, h), t, x, h)
        fastness = jnp.clip((_SLOW - local.kept) / (_SLOW - _FAST), 0, 1)
        move, here, lost = jnp.sign(local.probe) * local.spread, row_norms(local.scale), 0 * x
        if system.bounds is not None:
            move = jnp.clip(move, -(room := system.bounds.room(local.centre)), room)
            is_split = ~local.is_far_from_bounds & (not isinstance(scheme, MomentLL))
            lost = is_split * fastness * here**2

        def at(offset: Vector) -> Vector:
            return row_norms(system.scale(local.middle, local.centre + offset))

        ahead, back, fast_ahead, fast_back = jax.vmap(at)(
            jnp.stack([move, -move, fastness * move, -fastness * move])
        )
        varied = ((fast_ahead - here) ** 2 + (fast_back - here) ** 2) / 2
        return jnp.stack([here**2, varied, lost, abs((ahead**2 + back**2) / 2 - here**2)])

    found = jax.vmap(squares)(states)
    size, *others = jnp.where(jnp.isfinite(found), found, 0).sum(axis=0)
    varied, lost, bend = ((each / jnp.where(size > 0, size, jnp.inf)).max() for each in others)
    return NoiseError(jnp.maximum(jnp.sqrt(varied) / 2, lost), bend)


def layer_rate(system: System, t: Scalar, states: Float[Array, "n d"]) -> Vector:
    """A step of length h matches only two moments within about h times this of a bound."""
    assert system.bounds is not None
    variances = jax.vmap(lambda x: row_norms(system.scale(t, x)) ** 2)(states).sum(axis=0)
    rooms = jax.vmap(system.bounds.room)(states).sum(axis=0)
    return jnp.where(rooms > 0, variances / rooms, 0)
