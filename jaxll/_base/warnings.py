"""Warnings that point to the line of the caller."""

import inspect
import os
import warnings
from contextvars import ContextVar
from pathlib import Path
from typing import Any

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
STOPS_AT_NAN = ContextVar("stops_at_nan", default=False)


def warn(message: str) -> None:
    """Issue a `RuntimeWarning` that points at the line that called jaxll."""
    outermost = [each.f_code.co_filename.startswith(_PACKAGE) for each in _frames()]
    warnings.warn(
        message, RuntimeWarning, stacklevel=len(outermost) - outermost[::-1].index(True) + 1
    )


def _frames() -> list[Any]:
    """Yield the stack's frames, from the caller outwards."""
    frames, frame = [], inspect.currentframe()
    while frame is not None and (frame := frame.f_back) is not None:
        frames.append(frame)
    return frames


def report_nan(message: str) -> None:
    """Warn of a result that is NaN, or under `jax.debug_nans` raise."""
    if STOPS_AT_NAN.get():
        raise FloatingPointError(message)
    warn(message)
