"""A function that must be traced in float32, computed in float64.

Some functions cannot simply be called under `jax.enable_x64`. One may mix the state with a float32
constant where JAX does not promote, or draw other random numbers there. And JAX remembers the dtype
that it first gave a NumPy array, so a function that closes over one would work in only one setting.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxll._jax.closures import constants_of
from jaxll._jax.constants import traced_afresh
from jaxll._jax.frames import Frame, split
from jaxll._jax.interpreter import bound, constants_in, equations_in
from jaxll._jax.rewriting import Rewriter
from jaxll._jax.versions import enable_x64

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}
# These depend on the width of their operands, so they run as they were traced.
_OF_ONE_WIDTH = ("bitcast_convert_type", "nextafter", "reduce_precision", "ffi_call")
_LONGEST_LIST = 10_000


class InFloat64(eqx.Module):
    """`fn`, for float64 inputs. If `is_x64_off`, it means what it does in that setting."""

    _fn: Callable[..., Any]
    _is_x64_off: bool = eqx.field(static=True)

    def __call__(self, *inputs: Any) -> Any:
        if self._can_be_direct(inputs):
            return self._fn(*inputs)
        flat, shapes, frames = self._narrowed(inputs)
        with enable_x64(not self._is_x64_off):
            program = traced_afresh(flat, shapes, self._fn)
        results = _Widener(self._fn, self._is_x64_off).run(program, *split((self._fn, inputs))[1])
        return frames[0].filled(results)

    def _narrowed(
        self, inputs: tuple[Any, ...]
    ) -> tuple[Callable[..., Any], list[Any], list[Frame]]:
        """The call as a function of arrays, their narrow shapes, and the frames of its results."""
        frame, arrays = split((self._fn, inputs))
        frames = []

        def flat(*arrays: Any) -> list[Any]:
            fn, inputs = frame.filled(arrays)
            others, results = split(fn(*inputs))
            frames.append(others)
            return results

        dtypes = (_NARROWER.get(each.dtype, each.dtype) for each in arrays)
        return flat, list(map(jax.ShapeDtypeStruct, map(np.shape, arrays), dtypes)), frames

    def _can_be_direct(self, inputs: tuple[Any, ...]) -> bool:
        if self._is_x64_off:
            flat, shapes, _ = self._narrowed(inputs)
            with enable_x64(False):
                first, second = (jax.make_jaxpr(partial(flat))(*shapes) for _ in range(2))
            # An array that the function makes for itself is a new one in each trace.
            tables = {id(each) for each in constants_in(first) if isinstance(each, np.ndarray)}
            names = (each.primitive.name for each in equations_in(first.jaxpr))
            is_random = any(name.startswith("random_") for name in names)
            if is_random or tables & set(map(id, constants_in(second))):
                return False
        try:
            eqx.filter_eval_shape(lambda inputs: self._fn(*inputs), inputs)
        except TypeError:
            return False
        return True


def _in_dtype(array: Any, dtype: Any) -> Any:
    return array if array.dtype == dtype else jnp.asarray(array).astype(dtype)


class _Widener(Rewriter):
    def __init__(self, fn: Callable[..., Any], is_x64_off: bool) -> None:
        self._originals, self._is_x64_off = _Originals(fn), is_x64_off

    def constant(self, value: Any) -> Any:
        return self._originals.of(value)

    def dtype(self, old: Any) -> Any:
        return _wide(old)

    def setting(self) -> AbstractContextManager[Any]:
        return enable_x64(not self._is_x64_off)

    def parameter(self, value: Any) -> Any:
        return _wide(value) if isinstance(value, np.dtype) else super().parameter(value)

    def run(self, program: ClosedJaxpr, *inputs: Any) -> list[Any]:
        avals: list[Any] = program.in_avals
        pairs = zip(inputs, avals, strict=True)
        return super().run(program, *(_in_dtype(x, _wide(aval.dtype)) for x, aval in pairs))

    def operation(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        if name not in _OF_ONE_WIDTH and not name.endswith("callback"):
            return super().operation(equation, operands)
        atoms: list[Any] = equation.invars
        narrow = [_in_dtype(x, atom.aval.dtype) for x, atom in zip(operands, atoms, strict=True)]
        return [_in_dtype(each, _wide(each.dtype)) for each in bound(equation, narrow)]


def _wide(dtype: Any) -> Any:
    return _WIDER.get(dtype, dtype)


class _Originals:
    """The float64 numbers that a function can reach, by their values in float32."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        constants = list(constants_of(fn))
        numbers = [
            np.array(sign * x) for x in constants if isinstance(x, float) for sign in (1, -1)
        ]
        arrays = [x for x in constants if isinstance(x, np.ndarray) and x.dtype == np.float64]
        with np.errstate(over="ignore"):
            self._by_bytes = {x.astype(np.float32).tobytes(): x for x in (*numbers, *arrays)}

    def of(self, constant: Any) -> Any:
        """A traced constant in float64, with the digits that tracing took from it."""
        if constant.dtype != np.float32:
            return (
                np.array(constant, _wide(constant.dtype))
                if isinstance(constant, np.ndarray)
                else constant
            )
        if not isinstance(constant, np.ndarray):
            return constant.astype(np.float64)
        narrow = np.array(constant)
        if (whole := self._by_bytes.get(narrow.tobytes())) is not None:
            return np.array(whole).reshape(narrow.shape)
        if narrow.size > _LONGEST_LIST:
            return narrow.astype(np.float64)
        entries = [np.float64(np.ravel(self._by_bytes.get(x.tobytes(), x))[0]) for x in narrow.flat]
        return np.reshape(entries, narrow.shape)
