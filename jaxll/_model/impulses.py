"""What an impulse does to the state: the limit of a short pulse of the same area.

The drift is f + b(x) u. In the limit only b acts, and the state follows dx/ds = b(x) · amount from
s = 0 to 1. That has a closed form if b is linear in x.
"""

from collections.abc import Callable
from math import factorial
from typing import Any

import jax
import jax.numpy as jnp

from jaxll._compiler.analysis.dependence import acts_separately, polynomial_degree
from jaxll._compiler.analysis.pending import are_all_at_argument, degree_in_pending, supplied
from jaxll._compiler.internals import ClosedJaxpr
from jaxll._data.signals import Impulses, Window
from jaxll._linalg.basics import Scalar, Vector
from jaxll._linalg.expm import EXACT_TO_ROUNDING
from jaxll._linalg.flow import LinearSystem, integrate

Drift = Callable[[Scalar, Vector], Any]

# Below this size, the series of (exp(z) − 1)/z with so many terms is exact to rounding.
_SMALL, _TERMS = 0.1, 10


def between_impulses(drift: Drift) -> Drift:
    return supplied(drift, lambda _, amounts, *rest: jnp.zeros(amounts.shape[1:], amounts.dtype))


class Kicks:
    """The form of a drift's impulses, checked once. `traced` is the trace of `drift(t, x)`."""

    def __init__(self, drift: Drift, traced: ClosedJaxpr) -> None:
        if degree_in_pending(traced) > 1:
            raise ValueError(
                "The drift must be linear in an impulse, as in F * args['dose'](t) / V, since "
                "nothing else has a limit as a pulse gets short. Take it out of any product with "
                "an impulse, nonlinear function, `lax.cond` or loop, and transform the amounts "
                'instead; or give a short pulse with hold="step".'
            )
        if not are_all_at_argument(traced):
            raise ValueError(
                "The drift reads an impulse at another time than t, where no step lands. For a "
                "delay, add it to the times of the `Input`, and call that with t itself."
            )

        def field(x: Vector, t: Scalar) -> Vector:
            return _field(drift, t, x, Window(t, t))

        t, x = (jax.ShapeDtypeStruct(each.shape, each.dtype) for each in traced.in_avals)  # type: ignore[attr-defined]
        degree = polynomial_degree(field, x, t)
        if degree > 1:
            raise ValueError(
                "What multiplies an impulse in the drift must be constant or linear in the state, "
                "as in (1 - x) * args['u'](t), for its effect to have a closed form. Change to a "
                'variable in which it is, or give a short pulse with hold="step".'
            )
        self.depend_on_state = degree > 0
        self._are_separable = self.depend_on_state and acts_separately(field, x, t)

    def change(self, drift: Drift, t: Scalar, x: Vector, window: Window) -> Vector:
        def field(x: Vector) -> Vector:
            return _field(drift, t, x, window)

        if not self.depend_on_state:
            return field(x)
        if self._are_separable or len(x) == 1:
            push, slopes = jax.jvp(field, (x,), (jnp.ones_like(x),))
            return push * _relative_growth(slopes)
        none = jnp.zeros_like(x)
        linear = LinearSystem(jax.jacfwd(field)(x), field(x), none, none[:, None])
        return integrate(EXACT_TO_ROUNDING, linear, jnp.ones_like(t)).response


def _field(drift: Drift, t: Scalar, x: Vector, window: Window) -> Vector:
    """b(x) · amount, summed over the impulses in the window."""

    def scaled(share: Scalar) -> Vector:
        def supply(source: Impulses, *data: Any) -> Any:
            return share * source.total(window, *data)

        return supplied(drift, supply)(t, x)

    return jax.jvp(scaled, (jnp.zeros_like(t),), (jnp.ones_like(t),))[1]


def _relative_growth(z: Vector) -> Vector:
    """(exp(z) − 1)/z."""
    is_small = abs(z) < _SMALL
    small, large, series = jnp.where(is_small, z, 0), jnp.where(is_small, 1, z), jnp.zeros_like(z)
    for k in range(_TERMS, 0, -1):
        series = series * small + 1 / factorial(k)
    return jnp.where(is_small, series, jnp.expm1(large) / large)
