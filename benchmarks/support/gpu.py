"""XLA's GPU compiler with no device, and counts of what its programs would do.

Import this before JAX, since it sets the compiler's flags.
"""

import os
import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from importlib.resources import files
from math import prod
from pathlib import Path
from typing import Any, NamedTuple

_DUMPS = tempfile.TemporaryDirectory()
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
# Tuning would need a device to time kernels on.
os.environ["XLA_FLAGS"] = (
    "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false "
    f"--xla_dump_to={_DUMPS.name} --xla_dump_hlo_as_text"
)

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax.experimental import topologies  # noqa: E402

_H100 = """
platform_name: "CUDA"
device_description_str: "H100"
runtime_version { major: 12 minor: 8 }
dnn_version_info { major: 9 minor: 7 }
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  l2_cache_size: 52428800
  device_memory_size: 84825604096  memory_bandwidth: 3350000000000
}
"""
_KERNELS = ("fusion", "copy", "custom-call", "triangular-solve", "cholesky", "sort")


class Program(NamedTuple):
    text: str
    """The optimised HLO."""
    seconds: float
    """To trace, lower and compile."""
    registers: int
    """A thread's, in the kernel that takes the most."""
    spills: int
    """Bytes that the kernels store for want of registers."""


def compiled_for_h100(fn: Callable[..., Any], *examples: Any) -> Program:
    jax.devices()
    topology = topologies.get_topology_desc("h100", "cuda", target_config=_H100, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), examples
    )
    for stale in Path(_DUMPS.name).glob("*.ptx"):
        stale.unlink()
    started = time.perf_counter()
    program = jax.jit(fn).trace(*shapes).lower(lowering_platforms=("cuda",)).compile()
    seconds = time.perf_counter() - started
    report = "".join(map(_assembled, Path(_DUMPS.name).glob("*.ptx")))
    registers = max(map(int, re.findall(r"Used (\d+) registers", report)))
    spills = sum(map(int, re.findall(r"(\d+) bytes spill stores", report)))
    return Program(program.as_text(), seconds, registers, spills)


def _assembled(ptx: Path) -> str:
    ptxas = files("nvidia.cuda_nvcc") / "bin" / "ptxas"
    command = [str(ptxas), "-v", "-arch=sm_90a", "-o", os.devnull, str(ptx)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stderr


class _Instruction(NamedTuple):
    size: int
    operation: str
    operands: list[str]
    attributes: str


def _size(shape: str) -> int:
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * prod(map(int, re.findall(r"\d+", dims))) for bits, dims in arrays
    )


def _computations(text: str) -> dict[str, dict[str, _Instruction]]:
    """The entry's name is "", and each root is also listed as "ROOT"."""
    found: dict[str, dict[str, _Instruction]] = {}
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?(%\S+) \(.*\{$", line):
            current = found["" if head[1] else head[2]] = {}
        elif parts := re.match(r"\s+(ROOT )?(%\S+) = (.*?) ([a-z][\w-]*)\(([^)]*)\)(.*)", line):
            operands = re.findall(r"%[\w.-]+", parts[5])
            current[parts[2]] = _Instruction(_size(parts[3]), parts[4], operands, parts[6])
    return found


def _traffic(kernel: _Instruction, sizes: list[int], inside: dict[str, _Instruction]) -> int:
    """An array that a kernel only slices, or updates in place, costs only the part concerned."""
    total = kernel.size
    parameters = [name for name, each in inside.items() if each.operation == "parameter"]
    if not parameters:
        return total + sum(sizes)
    for parameter in parameters:
        whole, readers = inside[parameter].size, _readers(parameter, inside)
        if all(each.operation in ("slice", "dynamic-slice", "gather") for each in readers):
            total += min(whole, sum(each.size for each in readers))
        elif [each.operation for each in readers] == ["dynamic-update-slice"] and whole > (
            update := inside[readers[0].operands[1]].size
        ):
            total += update - whole
        else:
            total += whole
    return total


def _readers(name: str, inside: dict[str, _Instruction]) -> list[_Instruction]:
    direct = {key: each for key, each in inside.items() if name in each.operands}
    return [
        reader
        for key, each in direct.items()
        for reader in (_readers(key, inside) if each.operation == "bitcast" else [each])
    ]


def counts(text: str, trips: Callable[[str], float]) -> np.ndarray:
    """Launches, waits of the host for the device, and bytes read or written.

    A conditional waits once, and takes its speculative branch, or else its cheapest. A loop of
    unknown length waits at each test, and runs `trips(its name in JAX)` times.
    """
    computations = _computations(text)

    def speculates(name: str) -> bool:
        return any("/speculation/" in each.attributes for each in computations[name].values())

    def total(name: str) -> np.ndarray:
        found, body = np.zeros(3), computations[name]
        for each in body.values():
            called = [n for n in re.findall(r"%[\w.-]+", each.attributes) if n in computations]
            if each.operation == "while":
                once = total(re.findall(r"body=(%[\w.-]+)", each.attributes)[0])
                if known := re.findall(r'known_trip_count":\{"n":"(\d+)', each.attributes):
                    found += int(known[0]) * once
                else:
                    count = trips("".join(re.findall(r'op_name="([^"]*)"', each.attributes)))
                    found += count * once + (count + 1) * np.array([1, 1, 0])
            elif each.operation == "conditional":
                speculative = [name for name in called if speculates(name)]
                cheapest = min(map(total, speculative or called), key=lambda branch: branch[2])
                found += cheapest + np.array([0, 1, 0])
            elif each.operation == "call":
                found += total(called[0])
            elif each.operation in _KERNELS:
                inside = computations[called[0]] if each.operation == "fusion" else {}
                sizes = [body[operand].size for operand in set(each.operands)]
                found += np.array([1, 0, _traffic(each, sizes, inside)])
        return found

    return total("")
