"""The user's parameters and their settings, and the map from them to a solver's real vector."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import ManualAxisType, NamedSharding

from jaxvm.space.tables import Named, has_names
from jaxvm.space.vectors import Blocks, Vector
from jaxvm.staging.packing import join, split
from jaxvm.staging.pickling import Structure
from jaxvm.staging.records import PyTree, is_function, snapshot
from jaxvm.staging.sharding import explicit_sharding, placed, replicated, varying_axes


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

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (Structure(self.structure), self.leaves, self.flat, self.labels)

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
        names out, and may name single `entries`. A real setting of a complex entry holds for both
        its parts.
        """
        dtype = dtype or self.dtype
        if missing is not None and (places := self._places_named_in(prefix)):
            rest = {key: value for key, value in prefix.items() if key not in places}
            flat = self.to_flat(self.spread(rest or None, name, missing, dtype))
            for key, place in places.items():
                value = jnp.asarray(missing if prefix[key] is None else snapshot(prefix[key]))
                if value.shape or jnp.iscomplexobj(value):
                    raise ValueError(
                        f"{name}[{key!r}] is for one entry, so it must be a real scalar."
                    )
                flat = flat.at[place].set(value.astype(dtype))
            return self.from_flat(flat)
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

    def entries(self) -> tuple[str, ...]:
        """A name for each entry of the flat vector, spelled from its place in the pytree."""
        names = []
        paths = [path for path, _ in jax.tree.leaves_with_path(self.example())]
        for path, leaf in zip(paths, self.leaves, strict=True):
            stem = "".join(map(_spell, path))
            stem = stem[1:] if stem.startswith(".") else "x" + stem
            for place in np.ndindex(leaf.shape):
                name = stem + (str(list(place)) if place else "")
                names += [f"{name}.real", f"{name}.imag"] if leaf.is_complex else [name]
        return tuple(names)

    def locate(self, index: int) -> str:
        """The place of the flat vector's entry `index`, such as `['w'][2, 0]`."""
        for path, leaf in zip(self.paths(), self.leaves, strict=True):
            if index < leaf.size:
                place = [int(i) for i in np.unravel_index(index, leaf.real_shape)]
                part = (".real", ".imag")[place.pop()] if leaf.is_complex else ""
                return path + (str(place) if place else "") + part
            index -= leaf.size
        raise IndexError("The index lies beyond the last parameter.")

    def _places_named_in(self, setting: PyTree) -> dict[str, int]:
        """The place in the flat vector for each key that names an entry, and no whole branch."""
        if not has_names(setting):
            return {}
        branches = {*map(_name, _children(self.example())[0])}
        if not (keys := dict(setting).keys() - branches):
            return {}
        return {key: place for place, key in enumerate(self.entries()) if key in keys}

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


def _spell(key: object) -> str:
    if isinstance(key, jax.tree_util.DictKey) and isinstance(key.key, str):
        return f".{key.key}"
    if isinstance(key, jax.tree_util.FlattenedIndexKey):
        return f"[{key.key}]"
    return str(key)


def _conjugate(array: Any) -> Any:
    return jnp.conj(array) if jnp.iscomplexobj(array) else array


def _as_array(part: Any) -> jax.Array:
    # Even for an array of its own, `jnp.asarray` takes longer than a small solver's step.
    return part if isinstance(part, jax.Array) else jnp.asarray(snapshot(part))


def for_each_leaf(prefix: PyTree, example: PyTree, name: str, partial: bool) -> list[Any]:
    """One setting for each leaf of `example`, from a scalar, or a pytree or prefix like it.

    If `partial`, a dict may leave names out, and their leaves get `None`.
    """

    def match(setting: Any, like: PyTree, place: str) -> list[Any]:
        count = len(jax.tree.leaves(like))
        if not count or setting is None:
            return [setting] * count
        (settings, found), (likes, wanted) = _children(setting), _children(like)
        sequences = isinstance(setting, list | tuple) and isinstance(like, list | tuple | Named)
        if _goes_by_name(setting, like):
            parts = _in_order(dict(setting), [*map(_name, likes)], place, partial)
        elif not settings and not isinstance(setting, Mapping):
            return [setting] * count
        elif isinstance(like, jax.ShapeDtypeStruct) and isinstance(setting, list | tuple):
            return [setting]
        elif found == wanted or (sequences and len(settings) == len(likes)):
            parts = list(settings.values())
        else:
            raise ValueError(
                f"{name} must be a scalar, or a pytree or prefix like the parameters, "
                f"{jax.tree.structure(example)}, but is {jax.tree.structure(prefix)}."
            )
        branches = zip(parts, likes.items(), strict=True)
        return [each for part, (key, sub) in branches for each in match(part, sub, f"{place}{key}")]

    # An array of settings for a list of numbers, as in SciPy, has one entry for each.
    leaves = jax.tree.leaves(example)
    numbers = isinstance(example, list | tuple | Named) and not any(leaf.shape for leaf in leaves)
    if (
        numbers
        and getattr(prefix, "shape", None) == (len(leaves),)
        and not _goes_by_name(prefix, example)
    ):
        return list(prefix)
    return match(prefix, example, name)


def _goes_by_name(setting: Any, like: PyTree) -> bool:
    if not has_names(setting):
        return False
    names = [*map(_name, _children(like)[0])]
    return bool(names) and None not in names


def _in_order(given: dict[Any, Any], names: list[Any], place: str, partial: bool) -> list[Any]:
    check_names(given, names, place)
    if not partial and (missing := [name for name in names if name not in given]):
        raise ValueError(f"{place} must name every parameter, but leaves out {missing}.")
    return [given.get(name) for name in names]


def check_names(given: Mapping[Any, Any], names: list[Any], place: str) -> None:
    for name in given:
        if name not in names:
            raise ValueError(f"{place} names {name!r}, which is no parameter. They are {names}.")


def _name(key: Any) -> Any:
    """A dict's key or an attribute's name; `None` for a mere position."""
    if isinstance(key, jax.tree_util.DictKey):
        return key.key
    return key.name if isinstance(key, jax.tree_util.GetAttrKey) else None


def _children(tree: PyTree) -> tuple[dict[Any, Any], Any]:
    """The subtrees directly below the root (none for a leaf), and the root's own structure."""
    below, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    return {path[0]: child for path, child in below if path}, structure
