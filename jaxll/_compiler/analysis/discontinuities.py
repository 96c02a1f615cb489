"""A search for a jump in a function, or in one of its derivatives, along random segments.

Some forms jump only for some values: a pole beside a kink or inside a bounded function, equality
after a kink, a rank, a bit cast or a factorisation. A Hill function or `jnp.interp` looks like one
of those, and has no jump.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.warnings import warn
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._compiler.interpreter import bound, interpret, rewritten

SEGMENTS = 512
# A jump must look like one after the first count of halvings, which a pole does not; and still be
# there after the second, which a steep slope is not.
_HALVINGS = (16, 32)
# A smaller jump, as a share of the function at the ends of a segment, may be rounding.
_SMALLEST_JUMP = 1e-3
# Segments reach from a hundredth of a value's size to a thousand times it.
_DECADES = (-2, 3)
# A search through fewer numbers than this would not repay the time to optimise it.
_BRIEF = 2**15


def ends_around(centre: Any, rng: np.random.Generator, reach: Any = None) -> np.ndarray:
    """The two ends of each segment. By default their lengths span several decades."""
    centre = np.asarray(centre)[None, None]
    if reach is None:
        decades = np.logspace(*_DECADES, SEGMENTS).reshape(-1, *[1] * (centre.ndim - 1))
        reach = decades * np.maximum(abs(centre), 1)
    offsets = reach * rng.uniform(-1, 1, (SEGMENTS, 2, *centre.shape[2:]))
    return (centre + offsets).astype(centre.dtype)


def stand_in(given: Any) -> Any:
    """Replace a tracer by rising positive values, which also suit a table of times."""
    if not is_traced(given):
        return given
    if jax.dtypes.issubdtype(given.dtype, jax.dtypes.prng_key):
        return jnp.broadcast_to(jax.random.key(0), given.shape)
    return np.linspace(0.7, 1.3, given.size).reshape(given.shape).astype(given.dtype)


def has_jump(
    fn: Callable[..., Array], order: int, fixed: list[Any], varied: dict[int, Any]
) -> bool:
    """Whether the derivative of this order of `fn(inputs)` jumps on any segment.

    The inputs are `fixed`, except for those whose segments `varied` holds.
    """
    try:
        numbers = sum(each.size for each in varied.values())
        return bool((_briefly if numbers <= _BRIEF else _at_length)(None, fn, order, fixed, varied))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        # A callback may refuse states that no path would reach.
        warn(
            "A function could not be searched for steps, which derivatives along the paths would "
            f"leave out. Away from the paths it failed with: {str(error).splitlines()[-1]}"
        )
        return False


def _has_jump(
    _: None, fn: Callable[..., Array], order: int, fixed: list[Any], varied: dict[int, Array]
) -> Array:
    def of_varied(values: dict[int, Array]) -> Array:
        return fn([values.get(i, each) for i, each in enumerate(fixed)])

    def search(fn: Callable[[PyTree], Array]) -> Array:
        return jax.vmap(partial(_jumps_on, fn, order))(varied).any()

    try:
        return search(_without_backward_rules(of_varied))
    except (NotImplementedError, TypeError, ValueError):
        # Slopes only sharpen the search for a jump in the values, and a callback has none.
        return search(lambda values: of_varied(lax.stop_gradient(values)))


_briefly, _at_length = compiled(_has_jump, Effort.LEAST), compiled(_has_jump, Effort.LESS)


def _without_backward_rules(fn: Callable[[PyTree], Array]) -> Callable[[PyTree], Array]:
    """Inline each `custom_vjp`, which forbids the forward mode that the search needs."""

    def rule(equation: Any, operands: list[Any]) -> Any:
        if equation.primitive.name == "custom_vjp_call":
            return interpret(equation.params["call_jaxpr"], operands, rule, lambda value: value)
        return bound(equation, operands)

    return rewritten(fn, rule)


def _jumps_on(fn: Callable[[PyTree], Array], order: int, segment: PyTree) -> Array:
    """Bisect towards the change that the slopes do not explain.

    As the interval halves, that change halves at a kink, doubles at a pole, and stays at a jump.
    """
    direction = jax.tree.map(lambda ends: ends[1] - ends[0], segment)

    def derivative(order: int, point: PyTree) -> Array:
        return (
            jax.jvp(partial(derivative, order - 1), (point,), (direction,))[1]
            if order
            else fn(point)
        )

    @jax.vmap
    def with_slope(point: PyTree) -> tuple[Array, Array]:
        return jax.jvp(partial(derivative, order), (point,), (direction,))

    def halve(interval: PyTree, width: Array) -> tuple[PyTree, tuple[Array, Array]]:
        points = jax.tree.map(lambda z: jnp.stack([z[0], (z[0] + z[1]) / 2, z[1]]), interval)
        f, slopes = with_slope(points)
        unexplained = abs(jnp.diff(f, axis=0) - width * (slopes[1:] + slopes[:-1]) / 2)
        # An indicator may be 0 at both ends.
        scale = jnp.where(size > 0, size, abs(f).sum(axis=0))
        shares = jnp.nan_to_num(unexplained / scale[None], posinf=0).max(axis=1)
        half = jax.tree.map(lambda z: jnp.where(shares[1] > shares[0], z[1:], z[:2]), points)
        return half, (shares.max(), (jnp.isnan(f[1]) & jnp.isfinite(f[0] + f[2])).any())

    size = abs(jnp.stack(with_slope(segment))).sum(axis=(0, 1))
    widths = 0.5 ** np.arange(1, _HALVINGS[1] + 1, dtype=size.dtype)
    shares, is_undefined = lax.scan(halve, segment, widths)[1]
    settled = shares[_HALVINGS[0] - 4 : _HALVINGS[0]]
    # The bisection ends early if it lands on the very point, where x/|x| is NaN.
    stays = (shares[-1] > settled.min() / 2) | is_undefined[_HALVINGS[0] :].any()
    return (settled.min() > _SMALLEST_JUMP) & (settled.max() < 1.5 * settled.min()) & stays
