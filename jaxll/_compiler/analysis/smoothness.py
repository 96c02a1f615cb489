"""Where a traced function may fail to be smooth, read from its operations.

The lists name what is safe. An operation on real numbers that none of them holds is taken to jump.
"""

import enum
from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn

from jaxll._compiler.internals import jaxprs_in_params
from jaxll._compiler.interpreter import walk
from jaxll._compiler.rewriting import CUSTOM_DERIVATIVES


class Roughness(enum.Flag):
    """The kinds of operation that lie between some inputs and a value."""

    SMOOTH = 0
    MOVES = enum.auto()
    """The value is a real or complex number that depends on them."""
    EDGE = enum.auto()
    """The edge of a domain, as in a root. It can make a kink, as √x² has."""
    POLE = enum.auto()
    KINK = enum.auto()
    EQUALITY = enum.auto()
    """A test that can hold with a positive chance only if paths gather on one value."""
    SUSPECT = enum.auto()
    """A form that only values can judge: x/|x| jumps, and x/(1 + |x|) does not."""
    CHOICE = enum.auto()
    """A suspect that most often does jump: a rank, or a number's bits."""
    SURFACE = enum.auto()
    """A comparison or a rounding, outside any loop, branch or custom rule."""
    PIECES = enum.auto()
    """A suspect: one of those in a function with its own derivative, whose pieces mostly join."""
    HIDDEN = enum.auto()
    """Any other jump."""


MAY_JUMP = Roughness.SUSPECT | Roughness.SURFACE | Roughness.HIDDEN
MAY_BEND = MAY_JUMP | Roughness.KINK | Roughness.EDGE
_SINGULAR = Roughness.EDGE | Roughness.POLE

# These have no branch cut, and cannot turn a pole into a step as arctan(1/x) does.
_ENTIRE = """add add_any all_gather all_gather_invariant all_to_all broadcast_in_dim broadcast_to
    complex concatenate conj conv_general_dilated convert_element_type copy cumprod cumsum
    device_put dot_general dynamic_slice dynamic_update_slice exp exp2 fft fma fmuladd gather imag
    integer_pow layout_constraint mul name neg nextafter one_minus_square optimization_barrier pad
    pbroadcast polynomial ppermute psum psum_invariant pvary ragged_all_to_all ragged_dot_general
    real reduce_precision reduce_prod reduce_scatter reduce_sum reduce_window_sum reshape reshard
    retype rev scatter scatter-add scatter-mul scatter-sub select_n sharding_constraint slice split
    square squeeze stack stage stop_gradient sub symmetric_product tie tile together transpose
    unfused unstack xla_metadata_value zeros_like"""
# These are as smooth as the programs inside them.
_CONTAINERS = """call checkpoint closed_call composite cond core_call custom_jvp_call
    custom_vjp_call custom_vmap_call eval_jaxpr jit linear_call reduce reduce_window remat2
    remat_opt repeat scan shard_map while xla_metadata_call"""
_ANALYTIC = """asinh atan atanpi bessel_i0e bessel_i1e cos cosh cospi cumlogsumexp erf erfc exp2m1
    expm1 householder_product igamma igamma_grad_a igammac log1p log2p1 logistic ormqr random_gamma
    random_gamma_grad regularized_incomplete_beta sin sinh sinpi tanh"""
_WITH_EDGES = """acos acosh acospi asin asinpi atanh cbrt cholesky cholesky_update erf_inv lgamma
    log log2 pow rsqrt sqrt"""
_WITH_POLES = """custom_linear_solve digamma div polygamma reciprocal reciprocal_root tan tanpi
    triangular_solve tridiagonal_solve zeta"""
_KINKED = """abs approx_top_k clamp cummax cummin max min pmax pmin reduce_max reduce_min
    reduce_window_max reduce_window_min scatter-max scatter-min sort top_k"""
# A factorisation chooses pivots, signs or an order, which most of its uses undo.
_SUSPECTS = """eig eigh ffi_call geqp3 geqrf hessenberg io_callback lu pure_callback qr schur svd
    tridiagonal"""
_KINDS = {
    f"{_ENTIRE} {_CONTAINERS} {_ANALYTIC} is_finite": Roughness.SMOOTH,
    _WITH_EDGES: Roughness.EDGE,
    _WITH_POLES: Roughness.POLE,
    _KINKED: Roughness.KINK,
    "eq eq_to ne": Roughness.EQUALITY,
    _SUSPECTS: Roughness.SUSPECT,
    "bitcast_convert_type": Roughness.SUSPECT | Roughness.CHOICE,
    "ceil floor ge gt le lt round sign": Roughness.SURFACE,
}
KNOWN = {name: kind for names, kind in _KINDS.items() for name in names.split()}
_ORDERINGS, _LOOPS = ("approx_top_k", "sort", "top_k"), ("repeat", "scan", "while")
_KEEP_POLES = frozenset(f"{_ENTIRE} {_CONTAINERS} {_WITH_POLES}".split())


