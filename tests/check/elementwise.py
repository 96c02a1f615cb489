"""The elementwise functions that a model might use, each with its twin from NumPy or SciPy."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import nn
from jax.scipy import special as jsp
from scipy import special as sp

from jaxll._check.comparisons import Entry, Function


def _shared(ours: Any, theirs: Any, names: str, *ends: float) -> dict[str, Entry]:
    return {
        name: Entry(getattr(ours, name), getattr(theirs, name), *ends) for name in names.split()
    }


def _in_each_place(
    ours: Any, theirs: Any, names: str, other: float, *ends: float
) -> dict[str, Entry]:
    """Functions of two arguments, with `other` for one of them."""

    def both(f: Callable[..., Any]) -> tuple[Function, Function]:
        return (lambda x: f(x, other)), (lambda x: f(other, x))

    return {
        f"{name}({place})": Entry(function, twin, *ends)
        for name, pair in _shared(ours, theirs, names).items()
        for place, function, twin in zip(("x,c", "c,x"), *map(both, pair[:2]), strict=True)
    }


def _elu(x: Any, alpha: float = 1.0) -> Any:
    return np.where(x > 0, x, alpha * np.expm1(x))


def _softplus(x: Any) -> Any:
    return np.logaddexp(x, 0)


_NUMPY = {
    **_shared(jnp, np, "abs fabs negative positive sign square ceil floor rint round trunc"),
    **_shared(jnp, np, "sin cos sinc arctan sinh cosh tanh arcsinh exp exp2 expm1 cbrt i0"),
    **_shared(jnp, np, "deg2rad rad2deg nan_to_num"),
    **_shared(jnp, np, "tan arcsin arccos arctanh log1p", -0.9, 0.9),
    **_shared(jnp, np, "sqrt reciprocal log log2 log10", 0.1, 4),
    **_shared(jnp, np, "arccosh", 1.1, 4),
    **_in_each_place(jnp, np, "add subtract multiply maximum minimum fmax fmin copysign", 0.7),
    **_in_each_place(jnp, np, "arctan2 hypot logaddexp logaddexp2 heaviside", 1.0),
    **_in_each_place(jnp, np, "divide power float_power mod fmod floor_divide", 1.5, 0.1, 4),
    "cube": Entry(lambda x: x**3, lambda x: x**3),
    "inverse square": Entry(lambda x: x**-2, lambda x: x**-2.0, 0.3, 3),
    "whole power": Entry(lambda x: x**2.0, np.square),
    "times zero": Entry(lambda x: 0 * x, lambda x: 0 * x),
    "clip": Entry(lambda x: jnp.clip(x, -1, 2), lambda x: np.clip(x, -1, 2)),
    "where": Entry(lambda x: jnp.where(x > 0, x, -2 * x), lambda x: np.where(x > 0, x, -2 * x)),
    "ldexp": Entry(lambda x: jnp.ldexp(x, 2), lambda x: np.ldexp(x, 2)),
    "interp": Entry(
        lambda x: jnp.interp(x, np.arange(-2.0, 3), np.cos(np.arange(5))),
        lambda x: np.interp(x, np.arange(-2.0, 3), np.cos(np.arange(5))),
    ),
}
_ACTIVATIONS: dict[str, Function] = {
    "celu": _elu,
    "elu": _elu,
    "gelu": lambda x: x * (1 + np.tanh((2 / np.pi) ** 0.5 * (x + 0.044715 * x**3))) / 2,
    "hard_sigmoid": lambda x: np.clip(x + 3, 0, 6) / 6,
    "hard_silu": lambda x: x * np.clip(x + 3, 0, 6) / 6,
    "hard_tanh": lambda x: np.clip(x, -1, 1),
    "leaky_relu": lambda x: np.where(x >= 0, x, x / 100),
    "log_sigmoid": sp.log_expit,
    "mish": lambda x: x * np.tanh(_softplus(x)),
    "relu": lambda x: np.maximum(x, 0),
    "relu6": lambda x: np.clip(x, 0, 6),
    "selu": lambda x: 1.0507009873554805 * _elu(x, 1.6732632423543772),
    "sigmoid": sp.expit,
    "silu": lambda x: x * sp.expit(x),
    "soft_sign": lambda x: x / (1 + abs(x)),
    "softplus": _softplus,
    "sparse_plus": lambda x: np.where(x >= 1, x, np.maximum(x + 1, 0) ** 2 / 4),
    "sparse_sigmoid": lambda x: np.clip(x + 1, 0, 2) / 2,
    "squareplus": lambda x: (x + np.sqrt(x**2 + 4)) / 2,
}
_SPECIAL = {
    **_shared(jsp, sp, "erf erfc expit ndtr log_ndtr i0e i1 i1e"),
    **_shared(jsp, sp, "erfinv logit ndtri", 0.05, 0.95),
    **_shared(jsp, sp, "gamma gammaln gammasgn digamma entr expi exp1 spence factorial", 0.2, 4),
    **_in_each_place(jsp, sp, "xlogy xlog1py rel_entr kl_div beta betaln poch", 1.5, 0.2, 4),
    **_in_each_place(jsp, sp, "gammainc gammaincc", 1.5, 0.2, 4),
    **_in_each_place(jsp, sp, "zeta", 2.5, 1.5, 4),
    "betainc": Entry(
        lambda x: jsp.betainc(2.0, 1.5, x), lambda x: sp.betainc(2, 1.5, x), 0.05, 0.95
    ),
    "expn": Entry(lambda x: jsp.expn(2, x), lambda x: sp.expn(2, x), 0.2, 4),
    "fresnel": Entry(lambda x: jsp.fresnel(x)[0], lambda x: sp.fresnel(x)[0]),
    "hyp1f1": Entry(lambda x: jsp.hyp1f1(0.5, 1.5, x), lambda x: sp.hyp1f1(0.5, 1.5, x), 0.1, 3),
    "multigammaln": Entry(lambda x: jsp.multigammaln(x, 2), lambda x: sp.multigammaln(x, 2), 1, 4),
    "polygamma": Entry(lambda x: jsp.polygamma(1, x), lambda x: sp.polygamma(1, x), 0.5, 4),
    "sici": Entry(lambda x: jsp.sici(x)[0], lambda x: sp.sici(x)[0], 0.2, 4),
}

TABLE = {
    **_NUMPY,
    **{name: Entry(getattr(nn, name), twin) for name, twin in _ACTIVATIONS.items()},
    **_SPECIAL,
}
