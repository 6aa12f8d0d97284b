"""Running lanes on every core.

A compiled loop over lanes uses one core. But JAX lets go of the interpreter while it runs, so
plain threads can each work through chunks of their own.
"""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

# With this many chunks each, the workers finish at nearly the same time.
TURNS = 4


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_this_precision(work: Callable[..., T]) -> Callable[..., T]:
    """For another thread, which has JAX's global settings and not this thread's."""
    double = jax.dtypes.canonicalize_dtype(float) == np.float64

    def elsewhere(*arguments: Any) -> T:
        with jax.enable_x64(double), jax.debug_nans(False), jax.debug_infs(False):
            return work(*arguments)

    return elsewhere


@contextlib.contextmanager
def shared_out(
    work: Callable[[Any], T], tasks: Iterable[Any], workers: int
) -> Iterator[Iterator[T]]:
    """The results, in order. Leaving the context drops the tasks that have not begun."""
    if workers == 1:
        yield map(work, tasks)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool.map(in_this_precision(work), tasks)
    finally:
        pool.shutdown(cancel_futures=True)
