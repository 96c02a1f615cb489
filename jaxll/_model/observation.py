"""How a state is measured."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.tracers import PyTree, is_traced
from jaxll._base.validation import as_state, check_signature, lists_as_arrays
from jaxll._compiler.analysis.dependence import polynomial_degree
from jaxll._compiler.cache.calls import call_traced
from jaxll._linalg.basics import Columns, Matrix, Scalar, Vector, diagonal
from jaxll._model.layout import Layout, as_columns
from jaxll._model.limits import checked_limits, limits_at, recorded_in
from jaxll._model.optional_state import with_optional_state
from jaxll._model.sde import as_scale
from jaxll._model.system import System


class Observation(eqx.Module):
    """Measurements y = measure(t, x, args) + Gaussian error.

    Args:
        measure: `measure(t, x, args)`, shaped like one row of the data. The filter linearises it.
        noise: The error's standard deviation, as an array, `noise(t, args)` or `noise(t, x, args)`:
            a scalar, one for each component of y, or a matrix L for errors of covariance L Lᵀ. It
            may be 0. The filter gives it the predicted mean as x.
        prior: `prior(args)` gives the mean and covariance of the state at a series' first time,
            before that time's observation. The mean sets the shape of the state. The covariance is
            a matrix, a variance for each component, or one for all. For a dictionary state, give it
            by name: a dictionary of variances, a dictionary of dictionaries, or a frame. A plain
            matrix has the keys in alphabetical order.
        limits: `(low, high)`, or `limits(t, args)` that gives them. A datum at or beyond a limit is
            censored there, and counts by its probability. Each is None, a number, or shaped like a
            row, with None or infinity for a component that has no such limit.

    With no noise in the state and independent errors, censored data have Tobit's exact likelihood.
    Otherwise the filter keeps the mean and covariance of the truncated law, which is rougher the
    longer the state remembers. Outside a trace, each call measures that error on up to 512 rows. It
    warns at about 1 in the log-likelihood, and `filter_states` also at half a standard deviation of
    the state. Predictions and forecasts are of the reading before it is censored.

    With `particles`, censoring has no such error. They refuse a row with several censored values
    whose errors are correlated. They fit best with a linear `measure` and independent errors that
    do not take the state. Otherwise a small error makes the standard errors vary with `key`, which
    `fit` notes.
    """

    measure: Callable[..., PyTree]
    noise: Any
    prior: Any
    noise_takes_state: bool = eqx.field(static=True, repr=False)
    unsorted_keys: tuple[Any, ...] = eqx.field(static=True, repr=False)
    """Those of a constant prior, whose order JAX forgets."""
    limits: Any = None

    def __init__(
        self, measure: Callable[..., PyTree], noise: Any, prior: Any, *, limits: Any = None
    ) -> None:
        check_signature("measure", measure, "t", "x", "args")
        noise, self.noise_takes_state = with_optional_state("noise", noise, measure)
        self.noise = noise if self.noise_takes_state else as_scale("noise", noise)
        self.measure, (self.prior, self.unsorted_keys) = measure, checked_prior(prior)
        self.limits = checked_limits(limits)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"limits": None, **state})


def has_limits(observation: Any, args: PyTree) -> bool:
    """Whether data may be censored. `args` are a series' own, or just its covariates."""
    return isinstance(observation, Observation) and (
        observation.limits is not None or bool(recorded_in(args))
    )


def checked_prior(prior: Any) -> tuple[Any, tuple[Any, ...]]:
    """Check the prior. Return it with its `unsorted_keys`, or with () if it is a function."""
    if not isinstance(prior, tuple):
        check_signature("prior", prior, "args")
    elif len(prior) == 2:
        prior = (prior[0], _by_name(*prior))
        return prior, unsorted_keys(*prior)
    return prior, ()


def _by_name(mean: PyTree, covariance: Any) -> Any:
    if not hasattr(covariance, "iloc"):
        return covariance
    return covariance.astype(float).to_dict() if isinstance(mean, dict) else covariance.to_numpy()


def unsorted_keys(mean: PyTree, covariance: Any) -> tuple[Any, ...]:
    """The mean's keys, if a plain matrix might be meant in their order and not in JAX's."""
    matrix = lists_as_arrays(covariance)
    if not isinstance(mean, dict) or list(mean) == sorted(mean) or getattr(matrix, "ndim", 0) != 2:
        return ()
    is_round = not is_traced(matrix) and np.array_equal(
        matrix, np.asarray(matrix)[0, 0] * np.eye(len(matrix))
    )
    return () if is_round else tuple(mean)


def prior_pair(prior: Any, args: PyTree) -> tuple[PyTree, Any]:
    pair = call_traced("prior", prior, args) if callable(prior) else prior
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"`prior` must give a pair (mean, covariance), got {pair!r}.")
    return pair[0], _by_name(*pair)


