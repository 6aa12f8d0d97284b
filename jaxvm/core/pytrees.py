"""Immutable records that are pytrees, and control flow over them."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

from jaxvm.core.sharding import on_current_mesh, varied, varying_axes

PyTree = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a record's field to be part of its structure, not an array."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Record:
    """Subclasses are frozen dataclasses, registered as pytrees."""

    def __init_subclass__(cls) -> None:
        own_repr = cls.__repr__ is not object.__repr__ and not hasattr(cls.__repr__, "__wrapped__")
        dataclasses.dataclass(frozen=True, eq=False, repr=not own_repr)(cls)
        jax.tree_util.register_dataclass(cls)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return type(self)(**{**vars(self), **changes})


def select(condition: jax.Array, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of one structure. Both are computed."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(condition: jax.Array, update: Callable[[T], T], carry: T) -> T:
    """`update(carry)` if the condition holds, else `carry`, paying only for what runs.

    This is a loop of at most one pass. Unlike `lax.cond` it updates large arrays in place, and
    under `vmap` it is still skipped when no lane needs it.
    """
    first = condition, carry
    return repeat(lambda loop: loop[0], lambda loop: (False, update(loop[1])), first)[1]


def repeat(condition: Callable[[Any], Any], update: Callable[[Any], Any], carry: Any) -> Any:
    """`lax.while_loop`, for a carry whose constants must take on the others' mesh and axes."""
    axes, carry = varying_axes(carry), on_current_mesh(carry)
    return jax.lax.while_loop(condition, lambda now: varied(update(now), axes), varied(carry, axes))


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf's value is unknown, as it is under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_function(value: Any) -> bool:
    """Tell a function from a pytree of numbers that happens to be callable, such as a model."""
    if isinstance(value, jax.tree_util.Partial):
        return True
    return callable(value) and jax.tree_util.treedef_is_leaf(jax.tree.structure(value))
