"""A progress bar, fed from inside the compiled program."""

import threading
from functools import partial
from typing import Any

import jax
from jaxtyping import Array

_lock = threading.Lock()
_bars: dict[int, Any] = {}


def new_bar(**settings: Any) -> Any:
    return _tqdm()(unit_scale=True, **settings)


def _tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm. Run `pip install tqdm`.") from error
    return tqdm


def begin_progress(paths: int) -> None:
    """Check for tqdm, and close any bar that an interrupted run left open."""
    _tqdm()
    with _lock:
        if paths in _bars:
            _bars.pop(paths).close()


def report_progress(finished: Array, paths: int) -> None:
    """Add a chunk's paths to the bar."""
    jax.debug.callback(partial(_advance, paths), finished)


def _advance(paths: int, finished: Any) -> None:
    if not finished:
        return
    with _lock:
        if paths not in _bars:
            _bars[paths] = new_bar(total=paths, unit="paths")
        _bars[paths].update(int(finished))
        if _bars[paths].n >= paths:
            _bars.pop(paths).close()
