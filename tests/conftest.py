import gc
import os
from pathlib import Path

import pytest

# The workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
from jax._src import compiler  # noqa: E402

from jaxll._jax import programs  # noqa: E402
from jaxll._jax.versions import enable_x64  # noqa: E402

# The oldest supported JAX has it elsewhere.
jax.enable_x64 = enable_x64
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes many small objects, and frequent collections would take much of its time.
gc.set_threshold(200_000, 50, 100)


@pytest.fixture
def quick_compile(monkeypatch):
    """For tests whose programs take far longer to optimise than to run."""
    quick, usual = programs._options(programs.Effort.LEAST), compiler.get_compile_options

    # JAX has no public way to give options to every program, the tests' own `jit`s included.
    def options(*arguments, env_options_overrides=None, **settings):
        overrides = {**(env_options_overrides or {}), **quick}
        return usual(*arguments, env_options_overrides=overrides, **settings)

    monkeypatch.setattr(compiler, "get_compile_options", options)


@pytest.fixture(autouse=True)
def bounded_programs():
    """The tests' own programs keep memory mappings, and Linux allows a process about 65,000."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def compilations(caplog, monkeypatch):
    """How often a program of this name has been compiled in the test."""
    monkeypatch.setattr(programs, "_entries", [])
    # Unlike the context manager, this setting reaches a thread that compiles ahead.
    jax.config.update("jax_log_compiles", True)
    yield lambda name: caplog.text.count(f"Finished XLA compilation of jit({name})")
    jax.config.update("jax_log_compiles", False)
