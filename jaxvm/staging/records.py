"""Immutable records that are pytrees, and questions about pytrees."""

import contextlib
import dataclasses
import functools
import inspect
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, ClassVar, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.staging.sharding import stack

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


# A field that is read as a boolean. Counts and codes are floats, like all the others.
Flag = Annotated[jax.Array, bool]

# XLA fuses a concatenation of at most so many arrays with the arithmetic that makes them.
WIDTH = 8


@dataclass_transform(kw_only_default=True)
class Numbers:
    """Records of scalars: immutable pytrees, with a leaf for each eight fields in their order.

    XLA compiles a kernel for each array that a loop or a branch hands on, however small it is. So
    numbers that change together cost far less to compile as one array.

    Some field must be given as an array of floats, and all take its dtype.
    """

    names: ClassVar[tuple[str, ...]]
    arrays: tuple[jax.Array, ...]

    def __init__(self, **fields: Any) -> None:
        dtypes = (getattr(value, "dtype", bool) for value in fields.values())
        dtype = next(each for each in dtypes if jnp.issubdtype(each, jnp.floating))
        self.arrays = tuple(_stack([fields[name] for name in row], dtype) for row in self.rows())

    def __init_subclass__(cls) -> None:
        kinds = inspect.get_annotations(cls)
        cls.names = tuple(kinds)
        for index, (name, kind) in enumerate(kinds.items()):
            setattr(cls, name, property(functools.partial(_entry, index, kind == Flag)))
        jax.tree_util.register_pytree_node(
            cls, lambda self: (self.arrays, None), lambda _, arrays: cls.of(*arrays)
        )

    @classmethod
    def rows(cls) -> list[tuple[str, ...]]:
        """The names in each array."""
        return [cls.names[first : first + WIDTH] for first in range(0, len(cls.names), WIDTH)]

    @classmethod
    def of(cls, *arrays: Any) -> Self:
        """The record whose fields lie along the last axes of these arrays."""
        record = object.__new__(cls)
        record.arrays = arrays
        return record

    @classmethod
    def zeros(cls, dtype: jax.typing.DTypeLike, *shape: int) -> Self:
        return cls.of(*[jnp.zeros((*shape, WIDTH), dtype)] * len(cls.rows()))

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        assert changes.keys() <= set(self.names)

        def changed(array: jax.Array, row: tuple[str, ...]) -> jax.Array:
            if changes.keys().isdisjoint(row):
                return array
            values = [
                changes[name] if name in changes else _at(array, k) for k, name in enumerate(row)
            ]
            return _stack(values, array.dtype)

        return self.of(*map(changed, self.arrays, self.rows()))


def _stack(values: Sequence[Any], dtype: Any) -> jax.Array:
    """Arrays of one length share the kernels that fill and choose them."""
    typed = [
        jax.lax.convert_element_type(v, dtype) if isinstance(v, jax.Array) else np.asarray(v, dtype)
        for v in values
    ]
    return stack([*typed, *[np.zeros((), dtype)] * (WIDTH - len(values))])


def _at(array: jax.Array, index: int) -> jax.Array:
    return jax.lax.index_in_dim(array, index, -1, keepdims=False)


def _entry(index: int, is_flag: bool, record: Numbers) -> jax.Array:
    entry = _at(record.arrays[index // WIDTH], index % WIDTH)
    return entry != 0 if is_flag else entry
