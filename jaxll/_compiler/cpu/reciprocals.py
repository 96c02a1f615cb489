"""1/x and 1/√x by Newton's iteration on a CPU, to within a rounding unit.

XLA counts a division or a root as costly, and gives it a loop of its own that repeats all the
work before it. Products and sums are as fast, and stay in the loop that needs them.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir

from jaxll._compiler.cache.tracing import is_of_a_users_function
from jaxll._compiler.interpreter import has_real_result
from jaxll._compiler.plain import is_on


def _guess(x: Array, power: int, shortfall: float) -> Array:
    """x to the −1/power within 6%, by reading a float's bits as its logarithm."""
    info = jnp.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x, f"uint{info.bits}")
    offset = round((1 + 1 / power) * (info.maxexp - 1 - shortfall) * 2**info.nmant)
    return lax.bitcast_convert_type(bits.dtype.type(offset) - (bits >> (power - 1)), x.dtype)


def _newton_reciprocal(x: Array) -> Array:
    r = _guess(x, 1, 0.0253)
    for is_cubic in (True, True, False) if x.dtype == np.float64 else (True, True):
        error = 1 - x * r
        # As a sum, the correction to a tiny r would underflow.
        r = r * (1 + (error + error * error if is_cubic else error))
    # Out of range the guess is wrong, so the result must not look like a number.
    tiny = jnp.finfo(x.dtype).tiny
    return jnp.where((abs(x) >= tiny) & (abs(x) < 0.25 / tiny), r, jnp.nan)


def _newton_reciprocal_root(x: Array) -> Array:
    r = _guess(x, 2, 0.0450)
    for is_cubic in (True, True, False) if x.dtype == np.float64 else (True, False):
        error = 1 - x * r * r
        r = r + r * error * (0.5 + 0.375 * error if is_cubic else 0.5)
    return jnp.where(x >= jnp.finfo(x.dtype).tiny, r, jnp.nan)


def _define(
    name: str,
    plain: Callable[..., Array],
    on_cpu: Callable[..., Array],
    slope: Callable[..., Array],
) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(plain)
    primitive.def_abstract_eval(lambda aval: aval)
    mlir.register_lowering(primitive, mlir.lower_fun(plain, multiple_results=False))
    mlir.register_lowering(
        primitive, mlir.lower_fun(on_cpu, multiple_results=False), platform="cpu"
    )
    ad.primitive_jvps[primitive] = lambda xs, dxs: (r := primitive.bind(*xs), slope(r, *dxs))
    batching.defvectorized(primitive)
    return primitive


reciprocal_p = _define(
    "reciprocal", jnp.reciprocal, _newton_reciprocal, lambda r, dx: -(dx * r) * r
)
reciprocal_root_p = _define(
    "reciprocal_root", lax.rsqrt, _newton_reciprocal_root, lambda r, dx: (dx * r) * r * (-r / 2)
)


def iteration_for(equation: JaxprEqn) -> Primitive | None:
    """What replaces a `jnp.reciprocal` or `lax.rsqrt` in the library's own formulas."""
    name, params = equation.primitive.name, equation.params
    if is_of_a_users_function(equation) or not is_on("Newton's reciprocals"):
        return None
    if name == "custom_jvp_call" and len(inner := params["call_jaxpr"].eqns) == 1:
        return iteration_for(inner[0])
    if not has_real_result(equation):
        return None
    if name == "integer_pow" and params["y"] == -1:
        return reciprocal_p
    return reciprocal_root_p if name == "rsqrt" else None
