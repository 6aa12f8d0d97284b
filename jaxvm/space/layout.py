"""The map between a user's pytree and a solver's real vector."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.space.parameters import Leaf
from jaxvm.space.prefixes import for_each_leaf
from jaxvm.space.vectors import Blocks, Vector
from jaxvm.staging.packing import join, split
from jaxvm.staging.records import PyTree, snapshot
from jaxvm.staging.sharding import replicated

# A leaf of this many reals is worth its own operations; smaller ones share one block. Saved states
# depend on this number.
OWN_BLOCK_SIZE = 1024


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf lies in the vector. A complex entry is two adjacent reals.

    A `flat` layout makes one array in the order of `ravel_pytree`, as matrices need. Otherwise
    large leaves keep their shapes, as blocks of their own.
    """

    structure: Any
    leaves: tuple[Leaf, ...]
    flat: bool
    labels: tuple[str, ...] | None = None  # names for the entries, where the pytree has none

    @classmethod
    def of(cls, x: PyTree, *, flat: bool) -> "Layout":
        leaves, structure = jax.tree.flatten(x)
        return cls(structure, tuple(map(Leaf.of, leaves)), flat)

    @property
    def size(self) -> int:
        return sum(leaf.size for leaf in self.leaves)

    @property
    def dtype(self) -> np.dtype:
        """The solver's arithmetic: the widest of the leaves, and at least float32."""
        double = any(leaf.real_dtype == np.float64 for leaf in self.leaves)
        return np.dtype(np.float64 if double else np.float32)

    @property
    def eps(self) -> float:
        """The relative spacing of the coarsest leaf."""
        return max(float(jnp.finfo(leaf.dtype).eps) for leaf in self.leaves if leaf.size)

    @property
    def rounds(self) -> bool:
        """Whether some leaf is coarser than the solver's arithmetic."""
        return any(leaf.real_dtype != self.dtype for leaf in self.leaves)

    @property
    def flattened(self) -> "Layout":
        return dataclasses.replace(self, flat=True)

    def example(self) -> PyTree:
        """The parameters' shapes and dtypes, for tracing."""
        return self.structure.unflatten(leaf.example() for leaf in self.leaves)

    def pack(self, x: PyTree) -> Vector:
        arrays = self.structure.flatten_up_to(x)
        reals = [leaf.to_real(_as_array(a)) for leaf, a in zip(self.leaves, arrays, strict=True)]
        return self._join([array.astype(self.dtype) for array in reals])

    def unpack(self, vector: Vector) -> PyTree:
        pieces = zip(self.leaves, self._split(vector), strict=True)
        return self.structure.unflatten(leaf.from_real(piece) for leaf, piece in pieces)

    # For complex parameters, `jax.grad` gives the conjugate of the direction of steepest ascent.
    def pack_gradient(self, gradient: PyTree) -> Vector:
        return self.pack(jax.tree.map(_conjugate, gradient))

    def unpack_gradient(self, vector: Vector) -> PyTree:
        return jax.tree.map(_conjugate, self.unpack(vector))

    def round(self, vector: Vector) -> Vector:
        """The nearest vector that the leaves' dtypes can hold."""
        if not self.rounds:
            return vector
        pieces = zip(self.leaves, self._split(vector), strict=True)
        return self._join([leaf.round(piece) for leaf, piece in pieces])

    def to_flat(self, vector: Vector) -> jax.Array:
        return self.flattened._join(self._split(vector))

    def from_flat(self, array: jax.Array) -> Vector:
        return self._join(self.flattened._split(array))

    def check(self, tree: PyTree, name: str) -> PyTree:
        """Return `tree` as arrays, or raise unless it has the parameters' structure and shapes."""
        try:
            arrays = [_as_array(part) for part in self.structure.flatten_up_to(tree)]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must have the structure of the parameters, {self.structure}, but has "
                f"{jax.tree.structure(tree)}."
            ) from error
        for index, (leaf, array) in enumerate(zip(self.leaves, arrays, strict=True)):
            if array.shape != leaf.shape:
                raise ValueError(
                    f"{name}{self.paths()[index]} must have the shape of the parameters, "
                    f"{leaf.shape}, but has {array.shape}."
                )
        return self.structure.unflatten(arrays)

    def spread(
        self, prefix: PyTree, name: str, missing: float | None = None, dtype: Any = None
    ) -> Vector:
        """Broadcast a setting to a vector: a scalar, or a pytree or prefix like the parameters.

        `None` stands for `missing`, or else for zero. If there is a `missing`, a dict may leave
        names out. A real setting of a complex entry holds for both its parts.
        """
        dtype = dtype or self.dtype
        pieces = []
        settings = for_each_leaf(prefix, self.example(), name, partial=missing is not None)
        for path, leaf, setting in zip(self.paths(), self.leaves, settings, strict=True):
            array = jnp.asarray((missing or 0) if setting is None else snapshot(setting))
            try:
                array = jnp.broadcast_to(array, leaf.shape)
            except ValueError as error:
                raise ValueError(
                    f"{name}{path} has shape {array.shape}, which does not broadcast to the "
                    f"parameters' {leaf.shape}."
                ) from error
            if jnp.iscomplexobj(array):
                if not leaf.is_complex:
                    raise TypeError(f"{name}{path} is complex, but the parameter is real.")
                array = leaf.to_real(array)
            elif leaf.is_complex:
                array = jnp.stack([array, array], axis=-1)
            pieces.append(array.astype(dtype))
        return self._join(pieces)

    def paths(self) -> list[str]:
        """Each leaf's place in the pytree, such as `['layer'][0]`."""
        return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(self.example())]

    def locate(self, index: int) -> str:
        """The place of the flat vector's entry `index`, such as `['w'][2, 0]`."""
        for path, leaf in zip(self.paths(), self.leaves, strict=True):
            if index < leaf.size:
                place = [int(i) for i in np.unravel_index(index, leaf.real_shape)]
                part = (".real", ".imag")[place.pop()] if leaf.is_complex else ""
                return path + (str(place) if place else "") + part
            index -= leaf.size
        raise IndexError("The index lies beyond the last parameter.")

    def _own_block(self, leaf: Leaf) -> bool:
        return not self.flat and leaf.size >= OWN_BLOCK_SIZE

    def _join(self, pieces: list[jax.Array]) -> Vector:
        pairs = list(zip(self.leaves, pieces, strict=True))
        blocks = [piece.reshape(leaf.real_shape) for leaf, piece in pairs if self._own_block(leaf)]
        small = [piece for leaf, piece in pairs if leaf.size and not self._own_block(leaf)]
        if small:
            blocks.append(join(replicated(small)))
        return blocks[0] if len(blocks) == 1 else Blocks(tuple(blocks))

    def _split(self, vector: Vector) -> list[jax.Array]:
        blocks = jax.tree.leaves(vector)
        sizes = [leaf.size for leaf in self.leaves if not self._own_block(leaf)]
        own, small = iter(blocks), iter(split(blocks[-1].ravel(), sizes) if sizes else ())
        return [next(own if self._own_block(leaf) else small) for leaf in self.leaves]


def _conjugate(array: Any) -> Any:
    return jnp.conj(array) if jnp.iscomplexobj(array) else array


def _as_array(part: Any) -> jax.Array:
    # Even for an array of its own, `jnp.asarray` takes longer than a small solver's step.
    return part if isinstance(part, jax.Array) else jnp.asarray(snapshot(part))
