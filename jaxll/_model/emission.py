"""Observations of any law."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._base.validation import check_signature
from jaxll._compiler.cache.calls import call_traced
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.layout import Layout
from jaxll._model.observation import checked_prior
from jaxll._model.system import System


class Emission(eqx.Module):
    """Observations with a density of your own, such as counts. They need a simulated likelihood.

    Args:
        log_density: `log_density(y, t, x, args)`, for one row y of the data. It gives a number, or
            a term for each component of y; then those that are missing are left out. A row with no
            value at all is always left out. It should be twice differentiable in x, since that
            steers the particles, and may be −∞.
        prior: As in `Observation`.
    """

    log_density: Callable[..., Any]
    prior: Any
    unsorted_keys: tuple[Any, ...] = eqx.field(static=True, repr=False)

    def __init__(self, log_density: Callable[..., Any], prior: Any) -> None:
        check_signature("log_density", log_density, "y", "t", "x", "args")
        self.log_density = log_density
        self.prior, self.unsorted_keys = checked_prior(prior)


class Emitter:
    """An emission on a system's flat vectors. `example` is a whole row of the data."""

    def __init__(self, emission: Emission, example: PyTree) -> None:
        self._emission, self.layout = emission, Layout(example, "the data")
        self._example = self.layout.flatten("ys", example)

    def log_density(
        self, system: System, t: Scalar, y: Vector, present: Array, x: Vector
    ) -> Scalar:
        def terms(y: Vector) -> Array:
            inputs = self.layout.unflatten(y), t, system.to_state(x), system.args
            found = call_traced("log_density", self._emission.log_density, *inputs)
            return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(found)]).astype(
                x.dtype
            )

        size = jax.eval_shape(terms, y).size
        # A stand-in keeps the derivatives finite where a term is left out.
        if size == len(y):
            return jnp.where(present, terms(jnp.where(present, y, self._example)), 0).sum()
        if size != 1:
            raise ValueError(
                f"`log_density` gave {size} values for a row of {len(y)}. Give one number, or one "
                "for each component of y."
            )
        given = jnp.where(present, y, jnp.where(present.any(), jnp.nan, self._example))
        return jnp.where(present.any(), terms(given)[0], 0)
