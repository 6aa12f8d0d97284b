"""Code that differs on a GPU, where the host must read the predicate of each loop and branch."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from jaxvm.staging.control import branches, repeat, select
from jaxvm.staging.sharding import on_current_mesh, varied, varying_axes

T = TypeVar("T")

UNROLLED_PASSES = 3


def by_platform(looping: Callable[..., T], on_gpu: Callable[..., T], *operands: Any) -> T:
    """One of two equivalent functions. Both are traced, but only one is compiled."""
    operands = on_current_mesh(operands)
    return jax.lax.platform_dependent(*operands, default=looping, cuda=on_gpu, rocm=on_gpu)


def cheap_branches(cases: Sequence[tuple[jax.Array, Callable[[T], T]]], carry: T) -> T:
    """`branches`, for updates that a GPU does better to compute always than to test for."""
    cases = [(condition, jax.jit(update)) for condition, update in cases]  # to be traced once

    def chosen(carry: T) -> T:
        updated = carry
        for condition, update in cases:
            updated = select(condition, update(carry), updated)
        return updated

    carry = varied(carry, varying_axes((carry, [condition for condition, _ in cases])))
    return by_platform(lambda carry: branches(cases, carry), chosen, carry)


def repeat_briefly(condition: Callable[..., Any], update: Callable[..., Any], carry: Any) -> Any:
    """`repeat`, for a cheap update that is needed few times. A GPU unrolls the first passes."""

    def unrolled(carry: Any) -> Any:
        def if_due(_: Any, now: Any) -> Any:
            return select(condition(now), update(now), now)

        return jax.lax.fori_loop(0, UNROLLED_PASSES, if_due, carry, unroll=True)

    carry = by_platform(lambda same: same, unrolled, varied(carry, varying_axes(carry)))
    return repeat(condition, update, carry)
