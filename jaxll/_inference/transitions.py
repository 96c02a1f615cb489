"""A scheme's law from one observation time to the next."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxll._jax.programs import longest_written_out
from jaxll._linalg.basics import Matrix, Scalar, Vector, identity_like, mirror_lower
from jaxll._model.faults import first_fault
from jaxll._model.system import System
from jaxll._schemes.base import Scheme, Transition
from jaxll._speed.profiles import profile_of
from jaxll._speed.unroll import unrolled

_ROWS_IN_A_CHUNK = 2048
_NUMBERS_IN_A_CHUNK = 2**17
# Beyond this, scalar code for a gradient takes longer to compile than a fit takes to run.
_LARGEST_UNROLLED = 2


class Transitions:
    def __init__(self, scheme: Scheme, system: System, substeps: int) -> None:
        self.scheme, self.system, self.substeps = scheme, system, substeps
        is_worth_it = system.d <= longest_written_out(_LARGEST_UNROLLED)
        self.is_small = is_worth_it and profile_of(scheme, system).prefers_scalars

    def across(
        self, system: System, t: Scalar, x: Vector, gap: Scalar, uncertainty: Matrix | None = None
    ) -> Transition:
        """The law after `gap`, from the moments carried through the substeps.

        Noise that depends on the state is also averaged over the `uncertainty` of x.
        """
        scheme, h = self.scheme, gap / self.substeps
        uncertainty = None if system.has_additive_noise else uncertainty
        if self.substeps == 1:
            law = scheme.law(system.during(t, h), t, x, h, uncertainty)
            return law._replace(faults=jnp.int32(law.faults))

        def substep(t: Scalar, x: Vector, h: Scalar, spread: Matrix) -> Transition:
            return scheme.law(system.during(t, h), t, x, h, spread)

        def extend(total: Transition, k: Scalar) -> tuple[Transition, None]:
            spread = total.covariance
            if uncertainty is not None:
                spread += total.propagator @ uncertainty @ total.propagator.T
            law = self.written_out(substep)(t + k * h, x + total.shift, h, spread)
            E = law.propagator
            return Transition(
                total.shift + law.shift,
                mirror_lower(E @ total.covariance @ E.T + law.covariance),
                E @ total.propagator,
                first_fault(total.faults, law.faults),
            ), None

        zero = jnp.zeros((system.d, system.d), x.dtype)
        start = Transition(jnp.zeros_like(x), zero, identity_like(zero), jnp.int32(0))
        return lax.scan(extend, start, jnp.arange(self.substeps, dtype=x.dtype))[0]

    def written_out(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """`fn` as scalars, if the state is small."""
        return unrolled(fn) if self.is_small else fn

    def over_rows(self, fn: Callable[..., Any], *columns: Any) -> Any:
        most = _NUMBERS_IN_A_CHUNK // profile_of(self.scheme, self.system).footprint
        return in_chunks(self.written_out(fn), min(_ROWS_IN_A_CHUNK, most), *columns)


def in_chunks(fn: Callable[..., Any], most: int, *columns: Any) -> Any:
    """`vmap`, in chunks that reverse mode recomputes, so that its memory stays small."""
    rows, mapped = len(jax.tree.leaves(columns)[0]), jax.vmap(fn)
    chunks = -(-rows // max(1, most))
    if chunks == 1:
        return mapped(*columns)
    size = -(-rows // chunks)

    def folded(column: Any) -> Any:
        padding = jnp.repeat(column[-1:], chunks * size - rows, axis=0)
        return jnp.concatenate([column, padding]).reshape(chunks, size, *column.shape[1:])

    recomputed = jax.checkpoint(lambda chunk: mapped(*chunk), prevent_cse=False)
    results = lax.map(recomputed, jax.tree.map(folded, columns))
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:rows], results)
