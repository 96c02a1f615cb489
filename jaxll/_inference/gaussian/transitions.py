"""A scheme's law from one observation time to the next."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxll._base.faults import first_fault
from jaxll._compiler.branches import in_chunks
from jaxll._compiler.cache.programs import longest_written_out
from jaxll._compiler.cpu.unroll import unrolled
from jaxll._data.signals import Window
from jaxll._linalg.basics import Matrix, Scalar, Vector, identity_like, mirror_lower
from jaxll._model.system import System
from jaxll._schemes.base import Scheme, Transition
from jaxll._schemes.profiles import profile_of

_ROWS_IN_A_CHUNK = 2048
_NUMBERS_IN_A_CHUNK = 2**17
# Beyond this, scalar code for a gradient takes longer to compile than a fit takes to run.
_LARGEST_UNROLLED = 2


def with_impulses(
    law_from: Callable[[Scalar, Vector, Scalar, Matrix | None], Transition],
    system: System,
    t: Scalar,
    x: Vector,
    h: Scalar,
    uncertainty: Matrix | None = None,
    window: Window | None = None,
) -> Transition:
    """The law of any impulses at t, and then of `law_from(t, x, h, uncertainty)`."""
    if system.kicks is None:
        return law_from(t, x, h, uncertainty)
    change, slope = system.kick(t, x, h, window), None
    if system.kicks.depend_on_state or system.is_transformed:
        slope = jax.jacfwd(lambda at: at + system.kick(t, at, h, window))(x)
        uncertainty = None if uncertainty is None else slope @ uncertainty @ slope.T
    law = law_from(t, x + change, h, uncertainty)
    return law._replace(
        shift=change + law.shift,
        propagator=law.propagator if slope is None else law.propagator @ slope,
        faults=first_fault(jnp.int32(system.faults_of_kick(x, change)), law.faults),
    )


class Transitions:
    def __init__(
        self, scheme: Scheme, system: System, substeps: int, is_vectorised: bool = False
    ) -> None:
        self.scheme, self.system, self.substeps = scheme, system, substeps
        is_worth_it = is_vectorised or system.d <= longest_written_out(_LARGEST_UNROLLED)
        self._is_small = is_worth_it and profile_of(scheme, system).prefers_scalars

    def across(
        self, system: System, t: Scalar, x: Vector, gap: Scalar, uncertainty: Matrix | None = None
    ) -> Transition:
        """The law after any impulses at t and then `gap`, from moments carried through substeps.

        Noise that depends on the state is also averaged over the `uncertainty` of x.
        """
        return with_impulses(partial(self._after_impulses, system), system, t, x, gap, uncertainty)

    def _after_impulses(
        self, system: System, t: Scalar, x: Vector, gap: Scalar, uncertainty: Matrix | None
    ) -> Transition:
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
        return unrolled(fn) if self._is_small else fn

    def over_rows(self, fn: Callable[..., Any], *columns: Any) -> Any:
        most = _NUMBERS_IN_A_CHUNK // profile_of(self.scheme, self.system).footprint
        return in_chunks(self.written_out(fn), min(_ROWS_IN_A_CHUNK, most), *columns)
