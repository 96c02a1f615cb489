"""The average of a function along a chain, after its burn-in."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._compiler.cache.calls import call_traced
from jaxll._compiler.cache.compiled import compiled
from jaxll._execution.job import Job, example_state
from jaxll._linalg.basics import Scalar, Vector
from jaxll._model.lamperti import bind
from jaxll._model.system import System
from jaxll._montecarlo.multilevel.levels import Levels
from jaxll._paths.functionals.base import Integral, Point


def _values(fn: Callable[..., PyTree], state: PyTree, args: PyTree) -> PyTree:
    dtype = jax.tree.leaves(state)[0].dtype
    values = jax.tree.map(jnp.asarray, call_traced("fn", fn, state, args))
    leaves = jax.tree.leaves(values)
    if not leaves:
        raise TypeError(f"`fn` must return an array or a PyTree of arrays, got {values!r}.")
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("`fn` gave complex values. For `stationary`, give their two parts apart.")
    return jax.tree.map(lambda leaf: leaf.astype(dtype), values)


def _flat(fn: Callable[..., PyTree], state: PyTree, *rest: PyTree) -> Vector:
    leaves = jax.tree.leaves(_values(fn, state, rest[-1]))
    return jnp.concatenate([leaf.ravel() for leaf in leaves])


class FlatValues(eqx.Module):
    """The user's function, from a flat state to a flat vector."""

    fn: Callable[..., PyTree]

    def __call__(self, system: System, t: Scalar, x: Vector) -> Vector:
        return _flat(self.fn, system.to_state(x), system.args)


@compiled
def _shapes_of(args: PyTree, job: Job, fn: Callable[..., PyTree]) -> PyTree:
    system = bind(job.sde, state := example_state(job.x0), args)
    values = _values(fn, system.to_state(system.to_vector(state)), args)
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), values)


shapes_of = _shapes_of.static_result


class LateAverage(Integral):
    """With a parabola for a weight, whose soft ends damp an oscillation and need no grid point."""

    begins: Any
    ends: Any

    def __init__(self, fn: Callable[..., PyTree], begins: float, ends: float) -> None:
        self.integrand, self.average, self.begins, self.ends = fn, False, begins, ends

    def _at(self, point: Point) -> Array:
        share = ((point.t - self.begins) / (self.ends - self.begins)).astype(point.x.dtype)
        values = FlatValues(self.integrand)(point.system, point.t, point.x)
        return jnp.maximum(share * (1 - share), 0) * jnp.append(values, 1)

    def read(self, carry: PyTree) -> Array:
        areas = super().read(carry)
        return areas[:-1] / areas[-1]


def _tracked(x: PyTree, average: Array, args: PyTree) -> Array:
    return average


class AverageLevels(Levels):
    """Of the job's `LateAverage`. The evidence is that of the function that is averaged."""

    def __init__(self, fn: Callable[..., PyTree], *rest: Any) -> None:
        self._averaged = fn
        super().__init__(_tracked, *rest)

    @property
    def _judged_fn(self) -> Callable[..., PyTree]:
        return eqx.Partial(_flat, self._averaged)
