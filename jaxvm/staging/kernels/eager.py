"""jaxvm's primitive outside `jit`, where Python can share the lanes of a `vmap` among the cores."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxvm.staging.executables import bounded_jit, can_run_now
from jaxvm.staging.lanes import Batch, run_together
from jaxvm.staging.program import Code, calls_python
from jaxvm.staging.threads import TURNS, count_cores, shared_out


def call(
    primitive: core.Primitive,
    *operands: Any,
    jaxpr: core.Jaxpr,
    batches: tuple[Batch, ...],
    **rest: Any,
) -> Sequence[jax.Array]:
    bind = functools.partial(_bind, primitive, Code(jaxpr, None), tuple(rest.items()))
    workers = count_cores()
    if (
        not batches
        or min(workers, batches[-1].size) < 2
        or not _may_share(jaxpr, batches[-1], rest["batching"], operands)
    ):
        with jax.disable_jit(False):
            return bind(batches, *operands)

    batch = batches[-1]
    size = -(-batch.size // (workers * TURNS))
    batches = *batches[:-1], dataclasses.replace(batch, size=size)
    sources = [np.asarray(v) if own else v for v, own in zip(operands, batch.covers, strict=True)]

    def chunk(first: int) -> list[Any]:
        lanes = np.minimum(np.arange(first, first + size), batch.size - 1)
        return [v[lanes] if own else v for v, own in zip(sources, batch.covers, strict=True)]

    compiled = _bind.trace(*bind.args, batches, *chunk(0)).lower().compile()

    def work(first: int) -> list[np.ndarray]:
        return list(map(np.asarray, compiled(*chunk(first))))

    with shared_out(work, range(0, batch.size, size), workers) as answers:
        whole = [np.concatenate(each)[: batch.size] for each in zip(*answers, strict=True)]
    return jax.device_put(whole)


def _may_share(jaxpr: core.Jaxpr, batch: Batch, batching: Any, operands: Sequence[Any]) -> bool:
    # The Python behind a callback may not expect to be called from two threads.
    if not can_run_now(operands) or calls_python(jaxpr):
        return False
    if any(getattr(v, "committed", False) for v in operands):
        return False
    on_cpu = all(device.platform == "cpu" for device in jax.device_put(0).devices())
    return on_cpu and not run_together(jaxpr, batch, batching, on_one_cpu=True)


@functools.partial(bounded_jit, static_argnums=(0, 1, 2, 3))
def _bind(
    primitive: core.Primitive, code: Code, rest: Any, batches: tuple[Batch, ...], *operands: Any
) -> Sequence[jax.Array]:
    return primitive.bind(*operands, jaxpr=code.jaxpr, batches=batches, **dict(rest))
