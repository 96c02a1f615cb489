"""The weak error of the pilot's coarse and linearised sets of paths, against its fine set.

No function of the user's is known, so the measure is one that bounds them all: the change in the
first three Hermite moments of each component, in units of its standard deviation. The drift's
components count too, because they show the stiff directions, which the state's can hide.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxll._linalg.basics import Scalar, Vector

Sets = Float[Array, "d 3 paths"]
"""The coarse, the fine and the linearised."""

# An error that grows with time ends at √3 times its mean, which leaves this under 0.3%.
_NEGLIGIBLE = 0.0015
# The linearised set is no guide to errors beyond this, where its own sampling adds variance.
_LARGEST_EXCUSED = 0.03
# A mean is also judged against this share of how far it has moved, in case the noise is faint.
_SHARE_OF_MOTION = 0.1
_PARTED = 0.25
# Halving the step of a scheme of order 2 shows three quarters of its error.
_RICHARDSON = 4 / 3


def _variance(values: Float[Array, "n paths"]) -> tuple[Vector, Vector]:
    """The mean, and the variance, raised to where rounding cannot look like an error."""
    mean, info = values.mean(axis=-1), jnp.finfo(values.dtype)
    floor = (4 * info.eps / _NEGLIGIBLE * mean) ** 2 + info.tiny**0.5
    return mean, ((values - mean[:, None]) ** 2).mean(axis=-1) + floor


def drifted_apart(states: Sets) -> Bool[Array, ""]:
    gaps = (states[:, ::2] - states[:, 1:2]).var(axis=-1)
    return ((gaps / _variance(states[:, 1])[1][:, None]).mean(axis=0) > _PARTED**2).any()


class MomentErrors(NamedTuple):
    """Sums over time, each weighted by the variance then, so that a narrow start counts little."""

    squares: Float[Array, "3 2d 2"]
    """Of each moment's bias, for each component, in the coarse and the linearised set."""
    noise: Float[Array, "3 2d"]
    """The part of the coarse set's that is sampling error."""
    variance: Float[Array, " 2d"]
    motion: Float[Array, " 2d"]
    origin: Float[Array, " 2d"]
    times: Scalar

    @staticmethod
    def empty(x: Float[Array, "d paths"]) -> "MomentErrors":
        zeros, origin = jnp.zeros((3, 2 * len(x), 2), x.dtype), jnp.pad(x.mean(axis=1), (0, len(x)))
        return MomentErrors(
            zeros, zeros[..., 0], zeros[0, :, 0], zeros[0, :, 0], origin, zeros[0, 0, 0]
        )

    def including(self, states: Sets, drifts: Sets) -> "MomentErrors":
        values = jnp.concatenate([states, drifts])
        mean, variance = _variance(values[:, 1])
        z = (values - mean[:, None, None]) * (variance**-0.5)[:, None, None]
        others, reference = z[:, ::2], z[:, 1:2]
        # Heₚ(others) − Heₚ(reference), over √p!, with the common factor taken out.
        factors = [jnp.ones_like(others), (others + reference) * 2**-0.5]
        factors.append((others**2 + others * reference + reference**2 - 3) * 6**-0.5)
        gaps = jnp.stack([(others - reference) * factor for factor in factors])
        bias, spread = gaps.mean(axis=-1), (gaps[:, :, 0] ** 2).mean(axis=-1)
        noise = (spread - bias[..., 0] ** 2) * (2 / values.shape[-1])
        return self._replace(
            squares=self.squares + variance[None, :, None] * bias**2,
            noise=self.noise + variance[None] * noise,
            variance=self.variance + variance,
            motion=self.motion + (mean - self.origin) ** 2,
            times=self.times + 1,
        )

    def significant(self) -> "MomentErrors":
        """For noise that depends on the state, whose sampling error does not cancel in pairs.

        That is taken out. So is the third moment, which a few paths of a heavy tail cannot show.
        """
        squares = self.squares.at[..., 0].add(-self.noise).at[2].set(0)
        return self._replace(squares=jnp.maximum(squares, 0))

    def is_small(
        self, growth: Scalar, standing: Vector, is_sampled: Array, share: Scalar
    ) -> Bool[Array, ""]:
        """Whether this share of the coarse set's error is about as small as the linearised set's.

        Both errors are taken to grow by `growth`. `standing` is an error in each component's
        spread that no share reduces. A component `is_sampled` if fast noise drives it. `MomentLL`
        averages that noise and the linearised set samples it, so there it excuses nothing.
        """
        d, dtype = len(standing), standing.dtype
        errors = jnp.sqrt(self.squares / self.variance[None, :, None])
        # A linearised set that has failed excuses nothing.
        ours, theirs = (
            share * _RICHARDSON * errors[..., 0],
            jnp.nan_to_num(errors[..., 1], posinf=0),
        )
        is_moment = np.eye(3, dtype=dtype)[:, :, None]
        ours += (
            is_moment[1] * (jnp.pad(standing, (0, d)) * jnp.sqrt(self.times / self.variance))[None]
        )
        excused = _LARGEST_EXCUSED * jnp.sqrt(
            1 + is_moment[0] * (_SHARE_OF_MOTION**2 * self.motion / self.variance)[None]
        )
        # A drift with a step in it is noisy to compare, however close the states are.
        excused = excused.at[:, d:].add(
            share * _RICHARDSON * jnp.sqrt(abs(self.noise) / self.variance[None])[:, d:]
        )
        excused *= ~jnp.tile(is_sampled, 2)[None]
        excess = (growth * jnp.maximum(ours - jnp.minimum(theirs, excused), 0)) ** 2
        # The state's errors can add up in one function. The drift's count as a mean.
        return excess[:, :d].sum() + excess[:, d:].sum() / (4 * d) <= _NEGLIGIBLE**2
