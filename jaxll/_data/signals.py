"""Measured inputs, whose times the steps land on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.warnings import warn
from jaxll._compiler.analysis.deferred import deferred
from jaxll._data.numbers import as_floats
from jaxll._data.times import as_times, check_times, rows_in_use, time_first

# Within a step, the piece is chosen this share of the step nearer to its middle. So both ends read
# the step's own piece, whatever their rounding.
_NUDGE = 1 / 8
_MICROSECONDS = {"M": "datetime64[us]", "m": "timedelta64[us]"}


class Input(eqx.Module):
    """A measured signal, called as `u(t)`.

    Put it anywhere in `args` or `covariates`, or close over it. It is data, never a parameter of
    `fit`, and steps land on its times. Outside its times it keeps its first or last value.

    Args:
        ts: Sorted times. For fitting they may be dates, like the data's.
        values: A number, or an array, for each time.
        hold: "linear" joins the values, and "step" keeps each until the next time.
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

    def __init__(self, ts: Any, values: Any, hold: str = "linear") -> None:
        if hold not in ("linear", "step"):
            raise ValueError(f'`hold` must be "linear" or "step", got {hold!r}.')
        ts, values = as_times("Input.ts", ts), time_first(values, ts)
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
        self.ts = ts if is_traced(ts) or self._kind else ts.astype(float)
        self.values, self.hold, self._rows, self._step = values, hold, None, None

    def __call__(self, t: ArrayLike) -> Array:
        """The signal at time t, or at each of an array of times."""
        self.check_has_numbers()
        t = jnp.asarray(t, jnp.result_type(t, float))
        if t.ndim:
            return jax.vmap(self)(t)
        at = t if self._step is None else nudged(t, self._step)
        # JAX may hold an old float32 copy of a NumPy array, but has none of a new view of it.
        fresh = jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, self)
        return _value_at(fresh, t, self._count_until(lax.stop_gradient(at)))

    def _count_until(self, t: Array) -> Array:
        """As `_rows_until`. Outside a step, the trace shows that this signal was read."""
        if self._step is not None:
            return _rows_until(self, t)
        if is_traced(self.ts) or self._rows is not None:
            return _rows_until(self, t) + deferred(unknown_times, t)
        return deferred(KnownTimes(np.asarray(self.ts, float).tobytes(), self.hold), t)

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


def changed(signal: Input, **fields: Any) -> Input:
    """Copy the signal with other fields, skipping the constructor's checks."""
    copy = object.__new__(Input)
    copy.__dict__.update({**signal.__dict__, **fields})
    return copy


def given_times(signal: Input) -> Any:
    """The signal's times as the user gave them: numbers, dates or durations."""
    return signal.ts if signal._kind is None else signal.ts.view(_MICROSECONDS[signal._kind])


def rows_of(signal: Input) -> tuple[Any, Any]:
    return signal._rows or (0, len(signal.ts))


def _entry(array: Array, row: Array) -> Array:
    return lax.dynamic_index_in_dim(array, row, keepdims=False)


@jax.jit
def row_at(signal: Input, t: Array) -> Array:
    """The last row whose time is t or earlier, or else the first row. By bisection, written out."""
    first, end = rows_of(signal)
    row, ts = jnp.int32(first), signal.ts.astype(t.dtype)
    for power in reversed(range((len(ts) - 1).bit_length())):
        later = jnp.minimum(row + 2**power, end - 1).astype(jnp.int32)
        row = jnp.where(_entry(ts, later) <= t, later, row)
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

    @property
    def ts(self) -> np.ndarray:
        return np.frombuffer(self.data)

    def __call__(self, t: Array) -> Array:
        return _rows_until(with_times(self.ts.astype(t.dtype), self.hold), t)


def unknown_times(_: Array) -> Array:
    return jnp.zeros((), jnp.int32)


def with_times(ts: Any, hold: str) -> Input:
    """Make a signal that is 0 at these times, skipping the constructor's checks."""
    return changed(Input([0.0], [0.0], hold), ts=ts, values=np.zeros(len(ts)))


@jax.jit
def _value_at(signal: Input, t: Array, rows_until: Array) -> Array:
    first, ts, values = rows_of(signal)[0], signal.ts.astype(t.dtype), signal.values.astype(t.dtype)
    row = jnp.maximum(rows_until - 1, first)
    if signal.hold == "step":
        return _entry(values, row)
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
        if is_traced((signal.ts, first, last)):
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
