"""A function that was written for float32, computed in float64.

Some functions cannot simply be called under `jax.enable_x64`. JAX hands out its first copy of a
NumPy array for as long as any program holds it, so a function that closes over one would work in
only one setting. That is traced in float64, and run with copies of its own. Another may mix the
state with a float32 constant where JAX does not promote, or draw other random numbers in float64.
That is traced in float32, and its operations are widened.
"""

import enum
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxll._base.versions import enable_x64
from jaxll._base.warnings import warn
from jaxll._compiler.cache.closures import constants_of
from jaxll._compiler.cache.constants import as_traced
from jaxll._compiler.cache.fingerprints import is_on_the_host
from jaxll._compiler.cache.frames import split
from jaxll._compiler.interpreter import bound, constants_in, equations_in
from jaxll._compiler.rewriting import CUSTOM_DERIVATIVES, Rewriter, derivative_rule, is_inexact

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}
# These depend on the width of their operands, so they run as they were traced.
_OF_ONE_WIDTH = ("bitcast_convert_type", "nextafter", "reduce_precision", "ffi_call")
_LONGEST_LIST = 10_000
# Numbers that differ by less than this share were meant as one.
_SAME = 1e-14


class InFloat64(eqx.Module):
    """Wraps `fn` for float64 inputs. If `is_x64_off`, it keeps the meaning it has with x64 off."""

    _fn: Callable[..., Any]
    _is_x64_off: bool = eqx.field(static=True)

    def __call__(self, *inputs: Any) -> Any:
        frame, arrays = split((self._fn, inputs))
        frames = []

        def flat(*arrays: Any) -> list[Any]:
            fn, inputs = frame.filled(arrays)
            others, results = split(fn(*inputs))
            frames.append(others)
            return results

        def traced(is_x64: bool, is_wide: bool) -> ClosedJaxpr:
            dtypes = (x.dtype if is_wide else _NARROWER.get(x.dtype, x.dtype) for x in arrays)
            shapes = list(map(jax.ShapeDtypeStruct, map(np.shape, arrays), dtypes))
            with _setting(is_x64):
                return jax.make_jaxpr(partial(flat))(*shapes)

        route = _route(traced, self._is_x64_off)
        if route is _Route.DIRECT:
            return self._fn(*inputs)
        is_wide = route is _Route.WIDE
        is_x64 = is_wide or not self._is_x64_off
        program = traced(is_x64, is_wide)
        results = _Widener(self._fn, is_x64, self._is_x64_off).run(program, *arrays)
        return frames[-1].filled(results)


def widened(tree: Any, is_x64_off: bool) -> Any:
    """The tree with each function in it wrapped by `InFloat64`."""
    return jax.tree.map(
        lambda node: InFloat64(node, is_x64_off) if callable(node) else node, tree, is_leaf=callable
    )


class _Route(enum.Enum):
    """A function is called as it is, or else traced on float64 or on float32 inputs."""

    DIRECT, WIDE, NARROW = enum.auto(), enum.auto(), enum.auto()


def _route(traced: Callable[[bool, bool], ClosedJaxpr], is_x64_off: bool) -> _Route:
    route = _Route.DIRECT
    if is_x64_off:
        first, second = traced(False, False), traced(False, False)
        if any(x.primitive.name.startswith("random_") for x in equations_in(first.jaxpr)):
            return _Route.NARROW
        # An array that the function makes for itself is a new one in each trace.
        tables = {id(each) for each in constants_in(first) if isinstance(each, np.ndarray)}
        if tables & set(map(id, constants_in(second))):
            route = _Route.WIDE
    try:
        program = traced(True, True)
        # A derivative rule is traced later, when its tables are held in float32 as they are now.
        for each in equations_in(program.jaxpr) if route is _Route.WIDE else ():
            if each.primitive.name in CUSTOM_DERIVATIVES:
                moving = [is_inexact(atom.aval) for atom in each.invars]
                closed_over = each.params["num_consts"]
                derivative_rule(each, [False] * closed_over + moving[closed_over:])
    except TypeError:
        return _Route.NARROW
    return route


@contextmanager
def _setting(is_x64: bool) -> Iterator[None]:
    """Turn x64 on or off, and silence JAX's warning of a rounding that widening will undo."""
    with enable_x64(is_x64), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Explicitly requested dtype .*float64")
        yield


def _in_dtype(array: Any, dtype: Any) -> Any:
    return array if array.dtype == dtype else jnp.asarray(array).astype(dtype)


class _Widener(Rewriter):
    """Runs a trace of `fn` in float64. `is_x64` is the setting in which it was traced."""

    def __init__(self, fn: Callable[..., Any], is_x64: bool, is_x64_off: bool) -> None:
        self._originals, self._is_x64, self._is_x64_off = _Originals(fn), is_x64, is_x64_off

    def constant(self, value: Any) -> Any:
        return self._originals.of(value)

    def dtype(self, old: Any) -> Any:
        return _wide(old)

    @contextmanager
    def setting(self) -> Iterator[None]:
        # A rule's trace is remembered, so it must be handed the copies of the user's own setting.
        with enable_x64(not self._is_x64_off):
            held = list(map(as_traced, self._originals.arrays))
        with _setting(self._is_x64):
            yield
        del held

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
    """The numbers and NumPy arrays that a function can reach, which a trace may have rounded."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        constants = constants_of(fn)
        numbers = [
            np.array(sign * x) for x in constants if isinstance(x, float) for sign in (1, -1)
        ]
        self.arrays = [x for x in constants if isinstance(x, np.ndarray) and x.dtype.kind in "fic"]
        self._by_bytes: dict[bytes, list[np.ndarray]] = {}
        with np.errstate(over="ignore"):
            for each in (x for x in (*numbers, *self.arrays) if x.dtype == np.float64):
                self._by_bytes.setdefault(each.astype(np.float32).tobytes(), []).append(each)

    def of(self, constant: Any) -> Any:
        """A traced constant in float64, with the digits that tracing took from it."""
        if not is_on_the_host(constant):
            return constant.astype(np.float64) if constant.dtype == np.float32 else constant
        for array in self.arrays if constant.ndim else ():
            if array.shape == constant.shape and any(x is constant for x in as_traced(array)):
                return np.array(array, _wide(constant.dtype))
        if constant.dtype != np.float32:
            return np.array(constant, _wide(constant.dtype))
        narrow = np.array(constant)
        if narrow.size > _LONGEST_LIST or narrow.tobytes() in self._by_bytes:
            return self._unrounded(narrow)
        return np.reshape([self._unrounded(x) for x in narrow.flat], narrow.shape)

    def _unrounded(self, narrow: Any) -> np.ndarray:
        """Look up the float64 constant that rounds to this. If several do, warn and use none."""
        first, *others = map(np.ravel, self._by_bytes.get(narrow.tobytes(), [narrow]))
        if not all(np.allclose(first, each, _SAME, 0, equal_nan=True) for each in others):
            warn(
                f"The model closes over several numbers that float32 rounds to {narrow.flat[0]:g}, "
                "and one is used as rounded. Pass them in `args`, or call "
                "jax.config.update('jax_enable_x64', True)."
            )
            first = narrow
        return np.array(first, np.float64).reshape(narrow.shape)
