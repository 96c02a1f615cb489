"""Spreading chunks over devices."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxll._compiler.surroundings import automatic

_AXIS = "jaxll_paths"


def as_mesh(devices: Any) -> Mesh | None:
    """From a list of devices, one device, a count of them, or a mesh."""
    if devices is None:
        return None
    if isinstance(devices, Integral) and not isinstance(devices, bool):
        if not 1 <= int(devices) <= jax.device_count():
            raise ValueError(
                f"`devices` = {devices}, but JAX has {jax.device_count()}. On a CPU, call "
                "jax.config.update('jax_num_cpu_devices', n) before any other use of JAX."
            )
        devices = jax.devices()[: int(devices)]
    elif isinstance(devices, Mesh):
        return automatic(devices)
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
    if not listed or not all(isinstance(each, jax.Device) for each in listed):
        raise TypeError(
            f"`devices` must be a list such as jax.devices(), or a count; got {devices!r}."
        )
    if len(set(listed)) < len(listed):
        raise ValueError(f"`devices` lists a device twice: {devices!r}. List each once.")
    # Under `jax.set_mesh`, only the current mesh can be mapped over.
    current = jax.sharding.get_abstract_mesh()
    if not current.empty and current.size == len(listed):
        return automatic(Mesh(np.array(listed).reshape(current.axis_sizes), current.axis_names))
    return Mesh(np.array(listed), (_AXIS,))


def spread_evenly(mesh: Mesh | None, tree: Any) -> Any:
    """Shared among the devices along the first axis, if they divide it."""
    if mesh is None or len(jax.tree.leaves(tree)[0]) % mesh.size:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))


def summed_on_first_devices(mesh: Mesh | None, count: Array) -> Array:
    """Inside `on_each_device`: the sum on the first device of each process, and 0 on the rest."""
    if mesh is None or not mesh.is_multi_process:
        return count
    firsts = np.unique([each.process_index for each in mesh.devices.flat], return_index=True)[1]
    is_first = (lax.axis_index(mesh.axis_names) == firsts).any()
    return jnp.where(is_first, lax.psum(count, mesh.axis_names), 0)


def on_each_device(mesh: Mesh | None, fn: Callable[[Array], Any], *, gather: bool) -> Any:
    """`fn(device number)` along a new first axis, which `gather` copies to every device."""
    if mesh is None:
        return jax.tree.map(lambda leaf: leaf[None], fn(jnp.int32(0)))

    def local(number: Array) -> Any:
        result = jax.tree.map(lambda leaf: leaf[None], fn(number[0]))
        return lax.all_gather(result, mesh.axis_names, tiled=True) if gather else result

    spread = PartitionSpec(mesh.axis_names)
    results = PartitionSpec() if gather else spread
    mapped = jax.shard_map(local, mesh=mesh, in_specs=spread, out_specs=results, check_vma=False)
    return mapped(jnp.arange(mesh.size, dtype=jnp.int32))
