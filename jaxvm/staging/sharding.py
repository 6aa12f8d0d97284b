"""What JAX's types say about devices: explicit mesh axes, and the axes of a `shard_map`.

Over automatic axes XLA places everything by itself, and on one device all this does nothing.
"""

import contextlib
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

T = TypeVar("T")


def explicit_sharding(array: Any) -> NamedSharding | None:
    """An array's sharding, if it is divided over explicit axes."""
    if not isinstance(array, jax.Array):
        return None
    sharding = jax.typeof(array).sharding
    return sharding if any(sharding.spec) else None


def whole_like(array: Any) -> NamedSharding | None:
    """The sharding that keeps a whole copy on each device, if `array` is explicitly divided."""
    sharding = explicit_sharding(array)
    return None if sharding is None else NamedSharding(sharding.mesh, PartitionSpec())


def placed(array: jax.Array, sharding: NamedSharding | None) -> jax.Array:
    if sharding is None or explicit_sharding(array) == sharding:
        return array
    if not isinstance(array, jax.core.Tracer):
        mesh = getattr(array.sharding, "mesh", jax.sharding.get_mesh())
        return array if mesh.empty else jax.device_put(array, NamedSharding(mesh, sharding.spec))
    return jax.reshard(array, sharding)


def replicated(tree: T) -> T:
    """Gather whatever is divided over explicit axes."""
    return jax.tree.map(lambda leaf: placed(leaf, whole_like(leaf)), tree)


def unset_mesh_of(tree: Any) -> AbstractMesh | None:
    """The explicit mesh on which some leaf lies, unless a mesh is set already."""
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(tree):
            if isinstance(leaf, jax.Array) and jax.typeof(leaf).sharding.mesh.explicit_axes:
                return jax.typeof(leaf).sharding.mesh
    return None


def within_mesh_of(tree: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which new arrays lie on the tree's explicit mesh, as `jax.set_mesh` would do."""
    mesh = unset_mesh_of(tree)
    return contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def on_current_mesh(tree: T) -> T:
    """Put constants on the explicit mesh, without which a `vmap` over it cannot batch them."""
    mesh = jax.sharding.get_abstract_mesh()

    def put(leaf: Any) -> Any:
        stray = jax.typeof(leaf).sharding.mesh.empty
        return jax.reshard(leaf, NamedSharding(mesh, PartitionSpec())) if stray else leaf

    return jax.tree.map(put, tree) if mesh.explicit_axes else tree


def stack(arrays: list[Any]) -> jax.Array:
    """`jnp.stack`, which JAX cannot batch over an explicit axis unless every array is batched."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return jnp.stack(arrays)
    return jax.lax.concatenate([jnp.expand_dims(v, 0) for v in on_current_mesh(arrays)], 0)


def typed_on_current_mesh(examples: T) -> T:
    """The same for shapes. JAX would otherwise move their gradients off the mesh."""
    mesh = jax.sharding.get_abstract_mesh()

    def put(leaf: Any) -> Any:
        stray = isinstance(leaf, jax.ShapeDtypeStruct) and leaf.sharding is None
        return leaf.update(sharding=NamedSharding(mesh, PartitionSpec())) if stray else leaf

    return examples if mesh.empty else jax.tree.map(put, examples)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which some leaf differs from device to device."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    return frozenset().union(*(each.manual_axis_type.varying for each in types))


def varied(tree: T, axes: frozenset[Any]) -> T:
    """Declare that every leaf varies along `axes`: a loop's carry may not come to do so later."""

    def vary(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(leaf))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(vary, tree) if axes else tree
