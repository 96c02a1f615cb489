"""The times of a run. They are held as offsets from the start, so that a late start loses
no precision, and an even grid is never stored."""

from collections.abc import Sequence
from heapq import heappop, heappush
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxll._base.tracers import is_traced, numpy_for
from jaxll._base.validation import as_count
from jaxll._base.warnings import warn
from jaxll._data.impulse_times import Aligned, aligned, note_on_early
from jaxll._data.signals import Input, Window, warn_outside
from jaxll._linalg.basics import Scalar

_MOST_STEPS = 2**30
# A saved time may pass an end of the span by the rounding of a float32.
_END_TOLERANCE = 2.0**-22


class Stop(eqx.Module):
    """A time that steps must land on, the last grid point up to it, and whether it lies beyond."""

    offset: Array
    index: Int[Array, "..."]
    is_between: Bool[Array, "..."]


class Grid(eqx.Module):
    t0: Scalar
    t1: Scalar
    span: Scalar
    steps: Any
    """A Python integer; or an array, so that one program serves every count."""
    ts: Float[Array, " steps+1"] | None
    offsets: Float[Array, " steps+1"] | None
    save_at: Float[Array, " n"] | None
    save_offsets: Float[Array, " n"] | None
    is_known: bool = eqx.field(static=True)
    """Whether the times had values at the door, so that nothing differentiates them."""
    saves_every_time: bool = eqx.field(static=True)
    """Without `save_at`, whether the stops are all the grid's times, or only its last."""

    @property
    def has_own_stops(self) -> bool:
        return self.save_at is not None

    @property
    def blocks(self) -> int:
        """If `steps` is an array, the spans between the given times. Each takes as many steps."""
        return 1 if self.offsets is None or isinstance(self.steps, int) else len(self.offsets) - 1

    def offset(self, index: Array) -> Array:
        if self.offsets is not None and not isinstance(self.steps, int):
            block, place = divmod(index, self.steps // self.blocks)
            return self.offsets[block] + place * self.width(index)
        if self.offsets is not None:
            return self.offsets[index]
        fraction = index.astype(self.span.dtype) / self.steps
        return jnp.where(index >= self.steps, self.span, self.span * fraction)

    def width(self, index: Array) -> Scalar:
        if self.offsets is None:
            return self.span / self.steps
        each = self.steps // (len(self.offsets) - 1)
        return (self.offsets[index // each + 1] - self.offsets[index // each]) / each

    def window(self, index: Array) -> Window:
        """The times whose impulses come at the start of this cell."""
        assert self.ts is not None
        block, place = divmod(index, self.steps // (len(self.ts) - 1))
        return Window(self.ts[block], self.ts[block + 1]).only_if(place == 0)

    def step_around(self, offsets: Array, length: Scalar | int) -> tuple[Array, Array]:
        """The start and width of the step that holds each offset.

        Steps are taken to be `length` times the grid's own, which may pass 1 only in a block.
        """
        if self.offsets is None:
            begin, width = jnp.zeros_like(offsets), jnp.full_like(offsets, self.span / self.steps)
        else:
            last = len(self.offsets) - 1
            cell = jnp.clip(jnp.searchsorted(self.offsets, offsets) - 1, 0, last - 1) * (
                self.steps // last
            )
            begin, width = self.offset(cell), self.width(cell)
        width *= length
        begin += width * jnp.floor((offsets - begin) / jnp.where(width > 0, width, 1))
        if self.save_offsets is None:
            return begin, width
        stops = jnp.pad(self.save_offsets, 1, constant_values=(-jnp.inf, jnp.inf))
        following = jnp.searchsorted(stops, offsets)
        begin, end = jnp.maximum(begin, stops[following - 1]), begin + width
        return begin, jnp.minimum(end, stops[following]) - begin

    def saved_times(self) -> Array:
        if self.save_at is not None:
            return self.save_at
        if self.ts is not None:
            return self.ts
        return jnp.append(self.t0 + self.offset(jnp.arange(self.steps)), self.t1)

    def stops(self) -> Stop:
        """The saved times: `save_at`, or else every grid time, or else the last."""
        if self.save_offsets is not None:
            return self._placed(self.save_offsets)
        index = jnp.arange(self.steps + 1) if self.saves_every_time else jnp.reshape(self.steps, 1)
        index = index.astype(jnp.int32)
        return Stop(self.offset(index), index, jnp.zeros(index.shape, bool))

    def _placed(self, offsets: Array) -> Stop:
        """Place times on the grid. One within rounding of a grid point moves onto it."""
        if self.offsets is None:
            position = jnp.where(self.span > 0, offsets / self.span, 0) * self.steps
        else:
            position = jnp.interp(offsets, self.offsets, jnp.arange(self.steps + 1))
        nearest = jnp.clip(jnp.round(position).astype(jnp.int32), 0, self.steps)
        inside = offsets + lax.stop_gradient(jnp.clip(offsets, 0, self.span) - offsets)
        gap = lax.stop_gradient(inside - self.offset(nearest))
        rounding = 4 * jnp.finfo(gap.dtype).eps * jnp.maximum(abs(self.t0), abs(self.t1))
        cell = self.width(jnp.minimum(nearest, self.steps - 1))
        is_between = abs(gap) > jnp.minimum(rounding, cell / 64)
        return Stop(
            offset=jnp.where(is_between, inside, inside - gap),
            index=nearest - (is_between & (gap < 0)).astype(jnp.int32),
            is_between=is_between,
        )

    def is_valid(self) -> Bool[Array, ""]:
        """The door's checks again, for times that were traced when they passed it."""
        valid = jnp.isfinite(self.span) & (self.span >= 0)
        if self.offsets is not None:
            valid &= (jnp.diff(self.offsets) >= 0).all()
        if self.save_at is not None:
            valid &= (jnp.diff(self.save_at) >= 0).all()
            valid &= _is_within(self.save_at, self.t0, self.t1, jnp).all()
        return valid


def _is_within(times: Any, t0: Any, t1: Any, xp: Any) -> Any:
    slack = xp.minimum(_END_TOLERANCE * xp.maximum(abs(t0), abs(t1)), 1e-3 * (t1 - t0))
    return (times >= t0 - slack) & (times <= t1 + slack)


class Times(NamedTuple):
    """The times as the user gave them."""

    t0: Any
    t1: Any
    steps: Any
    ts: Any = None
    save_at: Any = None
    saves_every_time: bool = False
    inputs: Sequence[Input] = ()
    """Those whose times the steps must land on."""
    in_blocks: bool = False
    """Whether the grid is only the ends of a power of two of `blocks`."""


def make_grid(times: Times, dtype: np.dtype) -> Grid:
    """Check the times that have values, and subtract the start before any rounding."""
    t0, t1, steps, ts, save_at, saves_every_time, inputs, in_blocks = times
    if ts is None:
        if t1 is None or steps is None:
            raise TypeError("Give `t1` and `steps` for an even grid, or `ts` for an uneven one.")
        t0, t1, steps = _time("t0", t0), _time("t1", t1), as_count("steps", steps)
        if not is_traced((t0, t1)) and t1 < t0:
            raise ValueError(
                f"`t1` = {t1} is before `t0` = {t0}, and an SDE runs only forwards. "
                "Give t1 of t0 or more."
            )
    else:
        if t1 is not None or steps is not None or is_traced(t0) or t0 != 0:
            raise TypeError("`ts` replaces `t0`, `t1` and `steps`. Give either it or them.")
        ts = _sequence("ts", ts, least=2)
        t0, t1, steps = ts[0], ts[-1], len(ts) - 1
    if steps > _MOST_STEPS:
        raise ValueError(f"`steps` = {steps} is over the limit of 2**30. Use fewer steps.")
    if save_at is not None:
        save_at = _sequence("save_at", save_at, least=1)
        if not is_traced((save_at, t0, t1)):
            outside = np.flatnonzero(~_is_within(save_at, t0, t1, np))
            if outside.size:
                raise ValueError(
                    f"`save_at[{outside[0]}]` = {save_at[outside[0]]} is outside the span "
                    f"[{t0}, {t1}]. Remove it, or extend the span."
                )

    if inputs:
        warn_outside(inputs, t0, t1)
        if ts is None:
            cells, xp = 1 if in_blocks else steps, numpy_for((t0, t1))
            ts = xp.append(t0 + (t1 - t0) * (np.arange(cells) / cells), t1)
        save_at = ts if save_at is None and saves_every_time else save_at
        if any(each.hold == "impulse" for each in inputs):
            ts, save_at = _aligned(times, ts, save_at, dtype)
            t0, t1 = ts[0], ts[-1]
        ts = _with_stops(ts, inputs, dtype)
        ts = _in_blocks(ts) if in_blocks else ts
        steps = len(ts) - 1

    def cast(times: Any, origin: Any = 0) -> Any:
        return None if times is None else jnp.asarray(times - origin, dtype).astype(dtype)

    return Grid(
        t0=cast(t0),
        t1=cast(t1),
        span=cast(t1, t0),
        steps=steps,
        ts=cast(ts),
        offsets=cast(ts, t0),
        save_at=cast(save_at),
        save_offsets=cast(save_at, t0),
        is_known=not is_traced((t0, t1, ts, save_at)),
        saves_every_time=saves_every_time,
    )


def _aligned(given: Times, ts: Any, save_at: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """The grid's times and the saved ones, moved onto the impulses whose times they share."""
    originals = given.t0, given.t1, given.ts, given.save_at
    dtypes = [getattr(each, "dtype", float) for each in originals]

    def align(times: Any, are_readings: bool = True) -> Aligned:
        return aligned(times, given.inputs, dtype, *dtypes, are_readings=are_readings)

    notes = [align(ts[np.array([0, -1])]).note]
    ts, note = align(ts, are_readings=given.ts is not None)
    notes += [note, note_on_early(given.inputs, ts[0], dtype)]
    if save_at is not None:
        save_at, note = align(save_at, are_readings=given.save_at is not None)
        notes.append(note)
    if note := next(filter(None, notes), None):
        warn(note)
    return ts, save_at


def _with_stops(ts: Any, inputs: Sequence[Input], dtype: np.dtype) -> Any:
    times = [each.ts for each in inputs]
    xp = numpy_for((ts, times))
    stops = aligned(xp.clip(xp.concatenate(times), ts[0], ts[-1]), inputs, dtype).times
    if xp is jnp:
        return jnp.sort(jnp.append(ts, stops))
    stops = np.unique(stops)
    stops = stops[(stops > ts[0]) & (stops < ts[-1])]
    following = np.searchsorted(ts, stops)
    distances = np.minimum(ts[following] - stops, stops - ts[following - 1])
    return np.sort(np.append(ts, stops[distances > 4 * np.spacing(abs(ts).max())]))


def _in_blocks(ts: np.ndarray) -> np.ndarray:
    """With the longest gaps halved until there are a power of two, and two at least."""
    gaps = sorted(zip(-np.diff(ts), ts, strict=False))
    while len(gaps) < 2 or len(gaps) & (len(gaps) - 1):
        length, start = heappop(gaps)
        for each in (start, start - length / 2):
            heappush(gaps, (length / 2, each))
    return np.append(sorted(start for _, start in gaps), ts[-1])


def _as_times(name: str, times: Any) -> Any:
    if is_traced(times):
        return jnp.asarray(times)
    values = np.asarray(times)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must hold real numbers, got {times!r}.")
    if not np.isfinite(values).all():
        raise ValueError(f"`{name}` must be finite, got {times!r}.")
    return values.astype(np.float64)


def _time(name: str, time: Any) -> Any:
    value = _as_times(name, time)
    if value.ndim:
        raise ValueError(
            f"`{name}` must be one time, got shape {value.shape}. See `ts`, `save_at`."
        )
    return value


def _sequence(name: str, times: Any, least: int) -> Any:
    values = _as_times(name, times)
    values = values if values.ndim else values[None]
    if values.ndim != 1 or len(values) < least:
        raise ValueError(f"`{name}` must list {least} or more times, got shape {values.shape}.")
    if not is_traced(values) and (np.diff(values) < 0).any():
        i = int(np.argmax(np.diff(values) < 0)) + 1
        raise ValueError(
            f"`{name}[{i}]` = {values[i]} is before `{name}[{i - 1}]` = {values[i - 1]}. "
            "Sort the times."
        )
    return values
