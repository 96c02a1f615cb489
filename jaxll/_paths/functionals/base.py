"""Values that a path builds up as it goes, in constant memory."""

import abc
from collections.abc import Callable
from functools import partial
from math import inf, prod
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxll._base.tracers import PyTree
from jaxll._base.validation import check_instance, check_signature
from jaxll._compiler.cache.calls import call_traced
from jaxll._linalg.basics import Scalar, Vector, add_compensated
from jaxll._model.layout import times_draws
from jaxll._model.system import System
from jaxll._model.walls import inverse, lengths_and_directions
from jaxll._random.bits import Streams
from jaxll._random.normal import exponential


class Point(NamedTuple):
    """One path at one time. `x` is in the system's coordinates, and `stream` is for this step."""

    system: System
    t: Scalar
    x: Vector
    stream: Streams
    is_absorbed: Array | None = None
    noisy_time: Scalar | None = None
    """For how long the noise has acted since the last point, unless that is all the time."""
    ends_step: Any = True
    """False between two substeps."""

    def call(self, name: str, fn: Callable[..., Any], *first: Any) -> Any:
        """The user's `fn(*first, t, x, args)`."""
        t, state = self.system.users_time(self.t), self.system.to_state(self.x)
        return call_traced(name, fn, *first, t, state, self.system.args)

    def _with_slopes(self, name: str, fn: Callable[..., Any]) -> tuple[Array, ...]:
        """The value; and for each entry ∇value, and the length and direction of Gᵀ∇value."""

        def twice(x: Vector) -> tuple[Array, Array]:
            value = jnp.asarray(self._replace(x=x).call(name, fn), x.dtype)
            return value.ravel(), value

        slopes, value = jax.jacrev(twice, has_aux=True)(self.x)
        G = self.system.scale(self.t, self.x)
        driven = slopes * G[None] if G.ndim == 1 else slopes @ G
        return value, slopes, *lengths_and_directions(driven)

    def with_noise(self, name: str, fn: Callable[..., Any]) -> tuple[Array, Array]:
        """The user's function here, and ‖Gᵀ∇fn‖ for each of its entries."""
        value, _, strengths, _ = self._with_slopes(name, fn)
        if self.is_absorbed is not None:
            strengths = jnp.where(self.is_absorbed, 0, strengths)
        return value, strengths.reshape(value.shape)

    def noise_directions(self, name: str, fn: Callable[..., Any]) -> Array:
        """A row of length 1 for each entry, so that their products are correlations."""
        return self._with_slopes(name, fn)[3]

    def relaxation(self, name: str, fn: Callable[..., Any]) -> Array:
        """For each entry, the rate at which the drift undoes or swells the noise in it."""
        value, slopes, strengths, directions = self._with_slopes(name, fn)
        product = jax.linearize(partial(self.system.drift, self.t), self.x)[1]
        G = self.system.scale(self.t, self.x)
        pulls = jax.vmap(lambda u: product(times_draws(G, u)))(directions)
        return abs((slopes * inverse(strengths)[:, None] * pulls).sum(axis=1)).reshape(value.shape)

    def exponentials(self, shape: tuple[int, ...]) -> Array:
        """Independent draws of −log U."""
        places = np.arange(prod(shape), dtype=np.uint32).reshape(shape)
        return exponential(self.stream.child(places, 0).high).astype(self.x.dtype)


class Functional(eqx.Module):
    """A fold over one path. A jump is a step of length 0."""

    weak_order: ClassVar[float] = 2

    @abc.abstractmethod
    def begin(self, point: Point) -> PyTree: ...

    @abc.abstractmethod
    def advance(self, carry: PyTree, point: Point, h: Scalar) -> PyTree:
        """Take in a step of length h that ended at this point."""

    def read(self, carry: PyTree) -> PyTree:
        return carry

    def is_unresolved(self, carry: PyTree, point: Point) -> Array | bool:
        """Whether the last step was too long for the functional's own formula."""
        return False


