"""How many operations a program has, before XLA optimises it and after."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

_OPERATION = re.compile(r"^\s+(?:ROOT )?\S+ = ", re.MULTILINE)


class Sizes(NamedTuple):
    traced: int
    optimised: int
    longest_loop: int
    """The largest fusion."""


def sizes_of(fn: Callable[..., Any], *inputs: Any) -> Sizes:
    """LLVM is spared its work, which comes after these counts."""
    lowered = jax.jit(fn).lower(*inputs)
    text = lowered.compile({"xla_backend_optimization_level": 0}).as_text()
    fusions = [each for each in text.split("\n\n") if each.lstrip().startswith("%fused")]
    traced, optimised, *loops = (
        len(_OPERATION.findall(each)) for each in (lowered.as_text(), text, *fusions)
    )
    return Sizes(traced, optimised, max(loops, default=0))
