"""How a compiled program is matched to the user's functions: by what they compute.

A program is traced with a `Slot` in place of each function, and notes the signature of every call
that it makes. Before it runs again, the functions are traced at those signatures, which takes
milliseconds. If the traces are the same, so is the program. So a changed global is always seen, and
a new function with the same body compiles nothing.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from jaxll._base.versions import is_x64_on
from jaxll._compiler.cache.frames import Frame, split
from jaxll._compiler.cache.tracing import Trace
from jaxll._compiler.rewriting import shape_of


@dataclass(frozen=True)
class Slot:
    """The place of a function among a program's inputs."""

    number: int

    def __call__(self, *arguments: Any) -> Any:
        return call(self, *arguments)


class Signature(NamedTuple):
    call: Frame
    """Of the function, its leading arguments and its last, with slots."""
    shapes: tuple[Any, ...]


@dataclass
class Functions:
    """The user's functions among a program's inputs, and the calls that it makes of them."""

    given: list[Any] = field(default_factory=list)
    signatures: dict[Signature, bool] = field(default_factory=dict)
    """Whether each call failed, which a program may expect."""
    _traces: dict[Hashable, Trace] = field(default_factory=dict)

    def hidden(self, leaf: Any) -> Any:
        """A slot for a function, and any other leaf as it is."""
        if not callable(leaf):
            return leaf
        if not any(each is leaf for each in self.given):
            self.given.append(leaf)
        return Slot([each is leaf for each in self.given].index(True))

    def revealed(self, leaf: Any) -> Any:
        return self.given[leaf.number] if isinstance(leaf, Slot) else leaf

    def call(self, fn: Any, arguments: tuple[Any, ...]) -> Any:
        frame, arrays = split((fn, arguments[:-1], arguments[-1]))
        avals = tuple(map(jax.typeof, arrays))
        key = frame, avals, jax.sharding.get_abstract_mesh()
        if key not in self._traces:
            signature = Signature(frame, tuple(map(shape_of, avals)))
            self.signatures[signature] = True
            # The function may itself call the library.
            with using(None), _listing_keys(arguments[-1]):
                self._traces[key] = Trace(frame.mapped(self.revealed), avals)
            self.signatures[signature] = False
        return self._traces[key](arrays)

    def fingerprint(self, signature: Signature) -> Hashable:
        """Fingerprint the function at this signature. If tracing fails, give the error's type."""
        known, frame = _FINGERPRINTS.get({}), signature.call.mapped(self.revealed)
        held = [leaf[1] for leaf in frame.leaves if leaf and callable(leaf[1])]
        key = signature, is_x64_on(), *map(id, held)
        if key not in known:
            try:
                found: Any = Trace(frame, signature.shapes).fingerprint or object()
            except Exception as error:
                found = type(error)
            # The functions are kept so that no other takes their `id`.
            known[key] = found, held
        return known[key][0]

    def calls_made(self) -> dict[Signature, Hashable]:
        """Fingerprint each call. One that fails only here or only in the program matches none."""
        found = {each: self.fingerprint(each) for each in self.signatures}
        return {
            each: found[each] if isinstance(found[each], type) == has_failed else object()
            for each, has_failed in self.signatures.items()
        }

    @property
    def close_over_tracers(self) -> bool:
        return any(each.closes_over_tracers for each in self._traces.values())


_IN_USE: ContextVar[Functions | None] = ContextVar("functions", default=None)
_FINGERPRINTS: ContextVar[dict[Hashable, tuple[Hashable, Any]]] = ContextVar("fingerprints")


@contextmanager
def _listing_keys(args: Any) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        if isinstance(args, dict) and not any(key in args for key in map(str, error.args)):
            error.add_note(
                f"`args` has the keys {list(args)}. Add this one, or in a fit give `covariates`."
            )
        raise


@contextmanager
def using(functions: Functions | None) -> Iterator[None]:
    token = _IN_USE.set(functions)
    try:
        yield
    finally:
        _IN_USE.reset(token)


def is_inside_a_program() -> bool:
    return _IN_USE.get() is not None


def call(fn: Callable[..., Any], *arguments: Any) -> Any:
    """`fn(*arguments)`, for a user's function."""
    if (functions := _IN_USE.get()) is not None:
        return functions.call(fn, arguments)
    functions = Functions()
    fn, arguments = jax.tree.map(functions.hidden, (fn, arguments))
    return functions.call(fn, arguments)


@contextmanager
def unchanging_functions() -> Iterator[None]:
    """Assume that no function changes in this block, so that each is traced only once."""
    token = _FINGERPRINTS.set({})
    try:
        yield
    finally:
        _FINGERPRINTS.reset(token)


def call_traced(name: str, fn: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function, and explain it if the function cannot be traced."""
    try:
        return call(fn, *arguments)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"`{name}` passes a traced value to NumPy or SciPy. Use `jax.numpy` and "
            "`jax.scipy` inside it, and `jnp.asarray` on any table that it indexes."
        ) from error
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"`{name}` branches in Python on the state, the time or a parameter. Use "
            "`jnp.where`, `jnp.maximum` or `jnp.minimum` in place of `if`, `max` and `min`."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"`{name}` needs a Python number where it has a traced value. Use `jax.numpy` "
            "in place of `math`, `float` and `int`, and close over any size."
        ) from error