def roughness(jaxpr: Jaxpr, inputs: Sequence[bool]) -> Roughness:
    """Find how rough the program's results may be as functions of the flagged inputs."""
    given = [False] * len(jaxpr.constvars) + list(inputs)
    return _of_results(jaxpr, [Roughness.MOVES if each else Roughness.SMOOTH for each in given])


def _of_results(jaxpr: Jaxpr, given: Sequence[Roughness]) -> Roughness:
    inputs = list(map(_held_by, (*jaxpr.constvars, *jaxpr.invars), given))
    return _union(walk(jaxpr, inputs, _of_equation, lambda _: Roughness.SMOOTH))


def _union(some: Sequence[Roughness]) -> Roughness:
    return reduce(or_, some, Roughness.SMOOTH)


def _is_of_kind(atom: Any, kind: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(atom.aval, "dtype", bool), kind)


def _held_by(variable: Any, found: Roughness) -> Roughness:
    """Keep the flags that apply to the variable. An integer cannot move smoothly."""
    lost = Roughness.MOVES | _SINGULAR
    return found if _is_of_kind(variable, jnp.inexact) else found & ~lost


def _of_equation(equation: JaxprEqn, operands: list[Roughness]) -> list[Roughness]:
    found = _union(operands)
    if Roughness.MOVES in found:
        found |= _own(equation, operands)
        for inner in jaxprs_in_params(equation.params):
            found |= _inside(equation.primitive.name, inner, found)
        if Roughness.POLE in found and found & (Roughness.KINK | Roughness.EDGE):
            found |= Roughness.SUSPECT
    results = [found] * len(equation.outvars)
    if equation.primitive.name in _ORDERINGS and Roughness.MOVES in found:
        # The sorted keys are continuous, and what is carried along with them is not.
        results[1:] = [found | Roughness.SUSPECT | Roughness.CHOICE] * len(results[1:])
    return list(map(_held_by, equation.outvars, results))


def _inside(name: str, jaxpr: Jaxpr, found: Roughness) -> Roughness:
    """The roughness of a nested program, taking any input to be as rough as any operand."""
    given = found & ~Roughness.SURFACE
    for _ in range(2 if name in _LOOPS else 1):
        given |= _of_results(jaxpr, [given] * (len(jaxpr.constvars) + len(jaxpr.invars)))
    if Roughness.SURFACE not in given:
        return given
    in_pieces = Roughness.PIECES | Roughness.SUSPECT | Roughness.CHOICE
    return given & ~Roughness.SURFACE | (
        in_pieces if name in CUSTOM_DERIVATIVES else Roughness.HIDDEN
    )


def _own(equation: JaxprEqn, operands: list[Roughness]) -> Roughness:
    """What the operation adds, when some operand moves."""
    name, atoms, before = equation.primitive.name, equation.invars, _union(operands)
    kind = KNOWN.get(name, Roughness.HIDDEN)
    is_complex = any(_is_of_kind(each, jnp.complexfloating) for each in atoms)
    if name == "convert_element_type" and not _is_of_kind(equation.outvars[0], jnp.inexact):
        return Roughness.HIDDEN
    if kind is Roughness.SURFACE and is_complex:
        return Roughness.HIDDEN
    if name == "is_finite" or (kind is Roughness.EQUALITY and atoms[0] is atoms[1]):
        return Roughness.SUSPECT if before & _SINGULAR else Roughness.SMOOTH
    # Analytic functions agree everywhere or almost nowhere. x and max(x, 0) agree half the time.
    if kind is Roughness.EQUALITY and before & (_SINGULAR | Roughness.KINK):
        return kind | Roughness.SUSPECT
    if name == "div" and Roughness.MOVES not in operands[1]:
        return Roughness.SMOOTH
    if _is_a_negative_power(equation):
        kind |= Roughness.POLE
    if name not in _KEEP_POLES and (Roughness.POLE in before or (is_complex and name != "abs")):
        kind |= Roughness.SUSPECT
    return kind


def _is_a_negative_power(equation: JaxprEqn) -> bool:
    """Whether the equation may be a negative power. An unknown exponent counts."""
    name = equation.primitive.name
    if name == "pow":
        return bool(cast(Any, getattr(equation.invars[1], "val", -1)) < 0)
    return name == "rsqrt" or (name == "integer_pow" and equation.params["y"] < 0)
