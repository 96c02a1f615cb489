"""Which times are an impulse's own. A reading at one comes first, so rounding must not decide."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.tracers import is_traced, numpy_for
from jaxll._data.signals import ROUNDINGS, Input, columns_of, next_time

# Moving a time by more than this share of the span is no mere rounding.
_LARGEST_MOVE = 1e-4


class Aligned(NamedTuple):
    times: Any
    note: str | None
    """Why the user should know that one has moved."""


def aligned(
    times: Any, signals: Sequence[Input], dtype: Any, *given: Any, are_readings: bool = True
) -> Aligned:
    """Move each time onto any impulse that differs from it by rounding, as 0.3 does from 3 × 0.1.

    The times came in the dtypes `given`, and the program will hold them in `dtype`.
    """
    impulses = [each.ts for each in signals if each.hold == "impulse"]
    if not impulses:
        return Aligned(times, None)
    xp = numpy_for((times, impulses))
    dtypes = [*given, times.dtype, *(each.dtype for each in impulses)]
    meant, reach = (_rounding(each) * abs(times).max() for each in (dtypes, [*dtypes, dtype]))
    exact = xp.sort(xp.concatenate(impulses))
    targets = exact.astype(dtype)
    places = xp.minimum(xp.searchsorted(targets, times - reach), len(targets) - 1)
    is_near = abs(targets[places] - times) <= reach
    moved = xp.where(is_near, targets[places], times)
    if xp is not np:
        return Aligned(lax.stop_gradient(moved) + (times - lax.stop_gradient(times)), None)
    later = np.where(is_near, times - exact[places], 0)
    i, largest = np.argmax(later), _LARGEST_MOVE * np.ptp(times) or meant
    note = (
        f"A time {later[i]:.2g} after the impulse at {moved[i]:g} is taken to be the same, and so "
        "to come before it, since its precision cannot tell them apart. Subtract an origin from "
        "all the times, or use float64: jax.config.update('jax_enable_x64', True)."
    )
    is_notable = later[i] > largest or (are_readings and later[i] > meant)
    return Aligned(moved, note if is_notable else None)


def _rounding(dtypes: list[Any]) -> float:
    floats = [each for each in dtypes if jnp.issubdtype(each, jnp.floating)]
    return ROUNDINGS * max(float(jnp.finfo(each).eps) for each in (np.float64, *floats))


def aligned_in_a_program(t: Array, signal: Input, gap: Array) -> Array:
    """As `aligned`, for one time among others about `gap` apart. It may have come in float32."""
    fixed, single = lax.stop_gradient(t), jnp.finfo(jnp.float32)
    is_single = lax.reduce_precision(fixed, single.nexp, single.nmant) == fixed
    eps = jnp.where(is_single, single.eps, jnp.finfo(t.dtype).eps).astype(t.dtype)
    reach = jnp.minimum(ROUNDINGS * eps * abs(fixed), _LARGEST_MOVE * gap)
    return jnp.minimum(lax.stop_gradient(next_time(signal, fixed - reach)), fixed) + (t - fixed)


def note_on_early(signals: Sequence[Input], start: Any, dtype: Any) -> str | None:
    """What to say of an impulse that comes before the start, which has been `aligned`."""
    for signal in signals:
        if signal.hold != "impulse" or is_traced((signal.ts, start)):
            continue
        is_early = np.isfinite(signal.ts) & (signal.ts.astype(dtype) < np.asarray(start, dtype))
        if not is_traced(sizes := [getattr(signal, name) for name in columns_of(signal)[1:]]):
            is_early &= np.stack(sizes, axis=1).reshape(len(is_early), -1).any(axis=1)
        if is_early.any():
            return (
                f"An impulse at time {signal.ts[is_early][0]:g} comes before the start, at "
                f"{start:g}, and so does not act. Start no later than it: give `t0`, or give the "
                "data a first row of NaN. If the first state already allows for it, leave it out."
            )
    return None
