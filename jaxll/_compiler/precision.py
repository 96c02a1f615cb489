"""One rule for the calls that fit or filter: they compute in float64 whatever JAX's setting.

Only inside the user's own trace, with float64 off, do they stay in float32.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import numpy as np

from jaxll._base.versions import enable_x64, is_x64_on
from jaxll._compiler.cache.programs import is_outside_any_trace


class Precision(NamedTuple):
    is_outermost: bool
    dtype: np.dtype
    is_x64_off: bool
    """Whether `dtype` is wider than the user's setting allows."""

    def applied(self) -> AbstractContextManager[Any]:
        return enable_x64(True) if self.is_outermost else nullcontext()


def widest_precision() -> Precision:
    is_outermost = is_outside_any_trace()
    dtype = np.dtype("float64" if is_outermost or is_x64_on() else "float32")
    return Precision(is_outermost, dtype, is_outermost and not is_x64_on())
