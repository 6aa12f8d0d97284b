"""Linear equality constraints, A x = b, as a plane with orthonormal normals."""

import jax
import jax.numpy as jnp

from jaxvm.staging.linalg import matmul
from jaxvm.staging.records import Record

Constraints = tuple[jax.Array, jax.Array]


class Plane(Record):
    """The points that constraints and fixed variables allow. It is differentiable in both."""

    normals: jax.Array  # orthonormal rows, then zero rows in place of the redundant constraints
    offsets: jax.Array  # normals @ x == offsets
    fixed: jax.Array | None  # the normals are zero in these columns

    @classmethod
    def of(cls, constraints: Constraints | None, fixed: jax.Array | None, x: jax.Array) -> "Plane":
        """`x` supplies the values of the fixed variables."""
        if constraints is None:
            return cls(jnp.zeros((0, x.size), x.dtype), jnp.zeros(0, x.dtype), fixed)
        matrix, target = constraints
        if fixed is not None:
            target = target - matmul(matrix, jnp.where(fixed, x, 0))
            matrix = jnp.where(fixed, 0, matrix)
        tolerance = 16 * float(jnp.finfo(x.dtype).eps) * max(matrix.shape) ** 0.5
        normals, offsets = orthonormalize(*unit_rows(matrix, target), tolerance)
        return cls(normals, offsets, fixed)

    @property
    def dimension(self) -> jax.Array:
        """The number of degrees of freedom that are left."""
        rank = jnp.sum(jnp.any(self.normals != 0, axis=1), dtype=jnp.int32)
        held = 0 if self.fixed is None else jnp.sum(self.fixed, dtype=jnp.int32)
        return self.normals.shape[1] - rank - held

    @property
    def constraints(self) -> Constraints | None:
        return (self.normals, self.offsets) if self.offsets.size else None

    def meets(self, constraints: Constraints, x: jax.Array) -> jax.Array:
        """Whether the equations that it was made of all hold on it, the redundant ones too."""
        shortest = self.nearest(jnp.where(False if self.fixed is None else self.fixed, x, 0))
        return is_satisfied(constraints, shortest)

    def face(self, held: jax.Array, x: jax.Array) -> "Plane":
        """Its part on which more variables keep the values that they have in `x`."""
        return Plane.of(self.constraints, held if self.fixed is None else self.fixed | held, x)

    def tangent(self, vector: jax.Array) -> jax.Array:
        """The orthogonal projection of a vector, or of a matrix's rows, onto the allowed moves."""
        if self.fixed is not None:
            vector = jnp.where(self.fixed, 0, vector)
        if not self.offsets.size:
            return vector
        return vector - matmul(matmul(vector, self.normals.T), self.normals)

    def nearest(self, x: jax.Array) -> jax.Array:
        """The closest point of the plane. Fixed variables keep their bits."""
        if not self.offsets.size:
            return x
        moved = x - matmul(matmul(self.normals, x) - self.offsets, self.normals)
        return moved if self.fixed is None else jnp.where(self.fixed, x, moved)

    def projector(self) -> jax.Array:
        """`tangent` as a symmetric matrix."""
        return self.tangent(jnp.eye(self.normals.shape[1], dtype=self.normals.dtype))


def is_immobile(moves: jax.Array) -> jax.Array:
    """Whether the projection of a variable's axis, or of each of a matrix's rows, is rounding."""
    return jnp.max(abs(moves), axis=-1) <= 16 * float(jnp.finfo(moves.dtype).eps)


def unit_rows(matrix: jax.Array, target: jax.Array) -> Constraints:
    """The same equations, with 1 as the largest coefficient of each that has any."""
    largest = jax.lax.stop_gradient(jnp.max(abs(matrix), axis=1))
    largest = jnp.where(largest > 0, largest, 1)
    return matrix / largest[:, None], target / largest


@jax.jit
def orthonormalize(matrix: jax.Array, target: jax.Array, tolerance: float) -> Constraints:
    """Equivalent equations with orthonormal rows, and zero rows for those that add nothing.

    This is Gram–Schmidt with pivoting. Unlike an SVD it leaves a zero column exactly zero, so that
    the rounding of a large variable cannot leak into a small one which no constraint mentions.
    """

    def take_longest(carry: Constraints, index: jax.Array) -> tuple[Constraints, None]:
        left, taken = carry
        squares = jnp.sum(left[:, :-1] ** 2, axis=1)
        row = left[jnp.argmax(squares)]
        row = row - matmul(matmul(taken[:, :-1], row[:-1]), taken)
        square = jnp.sum(row[:-1] ** 2)
        independent = square > tolerance**2
        row = jnp.where(independent, row / jnp.sqrt(jnp.where(independent, square, 1)), 0)
        left = left - jnp.outer(matmul(left[:, :-1], row[:-1]), row)
        return (left, jax.lax.dynamic_update_index_in_dim(taken, row, index, 0)), None

    rows, most = jnp.column_stack([matrix, target]), min(matrix.shape)
    (_, rows), _ = jax.lax.scan(take_longest, (rows, jnp.zeros_like(rows[:most])), jnp.arange(most))
    return rows[:, :-1], rows[:, -1]


def is_satisfied(constraints: Constraints, x: jax.Array) -> jax.Array:
    """Whether every equation holds at `x`, but for rounding. NaN holds nowhere."""
    matrix, target = constraints
    # Projection mixes the variables, so each has the rounding of the largest that is constrained.
    size = jnp.max(jnp.where(jnp.any(matrix != 0, axis=0), abs(x), 0))
    allowed = 64 * jnp.finfo(x.dtype).eps * (jnp.sum(abs(matrix), axis=1) * size + abs(target))
    return jnp.all((abs(matmul(matrix, x) - target) <= allowed) & jnp.isfinite(allowed))
