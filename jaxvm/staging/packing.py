"""Many arrays as one vector, and back."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.staging.control import computed_once, is_small
from jaxvm.staging.records import PyTree, Record, static

# From so many pieces on, fusing each with its neighbours costs too much to compile.
MANY_PIECES = 32
# XLA's time to compile one concatenation grows with the square of its operands.
JOINED_AT_ONCE = 16


def split(vector: jax.Array, sizes: Sequence[int]) -> list[jax.Array]:
    """Consecutive pieces of a vector."""
    if _are_many(sizes):
        return _split_many(vector, tuple(sizes))
    return [vector[a:b] for a, b in itertools.pairwise([0, *itertools.accumulate(sizes)])]


def join(pieces: Sequence[jax.Array]) -> jax.Array:
    """Arrays of one dtype, none of them empty, as one vector."""
    if _are_many(pieces):
        return _join_many(list(pieces))
    return jnp.concatenate([piece.ravel() for piece in pieces])


def _are_many(pieces: Sequence[Any]) -> bool:
    return len(pieces) >= MANY_PIECES and jax.sharding.get_abstract_mesh().empty


@functools.partial(jax.jit, static_argnums=1)
def _split_many(vector: jax.Array, sizes: tuple[int, ...]) -> list[jax.Array]:
    """Slices whose starts XLA does not know share one kernel for each size."""

    def slices(vector: jax.Array, starts: list[jax.Array]) -> list[jax.Array]:
        return [
            jax.lax.dynamic_slice(vector, [start], [size], allow_negative_indices=False)
            for start, size in zip(starts, sizes, strict=True)
        ]

    starts = list(np.cumsum([0, *sizes[:-1]], dtype=np.int32))
    return _unfused(slices, vector, computed_once(starts))


@jax.jit
def _join_many(pieces: list[jax.Array]) -> jax.Array:
    def in_rounds(*vectors: jax.Array) -> jax.Array:
        rest = list(vectors)
        while len(rest) > 1:
            groups = (rest[k : k + JOINED_AT_ONCE] for k in range(0, len(rest), JOINED_AT_ONCE))
            rest = computed_once([jax.lax.concatenate(group, 0) for group in groups])
        return rest[0]

    return _unfused(in_rounds, *(jax.lax.reshape(piece, [piece.size]) for piece in pieces))


def _unfused(function: Callable[..., PyTree], first: jax.Array, *rest: PyTree) -> PyTree:
    """`function(first, *rest)`, which a CPU compiles apart from the code around it."""
    jitted = jax.jit(function)  # so that it is traced once
    zeros = jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), jitted.eval_shape(first, *rest))

    def within(first: jax.Array, *rest: PyTree) -> PyTree:
        # A sort keeps XLA from compiling a loop around all this into one huge kernel.
        true = jax.lax.sort(computed_once(jnp.arange(2) > 0))[1]
        return jitted(jax.lax.select(true, first, jnp.zeros_like(first)), *rest)

    def on_cpu(*operands: PyTree) -> PyTree:
        # XLA fuses nothing across a conditional.
        return jax.lax.cond(computed_once(np.True_), within, lambda *_: zeros, *operands)

    return jax.lax.platform_dependent(first, *rest, cpu=on_cpu, default=jitted)


class _Type(NamedTuple):
    """`jax.jit` compares these at every call, which takes far longer with its own class."""

    shape: tuple[int, ...]
    dtype: np.dtype


class Packed(Record):
    """A pytree's small arrays as one vector for each dtype.

    A call from Python pays for every array that it passes, and a solver's state has some sixty.
    """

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

    @property
    def first_size(self) -> int:
        """How many numbers are in the pytree's first child."""
        count = self.structure.children()[0].num_leaves
        return sum(math.prod(each.shape) for each in self.types[:count])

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