def read_prior(prior: Any, args: PyTree, dtype: Any) -> tuple[PyTree, Matrix]:
    """The prior's mean as a state, and its covariance as a matrix."""
    mean, covariance = prior_pair(prior, args)
    mean, covariance = as_state("prior", mean, dtype), lists_as_arrays(covariance)
    layout = Layout(mean)
    d = layout.size
    if _is_matrix_by_name(mean, covariance):
        return mean, _assembled(mean, covariance, dtype)
    if not eqx.is_array_like(covariance):
        return mean, jnp.diag(layout.flatten("prior", covariance))
    covariance = jnp.asarray(covariance, dtype)
    if covariance.size == 1 or [covariance.shape] == layout.shapes:
        return mean, jnp.diag(jnp.broadcast_to(covariance.ravel(), (d,)))
    if covariance.shape not in ((d, d), layout.shapes[0] * 2):
        raise ValueError(
            f"`prior` gave a covariance of shape {covariance.shape} for a state of {d} "
            f"components. Give shape {(d, d)}, a variance for each component, or one for all."
        )
    return mean, covariance.reshape(d, d)


def _is_matrix_by_name(mean: PyTree, covariance: Any) -> bool:
    is_flat = isinstance(mean, dict) and all(map(eqx.is_array, mean.values()))
    return (
        is_flat
        and isinstance(covariance, dict)
        and all(isinstance(row, dict) for row in covariance.values())
    )


def _assembled(mean: dict[Any, Array], rows: dict[Any, dict[Any, Any]], dtype: Any) -> Matrix:
    """Build a covariance from entries by name. A pair may be in either order, or absent for 0."""
    names = {*rows, *(name for row in rows.values() for name in row)}
    if names != set(mean) or not all(name in rows.get(name, ()) for name in mean):
        raise ValueError(
            f"The prior's covariance names {sorted(names)}, and its mean has {sorted(mean)}. Use "
            "the same names, and give each its variance."
        )

    def block(a: Any, b: Any) -> Array:
        if b not in rows[a] and a in rows[b]:
            return block(b, a).T
        shape = mean[a].size, mean[b].size
        return jnp.asarray(rows[a].get(b, np.zeros(shape)), dtype).reshape(shape)

    return jnp.block([[block(a, b) for b in sorted(mean)] for a in sorted(mean)])


def is_covariance(matrix: Matrix) -> Array:
    """Whether it is symmetric and positive semidefinite, to rounding."""
    matrix = jax.lax.stop_gradient(matrix)
    spread = jnp.sqrt(diagonal(matrix))
    spread = jnp.where(spread == 0, 1, spread)
    correlation = matrix / jnp.outer(spread, spread)
    tolerance = jnp.finfo(matrix.dtype).eps ** 0.5
    is_symmetric = (abs(correlation - correlation.T) <= tolerance).all()
    padded = correlation + tolerance * jnp.eye(len(matrix), dtype=matrix.dtype)

    def eliminated(rest: Matrix, j: Array) -> tuple[Matrix, Scalar]:
        return rest - jnp.outer(rest[j], rest[j] / rest[j, j]), rest[j, j]

    # A call of LAPACK would keep the program from running on several threads at once.
    pivots = jax.lax.scan(eliminated, padded, jnp.arange(len(matrix)))[1]
    return is_symmetric & (pivots > 0).all()


class Sensor:
    """An observation on a system's flat vectors. Without one, the state is measured exactly."""

    def __init__(self, observation: Observation | None, system: System) -> None:
        self._observation, self.layout = observation, system.layout
        self._time, self._state = jnp.zeros((), system.dtype), jnp.zeros(system.d, system.dtype)
        if observation is not None:
            reading = jax.eval_shape(partial(self._reading, system), self._time, self._state)
            self.layout = Layout(reading, "the measurement")

    def _reading(self, system: System, t: Scalar, x: Vector) -> PyTree:
        assert self._observation is not None
        value = call_traced(
            "measure", self._observation.measure, t, system.to_state(x), system.args
        )
        return as_state("measure", value, system.dtype)

    def measure(self, system: System, t: Scalar, x: Vector) -> Vector:
        if self._observation is None:
            return x
        return self.layout.flatten("measure", self._reading(system, t, x))

    def noise(self, system: System, t: Scalar, x: Vector) -> Vector | Columns:
        """The standard deviations of independent errors, or the factor of correlated ones."""
        observation = self._observation
        noise = 0.0 if observation is None else observation.noise
        if observation is not None and callable(noise):
            state = (system.to_state(x),) if observation.noise_takes_state else ()
            noise = call_traced("noise", noise, t, *state, system.args)
        return self.layout.flatten_scale("noise", noise)

    def limits(self, system: System, t: Scalar) -> tuple[Vector, Vector] | None:
        """The lower and upper limits, with infinity for none; or None if nothing is censored."""
        if self._observation is None or not has_limits(self._observation, system.args):
            return None
        return limits_at(self._observation.limits, self.layout, t, system.args)

    def has_no_error(self, system: System, t: Scalar, x: Vector) -> Array:
        """Flag each measured value whose noise is 0."""
        return (as_columns(self.noise(system, t, x)) == 0).all(axis=1)

    def is_linear(self, system: System) -> bool:
        """Whether a Gaussian state gives a Gaussian measurement."""
        measure, noise = (
            polynomial_degree(lambda x, t, fn=fn: fn(system, t, x), self._state, self._time)
            for fn in (self.measure, self.noise)
        )
        return measure <= 1 and noise == 0
