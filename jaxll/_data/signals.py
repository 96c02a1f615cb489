"""Measured inputs and impulses, whose times the steps land on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxll._base.faults import nan_if
from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.warnings import warn
from jaxll._compiler.analysis.deferred import deferred
from jaxll._compiler.analysis.pending import pending
from jaxll._compiler.cache.programs import is_outside_any_trace
from jaxll._data.dates import zone_of
from jaxll._data.numbers import as_floats
from jaxll._data.times import as_times, check_times, rows_in_use, time_first

# Within a step, the piece is chosen this share of the step nearer to its middle. So both ends read
# the step's own piece, whatever their rounding.
_NUDGE = 1 / 8
_MICROSECONDS = {"M": "datetime64[us]", "m": "timedelta64[us]"}
# Times that differ by up to this many roundings were meant as one.
ROUNDINGS = 4


class Input(eqx.Module):
    """A measured signal, called as `u(t)`.

    Put it anywhere in `args` or `covariates`, or close over it. It is data, never a parameter of
    `fit`, and steps land on its times. Outside its times it keeps its first or last value.

    Impulses, such as doses, each arrive in an instant. Only the drift may read them, and it must be
    linear in them. A reading at the same time is taken before an impulse, so one at the first time
    acts, and one at the last does not.

    Args:
        ts: Sorted times. For fitting they may be dates, like the data's.
        values: A number, or an array, for each time.
        hold: "linear" joins the values, and "step" keeps each until the next time. With "impulse"
            they are amounts: those at one time add up, and there may be none.

    An `Input` in `args` warns, outside a trace, if it is read beyond its times, unless that is a
    step's last value. Only one in `args` or `covariates` may have dates. Steps do not land on the
    times of one that is called at another time than t.

    These rules are for impulses.

    - Gradients reach the amounts and whatever multiplies them. Walls, bounds and tracked values see
      an impulse as a jump.
    - Times that differ only by rounding are the same. An impulse before the start does not act, and
      warns of that outside a trace.
    - Times the state, an impulse acts as the limit of a short pulse: `-x * u(t)` multiplies x by
      exp(−amount). What multiplies it must be constant or linear in the state.
    - The drift must call it at t. For a lag, add that to its times.
    """

    ts: Any
    values: Any
    hold: str = eqx.field(static=True)
    _kind: str | None = eqx.field(static=True, repr=False)
    """For dates or durations, NumPy's letter for them. `ts` then counts microseconds."""
    _rows: tuple[Any, Any] | None = eqx.field(repr=False)
    """Where several signals stand end to end, the first row of this one and that of the next."""
    _step: tuple[Any, Any] | None = eqx.field(repr=False)
    """The start and length of the step that is being taken."""
    _rates: Any = eqx.field(default=None, repr=False)
    """For impulses, any rate that is held beside them, from each time to the next."""
    _crowd: int = eqx.field(default=1, static=True, repr=False)
    """The most impulses that may share a time."""
    _zone: bool | None = eqx.field(default=None, static=True, repr=False)
    """For dates, their `zone_of`."""

    def __init__(self, ts: Any, values: Any, hold: str = "linear") -> None:
        if hold not in ("linear", "step", "impulse"):
            raise ValueError(f'`hold` must be "linear", "step" or "impulse", got {hold!r}.')
        is_empty = hold == "impulse" and not is_traced(ts) and np.shape(ts) == (0,)
        if is_empty and np.shape(values)[:1] == (0,):
            # One amount of 0 stands in, at a time that no run reaches.
            ts, values = [0.0], np.zeros((1, *np.shape(values)[1:]))
        given, ts, values = ts, as_times("Input.ts", ts), time_first(values, ts)
        self._zone = zone_of(given) if ts.dtype.kind == "M" else None
        values = (
            jnp.asarray(values, float) if is_traced(values) else as_floats("Input.values", values)
        )
        if not values.ndim or len(values) != len(ts):
            raise ValueError(
                f"`Input.values` has shape {values.shape}, but there are {len(ts)} times. Give one "
                "row for each time."
            )
        if len(rows := rows_in_use(ts, values)) < len(ts):
            ts, values = ts[rows], values[rows]
        check_times("Input.ts", ts, rows)
        if not is_traced(values) and not np.isfinite(values).all():
            i = np.argwhere(~np.isfinite(values))[0, 0]
            raise ValueError(f"`Input.values[{rows[i]}]` is {values[i]}. Leave out that time.")
        self._kind = ts.dtype.kind if ts.dtype.kind in _MICROSECONDS else None
        if self._kind is not None:
            ts = ts.astype(_MICROSECONDS[self._kind]).view(np.int64)
        # The dtype of an impulse's time says how near a reading must be to share it.
        is_kept = is_traced(ts) or self._kind or (hold == "impulse" and ts.dtype == np.float32)
        self.ts = np.array([-np.inf]) if is_empty else ts if is_kept else ts.astype(float)
        self.values, self.hold, self._rows, self._step = values, hold, None, None
        self._rates = None
        self._crowd = _most_at_one_time(ts, self._kind == "M") if hold == "impulse" else 1

    def __call__(self, t: ArrayLike) -> Array:
        """The signal at time t, or at each of an array of times. Between impulses it is 0."""
        self.check_has_numbers()
        t = jnp.asarray(t, jnp.result_type(t, float))
        # A call by hand, as for a plot, may ignore the impulses. No call by a model may.
        return self._at(t, self.hold == "impulse" and not is_outside_any_trace())

    def _at(self, t: Array, marks_impulses: bool) -> Array:
        if t.ndim:
            return jax.vmap(lambda each: self._at(each, marks_impulses))(t)
        at = t if self._step is None else nudged(t, self._step)
        # JAX may hold an old float32 copy of a NumPy array, but has none of a new view of it.
        fresh = jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, self)
        if self.hold != "impulse" or self._rates is not None:
            value = _value_at(fresh, t, self._count_until(lax.stop_gradient(at)))
            return value + fresh._impulse(t) if marks_impulses else value
        if self._step is None:
            # Only for the sign that it leaves in the trace.
            self._count_until(t)
        return fresh._impulse(t) if marks_impulses else jnp.zeros(self.values.shape[1:], t.dtype)

    def _impulse(self, t: Array) -> Array:
        """A mark in the trace, which the model's `Kicks` fill in."""
        amounts = jnp.asarray(self.values, t.dtype)
        if not is_traced(self.ts) and self._rows is None:
            return pending(Impulses(self._crowd, self._known_times()), t, amounts)
        rows = (jnp.int32(each) for each in rows_of(self))
        return pending(Impulses(self._crowd), t, amounts, jnp.asarray(self.ts, t.dtype), *rows)

    def _known_times(self) -> "KnownTimes":
        ts = np.asarray(self.ts, self.ts.dtype if self.hold == "impulse" else float)
        return KnownTimes(ts.tobytes(), self.hold, ts.dtype.name)

    def _count_until(self, t: Array) -> Array:
        """As `_rows_until`. Outside a step, the trace shows that this signal was read."""
        if self._step is not None:
            return _rows_until(self, t)
        if is_traced(self.ts) or self._rows is not None:
            sign = unknown_impulses if self.hold == "impulse" else unknown_times
            return _rows_until(self, t) + deferred(sign, t)
        return deferred(self._known_times(), t)

    def check_has_numbers(self) -> None:
        if self._kind is not None:
            raise TypeError(
                "This `Input` has dates for its times, which only the fitting calls convert, and "
                "only in `args` or `covariates`. Elsewhere give it numbers, in the model's unit."
            )

    def _as_number(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(
            "An `Input` was used as a number. Call it with the time, as in args['u'](t). A column "
            "of `covariates` that varies within a series is an `Input` too."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = _as_number
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __matmul__ = __rmatmul__ = _as_number


def doses(ts: Any, amounts: Any, rates: Any) -> Input:
    """Impulses, and a rate that is held from each time to the next and is 0 before the first.

    Of the rates at one time, the last holds.
    """
    if np.shape(amounts) != np.shape(rates):
        raise ValueError(
            f"`amounts` has shape {np.shape(amounts)}, and `rates` has {np.shape(rates)}. Give "
            "both a row for each time."
        )
    return changed(Input(ts, amounts, "impulse"), _rates=Input(ts, rates, "impulse").values)


def _most_at_one_time(ts: Any, are_dates: bool) -> int:
    """A bound that still holds once the times are rounded to float32."""
    if is_traced(ts):
        return len(ts)
    # Dates are counted from an origin near the first.
    numbers = (ts - ts[0] if are_dates else ts).astype(float)
    reach = 2 * ROUNDINGS * np.finfo(np.float32).eps * abs(numbers).max()
    return int((np.searchsorted(numbers, numbers + reach, "right") - np.arange(len(ts))).max())


def changed(signal: Input, **fields: Any) -> Input:
    """Copy the signal with other fields, skipping the constructor's checks."""
    copy = object.__new__(Input)
    copy.__dict__.update({**signal.__dict__, **fields})
    return copy


def given_times(signal: Input) -> Any:
    """The signal's times as the user gave them: numbers, dates or durations."""
    return signal.ts if signal._kind is None else signal.ts.view(_MICROSECONDS[signal._kind])


def columns_of(signal: Input) -> tuple[str, ...]:
    """The names of the fields that have a row for each time."""
    return ("ts", "values") if signal._rates is None else ("ts", "values", "_rates")


def rows_of(signal: Input) -> tuple[Any, Any]:
    return signal._rows or (0, len(signal.ts))


def _entry(array: Array, row: Array) -> Array:
    return lax.dynamic_index_in_dim(array, row, keepdims=False)


@jax.jit
def row_at(signal: Input, t: Array) -> Array:
    """The last row whose time is t or earlier, or else the first row. By bisection, written out."""
    return _last_row(signal, lambda ts: ts <= t, t.dtype)


def _last_row(signal: Input, is_early: Callable[[Array], Array], dtype: Any) -> Array:
    first, end = rows_of(signal)
    row, ts = jnp.int32(first), signal.ts.astype(dtype)
    for power in reversed(range((len(ts) - 1).bit_length())):
        later = jnp.minimum(row + 2**power, end - 1).astype(jnp.int32)
        row = jnp.where(is_early(_entry(ts, later)), later, row)
    return row


def next_time(signal: Input, t: Array) -> Array:
    """Its first time after t, or infinity."""
    row, ts = row_at(signal, t), signal.ts.astype(t.dtype)
    here, later = _entry(ts, row), _entry(ts, jnp.minimum(row + 1, rows_of(signal)[1] - 1))
    return jnp.where(here > t, here, jnp.where(later > t, later, jnp.inf))


def nudged(t: Array, step: tuple[Any, Any]) -> Array:
    """A time in the piece that t belongs to, given the start and length of its step."""
    start, h = step
    return t + jnp.clip(start + h / 2 - t, -_NUDGE * h, _NUDGE * h).astype(t.dtype)


def _rows_until(signal: Input, t: Array) -> Array:
    """The first row whose time is after t."""
    row = row_at(signal, t)
    return row + (_entry(signal.ts.astype(t.dtype), row) <= t)


@dataclass(frozen=True)
class KnownTimes:
    """`_rows_until` for these times, which keep all their digits."""

    data: bytes = field(repr=False)
    hold: str
    dtype: str

    @property
    def ts(self) -> np.ndarray:
        return np.frombuffer(self.data, self.dtype)

    def __call__(self, t: Array) -> Array:
        return _rows_until(with_times(self.ts.astype(t.dtype), self.hold), t)


def unknown_times(_: Array) -> Array:
    return jnp.zeros((), jnp.int32)


def unknown_impulses(t: Array) -> Array:
    return unknown_times(t)


def with_times(ts: Any, hold: str) -> Input:
    """Make a signal that is 1 at these times, skipping the constructor's checks."""
    return changed(Input([0.0], [0.0], hold), ts=ts, values=np.ones(len(ts)))


class Window(NamedTuple):
    """The times from `since` on, and before `until`. A step takes their impulses at its start."""

    since: Array
    until: Array

    @staticmethod
    def of_step(t: Array, h: Array) -> "Window":
        """For steps that start at exactly the time of each impulse. One of no length takes none."""
        # The second term is at least half of the way to the next number.
        reach = jnp.maximum(h / 2, 0.6 * jnp.finfo(t.dtype).eps * abs(t))
        return Window(t, t + reach).only_if(h > 0)

    def only_if(self, condition: Any) -> "Window":
        """This window, or else an empty one."""
        until = jnp.where(condition, self.until, self.since)
        return Window(jnp.broadcast_to(self.since, until.shape), until)


def has_impulse_in(signal: Input, window: Window) -> Array:
    since, until = lax.stop_gradient(window)
    ts = lax.stop_gradient(jnp.asarray(signal.ts, since.dtype))
    last = _entry(ts, _last_row(changed(signal, ts=ts), lambda each: each < until, ts.dtype))
    return (since <= last) & (last < until)


@dataclass(frozen=True)
class Impulses:
    """Where a trace reads an `Input` of impulses. Its times are `known`, or else are operands."""

    refusal: ClassVar[str] = (
        'An `Input` with hold="impulse" has no value to read: it only moves the state. Call it in '
        "the drift, with t and outside any `vmap`, and not in the noise, a jump, a wall, a "
        "functional, an observation or `fn`. To read the total given so far, add a component "
        "whose drift is that impulse."
    )
    crowd: int
    known: KnownTimes | None = None

    def total(self, window: Window, amounts: Array, ts: Any = None, *rows: Array) -> Array:
        since, until = lax.stop_gradient(window)
        ts = self.known.ts.astype(since.dtype) if self.known else lax.stop_gradient(ts)
        signal = changed(with_times(ts, "impulse"), values=amounts, _rows=rows or None)
        return _total(changed(signal, _crowd=self.crowd), since, until)


@jax.jit
def _total(signal: Input, since: Array, until: Array) -> Array:
    """The sum of the amounts in a window. It is NaN if there are more than any time can have."""
    (first, end), size = rows_of(signal), min(signal._crowd + 1, len(signal.ts))
    if size < len(signal.ts):
        start = jnp.clip(_last_row(signal, lambda ts: ts < until, until.dtype) + 1 - size, 0)
    else:
        start = jnp.int32(0)
    ts, amounts = (lax.dynamic_slice_in_dim(x, start, size) for x in (signal.ts, signal.values))
    rows, ts = start + np.arange(size, dtype=np.int32), ts.astype(since.dtype)
    is_due = (rows >= first) & (rows < end) & (ts >= since) & (ts < until)
    total = jnp.where(is_due.reshape(-1, *[1] * (amounts.ndim - 1)), amounts, 0).sum(axis=0)
    return total if size == len(signal.ts) else nan_if(is_due.all(), total)


@jax.jit
def _value_at(signal: Input, t: Array, rows_until: Array) -> Array:
    first, ts, values = rows_of(signal)[0], signal.ts.astype(t.dtype), signal.values.astype(t.dtype)
    row = jnp.maximum(rows_until - 1, first)
    if signal.hold == "step":
        return _entry(values, row)
    if signal.hold == "impulse":
        return jnp.where(rows_until > first, _entry(signal._rates.astype(t.dtype), row), 0)
    following = jnp.minimum(row + 1, rows_of(signal)[1] - 1)
    (begin, end), (low, high) = (
        [_entry(each, i) for i in (row, following)] for each in (ts, values)
    )
    is_inside = (end > begin) & (rows_until > first)
    return low + jnp.where(is_inside, (t - begin) / jnp.where(is_inside, end - begin, 1), 0) * (
        high - low
    )


def is_input(node: Any) -> bool:
    return isinstance(node, Input)


def inputs_in(tree: PyTree) -> list[Input]:
    return list(filter(is_input, jax.tree.leaves(tree, is_leaf=is_input)))


def over_inputs(fn: Callable[[Input], Any], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda node: fn(node) if is_input(node) else node, tree, is_leaf=is_input)


def during(step: tuple[Any, Any], tree: PyTree) -> PyTree:
    """Tell each signal in the tree the start and length of the step that reads it."""
    return over_inputs(lambda each: changed(each, _step=step), tree)


def warn_outside(signals: Sequence[Input], first: Any, last: Any) -> bool:
    """Warn if a signal is needed at a time for which it has no value. Return whether one is."""
    for signal in signals:
        signal.check_has_numbers()
        if signal.hold == "impulse" or is_traced((signal.ts, first, last)):
            continue
        begin, end = float(signal.ts[0]), float(signal.ts[-1])
        slack = 1e-6 * (last - first)
        if first < begin - slack or (signal.hold == "linear" and last > end + slack):
            warn(
                f"An `Input` has times from {begin:g} to {end:g}, and is needed from {first:g} to "
                f"{last:g}. Outside its times it keeps its first or last value. Add a time at each "
                "end, with the value that you mean."
            )
            return True
    return False
