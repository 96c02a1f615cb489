"""The operators of one step of dx = (Ax + forcing) dt + G dW, to be applied to many paths."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxll._linalg.basics import Columns, Matrix, Scalar, Vector, identity_like, safe_sqrt
from jaxll._linalg.chebyshev import Chebyshev, expansion_of
from jaxll._linalg.chebyshev_tables import NOISE_TERMS, SIGNS, solution
from jaxll._linalg.factor import psd_factor
from jaxll._linalg.flow import LinearSystem, integrate
from jaxll._linalg.pade import Pade

# With a diagonal A, this many draws for each column of G reach rates ten orders apart.
MODES = 32
_LARGEST_VARIANCE_MISSED = 1e-4


class Operators(NamedTuple):
    """Each is a matrix, or else the diagonal of one."""

    first: Array
    """P₁."""
    second: Array
    """P₂."""
    root: Array
    """Σ^½."""


def dense_operators(
    pade: Pade, A: Matrix, G: Columns, slope: Columns | None, h: Scalar
) -> Operators:
    """For a G that starts the step at `G` and moves along `slope`."""
    identity = identity_like(A)
    flow = integrate(pade, LinearSystem(A, 0 * identity, identity, G, slope), h)
    return Operators(flow.slope_response, flow.response, psd_factor(flow.gramians[0]))


def diagonal_operators(
    pade: Pade, a: Vector, g: Vector, slope: Vector | None, h: Scalar
) -> Operators:
    """The same where A and G are both diagonal, so that each component is a system of its own."""

    def one(*entries: Scalar | None) -> Operators:
        A, G, G_slope = jax.tree.map(lambda entry: entry[None, None], entries)
        return jax.tree.map(jnp.squeeze, dense_operators(pade, A, G, G_slope, h))

    return jax.vmap(one)(a, g, slope)


def bridge_operators(A: Array, h: Scalar) -> tuple[Array, Bool[Array, ""]]:
    """The Karhunen–Loève terms of the noise that ΔW leaves out; and whether they fall short.

    They serve any G. Each is a matrix, or a diagonal if A is. The last 2³ are variants of one.
    """
    is_diagonal, own = A.ndim == 1, NOISE_TERMS - 2
    Z = expansion_of(
        lambda v: h * (A * v if is_diagonal else A @ v), jnp.ones(len(A), A.dtype), Chebyshev()
    )
    unit = jnp.ones_like(A) if is_diagonal else identity_like(A)

    def term(k: Array) -> Array:
        places = np.arange(NOISE_TERMS) == jnp.minimum(k, own) + 1
        vectors = [jnp.where(each, unit, 0) for each in places]
        return Z.sum(solution, vectors, variant=jnp.maximum(k - own, 0))

    return lax.map(term, jnp.arange(own + 2**SIGNS, dtype=jnp.int32)), Z.falls_short


def modal_operators(
    pade: Pade, a: Vector, G: Columns, h: Scalar
) -> tuple[Operators, Bool[Array, ""]]:
    """For a diagonal A and a constant G with few columns; and whether the factor fell short.

    Σ is GGᵀ times, entry by entry, the kernel ∫ exp((aᵢ + aⱼ)s) ds. The kernel has a low numerical
    rank, so a few pivoted Cholesky columns give its factor, and no d×d array is formed.
    """
    unit = diagonal_operators(pade, a, jnp.ones_like(a), None, h)
    scales = jnp.where(unit.root > 0, unit.root, 1)
    rounding = 4 * MODES * jnp.finfo(a.dtype).eps

    def add_mode(carry: tuple[Array, Vector], j: Array) -> tuple[tuple[Array, Vector], None]:
        modes, missed = carry
        i = jnp.argmax(missed)
        kernel = diagonal_operators(pade, a + a[i], a, None, h).first / (scales * scales[i])
        column = kernel - modes[:, i] @ modes
        is_open = column[i] > rounding
        mode = jnp.where(is_open, column / safe_sqrt(jnp.where(is_open, column[i], 1)), 0)
        return (modes.at[j].set(mode), missed - mode**2), None

    start = (jnp.zeros((MODES, len(a)), a.dtype), (unit.root / scales) ** 2)
    (modes, missed), _ = lax.scan(add_mode, start, jnp.arange(MODES))
    root = (modes.T[:, :, None] * (unit.root[:, None] * G)[:, None, :]).reshape(len(a), -1)
    return unit._replace(root=root), missed.max() > _LARGEST_VARIANCE_MISSED
