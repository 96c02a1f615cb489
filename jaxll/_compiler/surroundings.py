"""The caller's settings and mesh, from which an entry point shields the code behind it.

That code marks what fails with NaN, mixes counts with floats, and gives no array a sharding.
"""

import operator
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxll._base.warnings import STOPS_AT_NAN
from jaxll._compiler.cache.calls import unchanging_functions
from jaxll._compiler.cache.programs import forget_tracers, is_outside_any_trace
from jaxll._compiler.interpreter import filled, selected
from jaxll._compiler.varying import as_if_invariant

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def entry_point(fn: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @wraps(fn)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        token = STOPS_AT_NAN.set(STOPS_AT_NAN.get() or jax.debug_nans.value)
        try:
            with (
                unchanging_functions(),
                jax.debug_nans(False),
                jax.debug_infs(False),
                jax.disable_jit(False),
                jax.numpy_dtype_promotion("standard"),
            ):
                return _without_shardings(lambda both: fn(*both[0], **both[1]), (args, kwargs))
        finally:
            STOPS_AT_NAN.reset(token)
            forget_tracers()

    return call


def _without_shardings(fn: Callable[[Any], Any], inputs: Any) -> Any:
    mesh = jax.sharding.get_abstract_mesh()
    if is_outside_any_trace():
        return _on_an_automatic_mesh(fn, inputs) if mesh.explicit_axes else fn(inputs)
    leaves, structure = jax.tree.flatten(inputs)
    flags = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
    tracers = selected(leaves, flags)

    def of_tracers(*others: Any) -> Any:
        # Rebuilding a dictionary would sort its keys.
        if all(map(operator.is_, others, tracers)):
            return fn(inputs)
        return fn(jax.tree.unflatten(structure, filled(leaves, flags, others)))

    meshes = mesh, *(jax.typeof(tracer).sharding.mesh for tracer in tracers)
    if explicit := [each for each in meshes if each.explicit_axes]:
        with jax.sharding.use_abstract_mesh(explicit[0]):
            return jax.sharding.auto_axes(of_tracers, out_sharding=PartitionSpec())(*tracers)
    return as_if_invariant(of_tracers, tracers)


def automatic(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def _on_an_automatic_mesh(fn: Callable[[Any], Any], inputs: Any) -> Any:
    def moved(old: Mesh, new: Mesh, tree: Any) -> Any:
        def is_on_it(leaf: Any) -> bool:
            return isinstance(leaf, jax.Array) and getattr(leaf.sharding, "mesh", None) == old

        def move(leaf: Any) -> Any:
            return (
                jax.device_put(leaf, NamedSharding(new, leaf.sharding.spec))
                if is_on_it(leaf)
                else leaf
            )

        return jax.tree.map(move, tree) if any(map(is_on_it, jax.tree.leaves(tree))) else tree

    # A new array is placed on the current mesh.
    mesh: Any = jax.numpy.zeros(()).sharding.mesh  # type: ignore[attr-defined]
    with jax.set_mesh(automatic(mesh)):
        result = fn(moved(mesh, automatic(mesh), inputs))
    return moved(automatic(mesh), mesh, result)
