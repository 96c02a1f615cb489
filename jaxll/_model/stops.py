"""The times of the `Input`s that a model's functions hold for themselves, outside `args`.

Steps land on these too. Such an `Input` cannot be told which step is being taken, so the function
is given a time that lies within the step's own piece. That moves it only by rounding.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxll._base.tracers import numpy_for
from jaxll._base.warnings import warn
from jaxll._data.signals import (
    Input,
    KnownTimes,
    nudged,
    row_at,
    unknown_impulses,
    unknown_times,
    with_times,
)
from jaxll._linalg.basics import Scalar

_UNSEEN = (
    "A function of the model closes over an `Input` whose times are traced, or makes one. Steps "
    "cannot land on those times, and may miss a pulse. Put the `Input` in `args`."
)


class Stops(eqx.Module):
    ts: Any
    """Sorted, from −∞ to ∞."""
    hold: str = eqx.field(static=True)
    """It is "step" if any of the signals holds steps."""
    impulses: tuple[Input, ...] = ()
    """Those among the signals, for their times."""

    def as_input(self) -> Input:
        return with_times(self.ts, self.hold)

    def around(self, t: Scalar) -> tuple[Scalar, Scalar]:
        """The last stop up to t, and the next."""
        row = row_at(self.as_input(), lax.stop_gradient(t))
        ts = lax.stop_gradient(jnp.asarray(self.ts, t.dtype))
        begin, end = (lax.dynamic_index_in_dim(ts, i, keepdims=False) for i in (row, row + 1))
        return begin, end

    def within_piece(self, t: Scalar, step: tuple[Scalar, Scalar]) -> Scalar:
        (begin, end), limits = self.around(nudged(t, step)), jnp.finfo(t.dtype)
        fixed = lax.stop_gradient(t)
        last = jnp.where(fixed < end, fixed, end - jnp.maximum(limits.eps * abs(end), limits.tiny))
        return jnp.maximum(begin, last) + (t - fixed)


def stops_for(held: Sequence[Input], called: Sequence[Any]) -> Stops | None:
    """Collect the times of the `Input`s that a model's functions hold as fields, or call."""
    if unknown_impulses in called:
        raise ValueError(
            "The drift closes over impulses whose times are traced, or makes them, so no step can "
            "land on those times. Make the `Input` outside the drift, and put it in `args`."
        )
    if unknown_times in called:
        warn(_UNSEEN)
    # One with dates is refused when it is called.
    signals: list[Any] = [each for each in held if each._kind is None]
    signals += [each for each in called if isinstance(each, KnownTimes)]
    if not signals:
        return None
    times = [np.array([-np.inf, np.inf]), *(each.ts for each in signals)]
    xp = numpy_for(times)
    hold = "step" if any(each.hold == "step" for each in signals) else "linear"
    impulses = (with_times(each.ts, "impulse") for each in signals if each.hold == "impulse")
    return Stops(xp.sort(xp.concatenate(times)), hold, tuple(impulses))


def as_inputs(stops: Stops | None) -> list[Input]:
    return [] if stops is None else [stops.as_input(), *stops.impulses]
