"""The switch that turns off every rewrite for speed."""

from contextlib import AbstractContextManager

import jax

# JAX's caches know this setting, so the user's own `jit` is traced again when it changes.
_SWITCHED_OFF = jax.make_user_context(frozenset())

MEASURES = (
    "unrolling",
    "batch last",
    "joined outputs",
    "scalar calls",
    "stored stages",
    "Newton's reciprocals",
    "polynomial sines",
    "speculation",
    "small calls",
    "fused steps",
    "compiler options",
    "threads",
)
"""The measures for speed. `benchmarks/ablation.py` finds what each gains."""


def plain() -> AbstractContextManager[None]:
    """Within `with jaxll.plain():`, calls run their formulas as written, on the same draws.

    They use no rewrite for speed and no compiler option, so they are slower. Their results should
    differ from the usual ones only by rounding. If they do not, trust these, and report it.

    Simulation, `estimate` and the likelihoods then use only `jit`, `vmap`, `scan`, branches and a
    loop that can be differentiated. Your own `jit` is traced again. These differences are expected:

    - About 1e-7, even in float64, since normal draws are made in float32.
    - A few roundings in a quotient, root, exponential, logarithm or sigmoid. In a long step, the
      fast program makes them from sums and products.
    - Paths that part later on, since chaos or a jump in the drift magnifies rounding.
    - A derivative, or a step that needs one, that is NaN in only one program. An infinite slope has
      met a zero of a Jacobian, and only one leaves that product out.
    - The sine or cosine of an angle over 6,000 in float32, or 10⁶ in float64. The fast program
      gives the value at an angle within one rounding of yours.
    """
    return without(*MEASURES)


def without(*measures: str) -> AbstractContextManager[None]:
    return _SWITCHED_OFF(switched_off() | frozenset(measures))


def switched_off() -> frozenset[str]:
    return _SWITCHED_OFF.value


def is_on(measure: str) -> bool:
    assert measure in MEASURES
    return measure not in switched_off()
