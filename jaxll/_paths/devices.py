"""Spreading chunks over devices."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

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
        devices = list(devices.devices.flat)
    listed = list(devices) if isinstance(devices, Sequence | np.ndarray) else [devices]
    if not listed or not all(isinstance(each, jax.Device) for each in listed):
        raise TypeError(
            f"`devices` must be a list such as jax.devices(), or a count; got {devices!r}."
        )
    if len(set(listed)) < len(listed):
        raise ValueError(f"`devices` lists a device twice: {devices!r}. List each once.")
    return Mesh(np.array(listed), (_AXIS,))


def on_each_device(mesh: Mesh | None, fn: Callable[[Array], Any], *, gather: bool) -> Any:
    """`fn(device number)` along a new first axis, which `gather` copies to every device."""
    if mesh is None:
        return jax.tree.map(lambda leaf: leaf[None], fn(jnp.int32(0)))

    def local(number: Array) -> Any:
        result = jax.tree.map(lambda leaf: leaf[None], fn(number[0]))
        return lax.all_gather(result, _AXIS, tiled=True) if gather else result

    spread = PartitionSpec(_AXIS)
    results = PartitionSpec() if gather else spread
    mapped = jax.shard_map(local, mesh=mesh, in_specs=spread, out_specs=results, check_vma=False)
    return mapped(jnp.arange(mesh.size, dtype=jnp.int32))
