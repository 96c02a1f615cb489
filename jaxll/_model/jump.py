"""A source of jumps."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import check_signature
from jaxll._model.optional_state import with_optional_state


class Jump(eqx.Module):
    """Jumps at random times: x ← x + effect(t, x, mark, args).

    Args:
        rate: Jumps per unit time: a number, `rate(t, args)` or `rate(t, x, args)`.
        effect: `effect(t, x, mark, args)`, the increment of the state, shaped like `x`.
        mark: `mark(key, args)`, which draws a fresh mark for each jump. Without it,
            `effect` is given None.
        compensated: Subtract the rate times the mean effect from the drift, so that the jumps
            add nothing on average. With marks, each step estimates that mean from 16
            stratified draws. If you know it, subtract it in the drift instead.
        max_rate: A bound on the rate. A rate that passes it marks the paths. By default a rate
            that moves is bounded by 1.25 times its largest value at 1024 times, so give
            this for a rate with narrow spikes. A rate that takes the state needs none.

    If the rate does not take the state, each path steps to its own jump times, which are thinned
    from `max_rate`. Compensation with marks adds a small variance of order h. The gradient of
    `expectation` includes the likelihood-ratio term for such a rate, and is NaN at a rate of
    exactly 0; `simulate` refuses that derivative. A discrete mark has no gradient.

    If the rate takes the state, the steps must be short beside the time in which the drift or the
    noise changes it, and the error falls as the square of the step. If only jumps move the state
    and nothing depends on time, one step is exact, also for what is tracked. Derivatives then need
    `derivatives`, and likelihoods are refused. A negative rate, or a million jumps, fails the path.
    """

    rate: Any
    effect: Callable[..., PyTree]
    mark: Callable[..., PyTree] | None
    compensated: bool = eqx.field(static=True)
    max_rate: Any
    rate_takes_state: bool = eqx.field(static=True, repr=False)

    def __init__(
        self,
        rate: Any,
        effect: Callable[..., PyTree],
        mark: Callable[..., PyTree] | None = None,
        compensated: bool = False,
        max_rate: Any = None,
    ) -> None:
        rate, self.rate_takes_state = with_optional_state("rate", rate, effect, 4)
        if callable(rate) and not self.rate_takes_state:
            check_signature("rate", rate, "t", "args")
        check_signature("effect", effect, "t", "x", "mark", "args")
        if mark is not None:
            check_signature("mark", mark, "key", "args")
        if not isinstance(compensated, bool | np.bool_):
            raise TypeError(f"`compensated` must be True or False, got {compensated!r}.")
        self.rate = rate if callable(rate) else _as_rate("rate", rate)
        self.effect = effect
        self.mark = mark
        self.compensated = bool(compensated)
        self.max_rate = None if max_rate is None else _as_rate("max_rate", max_rate)


def _as_rate(name: str, rate: Any) -> Any:
    if not eqx.is_array_like(rate) or np.ndim(rate):
        raise TypeError(f"`{name}` must be one number, got {rate!r}. Use a Jump for each source.")
    if is_traced(rate):
        return rate
    if not 0 <= rate < np.inf:  # type: ignore[operator]
        raise ValueError(f"`{name}` must be finite and 0 or more, got {rate!r}.")
    return float(np.asarray(rate))
