"""One trace of a user's function, on arrays of given shapes."""

from collections import Counter
from collections.abc import Hashable, Sequence
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxll._base.tracers import is_traced
from jaxll._compiler.analysis.deferred import is_searching
from jaxll._compiler.cache.constants import copied, traced_afresh
from jaxll._compiler.cache.fingerprints import HiddenRule, fingerprint
from jaxll._compiler.cache.frames import Frame, split
from jaxll._compiler.cache.guards import guarded
from jaxll._compiler.cache.references import without_references
from jaxll._compiler.interpreter import equations_in

_SCOPE = "users_function"
# Any other operation that gives integers counts as a product, which can overflow.
_SAFE_ON_INTEGERS = frozenset(
    """abs add and argmax argmin broadcast_in_dim clamp closed_call concatenate cond
    convert_element_type copy cumsum custom_jvp_call div dynamic_slice dynamic_update_slice gather
    iota jit max min neg not or pad reduce_max reduce_min reduce_sum rem reshape rev scan scatter
    scatter-add select_n shift_left shift_right_arithmetic shift_right_logical sign slice sort split
    squeeze stack stop_gradient sub tile transpose unstack while xor""".split()  # noqa: SIM905
)
_SLIPS = (TypeError, ValueError, IndexError)


class _Arithmetic(NamedTuple):
    """Counts of risky operations on integers. A function that fails gets the worst counts."""

    products: float
    remainders: float

    def is_safer_than(self, other: "_Arithmetic") -> bool:
        """A product of integers can overflow, and a remainder of floats can lose every digit."""
        return self.products < other.products and self.remainders >= other.remainders


class Trace:
    """A trace of `fn(*others, args)`, where `call` is the frame of `(fn, others, args)`.

    A whole number in `args` may be an index, or a quantity whose products would overflow. So it is
    given as a float wherever the function accepts that, and is safer for it.
    """

    def __init__(self, call: Frame, shapes: Sequence[Any]) -> None:
        self._call, self._shapes = call, shapes
        first = len(shapes) - len(split(call.filled(shapes)[-1], _is_shape)[1])
        integers = [i for i in range(first, len(shapes)) if _is_signed(shapes[i])]
        self._floats: list[int] = []
        best = self._try([]) if integers else _Arithmetic(0, 0)
        for i in integers:
            if best.products and (found := self._try([*self._floats, i])).is_safer_than(best):
                self._floats, best = [*self._floats, i], found
        self._program, self._results = self._traced(self._floats)

    def _try(self, floats: list[int]) -> _Arithmetic:
        try:
            equations = equations_in(self._traced(floats)[0].jaxpr)
        except _SLIPS:
            return _Arithmetic(inf, -inf)
        counts = Counter(
            x.primitive.name for x in equations if x.outvars and _is_signed(x.outvars[0].aval)
        )
        products = sum(count for name, count in counts.items() if name not in _SAFE_ON_INTEGERS)
        # A floor division takes a remainder too.
        return _Arithmetic(products, counts["rem"] - counts["div"])

    def _directly(self, floats: list[int], arrays: Sequence[Any]) -> Any:
        given = [x.astype(float) if i in floats else x for i, x in enumerate(arrays)]
        fn, others, args = self._call.filled(given)
        return fn(*others, args)

    def _traced(self, floats: list[int]) -> tuple[ClosedJaxpr, Frame]:
        frames = []

        def flat(*arrays: Any) -> list[Any]:
            frame, tracers = split(self._directly(floats, arrays), is_traced)
            frames.append(frame.mapped(copied))
            return tracers

        owner = self._call.filled(self._shapes), self._call.leaves
        return without_references(traced_afresh(flat, self._shapes, owner)), frames.pop()

    @property
    def closes_over_tracers(self) -> bool:
        return is_traced(self._program.consts)

    @cached_property
    def fingerprint(self) -> Hashable | None:
        """None if the trace does not show everything. The function itself is then called."""
        try:
            return fingerprint((self._program, self._results.structure, self._results.leaves))
        except HiddenRule:
            return None

    @cached_property
    def _guarded(self) -> ClosedJaxpr:
        return guarded(self._program)

    def __call__(self, arrays: Sequence[Any]) -> Any:
        with jax.named_scope(_SCOPE):
            if self.fingerprint is None:
                return self._directly(self._floats, arrays)
            program = self._program if is_searching() else self._guarded
            results = jax.core.eval_jaxpr(program.jaxpr, program.consts, *arrays)
            return self._results.filled(list(map(jnp.asarray, results)))


def is_of_a_users_function(equation: JaxprEqn) -> bool:
    return _SCOPE in str(equation.source_info.name_stack)


def _is_shape(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct | jax.core.ShapedArray)


def _is_signed(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jax.dtypes.issubdtype(aval.dtype, jnp.signedinteger)
