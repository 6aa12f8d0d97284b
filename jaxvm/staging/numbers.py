"""Records of scalars that are kept in arrays.

XLA compiles a kernel for each array that a loop or a branch hands on, however small it is. So
numbers that change together cost far less to compile as one array.
"""

import functools
import inspect
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

# A field that is read as a boolean. Counts and codes are floats, like all the others.
Flag = Annotated[jax.Array, bool]

# XLA fuses a concatenation of at most so many arrays with the arithmetic that makes them.
WIDTH = 8


@dataclass_transform(kw_only_default=True)
class Numbers:
    """Subclasses are immutable pytrees, with a leaf for each eight fields in their order.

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
    return jnp.stack([*typed, *[np.zeros((), dtype)] * (WIDTH - len(values))])


def _at(array: jax.Array, index: int) -> jax.Array:
    return jax.lax.index_in_dim(array, index, -1, keepdims=False)


def _entry(index: int, is_flag: bool, record: Numbers) -> jax.Array:
    entry = _at(record.arrays[index // WIDTH], index % WIDTH)
    return entry != 0 if is_flag else entry
