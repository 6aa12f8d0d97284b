"""The user's parameters, leaf by leaf."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import ManualAxisType, NamedSharding

from jaxvm.staging.records import PyTree, is_function, snapshot
from jaxvm.staging.sharding import explicit_sharding, placed, varying_axes


def as_parameters(x0: PyTree, name: str = "x0") -> PyTree:
    """Make every leaf a floating or complex array, with no weak type."""

    def convert(path: Any, leaf: Any) -> jax.Array:
        leaf = leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf
        dtype = getattr(leaf, "dtype", None)
        if isinstance(leaf, bool) or not (
            isinstance(leaf, int | float | complex)
            or (dtype is not None and jnp.issubdtype(dtype, jnp.number))
        ):
            raise TypeError(
                f"{name}{jax.tree_util.keystr(path)} must be a number or an array of numbers, but "
                f"is {type(leaf).__name__ if dtype is None else dtype}. Pass whatever is not to "
                "be varied through args, and put None in its place."
            )
        dtype = jnp.result_type(leaf)
        return jnp.asarray(snapshot(leaf), dtype if jnp.issubdtype(dtype, jnp.inexact) else float)

    if is_function(x0):
        raise TypeError(f"{name} must hold numbers, but is a function. The function comes first.")
    x0 = jax.tree.map_with_path(convert, x0)
    if not any(leaf.size for leaf in jax.tree.leaves(x0)):
        raise ValueError(f"{name} holds no numbers, so there is nothing to minimize over.")
    return x0


def in_one_precision(x: PyTree) -> PyTree:
    """Widen every leaf to the precision of the widest, and at least to float32."""
    double = any(jnp.finfo(leaf.dtype).bits == 64 for leaf in jax.tree.leaves(x))
    real, both = (np.float64, np.complex128) if double else (np.float32, np.complex64)

    def widen(leaf: jax.Array) -> jax.Array:
        return (
            leaf
            if leaf.dtype in (real, both)
            else leaf.astype(both if jnp.iscomplexobj(leaf) else real)
        )

    return jax.tree.map(widen, x)


@dataclasses.dataclass(frozen=True)
class Leaf:
    """The shape and dtype of one array of parameters."""

    shape: tuple[int, ...]
    dtype: np.dtype
    sharding: NamedSharding | None = None  # over explicit axes, where it is part of the type
    varying: frozenset[Any] = dataclasses.field(default=frozenset(), compare=False)

    @classmethod
    def of(cls, array: Any) -> "Leaf":
        return cls(array.shape, array.dtype, explicit_sharding(array), varying_axes(array))

    def example(self) -> jax.ShapeDtypeStruct:
        mesh = jax.sharding.get_abstract_mesh()
        if not (self.varying or mesh.explicit_axes):
            return jax.ShapeDtypeStruct(self.shape, self.dtype, sharding=self.sharding)
        anywhere = NamedSharding(mesh, jax.P())
        axes = ManualAxisType(varying=self.varying & set(mesh.manual_axes))
        return jax.ShapeDtypeStruct(
            self.shape, self.dtype, sharding=self.sharding or anywhere, manual_axis_type=axes
        )

    @property
    def is_complex(self) -> bool:
        return bool(jnp.issubdtype(self.dtype, jnp.complexfloating))

    @property
    def real_dtype(self) -> np.dtype:
        return jnp.finfo(self.dtype).dtype

    @property
    def real_shape(self) -> tuple[int, ...]:
        return (*self.shape, 2) if self.is_complex else self.shape

    @property
    def size(self) -> int:
        return math.prod(self.real_shape)

    def to_real(self, array: jax.Array) -> jax.Array:
        return jnp.stack([array.real, array.imag], axis=-1) if self.is_complex else array

    def round(self, array: jax.Array) -> jax.Array:
        """The nearest numbers that this leaf can hold. XLA would drop a bare pair of casts."""
        if self.dtype == jnp.float16:  # Its subnormals matter, and `reduce_precision` flushes them.
            return jax.lax.optimization_barrier(array.astype(self.dtype)).astype(array.dtype)
        numbers = jnp.finfo(self.dtype)
        return jax.lax.reduce_precision(array, numbers.nexp, numbers.nmant)

    def from_real(self, array: jax.Array) -> jax.Array:
        array = placed(array.reshape(self.real_shape).astype(self.real_dtype), self.sharding)
        return jax.lax.complex(array[..., 0], array[..., 1]) if self.is_complex else array
