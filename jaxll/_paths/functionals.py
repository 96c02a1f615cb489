"""Values that a path builds up as it goes, in constant memory."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxll._linalg.basics import Scalar, add_compensated
from jaxll._model.inputs import PyTree, call_traced, check_instance, check_signature


class Functional(eqx.Module):
    """A fold over one path. A jump is a step of length 0."""

    @abc.abstractmethod
    def begin(self, t: Scalar, x: PyTree, args: PyTree) -> PyTree: ...

    @abc.abstractmethod
    def advance(self, carry: PyTree, t: Scalar, h: Scalar, x: PyTree, args: PyTree) -> PyTree:
        """Take in a step of length h that ended at time t in state x."""

    def read(self, carry: PyTree) -> PyTree:
        return carry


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

    def _at(self, t: Scalar, x: PyTree, args: PyTree) -> Any:
        value = jnp.asarray(call_traced("integrand", self.integrand, t, x, args))
        return value.astype(jnp.result_type(value, t))

    def begin(self, t: Scalar, x: PyTree, args: PyTree) -> PyTree:
        value = self._at(t, x, args)
        return value, (jnp.zeros_like(value),) * 2, (jnp.zeros_like(t),) * 2

    def advance(self, carry: PyTree, t: Scalar, h: Scalar, x: PyTree, args: PyTree) -> PyTree:
        (last, area, time), value = carry, self._at(t, x, args)
        return value, add_compensated(*area, h * (last + value) / 2), add_compensated(*time, h)  # type: ignore[call-arg]

    def read(self, carry: PyTree) -> PyTree:
        last, (area, _), (time, _) = carry
        return (
            jnp.where(time > 0, area / jnp.where(time > 0, time, 1), last) if self.average else area
        )


class Running(Functional):
    """A value that you update after every step and every jump, such as a maximum.

    It sees the path only at those times, so a maximum or a barrier has a bias of order √h.

    Args:
        start: The first value, or `start(t, x, args)`. It may be any PyTree.
        update: `update(value, t, x, args)`, which gives the new value.
    """

    start: Any
    update: Callable[..., PyTree]

    def __init__(self, start: Any, update: Callable[..., PyTree]) -> None:
        if callable(start):
            check_signature("start", start, "t", "x", "args")
        check_signature("update", update, "value", "t", "x", "args")
        self.start, self.update = start, update

    def begin(self, t: Scalar, x: PyTree, args: PyTree) -> PyTree:
        start = call_traced("start", self.start, t, x, args) if callable(self.start) else self.start
        start = jax.tree.map(jnp.asarray, start)
        later = jax.eval_shape(lambda: call_traced("update", self.update, start, t, x, args))
        if str(jax.tree.structure(later)) != str(jax.tree.structure(start)):
            raise TypeError(
                f"`update` gave {jax.tree.structure(later)}, but `start` is "
                f"{jax.tree.structure(start)}. Give both the same structure."
            )
        # A start of 0 must not make the later values integers.
        return jax.tree.map(
            lambda a, b: jnp.broadcast_to(a, b.shape).astype(jnp.result_type(a, b)), start, later
        )

    def advance(self, carry: PyTree, t: Scalar, h: Scalar, x: PyTree, args: PyTree) -> PyTree:
        updated = call_traced("update", self.update, carry, t, x, args)
        return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), carry, updated)


def over_functionals(fn: Callable[..., Any], track: PyTree, *carries: PyTree) -> PyTree:
    return jax.tree.map(fn, track, *carries, is_leaf=lambda node: isinstance(node, Functional))


def check_track(track: PyTree) -> None:
    example = "jaxll.Integral(integrand) or jaxll.Running(start, update)"
    over_functionals(lambda each: check_instance("track", each, Functional, example), track)
