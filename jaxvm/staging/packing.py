"""A pytree's small arrays as one vector for each dtype.

A call from Python pays for every array that it passes, and a solver's state has some sixty.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxvm.staging.control import is_small
from jaxvm.staging.records import PyTree, Record, static


class _Type(NamedTuple):
    """`jax.jit` compares these at every call, which takes far longer with its own class."""

    shape: tuple[int, ...]
    dtype: np.dtype


class Packed(Record):
    small: dict[str, jax.Array]
    large: list[jax.Array]
    structure: Any = static()
    types: tuple[_Type, ...] = static()

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        pieces: dict[str, list[jax.Array]] = {}
        for leaf in filter(is_small, leaves):
            dtype = _carrier(leaf.dtype)
            pieces.setdefault(dtype.name, []).append(leaf.astype(dtype).ravel())
        return cls(
            small={name: jax.lax.concatenate(each, 0) for name, each in pieces.items()},
            large=[leaf for leaf in leaves if not is_small(leaf)],
            structure=structure,
            types=tuple(_Type(leaf.shape, leaf.dtype) for leaf in leaves),
        )

    def shapes(self) -> PyTree:
        """The pytree, with leaves that have a size but no memory."""
        return self.structure.unflatten(np.empty(each.shape, []) for each in self.types)

    def unpacked(self) -> PyTree:
        large, used = iter(self.large), dict.fromkeys(self.small, 0)

        def take(like: _Type) -> jax.Array:
            if not is_small(jax.ShapeDtypeStruct(*like)):
                return next(large)
            name = _carrier(like.dtype).name
            start, size = used[name], math.prod(like.shape)
            used[name] += size
            # Slices whose starts XLA does not know share one kernel for each shape.
            unknown = jax.lax.optimization_barrier(np.uint32(start))
            piece = jax.lax.dynamic_slice(self.small[name], [unknown], [size])
            return piece.reshape(like.shape).astype(like.dtype)

        return self.structure.unflatten(map(take, self.types))


def _carrier(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.int32) if dtype == np.bool_ else dtype
