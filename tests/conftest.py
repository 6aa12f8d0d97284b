"""The suite runs with float64 available, under JAX's strictest checks."""

import collections
import contextlib
import functools
import gc
import shutil
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(
    params=[np.float32, pytest.param(np.float64, marks=pytest.mark.exhaustive)],
    ids=["float32", "float64"],
)
def dtype(request):
    """Each precision as users have it: float32 with x64 off, float64 with it on."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def nnx():
    """Flax NNX uses JAX's private names, so it may not import on a JAX that is newer."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)


@pytest.fixture
def compilations():
    """A context manager, whose list gains an entry for each compilation."""

    @contextlib.contextmanager
    def count():
        found = []

        def note(event, duration, **details):
            if event.endswith("backend_compile_duration"):
                found.append(details)

        jax.monitoring.register_event_duration_secs_listener(note)
        try:
            yield found
        finally:
            jax.monitoring.unregister_event_duration_listener(note)

    # Under the leak checker, JAX 0.10 bypasses its own caches.
    with jax.check_tracer_leaks(False):
        yield count


def pytest_addoption(parser):
    parser.addoption("--optimize", action="store_true", help="compile as users do, which is slower")
    parser.addoption("--exhaustive", action="store_true", help="add the crossings and long tests")
    parser.addoption("--sweep", action="store_true", help="run all of tests/sweep, not a sample")
    parser.addoption("--sweep-seed", type=int, default=0, help="the seed of tests/sweep")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--exhaustive"):
        return
    kept, cases = [], collections.Counter()
    for item in items:
        test = item.nodeid.partition("[")[0]
        swept = config.getoption("--sweep") and item.path.parent.name == "sweep"
        marks = () if swept else item.iter_markers("exhaustive")
        if all(cases[test] < mark.kwargs.get("after", 0) for mark in marks):
            cases[test] += 1
            kept.append(item)
    config.hook.pytest_deselected(items=[*set(items) - set(kept)])
    items[:] = kept


def pytest_configure(config):
    # Most of the suite's time is compilation, and most of that is LLVM's optimizer.
    jax.config.update("jax_disable_most_optimizations", not config.getoption("--optimize"))
    # Many tests make the same program. The cache is the run's own, and its workers share it.
    if hasattr(config, "workerinput"):
        folder = config.workerinput["compilation_cache"]
    else:
        folder = tempfile.mkdtemp(prefix="jaxvm-tests-")
        config.add_cleanup(functools.partial(shutil.rmtree, folder))
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    node.workerinput["compilation_cache"] = jax.config.jax_compilation_cache_dir


@pytest.fixture(autouse=True)
def quick_garbage_collection():
    """JAX's caches are millions of objects, which every collection would otherwise walk."""
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Linux ends a process that needs more than 65,530 memory maps.

    jaxvm bounds its own programs, but the tests' own jitted functions come near that by themselves.
    """
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()