class Integral(Functional):
    """∫ integrand(t, x, args) dt along each path, by the trapezoid rule, of weak order 2.

    Args:
        integrand: `integrand(t, x, args)`, which gives an array.
        average: Divide by the time that has passed.
    """

    integrand: Callable[..., Any]
    average: bool = eqx.field(static=True)

    def __init__(self, integrand: Callable[..., Any], average: bool = False) -> None:
        check_signature("integrand", integrand, "t", "x", "args")
        self.integrand, self.average = integrand, bool(average)

    def _at(self, point: Point) -> Any:
        value = jnp.asarray(point.call("integrand", self.integrand))
        return value.astype(jnp.result_type(value, point.t))

    def begin(self, point: Point) -> PyTree:
        value = self._at(point)
        return value, (jnp.zeros_like(value),) * 2, (jnp.zeros_like(point.t),) * 2

    def advance(self, carry: PyTree, point: Point, h: Scalar) -> PyTree:
        (last, area, time), value = carry, self._at(point)
        return value, add_compensated(*area, h * (last + value) / 2), add_compensated(*time, h)  # type: ignore[call-arg]

    def read(self, carry: PyTree) -> PyTree:
        last, (area, _), (time, _) = carry
        return (
            jnp.where(time > 0, area / jnp.where(time > 0, time, 1), last) if self.average else area
        )


class Running(Functional):
    """A value that you update after every step and every jump.

    It sees the path only at those times, so a maximum or a barrier has a bias of order √h.
    `Maximum` and `Barrier` see between the steps.

    Args:
        start: The first value, or `start(t, x, args)`. It may be any PyTree.
        update: `update(value, t, x, args)`, which gives the new value.
    """

    weak_order: ClassVar[float] = 0.5
    start: Any
    update: Callable[..., PyTree]

    def __init__(self, start: Any, update: Callable[..., PyTree]) -> None:
        if callable(start):
            check_signature("start", start, "t", "x", "args")
        check_signature("update", update, "value", "t", "x", "args")
        self.start, self.update = start, update

    def begin(self, point: Point) -> PyTree:
        start = point.call("start", self.start) if callable(self.start) else self.start
        start = jax.tree.map(jnp.asarray, start)
        later = jax.eval_shape(lambda: point.call("update", self.update, start))
        if str(jax.tree.structure(later)) != str(jax.tree.structure(start)):
            raise TypeError(
                f"`update` gave {jax.tree.structure(later)}, but `start` is "
                f"{jax.tree.structure(start)}. Give both the same structure."
            )
        # A start of 0 must not make the later values integers.
        return jax.tree.map(
            lambda a, b: jnp.broadcast_to(a, b.shape).astype(jnp.result_type(a, b)), start, later
        )

    def advance(self, carry: PyTree, point: Point, h: Scalar) -> PyTree:
        updated = point.call("update", self.update, carry)
        updated = jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), carry, updated)
        return jax.tree.map(partial(jnp.where, point.ends_step), updated, carry)


class _AcrossSwitches(Functional):
    """A functional that sees, at both ends of a step, the values that `Input`s hold within it.

    A switch between two steps is then a jump, and so a step of length 0.
    """

    inner: Functional

    def begin(self, point: Point) -> PyTree:
        return point.x, self.inner.begin(point)

    def advance(self, carry: PyTree, point: Point, h: Scalar) -> PyTree:
        (x, inner), end = carry, point._replace(system=point.system.during(point.t - h, h))
        start = end._replace(t=point.t - h, x=x, noisy_time=None)
        inner = self.inner.advance(inner, start, jnp.zeros_like(h))
        return point.x, self.inner.advance(inner, end, h)

    def read(self, carry: PyTree) -> PyTree:
        return self.inner.read(carry[1])

    def is_unresolved(self, carry: PyTree, point: Point) -> Array | bool:
        return self.inner.is_unresolved(carry[1], point)


def for_inputs_in(system: System, track: PyTree) -> PyTree:
    """`Running` sees only the ends of steps, and is called once for each."""
    if not any(each.hold == "step" for each in system.inputs):
        return track
    return over_functionals(
        lambda each: each if isinstance(each, Running) else _AcrossSwitches(each), track
    )


def over_functionals(fn: Callable[..., Any], track: PyTree, *carries: PyTree) -> PyTree:
    return jax.tree.map(fn, track, *carries, is_leaf=lambda node: isinstance(node, Functional))


def weak_order_of(track: PyTree) -> float:
    """The lowest among the functionals."""
    return min(jax.tree.leaves(over_functionals(lambda each: each.weak_order, track)), default=inf)


def check_track(track: PyTree) -> None:
    example = "jaxll.Integral(integrand), jaxll.Barrier(distance) or jaxll.Running(start, update)"
    over_functionals(lambda each: check_instance("track", each, Functional, example), track)
