import gc
import os
from collections import defaultdict
from itertools import product
from pathlib import Path

import pytest

# The workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import numpy as np  # noqa: E402
from jax._src import compiler  # noqa: E402

from jaxll._base.versions import enable_x64  # noqa: E402
from jaxll._compiler.cache import programs  # noqa: E402

# The oldest supported JAX has it elsewhere.
jax.enable_x64 = enable_x64
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes many small objects, and frequent collections would take much of its time.
gc.set_threshold(200_000, 50, 100)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item, suite in product(items, ("slow", "exhaustive")):
        cases = item.get_closest_marker(f"{suite}_for")
        if cases and any(each in item.callspec.id for each in cases.args):
            item.add_marker(suite)
        if item.get_closest_marker("exhaustive"):
            item.add_marker("slow")
    # Half of a slow test's cases are exhaustive from 12, and three quarters from 32. Keeping
    # places 0 and 3 of each period keeps both dtypes.
    tests = defaultdict(list)
    for item in items:
        if item.get_closest_marker("slow") and not item.get_closest_marker("exhaustive"):
            tests[item.path, item.originalname].append(item)
    for cases in (each for each in tests.values() if len(each) >= 12):
        period = 8 if len(cases) >= 32 else 4
        for place, item in enumerate(cases):
            if place % period not in (0, 3):
                item.add_marker("exhaustive")


def _compile_with(effort, monkeypatch):
    chosen, usual = programs._options(effort), compiler.get_compile_options

    # JAX has no public way to give options to every program, the tests' own `jit`s included.
    def options(*arguments, env_options_overrides=None, **settings):
        overrides = {**(env_options_overrides or {}), **chosen}
        return usual(*arguments, env_options_overrides=overrides, **settings)

    monkeypatch.setattr(compiler, "get_compile_options", options)


@pytest.fixture(autouse=True)
def less_compile(request, monkeypatch):
    """Most of a test's time goes on compiling, and XLA's older emitters take half as long."""
    if not request.node.get_closest_marker("full_compile"):
        _compile_with(programs.Effort.LESS, monkeypatch)


@pytest.fixture
def quick_compile(monkeypatch):
    """For tests whose programs take far longer to optimise than to run."""
    _compile_with(programs.Effort.LEAST, monkeypatch)


@pytest.fixture
def unexamined(monkeypatch):
    """Without the check for steps that are too long, which takes longer to compile than a step."""
    for name in ("_briefly", "_at_length"):
        monkeypatch.setattr(f"jaxll._accuracy.checked.{name}", lambda *inputs: np.int32(0))
    monkeypatch.setattr("jaxll._execution.plan._FEWEST_SECOND_PATHS", float("inf"))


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
