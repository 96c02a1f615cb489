"""Data that say when a path first touched a wall, and which."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._base.validation import as_state, check_signature
from jaxll._compiler.cache.calls import call_traced


class Passage(eqx.Module):
    """An `observation` whose rows are independent trials, each a path until it touches a wall.

    `ts` is when each trial ended, in any order. `ys` is the number of the wall that it touched,
    counted from 0 through the entries of the `Absorb` walls; or NaN if it had touched none by then.
    `covariates` may change from row to row, and each is a number in `args`. The model's clock
    starts at 0 in each trial. Each field may be a function of `args`.

    Trials with equal covariates share one solution of the forward equation, as `passage_density`
    finds it. The grid is refined until the log-likelihood is within about 0.05, and a warning says
    if it cannot be. `substeps` is the coarsest grid to try. A search stays on a coarser grid while
    that hardly moves the estimates.

    Args:
        start: The state at time 0.
        delay: A time that is added to every passage, such as that of seeing and of moving.
        outliers: `(share, longest)`. That share of the trials end at a time that is uniform from 0
            to `longest`, at any wall with equal chance.
    """

    start: Any
    delay: Any
    outliers: Any

    def __init__(self, start: Any, delay: Any = 0.0, outliers: Any = None) -> None:
        self.start = _checked("start", start) if callable(start) else as_start(start)
        self.delay = _checked("delay", delay)
        if outliers is None or callable(outliers):
            self.outliers = outliers and _checked("outliers", outliers)
        else:
            self.outliers = tuple(_checked("outliers", each) for each in _pair(outliers))


class Settings(NamedTuple):
    """The fields of a `Passage`, at some `args`."""

    start: PyTree
    delay: Array
    share: Array
    longest: Array

    @property
    def are_sound(self) -> Array:
        is_share = (self.share >= 0) & (self.share < 1)
        return is_share & (self.delay >= 0) & (self.longest > 0) & jnp.isfinite(self.delay)


def settings_of(passage: Passage, args: PyTree, dtype: Any) -> Settings:
    def read(name: str, field: Any) -> Any:
        return call_traced(name, field, args) if callable(field) else field

    def number(name: str, field: Any) -> Array:
        if (value := jnp.asarray(read(name, field), dtype)).size != 1:
            raise ValueError(
                f"`{name}` has shape {value.shape}, and must be one number. For a value that "
                "differs between trials, give `covariates` and a function of `args`."
            )
        return value.reshape(())

    outliers = (0, 1) if passage.outliers is None else _pair(read("outliers", passage.outliers))
    start = as_state("start", read("start", passage.start), dtype)
    return Settings(
        start, number("delay", passage.delay), *(number("outliers", x) for x in outliers)
    )


def as_start(start: Any, name: str = "start") -> PyTree:
    """Check it, and keep all its digits."""
    as_state(name, start)
    return np.asarray(start, float) if isinstance(start, int | float) else start


def _checked(name: str, field: Any) -> Any:
    if callable(field):
        check_signature(name, field, "args")
    elif not eqx.is_array_like(field):
        raise TypeError(f"`{name}` must be a number or a function {name}(args), got {field!r}.")
    return float(field) if type(field) is int else field


def _pair(outliers: Any) -> Any:
    if not hasattr(outliers, "__len__") or getattr(outliers, "ndim", 1) != 1 or len(outliers) != 2:
        raise TypeError(
            f"`outliers` must be a pair (share, longest), such as (0.02, 2.0); got {outliers!r}."
        )
    return outliers
