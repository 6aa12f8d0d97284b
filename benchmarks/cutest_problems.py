"""The CUTEst problems of the sif2jax package, and the test that a point solves one."""

import functools
import importlib
import importlib.util
import sys
from typing import Any

import jax
import numpy as np

from benchmarks.harness import RESULTS

# Size is the only reason for which a problem is left out.
MAX_VARIABLES = {"unconstrained": 5000, "moved": 200, "bounded": 200}
# The "moved" suite is the unconstrained one, from starts that are off by about this share.
DISPLACEMENT = 0.05


def configure_jax() -> None:
    """Use float64, and keep compiled code on disk for the next run."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", str(RESULTS / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Each evaluation is awaited at once, so handing it to another thread only costs time.
    jax.config.update("jax_cpu_enable_async_dispatch", False)


class Problem:
    """One problem: `fun` of a flat array, its start `x0`, and `bounds` or None."""

    def __init__(self, source: Any, *, bounded: bool) -> None:
        self.name: str = source.name
        self.x0 = np.asarray(source.y0, float)
        self.bounds = tuple(np.asarray(side, float) for side in source.bounds) if bounded else None
        self.fun = lambda x: source.objective(x, source.args)
        self.value_and_grad = jax.jit(jax.value_and_grad(self.fun))

    def start(self, seed: int | None) -> np.ndarray:
        """Return `x0` or, given a seed, `x0` with each variable moved. A zero counts as 1."""
        if seed is None:
            return self.x0
        noise = np.random.default_rng([seed, *self.name.encode()]).normal(size=self.x0.shape)
        return self.x0 + DISPLACEMENT * noise * np.where(self.x0 == 0, 1, self.x0)

    def assess(self, x: Any) -> tuple[float, float]:
        """Return f and max|projected gradient| at `x`; the latter is inf outside the domain."""
        x = np.asarray(x)
        value, grad = jax.device_get(self.value_and_grad(x))
        lower, upper = self.bounds or (-np.inf, np.inf)
        if not (np.isfinite(value) and np.all(np.isfinite(x) & (lower <= x) & (x <= upper))):
            return float(value), np.inf
        # This is clip(x − g) − x, in a form that cannot lose a small g against a large x.
        return float(value), float(np.max(np.abs(np.clip(-grad, lower - x, upper - x))))


@functools.cache
def _sources(suite: str) -> dict[str, Any]:
    suite = "unconstrained" if suite == "moved" else suite
    # sif2jax's top two __init__ files build every constrained problem too, which takes over a
    # minute. With those packages registered but not executed, only the suite's own is imported.
    for package in ("sif2jax", "sif2jax.cutest"):
        if package not in sys.modules:
            sys.modules[package] = importlib.util.module_from_spec(
                importlib.util.find_spec(package)
            )
    module = importlib.import_module(f"sif2jax.cutest._{suite}_minimisation")
    return {source.name: source for source in getattr(module, f"{suite}_minimisation_problems")}


def sizes(suite: str) -> dict[str, int]:
    """Return the number of variables of every problem in sif2jax's suite, smallest first."""
    found = {name: np.size(source.y0) for name, source in _sources(suite).items()}
    return dict(sorted(found.items(), key=lambda item: (item[1], item[0])))


def load(suite: str, name: str) -> Problem:
    """Return the named problem of a suite."""
    return Problem(_sources(suite)[name], bounded=suite == "bounded")
