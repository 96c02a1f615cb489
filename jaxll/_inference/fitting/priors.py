"""The user's priors, as one log density of the vector of parameters."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.tracers import is_traced
from jaxll._base.validation import accepts
from jaxll._compiler.cache.calls import call_traced
from jaxll._compiler.cache.compiled import compiled
from jaxll._compiler.cache.programs import Effort
from jaxll._compiler.cache.widening import InFloat64
from jaxll._inference.fitting.parameters import Parameters
from jaxll._linalg.basics import Scalar, Vector

_EXAMPLE = '{"k": lambda k: jax.scipy.stats.norm.logpdf(k, 1.0, 0.5)}'


class _Term(eqx.Module):
    log_density: Callable[[Array], Array]
    places: np.ndarray
    """In the shape that the function takes."""
    name: str = eqx.field(static=True)

    def at(self, values: Vector) -> Scalar:
        found = call_traced(f"priors[{self.name!r}]", self.log_density, values[self.places])
        if not eqx.is_array_like(found) or np.size(found) not in (1, self.places.size):
            raise TypeError(
                f"`priors[{self.name!r}]` gave {found!r}. Give a log density: one number, or one "
                "for each entry of the parameter."
            )
        return jnp.sum(found).astype(values.dtype)


class Priors(eqx.Module):
    terms: tuple[_Term, ...]
    edges: tuple[np.ndarray, np.ndarray] | None = None
    """Places and bounds, if the density is to be one of the unbounded coordinates."""

    def __bool__(self) -> bool:
        return bool(self.terms or self.edges)

    def unbounded(self, parameters: Parameters) -> "Priors":
        """With the Jacobian of `Box`, which is the product of the distances from the bounds."""
        places = np.tile(parameters.free, 2)
        bounds = np.append(parameters.lower[parameters.free], parameters.upper[parameters.free])
        return Priors(self.terms, (places[np.isfinite(bounds)], bounds[np.isfinite(bounds)]))

    @property
    def places(self) -> list[int]:
        return [int(place) for term in self.terms for place in term.places.flat]

    def log_density(self, values: Vector) -> Scalar:
        density = sum((term.at(values) for term in self.terms), jnp.zeros((), values.dtype))
        if self.edges is None:
            return density
        places, bounds = self.edges
        return density + jnp.log(abs(values[places] - bounds)).sum()

    def with_gradient(self, values: Any) -> tuple[Any, Any]:
        found = _with_gradient(values, self)
        return found if is_traced(found) else jax.device_get(found)

    def check_start(self, values: np.ndarray) -> None:
        if not self or np.isfinite(self.with_gradient(values)[0]):
            return
        for term in self.terms:
            if not np.isfinite(Priors((term,)).with_gradient(values)[0]):
                raise ValueError(
                    f"`priors[{term.name!r}]` has no finite log density at the start, "
                    f"{values[term.places]}. Start where it has, and keep it there by `bounds`."
                )


@partial(compiled, effort=Effort.LEAST)
def _with_gradient(values: Vector, priors: Priors) -> tuple[Scalar, Vector]:
    return jax.value_and_grad(priors.log_density)(values)


def _log_prob_of(law: Any) -> Callable[[Array], Array]:
    """NumPyro's can be finite outside their support, which they offer as a test."""
    if not callable(support := getattr(law, "support", None)) or not accepts(support, 1):
        return law.log_prob
    return lambda value: jnp.where(support(value), law.log_prob(value), -jnp.inf)


def read_priors(priors: Any, parameters: Parameters, is_x64_off: bool) -> Priors:
    if not isinstance(priors, Mapping | None):
        raise TypeError(f"`priors` must be a dictionary such as {_EXAMPLE}, got {priors!r}.")
    terms = []
    for name, prior in (priors or {}).items():
        fn = _log_prob_of(prior) if hasattr(prior, "log_prob") else prior
        if not (callable(fn) and accepts(fn, 1)) or hasattr(prior, "logpdf"):
            raise TypeError(
                f"`priors[{name!r}]` must have `log_prob`, or be a function of the parameter that "
                f"JAX can trace, as in {_EXAMPLE}; got {prior!r}."
            )
        places = parameters.named("priors", name)
        if not np.isin(places, parameters.free).any():
            raise ValueError(f"{name!r} is in both `priors` and `fixed`. Leave it out of one.")
        leaves = parameters.by_leaf(places)
        terms += [_Term(InFloat64(fn, is_x64_off), each, str(name)) for each in leaves]
    found = Priors(tuple(terms))
    if twice := [parameters.names[i] for i in found.places if found.places.count(i) > 1]:
        raise ValueError(f"`priors` names {twice[0]!r} twice. Give each parameter one prior.")
    return found
