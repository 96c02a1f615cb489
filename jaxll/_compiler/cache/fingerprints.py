"""A value that is equal for two traced programs only if they compute the same thing.

It holds their operations, constants and derivative rules. Constants stay in a program, and are not
made its inputs, so that the unroller can fold them.
"""

import hashlib
import pickle
from collections.abc import Hashable
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary, finalize

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxll._base.tracers import is_traced
from jaxll._compiler.interpreter import constants_in
from jaxll._compiler.rewriting import CUSTOM_DERIVATIVES, derivative_rule, is_inexact

# A rule may bring a new rule at every order. No program differentiates a model more often.
_HIGHEST_DERIVATIVE = 6

# JAX keeps the program of a jitted function.
_of_jitted: WeakKeyDictionary[ClosedJaxpr, Hashable] = WeakKeyDictionary()
# By `id`: the fingerprints of arrays that cannot change, and copies of those that can.
_of_arrays: dict[int, Hashable] = {}
_copies: dict[int, jax.Array] = {}

Rules = tuple[Hashable, ...]
"""The custom rules that are being looked into, from the outermost."""


class HiddenRule(Exception):
    """A derivative rule closes over a tracer, so it cannot be traced once its function has been."""


def fingerprint(value: Any, rules: Rules | None = ()) -> Any:
    """Fingerprint a constant, a parameter, or a program with its constants and derivative rules.

    With None for `rules`, derivative rules are left out.
    """
    if isinstance(value, ClosedJaxpr):
        return _of_jaxpr(value.jaxpr, rules), fingerprint(value.consts, rules)
    if isinstance(value, Jaxpr):
        return _of_jaxpr(value, rules)
    if isinstance(value, tuple | list):
        return tuple(fingerprint(each, rules) for each in value)
    if isinstance(value, jax.core.Tracer):
        return _Identity(value)
    if isinstance(value, jax.Array):
        return _of_jax_array(value)
    if isinstance(value, float | complex) or is_on_the_host(value):
        return _of_numbers(np.asarray(value))
    try:
        hash(value)
    except TypeError:
        return pickle.dumps(value) if hasattr(value, "iloc") else _Identity(value)
    return type(value), value


def is_on_the_host(value: Any) -> bool:
    """Whether it is a NumPy array, or one that JAX has wrapped."""
    is_array = hasattr(value, "__array__") and isinstance(getattr(value, "dtype", None), np.dtype)
    return is_array and not isinstance(value, jax.Array | type)


def _of_numbers(array: np.ndarray) -> Hashable:
    data = array.tobytes()
    return array.dtype, array.shape, hashlib.sha256(data).digest() if array.ndim else data


def _of_jax_array(array: jax.Array) -> Hashable:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return array.dtype, fingerprint(jax.random.key_data(array))
    if not getattr(array, "is_fully_addressable", False):
        return _Identity(array)
    return _of_unchanging(unchanging(array))


def _of_unchanging(array: jax.Array) -> Hashable:
    if id(array) not in _of_arrays:
        _of_arrays[id(array)] = _of_numbers(np.asarray(array))
        finalize(array, _of_arrays.pop, id(array), None)
    return _of_arrays[id(array)]


def unchanging(array: jax.Array) -> jax.Array:
    """The array as it is now. On a CPU it may share its memory with a NumPy array.

    A copy is kept, since to compare with that is far quicker than to hash again.
    """
    is_here = getattr(array, "is_fully_addressable", False)
    is_numeric = not jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)
    can_change = is_here and is_numeric and next(iter(array.devices())).platform == "cpu"
    if not can_change or id(array) in _of_arrays:
        return array
    if id(array) not in _copies:
        finalize(array, _copies.pop, id(array), None)
    elif np.array_equal(_bytes_of(array), _bytes_of(_copies[id(array)])):
        return _copies[id(array)]
    with jax.core.eval_context():
        _copies[id(array)] = copy = jax.device_put(array, may_alias=False)
    _of_unchanging(copy)
    return copy


def _bytes_of(array: jax.Array) -> np.ndarray:
    return np.asarray(array).ravel().view(np.uint8)


def _of_jaxpr(jaxpr: Jaxpr, rules: Rules | None) -> Hashable:
    numbers: dict[Any, int] = {}

    def defined(variables: Any) -> Hashable:
        for each in variables:
            numbers.setdefault(each, len(numbers))
        return tuple(each.aval for each in variables)

    def read(atoms: Any) -> Hashable:
        return tuple(
            (x.aval, np.asarray(x.val).tobytes()) if isinstance(x, Literal) else numbers[x]
            for x in atoms
        )

    inputs = defined(jaxpr.constvars), defined(jaxpr.invars)
    body = tuple(
        (each.primitive, read(each.invars), _of_parameters(each, rules), defined(each.outvars))
        for each in jaxpr.eqns
    )
    return inputs, body, read(jaxpr.outvars)


def _of_parameters(equation: JaxprEqn, rules: Rules | None) -> Hashable:
    name, params = equation.primitive.name, equation.params
    if name in CUSTOM_DERIVATIVES:
        return fingerprint(params["call_jaxpr"], rules), _of_rule(equation, rules)
    if name == "call_hi_primitive" and any(map(callable, params["_prim"].params.values())):
        with suppress(NotImplementedError):
            return _of_compound(equation, rules)
    # A constant may be a view of a NumPy array, which can change.
    if name == "jit" and rules == () and not constants_in(params["jaxpr"]):
        if params["jaxpr"] not in _of_jitted:
            _of_jitted[params["jaxpr"]] = fingerprint(params["jaxpr"])
        others = sorted(pair for pair in params.items() if pair[0] != "jaxpr")
        return _of_jitted[params["jaxpr"]], fingerprint(others)
    # A reduction has its function as a program too.
    return fingerprint(sorted(pair for pair in params.items() if pair[0] != "computation"), rules)


def _of_compound(equation: JaxprEqn, rules: Rules | None) -> Any:
    """The newest JAX keeps `custom_root` whole, with functions that are new in each trace."""
    compound, avals = equation.params["_prim"], [atom.aval for atom in equation.invars]
    programs = [jax.make_jaxpr(compound.expand)(*compound.in_avals)]
    if rules is not None:
        programs.append(derivative_rule(equation, list(map(is_inexact, avals))))
    return type(compound), fingerprint(programs, None)


def _of_rule(equation: JaxprEqn, rules: Rules | None) -> Any:
    if rules is None or len(rules) >= _HIGHEST_DERIVATIVE:
        return None
    constants, atoms = equation.params["num_consts"], equation.invars
    moving = [i >= constants and is_inexact(atom.aval) for i, atom in enumerate(atoms)]
    try:
        rule = derivative_rule(equation, moving)
    except jax.errors.UnexpectedTracerError as error:
        raise HiddenRule from error
    except Exception as error:
        # A rule may refuse, and that matters only to a program that needs it.
        return type(error)
    if is_traced(rule.consts):
        raise HiddenRule
    # Most rules call their own function, whose rule is then met again.
    outline = fingerprint(rule, None)
    return rules.index(outline) if outline in rules else fingerprint(rule, (*rules, outline))


class _Identity:
    """Compares by `is`, and keeps its object alive so that no other can take the same `id`."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __hash__(self) -> int:
        return id(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._value is other._value
