"""The values of general constraints, h = 0 and c ≥ 0, as pytrees and as one vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxvm.space.layout import Layout
from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import PyTree, Record

KINDS = ("equalities", "inequalities")


class PerConstraint(Record):
    """A number for each constraint, shaped as the functions return them. A missing kind is None."""

    equalities: PyTree
    inequalities: PyTree


@dataclasses.dataclass(frozen=True)
class Rows:
    """Where each constraint lies in the vector of them all, which has the equalities first."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    equalities: int
    linear: int = 0  # the first so many stand for a solver's `constraints`, and are not reported

    @classmethod
    def of(cls, values: PerConstraint) -> "Rows":
        leaves, structure = jax.tree.flatten(values)
        equalities = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(values.equalities))
        return cls(structure, tuple(leaf.shape for leaf in leaves), equalities)

    def with_linear(self, count: int) -> "Rows":
        return dataclasses.replace(self, linear=count)

    @property
    def count(self) -> int:
        return self.linear + sum(map(math.prod, self.shapes))

    @property
    def is_equality(self) -> jax.Array:
        return jnp.arange(self.count) < self.linear + self.equalities

    def active(self, multipliers: jax.Array) -> jax.Array:
        """The equalities, and the inequalities whose multipliers are positive."""
        return self.is_equality | (multipliers > 0)

    def lagrangian(self, f: jax.Array, values: jax.Array, multipliers: jax.Array) -> jax.Array:
        """L = f − λ·c. Given ∇f and the Jacobian's transpose, it is ∇L.

        A constraint that is not active plays no part, even if it is infinite.
        """
        active = jnp.where(self.active(multipliers), values, 0)
        return f.astype(active.dtype) - matmul(active, multipliers)

    def violations(self, values: jax.Array) -> jax.Array:
        return abs(values - self.nearest(values))

    def nearest(self, values: jax.Array) -> jax.Array:
        """The closest values that meet the constraints."""
        return jnp.where(self.is_equality, 0, jnp.maximum(values, 0))

    def pack(self, values: PerConstraint, dtype: jax.typing.DTypeLike) -> jax.Array:
        pieces = [leaf.astype(dtype).ravel() for leaf in jax.tree.leaves(values)]
        return jnp.concatenate(pieces) if pieces else jnp.zeros(0, dtype)

    def unpack(self, vector: jax.Array) -> PerConstraint:
        ends = np.cumsum([self.linear, *map(math.prod, self.shapes)]).tolist()
        pieces = zip(ends, ends[1:], self.shapes, strict=False)
        return self.structure.unflatten(vector[a:b].reshape(shape) for a, b, shape in pieces)

    def outline(self) -> str:
        shapes = self.structure.unflatten(str(list(shape)) for shape in self.shapes)
        return f"equalities {shapes.equalities} and inequalities {shapes.inequalities}"


def as_values(name: str, values: PyTree) -> PyTree:
    """What a constraint function returned, as real arrays."""

    def convert(leaf: Any) -> jax.Array:
        if not (hasattr(leaf, "dtype") or isinstance(leaf, int | float | complex)):
            raise TypeError(f"{name} must be real numbers, in any pytree, but include {leaf!r}.")
        array = jnp.asarray(leaf)
        if array.dtype == bool:
            wanted = "a == b, return a - b" if "inequal" not in name else "a >= b, return a - b"
            raise TypeError(f"{name} must be real numbers, but include booleans. For {wanted}.")
        if jnp.iscomplexobj(array):
            raise TypeError(
                f"{name} must be real numbers, but include complex ones. Return their real and "
                "imaginary parts."
            )
        return array

    return jax.tree.map(convert, values)


def as_jacobian(name: str, jacobian: PyTree, values: PyTree, layout: Layout) -> jax.Array:
    """One matrix, from that or from what `jax.jacobian` gives: a pytree like x for each value."""
    leaves = jax.tree.leaves(values)
    structure: Any = jax.tree.structure(values)
    count = sum(leaf.size for leaf in leaves)
    if getattr(jacobian, "shape", None) == (count, layout.size) and not jnp.iscomplexobj(jacobian):
        return jnp.asarray(jacobian, layout.dtype)
    try:
        blocks = [
            layout.structure.flatten_up_to(each) for each in structure.flatten_up_to(jacobian)
        ]
        found = [[np.shape(block) for block in row] for row in blocks]
    except (TypeError, ValueError):
        found = None
    if found != [[value.shape + x.shape for x in layout.leaves] for value in leaves]:
        raise ValueError(
            f"The Jacobian of {name} must be a matrix of shape {(count, layout.size)}, or shaped "
            f"as jax.jacobian gives it, but has shapes {jax.tree.map(np.shape, jacobian)}."
        )

    def rows_of(value: jax.Array, row: list[Any]) -> jax.Array:
        pairs = zip(row, layout.leaves, strict=True)
        stacked = [jnp.asarray(block).reshape(value.size, *x.shape) for block, x in pairs]
        return jax.vmap(layout.pack_gradient)(layout.structure.unflatten(stacked))

    none = jnp.zeros((0, layout.size), layout.dtype)
    return jnp.concatenate([none, *map(rows_of, leaves, blocks)])


def describe_worst(values: PerConstraint) -> str:
    """A sentence that names the constraint which these known values violate most."""
    worst, name = -1.0, ""
    for path, leaf in jax.tree.leaves_with_path(values):
        violations = abs(leaf) if path[0].name == "equalities" else -leaf
        violations = np.where(np.isnan(leaf), np.inf, violations)
        if np.size(leaf) and np.max(violations) > worst:
            place = [int(i) for i in np.unravel_index(np.argmax(violations), np.shape(leaf))]
            worst, value = np.max(violations), leaf[tuple(place)]
            name = jax.tree_util.keystr(path).removeprefix(".") + str(place or "")
    return f"The worst constraint is {name}, whose value is {value:.3g}." if worst > 0 else ""


def active_names(multipliers: PerConstraint) -> list[str]:
    """Those of the inequalities whose known multipliers are positive."""
    return [
        f"inequalities{jax.tree_util.keystr(path)}{place or ''}"
        for path, leaf in jax.tree.leaves_with_path(multipliers.inequalities)
        for place in np.argwhere(leaf > 0).tolist()
    ]
