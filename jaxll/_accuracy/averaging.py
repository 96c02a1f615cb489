"""How far a slow component moves if a step gets the spread of the fast ones wrong.

A slow component follows the mean of its drift over the fast ones, and its own spread shrinks as
they grow faster. So a bias that is slight beside their spread may be large beside its own.
Pavliotis and Stuart (2008), "Multiscale Methods: Averaging and Homogenization".
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from jaxll._linalg.basics import Scalar, Vector

# Towards their mean, where the drift is defined.
_SHRINKING = 0.1
# This many standard errors of a mean are put down to chance.
_CHANCE = 3.0


def amplification(
    drifts: Callable[[Array], Array], x: Array, is_used: Array, spreads: Vector, span: Scalar
) -> Scalar:
    """The largest bias of a slow component in its `spreads`, over the fast ones' relative error.

    `x` is (windows, paths, d), and `drifts` takes states with one more leading axis.
    """
    is_used = is_used[..., None]
    count = jnp.maximum(is_used.sum(dtype=x.dtype), 1)

    def mean(values: Array) -> Array:
        return jnp.where(is_used & jnp.isfinite(values), values, 0).sum(axis=(0, 1)) / count

    offsets = jnp.nan_to_num(x - x.mean(axis=1, keepdims=True), posinf=0, neginf=0)
    # A fast component forgets its offset from one window to the next.
    is_fast = mean(offsets * jnp.roll(offsets, 1, axis=0)) < mean(offsets**2) / 2
    moved = jnp.stack([jnp.zeros_like(is_fast), is_fast, ~is_fast])[:, None, None]
    f, *others = drifts(x[None] - _SHRINKING * jnp.where(moved, offsets[None], 0))
    by_fast, by_slow = ((f - each) / _SHRINKING for each in others)
    push = abs(mean(by_fast)) - _CHANCE * jnp.sqrt(mean(by_fast**2) / count)
    # The push adds up over the run, or until the slow components' own drift balances it.
    resistance = spreads / span + jnp.sqrt(mean(by_slow**2))
    return jnp.where((push > 0) & ~is_fast, push / resistance, 0).max()
