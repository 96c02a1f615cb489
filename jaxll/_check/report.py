"""`python -m jaxll --check`: a sample of the comparisons, on this machine's devices."""

import platform
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jaxll
from jaxll._base.versions import enable_x64
from jaxll._check.comparisons import FULL_CHUNK, Entry, against_numpy, against_plain, of_functions

_PACKAGES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
# Nearly all the time goes on compiling, which threads can share.
_THREADS = 3
_MATRIX = np.array([[-1.0, 0.5, 0.0], [0.25, -2.0, 1.0], [0.0, -1.0, -0.5]])
# A function that calls the C library keeps the others in its loop from being vectorised.
_ARCTAN = Entry(jnp.arctan, np.arctan)
_VECTORISED = (
    *(Entry(getattr(jnp, name), getattr(np, name)) for name in ("sin", "cos", "tanh", "exp")),
    Entry(jnp.log, np.log, 0.1, 4),
    Entry(jnp.sqrt, np.sqrt, 0.1, 4),
    Entry(jax.nn.sigmoid, special.expit),
    Entry(jax.lax.erf, special.erf),
    _ARCTAN,
)


def _pendulum(t: Any, x: Any, stiffness: Any) -> Any:
    return jnp.array([x[1], -stiffness * jnp.sin(x[0]) - x[1] + jnp.arctan(t - x[0])])


_PENDULUM = jaxll.SDE(_pendulum, np.array([0.1, 0.5]))


def _paths(sde: jaxll.SDE = _PENDULUM, size: int = 2, **settings: Any) -> Any:
    run = {"t1": 1.0, "steps": 8, "paths": 4096, "save_at": [1.0], "args": 4.0, **settings}
    found = jaxll.simulate(sde, np.full(size, 0.5), key=jax.random.key(0), **run)
    return found.xs, found.ok, found.tracked


def _with_jumps() -> Any:
    jump = jaxll.Jump(2.0, lambda t, x, mark, a: mark * x, lambda key, a: jax.random.uniform(key))
    track = jaxll.Integral(lambda t, x, a: x[0] ** 2), jaxll.Barrier(lambda t, x, a: 2 - x[1])
    return _paths(jaxll.SDE(_pendulum, 0.5, jump), scheme=jaxll.Heun(), track=track, steps=16)


def _field(devices: list[Any]) -> Any:
    sde = jaxll.SDE(lambda t, x, a: a * (jnp.roll(x, 1) - x) + jnp.sin(x), 0.3)
    return _paths(sde, 16, scheme=jaxll.SharedLL(), paths=512, devices=devices)


def _gradient() -> Any:
    run: Any = {
        "t1": 1.0,
        "steps": 8,
        "paths": 4096,
        "key": jax.random.key(0),
        "scheme": jaxll.Heun(),
    }
    mean = partial(jaxll.expectation, lambda x, a: x @ x, _PENDULUM, np.ones(2), **run)
    return jax.value_and_grad(lambda stiffness: mean(args=stiffness).value)(4.0)


def _likelihood() -> Any:
    ts, seen = np.arange(40) / 4, jaxll.Observation(lambda t, x, a: x[0], 0.2, (np.zeros(2), 1.0))
    total = partial(jaxll.log_likelihood, _PENDULUM, ts, np.sin(2 * ts), observation=seen)
    # Outside `jit`, so short a series would not be given the fast program.
    return jax.jit(total)(args=4.0)


def _sum_of_a_product() -> float:
    return against_numpy(
        lambda x: -x * ((_MATRIX @ x) ** 2).sum(),
        lambda x: -x * ((x @ _MATRIX.T) ** 2).sum(axis=-1, keepdims=True),
        np.array([[-1.0] * 3, [1.0] * 3]),
        FULL_CHUNK,
    )


def _comparisons(devices: list[Any]) -> Iterator[tuple[str, int, Callable[[], float]]]:
    """Each with its name and its precision in bits."""
    yield "arctan, against NumPy", 64, partial(of_functions, [_ARCTAN])
    yield "sin, exp and others, against SciPy", 32, partial(of_functions, _VECTORISED)
    yield "the sum of a product, against NumPy", 64, _sum_of_a_product
    runs: list[tuple[str, int, Callable[[], Any]]] = [
        ("SharedLL, on a field", 32, partial(_field, devices)),
        ("LL, when stiff", 64, partial(_paths, scheme=jaxll.LL(), args=40.0)),
        ("jumps, an integral and a barrier", 32, _with_jumps),
        ("a gradient", 32, _gradient),
        ("a filter's likelihood", 64, _likelihood),
    ]
    for name, bits, run in runs:
        yield name, bits, partial(against_plain, run)


def _outcome(device: Any, bits: int, compare: Callable[[], float]) -> str | None:
    """What is wrong, if anything. A comparison that cannot be made has not passed."""
    try:
        with enable_x64(bits == 64), jax.default_device(device):
            found = compare()
    except Exception as error:
        return f"NOT CHECKED: {type(error).__name__}: {str(error).partition(chr(10))[0]}"
    return None if found <= 1 else f"DIFFERS, by {found:.2g} times what rounding allows"


def check() -> bool:
    """Print each comparison, and say whether all agreed."""
    versions = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    print(f"jaxll {jaxll.__version__}, {versions}")
    print(f"Python {platform.python_version()} on {platform.platform()}")
    failures, devices = 0, jax.local_devices()
    for kind in dict.fromkeys(each.device_kind for each in devices):
        alike = [each for each in devices if each.device_kind == kind]
        print(f"{len(alike)} × {kind}")
        names, precisions, comparisons = zip(*_comparisons(alike), strict=True)
        with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(_THREADS) as pool:
            faults = pool.map(partial(_outcome, alike[0]), precisions, comparisons)
            for name, bits, fault in zip(names, precisions, faults, strict=True):
                print(f"  {name:<37} float{bits}  {fault or 'agrees'}", flush=True)
                failures += fault is not None
    print(
        f"{failures} failed. Please report this output. Until it is mended, compare your own "
        "results with those under `with jaxll.plain():`, or try another version of jaxlib."
        if failures
        else "All agree."
    )
    return not failures
