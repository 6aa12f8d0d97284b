"""Immutable records that are pytrees, and questions about pytrees."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

PyTree = Any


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


@dataclass_transform(
    frozen_default=True, kw_only_default=True, field_specifiers=(static, dataclasses.field)
)
class Settings:
    """Like a `Record`, but a field that holds text or a function is part of the structure too."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, kw_only=True)(cls)
        declared = {field.name for field in dataclasses.fields(cls) if field.metadata.get("static")}

        def flatten(settings: Settings) -> tuple[list[Any], Any]:
            constant: dict[str, Any] = {}
            numbers: dict[str, Any] = {}
            for name, value in vars(settings).items():
                is_constant = name in declared or isinstance(value, str) or is_function(value)
                (constant if is_constant else numbers)[name] = value
            return list(numbers.values()), (tuple(numbers), tuple(constant.items()))

        def unflatten(structure: Any, leaves: Any) -> Settings:
            names, constant = structure
            return cls(**dict(constant), **dict(zip(names, leaves, strict=True)))

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return type(self)(**{**vars(self), **changes})


def count_numbers(tree: PyTree) -> int:
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(tree))


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf's value is unknown, as it is under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@contextlib.contextmanager
def at_trace_time() -> Iterator[None]:
    """Compute with known values at once, even under `jit`, so that bad settings can raise.

    That sends them to the device once and on purpose, which a transfer guard need not report.
    """
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
        yield


def without_derivatives(tree: PyTree) -> PyTree:
    """`lax.stop_gradient`, which outside a trace would still cost a call for each leaf."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def snapshot(leaf: Any) -> Any:
    """A read-only copy of a NumPy array that could still change. Anything else is returned as is.

    JAX shares a NumPy array's memory where it can. Where it must round the array, it reuses the
    rounded copy for as long as anyone holds that, even if the original has changed since.
    """
    owner = leaf
    while isinstance(owner, np.ndarray) and not owner.flags.writeable:
        owner = owner.base
    if owner is None or not isinstance(leaf, np.ndarray):
        return leaf
    copy = leaf.copy()
    copy.flags.writeable = False
    return copy


def is_function(value: Any) -> bool:
    """Tell a function from a pytree of numbers that happens to be callable, such as a model."""
    if isinstance(value, jax.tree_util.Partial):
        return True
    return callable(value) and jax.tree_util.treedef_is_leaf(jax.tree.structure(value))
