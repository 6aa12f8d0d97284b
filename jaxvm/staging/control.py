"""Choices and loops over pytrees, and the forms that they take on a GPU.

There the host must read the predicate of each loop and branch.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxvm.staging.sharding import on_current_mesh, varied, varying_axes

T = TypeVar("T")
Code = int | jax.Array

# Up to this many numbers, the copy that `lax.cond` may make of an array costs less than a loop.
COPIED_SIZE = 4096


def select(condition: jax.Array | bool, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of one structure. Both are computed."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def first_of(*cases: tuple[jax.Array | bool, Code], otherwise: Code) -> jax.Array:
    """The integer code of the first case whose condition holds."""

    def plain(code: Code) -> Code:
        return int(code) if isinstance(code, int) else code  # An enumeration has no weak type.

    chosen = jnp.asarray(plain(otherwise), jnp.int32)
    for condition, code in reversed(cases):
        chosen = jnp.where(*on_current_mesh((condition, plain(code), chosen)))
    return chosen


def when(condition: jax.Array, update: Callable[[T], T], carry: T) -> T:
    """`update(carry)` if the condition holds, else `carry`, paying only for what runs.

    This is a loop of at most one pass. Unlike `lax.cond` it updates large arrays in place, and
    under `vmap` it is still skipped when no lane needs it.
    """
    first = condition, carry
    return repeat(lambda loop: loop[0], lambda loop: (False, update(loop[1])), first)[1]


def branch(condition: jax.Array | bool, update: Callable[[T], T], carry: T) -> T:
    """As `when`, for an update that is usual or cheap: under `vmap` it is always computed.

    That saves a test of all the lanes, which an accelerator must send to the host.
    """
    if isinstance(condition, bool):
        return update(carry) if condition else carry
    return branches([(condition, update)], carry)


def branches(cases: Sequence[tuple[jax.Array, Callable[[T], T]]], carry: T) -> T:
    """As `branch`, for several updates of which at most one is due. They share one test."""
    # JAX cannot batch a conditional over an explicit axis if it closes over constants.
    if not is_small(carry) or jax.sharding.get_abstract_mesh().explicit_axes:
        for condition, update in cases:
            carry = when(condition, update, carry)
        return carry
    conditions, updates = zip(*cases, strict=True)
    axes = varying_axes((conditions, carry))
    carry = varied(on_current_mesh(carry), axes)
    arms = [lambda now: now, *(lambda now, each=each: varied(each(now), axes) for each in updates)]
    if len(cases) == 1:
        return jax.lax.cond(conditions[0], arms[1], arms[0], carry)
    index = first_of(*((each, k + 1) for k, each in enumerate(conditions)), otherwise=0)
    return jax.lax.switch(index, arms, carry)


def or_zeros(condition: jax.Array, compute: Callable[[], T]) -> T:
    """`compute()` if the condition holds, and otherwise zeros like it."""
    compute = jax.jit(compute)  # so that it is traced once
    zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(compute))
    return branch(condition, lambda _: compute(), zeros)


def computed_once(tree: T) -> T:
    """The same pytree. XLA would otherwise compile the arithmetic behind it into every user."""
    return jax.lax.optimization_barrier(tree)


def after(event: Any, tree: T) -> T:
    """The same pytree, which XLA may use only once `event` has been computed.

    XLA stores a vector that is needed both before and after a reduction, and copies one that it
    might overwrite too soon. Formed again from what this returns, a vector costs no memory.
    """
    return tree if is_small(tree) else jax.lax.optimization_barrier((event, tree))[1]


def is_small(tree: Any) -> bool:
    return all(getattr(leaf, "size", 1) <= COPIED_SIZE for leaf in jax.tree.leaves(tree))


def over_batch(function: Callable[[T], Any], batch: T, axes: int) -> Any:
    """Apply a function to each pytree of a batch, whose leaves share so many first axes."""
    for _ in range(axes):
        function = jax.vmap(function)
    return function(batch)


def repeat(condition: Callable[[Any], Any], update: Callable[[Any], Any], carry: Any) -> Any:
    """`lax.while_loop`, for a carry whose constants must take on the others' mesh and axes."""
    axes, carry = varying_axes(carry), on_current_mesh(carry)
    return jax.lax.while_loop(condition, lambda now: varied(update(now), axes), varied(carry, axes))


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
